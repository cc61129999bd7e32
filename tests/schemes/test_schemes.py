import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import identity

import jaxsde_adapt as jsa
from tests.support import KEY, assert_mean, assert_solves, one, paths, rate, zero

# X = sinh(W + t/2 + 1/2) solves this, and both coefficients are nonlinear.
SINH = jsa.SDE(
    lambda t, x, args: (x + jnp.sqrt(1 + x**2)) / 2,
    lambda t, x, args: jnp.sqrt(1 + x**2),
    np.sinh(0.5),
    1.0,
)


def strong_errors(scheme, steps, count=2000):
    return paths(SINH, count, lambda p: p.x1 - jnp.sinh(p.ws[-1] + 1), steps=steps, scheme=scheme)


@pytest.mark.parametrize(
    ("scheme", "order"),
    [
        (jsa.Euler(), 0.5),
        (jsa.GuardedEuler(), 0.5),
        (jsa.TamedEuler(), 0.5),
        (jsa.Milstein(), 1.0),
        (jsa.Platen(), 1.0),
        (jsa.Implicit(), 0.5),
        (jsa.Exponential(), 0.5),
    ],
)
def test_strong_order_and_limit(scheme, order):
    steps = [32, 1024]
    errors = [np.abs(strong_errors(scheme, n)).mean() for n in steps]
    assert rate(steps, errors) == pytest.approx(order, abs=0.06)
    assert errors[-1] < 3 * 1024**-order


@pytest.mark.parametrize(
    ("scheme", "order"), [(jsa.Euler(), 1), (jsa.Milstein(), 1), (jsa.Platen(), 2)]
)
@pytest.mark.slow
def test_weak_order(scheme, order):
    exact, plans = (
        np.sinh(1) * np.exp(0.5),
        [jsa.Plan([n], [2**20], scheme=scheme, sampling="sobol") for n in (0, 2)],
    )
    errors = [abs(jsa.estimate(SINH, identity, KEY, plan) - exact) for plan in plans]
    assert rate([4, 16], errors) == pytest.approx(order, abs=0.2)


@pytest.mark.parametrize("scheme", [jsa.Euler(), jsa.Milstein(), jsa.Platen()])
@pytest.mark.slow
@pytest.mark.study_for("scheme1", "scheme2")
def test_the_indicators_sum_to_the_true_mean_square_error(scheme):
    gbm = jsa.SDE(zero, lambda t, x, args: 0.5 * x, 1.0, 1.0)
    error, estimate = paths(
        gbm,
        8000,
        lambda p: (p.x1 - jnp.exp(0.5 * p.ws[-1] - 0.125), p.mse_estimate),
        steps=128,
        scheme=scheme,
        mesh=jsa.Adaptive(),
    )
    assert_mean(error**2, estimate.mean(), allowance=0.05 * estimate.mean())


@pytest.mark.filterwarnings("ignore:The noise is not commutative")
@pytest.mark.parametrize(
    ("ours", "theirs"), [(jsa.Euler(), diffrax.Euler()), (jsa.Milstein(), diffrax.ItoMilstein())]
)
def test_paths_equal_diffrax_on_the_same_increments(ours, theirs):
    def drift(t, x, args):
        return jnp.sin(x[::-1]) + t

    def diffusion(t, x, args):
        return jnp.array([[jnp.cos(x[0]), 0.2 * x[1], t], [0.3 * x[0] * x[1], 1.0, jnp.sin(x[0])]])

    x0 = jnp.array([0.3, -0.2])
    path = jsa.solve(
        jsa.SDE(drift, diffusion, x0, 2.0, t0=1.0), KEY, steps=32, scheme=ours, mesh=jsa.Uniform()
    )
    control = diffrax.LinearInterpolation(path.ts, path.ws)
    terms = diffrax.MultiTerm(diffrax.ODETerm(drift), diffrax.ControlTerm(diffusion, control))
    with jax.numpy_dtype_promotion("standard"):
        step = jax.jit(lambda a, b, x: theirs.step(terms, a, b, x, None, None, False)[0])
        x = x0
        for n in range(32):
            x = step(path.ts[n], path.ts[n + 1], x)
            np.testing.assert_allclose(path.xs[n + 1], x, rtol=1e-11, atol=1e-13)


def test_the_guard_is_the_papers_semi_implicit_step():
    sde = jsa.SDE(lambda t, x, args: jnp.abs(t - 0.25) ** -0.75 * x, zero, 1.0, 1.0)
    with np.errstate(divide="ignore"):
        f = np.abs(np.arange(9) / 8 - 0.25) ** -0.75
    expected = np.prod(1 + np.where(f[:-1] < 2 * f[1:], f[:-1], f[1:]) / 8)
    options = {"steps": 8, "mesh": jsa.Uniform(), "throw": False}
    np.testing.assert_allclose(
        jsa.solve(sde, KEY, scheme=jsa.GuardedEuler(), **options).x1, expected
    )
    assert not jsa.solve(sde, KEY, scheme=jsa.Euler(), **options).finite


def test_milstein_warns_of_its_order_only_for_noise_that_does_not_commute():
    with pytest.warns(RuntimeWarning, match="not commutative"):
        jax.jit(lambda key: jsa.solve(jsa.models.levy_area(), key, steps=2, scheme=jsa.Milstein()))(
            KEY
        )
    jsa.solve(
        jsa.models.geometric_brownian_motion(x0=jnp.ones(2)), KEY, steps=2, scheme=jsa.Milstein()
    )


@pytest.mark.parametrize(
    ("scheme", "expected"), [(jsa.Euler(), 1), (jsa.Milstein(), 2), (jsa.Platen(), 2)]
)
@pytest.mark.slow
def test_the_antithetic_coupling_doubles_the_variance_rate(scheme, expected):
    test = jsa.convergence_test(
        jsa.models.levy_area(), lambda x, args: jnp.cos(x[2]), KEY, scheme=scheme
    )
    assert test.variance_rate == pytest.approx(expected, abs=0.15)
    assert test.check.max() < 4 / 3


CUBIC = jsa.SDE(lambda t, x, args: x - x**3, one, 10.0, 1.0)


def cubic_mean():
    """The backward equation by finite differences, which reflect far beyond where paths go."""
    from scipy.linalg import expm

    x = np.sinh(np.linspace(-2.2, np.arcsinh(10) + 0.1, 700))
    below, above, drift = np.diff(x)[:-1], np.diff(x)[1:], (x - x**3)[1:-1]
    down = (1 - drift * above) / (below * (below + above))
    up = (1 + drift * below) / (above * (below + above))
    generator = np.diag([*down, 1e4], -1) + np.diag([1e4, *up], 1)
    return np.interp(10, x, expm(generator - np.diag(generator.sum(1))) @ x)


def test_the_tamed_scheme_solves_a_cubic_drift():
    assert_solves(CUBIC, identity, cubic_mean(), 0.01, scheme=jsa.TamedEuler())


@pytest.mark.slow
def test_euler_explodes_on_a_cubic_drift_and_the_error_names_the_tamed_scheme():
    with pytest.raises(jsa.ConvergenceError, match="TamedEuler"):
        jsa.expectation(CUBIC, identity, KEY, tol=0.01, scheme=jsa.Euler())
    with pytest.raises(Exception, match="TamedEuler"):
        jsa.solve(CUBIC, KEY, steps=16, scheme=jsa.Euler())


def test_the_default_skips_the_levels_that_explode_and_says_so():
    assert "left out whole" in assert_solves(CUBIC, identity, cubic_mean(), 0.01).message
