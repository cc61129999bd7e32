import math
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from problems import identity

import jaxsde_adapt as jsa
from jaxsde_adapt import models
from tests.support import KEY, one


class Pull(eqx.Module):
    rate: jax.Array

    def __call__(self, t, x, args):
        return -self.rate * x


def second_moment(parameters, plan, key=KEY, parts=1):
    """Each parameter enters in another way: module, closure, x0, args and observable."""
    rate, sigma, x0, shift, weight = parameters
    sde = jsa.SDE(Pull(rate), lambda t, x, args: sigma * jnp.cos(x), x0, 1.0, args=shift)
    return jsa.estimate(sde, lambda x, args: weight * (x + args) ** 2 * jnp.ones(parts), key, plan)[
        0
    ]


POINT = jnp.array([0.7, 0.4, 1.2, 0.3, 1.5])
PLANS = {
    "uniform": jsa.Plan([0, 1], [1100, 50], jsa.Uniform()),
    "adaptive": jsa.Plan([0, 1], [70, 9], jsa.Adaptive(), jsa.Euler()),
}


@pytest.mark.usefixtures("quick_compile")
@pytest.mark.parametrize("name", PLANS)
@pytest.mark.slow
@pytest.mark.study_for("uniform")
def test_estimate_under_every_transformation(name):
    def value(parameters):
        return second_moment(parameters, PLANS[name])

    both = jax.jit(jax.value_and_grad(value))
    pairs = [(both(POINT + bump), both(POINT - bump)) for bump in 1e-6 * jnp.eye(5)]
    derivatives, curvature = (
        np.array([(up[i] - down[i]) / 2e-6 for up, down in pairs]) for i in (0, 1)
    )
    np.testing.assert_allclose(both(POINT)[1], derivatives, rtol=1e-6)
    np.testing.assert_allclose(jax.jit(jax.hessian(value))(POINT), curvature, rtol=1e-5, atol=1e-8)

    def in_a_scan(points):
        def body(_, batch):
            return None, jax.vmap(lambda p: jax.jvp(value, (p,), (jnp.ones(5),)))(batch)

        return jax.lax.scan(body, None, points)[1]

    values, changes = jax.jit(in_a_scan)(jnp.stack([POINT, 2 * POINT])[None])
    np.testing.assert_allclose(values[0], [both(POINT)[0], both(2 * POINT)[0]], rtol=1e-7)
    np.testing.assert_allclose(changes[0, 0], derivatives.sum(), rtol=1e-6)


@pytest.mark.usefixtures("quick_compile")
@pytest.mark.slow
def test_an_array_estimate_has_the_gradient_of_a_scalar_one():
    derivatives = [jax.grad(second_moment)(POINT, PLANS["uniform"], KEY, parts) for parts in (1, 2)]
    np.testing.assert_allclose(*derivatives, rtol=1e-7)


@pytest.mark.parametrize("name", PLANS)
@pytest.mark.slow
def test_the_pure_functions_lower_for_cuda_without_callbacks(name):
    mesh = PLANS[name].mesh

    def everything(parameters, key):
        sde = models.drift_blow_up(r=parameters[0])
        path = jsa.solve(sde, key, steps=8, mesh=mesh, throw=False)
        return path.x1 + second_moment(
            parameters, jsa.Plan(samples=[64, 32], mesh=mesh, sampling="sobol"), key
        )

    exported = jax.export.export(jax.jit(jax.value_and_grad(everything)), platforms=["cuda"])(
        POINT, KEY
    )
    assert exported.platforms == ("cuda",)
    assert not re.search(r"custom_call @\w*callback", exported.mlir_module())


@pytest.mark.usefixtures("quick_compile")
@pytest.mark.slow
def test_gradient_memory_does_not_grow_with_the_samples():
    def memory(samples, parts):
        derivative = jax.jit(
            jax.grad(lambda p: second_moment(p, jsa.Plan([3], [samples]), KEY, parts))
        )
        return derivative.lower(POINT).compile().memory_analysis().temp_size_in_bytes

    for parts in (1, 2):
        assert memory(400_000, parts) < 1.05 * memory(4_000, parts)


@pytest.mark.usefixtures("quick_compile")
def test_a_bad_path_makes_the_estimate_nan_or_an_error():
    sde, plan = jsa.SDE(lambda t, x, args: jnp.log(x), one, 0.5, 1.0), jsa.Plan(samples=[256])
    assert math.isnan(jsa.estimate(sde, identity, KEY, plan))
    with pytest.raises(Exception, match="not finite"):
        jsa.estimate(sde, identity, jr.key(1), plan, throw=True)
