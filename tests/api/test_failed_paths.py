"""Every output and derivative of a failed path raises, or is NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from problems import identity

import jaxsde_adapt as jsa
from tests.support import KEY, one, zero

pytestmark = pytest.mark.usefixtures("quick_compile")
PLAN = jsa.Plan([2], [4096], scheme=jsa.Euler())


def unclipped(m):
    return jsa.SDE(
        lambda t, x, m: 2 * (m - x), lambda t, x, m: 0.3 * jnp.sqrt(x), 0.04, 1.0, args=m
    )


def doomed(rate):
    """The second component is NaN after t = 1/2 or so, and the first never is."""

    def drift(t, x, rate):
        return jnp.stack([-rate, jnp.log(x[0])])

    return jsa.SDE(drift, zero, jnp.array([0.5, 0.0]), 1.0, args=rate, noise="scalar")


@pytest.mark.parametrize(
    "observable", [identity, lambda x, m: jnp.where(x > 0, x, 0) * jnp.ones(2)], ids=["one", "two"]
)
@pytest.mark.slow
def test_the_estimate_and_its_derivatives_are_nan_or_raise(observable):
    def value(m, throw=False):
        return jsa.estimate(unclipped(m), observable, KEY, PLAN, throw=throw).sum()

    assert np.isnan(jax.value_and_grad(value)(0.04)).all()
    assert np.isnan(jax.jvp(value, (0.04,), (1.0,))[1])
    with pytest.raises(Exception, match="not finite"):
        jax.jit(jax.grad(lambda m: value(m, True)))(0.04).block_until_ready()


def test_only_the_failed_member_of_a_batch_is_nan_to_second_order():
    def final(rate):
        return jnp.where(rate > 0, jsa.solve(doomed(rate), KEY, steps=4, throw=False).x1[0], 0)

    for derivative in (jax.grad(final), jax.hessian(final)):
        assert np.isnan(jax.vmap(derivative)(jnp.array([0.1, 1.0]))).tolist() == [False, True]


@pytest.mark.parametrize(
    ("field", "mesh"),
    [
        *((field, jsa.Uniform()) for field in ("x1", "saved", "xs", "ts", "ws", "num_steps")),
        pytest.param("dual", jsa.Adaptive(), marks=pytest.mark.slow),
        pytest.param("mse_estimate", jsa.Adaptive(), marks=pytest.mark.slow),
    ],
)
def test_every_field_of_a_solution_keeps_its_check(field, mesh):
    def first(rate, throw):
        path = jsa.solve(doomed(rate), KEY, steps=8, mesh=mesh, save_at=[0.1], throw=throw)
        return getattr(path, field).ravel()[0].astype(float)

    with pytest.raises(Exception, match="not finite"):
        jax.jit(first, static_argnums=1)(1.0, True).block_until_ready()
    if field != "num_steps":
        value, derivative = jax.value_and_grad(first)(1.0, False)
        assert np.isnan(derivative)
        assert np.isnan(value) != (field in ("xs", "ts", "ws"))


def test_a_level_sample_and_an_extreme_do_not_forget_a_failure():
    def difference(rate):
        return jsa.sample_level(doomed(rate), lambda x, args: x[0], KEY, 1).difference

    assert np.isnan(jax.grad(difference)(1.0))
    recovers = jsa.SDE(one, zero, -0.5, 1.0)
    peak = jsa.Maximum(lambda x, args: jnp.log(x))
    assert not jsa.solve(recovers, KEY, steps=8, observable=peak, throw=False).finite


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda bad: (jsa.SDE(zero, one, 0.0, -bad), None), "later than t0"),
        (lambda bad: (jsa.SDE(zero, one, 0.0, 1.0), jsa.At(bad)), "times of At"),
        (lambda bad: (jsa.SDE(lambda t, x, a: a, one, 0.0, 1.0, args=jnp.log(-bad)), None), "args"),
    ],
)
def test_a_bad_traced_input_is_named(make, words):
    def value(bad):
        sde, observable = make(bad)
        return jsa.solve(sde, KEY, steps=2, observable=observable).value

    with pytest.raises(Exception, match=words) as caught:
        jax.jit(value)(2.0).block_until_ready()
    assert "TamedEuler" not in str(caught.value)


def careless(x):
    return jnp.where(x > 0, x * jnp.log(x), 0)


def entropic(through_drift=careless, through_diffusion=jnp.zeros_like):
    def drift(t, x, args):
        return -args["k"].mean() * x + args["c"] * through_drift(x)

    def diffusion(t, x, args):
        return 1 + through_diffusion(x) / 10

    return jsa.SDE(drift, diffusion, 0.5, 1.0, args={"k": jnp.ones(5), "c": 0.1})


@pytest.mark.parametrize(
    ("sde", "observable", "function"),
    [
        (entropic(), identity, "the drift has"),
        pytest.param(
            entropic(jnp.sin, careless), identity, "the diffusion has", marks=pytest.mark.slow
        ),
        pytest.param(
            entropic(jnp.sin),
            lambda x, _: careless(x),
            "the observable has",
            marks=pytest.mark.slow,
        ),
    ],
)
@pytest.mark.slow
@pytest.mark.study_for("sde1", "sde2")
def test_a_nan_gradient_is_explained(sde, observable, function):
    words = rf"args\['c'\], args\['k'\] is NaN.*finite: {function}.*jnp.where\(ok, x, 1.0\)"
    with pytest.warns(RuntimeWarning, match=words):
        result = jsa.expectation(sde, observable, KEY, tol=0.1, grad=True)
    assert "Digital" not in result.message
    assert result.grad_error["c"] == np.inf
    with pytest.raises(jsa.ConvergenceError, match=words):
        jsa.expectation(sde, observable, KEY, tol=0.1, grad=True, grad_tol=0.1)


@pytest.mark.slow
def test_calibrate_explains_a_nan_gradient():
    options = {"targets": 0.0, "optimizer": optax.sgd(0.1)}
    with pytest.raises(FloatingPointError, match=r"\['k'\] is NaN.*the drift has"):
        jsa.calibrate(entropic(), identity, KEY, jsa.Plan(samples=[64]), **options)
