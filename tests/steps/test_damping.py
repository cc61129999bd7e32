"""A derivative that is moved into the likelihood ratio keeps its mean, on any level."""

import math

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest

import jaxsde_adapt as jsa
from tests.support import KEY, assert_mean, one


def well(p):
    sde = jsa.SDE(lambda t, x, p: 4 * x * (1 - x**2) + p[0], lambda t, x, p: p[1], 0.0, 3.0, args=p)
    return sde, lambda x, p: jnp.tanh(x) + x**2


def basket(p):
    sde = jsa.SDE(
        lambda t, x, p: p[0] * x,
        lambda t, x, p: p[1] * x * jnp.array([1.0, 0.5]),
        jnp.array([1.0, 100.0]),
        1.0,
        args=p,
        noise="diagonal",
        correlation=[[1, 0.9], [0.9, 1]],
    )
    return sde, lambda x, p: x[0] * x[1] / 100


def corridor(p):
    sde = jsa.SDE(lambda t, x, p: p[0], lambda t, x, p: p[1], 0.0, 1.0, args=p)
    return sde, jsa.Barrier(lambda x, p: 0.6 - x, lambda x, p: x, rebate=lambda t, x, p: t)


def walled(p):
    wall = jsa.Reflect(lambda x, p: x)
    sde = jsa.SDE(lambda t, x, p: -p[0], lambda t, x, p: p[1], 0.3, 1.0, args=p, boundary=wall)
    return sde, jsa.Integral(lambda x, p: x)


def jumping(p):
    jumps = jsa.Jumps(lambda t, x, p: 1 + jnp.tanh(x), lambda key, t, x, p: p[0])
    return jsa.SDE(lambda t, x, p: -x, lambda t, x, p: p[1], 0.0, 1.0, args=p, jumps=jumps), None


def through_zero(p):
    sde = jsa.SDE(lambda t, x, p: -4 * p[0], lambda t, x, p: p[1] * x, 1.0, 1.0, args=p)
    return sde, lambda x, p: x**2


POINT = jnp.array([0.3, 0.7])


def replicates(model, damping, order=jax.value_and_grad, level=1, steps=4):
    plan = jsa.Plan([level], [1024], jsa.Uniform(initial_steps=steps), damping=damping)

    def one_key(key):
        return order(lambda p: jsa.estimate(*model(p), key, plan))(POINT)

    return jax.jit(lambda keys: jax.lax.map(one_key, keys))(jr.split(KEY, 64))


@pytest.mark.parametrize(
    "model",
    [
        pytest.param(corridor, marks=pytest.mark.slow),
        *(
            pytest.param(m, marks=pytest.mark.study)
            for m in (basket, walled, jumping, through_zero)
        ),
    ],
)
@pytest.mark.study_for("corridor")
def test_damping_changes_no_value_and_no_mean_of_a_derivative(model):
    (value, slopes), (same, damped) = (replicates(model, rate) for rate in (0.0, 3.0))
    np.testing.assert_allclose(same, value, rtol=1e-10)
    assert np.abs(damped - slopes).mean() > 1e-3
    for gaps in (damped - slopes).T:
        assert_mean(gaps, 0)


@pytest.mark.slow
def test_damping_tames_the_derivative_at_a_saddle():
    plain, damped = (replicates(well, rate, jax.grad, steps=32) for rate in (0.0, 4.0))
    assert np.all(damped.std(0) < plain.std(0) / 2)
    assert_mean((damped - plain)[:, 0], 0)


@pytest.mark.study
def test_second_derivatives_keep_their_mean_too():
    plain, damped = (replicates(basket, rate, jax.hessian) for rate in (0.0, 1.0))
    for gaps in (damped - plain).reshape(64, -1).T:
        assert_mean(gaps, 0)


def test_damping_is_checked():
    with pytest.raises(ValueError, match="damping"):
        jsa.Plan(samples=[32], damping=-math.inf)
    plan = jsa.Plan(samples=[32], mesh=jsa.Adaptive(), damping=1.0)
    with pytest.raises(ValueError, match="damping needs a mesh that all paths share"):
        jsa.estimate(jsa.SDE(one, one, 0.0, 1.0), None, KEY, plan)
