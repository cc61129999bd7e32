import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import identity, practice, structured
from scipy import stats

import jaxsde_adapt as jsa
from jaxsde_adapt._model.zeros import find_zeros
from jaxsde_adapt._problem.sde import flatten
from jaxsde_adapt._schemes.clipped_square import clipped_square
from tests.support import KEY, assert_mean, assert_solves, paths, zero

SCHEME = jsa.MomentMatching()


def zeros_of(diffusion, args=None):
    return find_zeros(flatten(jsa.SDE(zero, diffusion, 0.5, 1.0, args=args))[0]).levels


@pytest.mark.parametrize(("born", "spread"), [(0.0, 1e-3), (0.3, 1e-2), (1.0, 4e-3)])
def test_the_law_has_the_moments_that_are_asked(born, spread):
    normals, step = np.linspace(-9, 9, 36_001, retstep=True)
    variances, weights = np.geomspace(1e-6, 999, 60), stats.norm.pdf(normals) * step
    draws = np.asarray(jax.vmap(lambda v: clipped_square(v, born, jnp.asarray(normals)))(variances))
    assert draws.min() >= -1
    np.testing.assert_allclose(draws @ weights, 0, atol=1e-5)
    np.testing.assert_allclose(draws**2 @ weights, variances, rtol=spread)
    # The skew of a noncentral chi-squared law, which only a wide one has room for.
    skews = draws**3 @ weights / variances**2
    np.testing.assert_allclose(skews[variances > 200], (6 - 4 * born) / (2 - born) ** 2, rtol=0.03)


@pytest.mark.parametrize(
    ("diffusion", "args", "levels"),
    [
        (lambda t, x, a: jnp.sqrt((x + 1) * (2 - x)), None, ((0, (-1.0, 2.0)),)),
        (lambda t, x, p: jnp.maximum(x, 0) ** p, 0.7, ((0, (0.0,)),)),
        (lambda t, x, p: jnp.abs(x) ** p, 0.0, ()),
        (lambda t, x, a: 0.3 * 2.0**x, None, ()),
        (lambda t, x, a: jnp.abs(x) ** jnp.where(t > 0.9999, 0.0, 0.5), None, ()),
        # None is zero at 0 for every argument and time.
        (lambda t, x, shift: jnp.sqrt(x + shift), 0.0, ()),
        (lambda t, x, a: jnp.sqrt(x) + jnp.where(a > 5, 1.0, 0.0), 1.0, ()),
        (lambda t, x, a: jnp.sqrt(x) + jnp.where(t > 0.9999, 1.0, 0.0), None, ()),
    ],
)
def test_a_zero_is_one_for_all_arguments_and_times(diffusion, args, levels):
    assert zeros_of(diffusion, args) == levels


def test_a_noise_with_a_floor_is_not_taken_as_geometric():
    def diffusion(t, x, args):
        return jnp.stack([jnp.sqrt(x[0]), x[1], jnp.maximum(x[2], 0.01)])

    sde = jsa.SDE(zero, diffusion, jnp.ones(3), 1.0, noise="diagonal")
    assert find_zeros(flatten(sde)[0]).geometric == (1,)


def test_a_few_long_steps_keep_a_root_positive_and_nearly_keep_its_moments():
    sde = jsa.SDE(lambda t, x, a: 0.5 * (0.04 - x), lambda t, x, a: jnp.sqrt(x), 0.04, 2.0)
    ends = paths(sde, 2**18, lambda path: path.x1, steps=8, scheme=SCHEME)
    assert ends.min() == 0
    assert_mean(ends, 0.04)
    assert_mean((ends - 0.04) ** 2, 0.04 * -np.expm1(-2), allowance=2e-4)


def test_a_geometric_component_keeps_its_mean_under_a_strong_drift():
    sde = jsa.models.heston(mu=0.4, v0=0.25, theta=0.25, xi=0.3, rho=0.0)
    ends = paths(sde, 2**18, lambda path: path.x1["price"], steps=4, scheme=SCHEME)
    assert_mean(ends, 100 * (1 + 0.1 + 0.1**2 / 2) ** 4)  # The flow of Heun's method.


@pytest.mark.parametrize(("kappa", "share"), [(4.0, 0.02), (40.0, 0.04)])
def test_a_price_gets_the_whole_integral_of_a_variance_that_decays_within_a_step(kappa, share):
    sde = jsa.models.heston(v0=0.25, kappa=kappa, theta=0.04, xi=0.01, rho=0.0)
    plan = jsa.Plan([0], [2**14], jsa.Uniform(), SCHEME, sampling="sobol")
    integral = -2 * jsa.estimate(sde, lambda x, a: jnp.log(x["price"] / 100), KEY, plan)
    assert integral == pytest.approx(0.04 - 0.21 * np.expm1(-kappa) / kappa, rel=share)


@pytest.mark.parametrize("exact", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_price_gets_that_variance_also_through_its_correlation(exact):
    plan = jsa.Plan([0], [2**16], jsa.Uniform(), jsa.MomentMatching(exact=exact))

    def powers(x, args):
        return jnp.log(x["price"] / 100) ** jnp.array([1.0, 2.0])

    @jax.jit
    def variance(v0, kappa, theta):
        sde = jsa.models.heston(v0=v0, kappa=kappa, theta=theta, xi=0.001, rho=-0.95)
        mean, square = jsa.estimate(sde, powers, KEY, plan)
        return square - mean**2

    for v0, kappa, theta in [(0.01, 2.0, 0.25), (0.25, 2.0, 0.04), (0.0, 6.0, 0.04)]:
        integral = theta - (v0 - theta) * np.expm1(-kappa) / kappa
        assert variance(v0, kappa, theta) == pytest.approx(integral, rel=0.03)


@pytest.mark.study
def test_a_stage_beyond_a_barrier_does_not_spoil_the_step_of_a_quiet_root():
    """The price reads the noise that the variance's move implies, however small that is."""
    quiet, loud = (
        jsa.convergence_test(
            *practice.heston_no_touch(xi)[:2], KEY, max_level=2, scheme=SCHEME
        ).variance[1:]
        for xi in (0.001, 0.1)
    )
    assert (quiet < loud).all()


@pytest.mark.study
def test_the_price_keeps_its_correlation_with_a_variance_that_is_mostly_zero():
    sde = jsa.models.heston(v0=0.04, kappa=0.5, theta=0.04, xi=1.0, rho=-0.9, t1=10.0)
    plan = jsa.Plan([4], [2**18], scheme=SCHEME, sampling="sobol")
    call = jsa.estimate(sde, lambda x, a: jnp.maximum(x["price"] - 100, 0), KEY, plan)
    assert call == pytest.approx(13.08467, abs=0.1)  # The standard error is 0.02.


@pytest.mark.slow
@pytest.mark.study_for("bond", "elastic", "births")
@pytest.mark.parametrize(
    "make",
    [
        structured.wright_fisher,
        structured.bond,
        structured.elastic_call,
        structured.births_and_deaths,
    ],
)
def test_it_is_chosen_for_a_root(make):
    assert isinstance(assert_solves(*make(), 3e-3).scheme, jsa.MomentMatching)


@pytest.mark.slow
def test_the_gradient_is_right_where_paths_are_at_zero():
    sde = jsa.SDE(
        lambda t, x, a: 0.02 - x / 2, lambda t, x, xi: xi * jnp.sqrt(x), 0.04, 2.0, args=0.5
    )
    result = jsa.expectation(sde, lambda x, a: x**2, KEY, tol=2e-4, grad=True, confidence=0.999)
    exact = 0.04 * -np.expm1(-2)
    assert isinstance(result.scheme, jsa.MomentMatching)
    assert abs(result.grad - exact) < result.grad_error < exact / 4


@pytest.mark.slow
def test_a_drift_that_leaves_the_domain_is_not_hidden():
    sde = jsa.SDE(lambda t, x, a: -1.0, lambda t, x, a: jnp.sqrt(x), 0.1, 1.0)
    assert np.isnan(jsa.estimate(sde, identity, KEY, jsa.Plan([2], [256], scheme=SCHEME)))
