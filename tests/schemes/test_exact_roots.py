import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from problems.practice import heston_no_touch
from problems.structured import driven_by_a_root, two_factor_bond
from scipy import stats

import jaxsde_adapt as jsa
from jaxsde_adapt._noise.random import Key
from jaxsde_adapt._noise.square_root import ExactRoot
from jaxsde_adapt._noise.wiener import Wiener
from jaxsde_adapt._problem.problem import pose
from jaxsde_adapt._schemes.base import SquareRoot
from tests.support import KEY, assert_solves

EXACT, RHO = jsa.MomentMatching(exact=True), [[1, -0.7], [-0.7, 1]]
LONG = {"v0": 0.04, "kappa": 0.5, "theta": 0.04, "xi": 1.0, "rho": -0.9, "t1": 10.0}


def call(x, args):
    return jnp.maximum(x["price"] - 100, 0)


@jax.jit
def draws(rates, start, dt):
    def one(key):
        return ExactRoot(SquareRoot(start, *rates), Wiener(key, None), 0).after(start, dt, 0)

    return jax.vmap(one)(Key.of(KEY).child(0, jnp.arange(2**17)))


@pytest.mark.parametrize("freedom", [0.08, 0.9, 3.0, 200.0])
@pytest.mark.parametrize("start", [0.0, 0.1, 30.0])
def test_a_step_has_the_noncentral_chi_square_law(freedom, start):
    scale = -np.expm1(-1) / 4
    ends = draws(jnp.array([freedom / 2, -2.0, 2.0]), jnp.asarray(start), 0.5)
    law = stats.ncx2(freedom, start / np.e / scale, scale=scale)
    assert stats.kstest(ends, law.cdf).pvalue > 1e-4


def test_steps_at_the_edges_of_the_parameters():
    one = jnp.ones(())
    np.testing.assert_allclose(draws(jnp.array([0.3, 0.0, 0.0]), one, 2.0), 1.6, rtol=1e-6)
    np.testing.assert_allclose(draws(jnp.array([0.3, -1.0, 1.0]), one, 0.0), 1.0)
    extinct = np.mean(draws(jnp.array([0.0, 0.0, 1.0]), one, 2.0) == 0)
    assert extinct == pytest.approx(np.exp(-1), abs=0.006)
    assert np.all(draws(jnp.array([1e-200, 0.0, 1.0]), 0 * one, 2.0) == 0)
    assert np.isnan(draws(jnp.array([-0.1, 0.0, 1.0]), one, 2.0)).all()
    assert np.isnan(draws(jnp.array([0.1, 0.0, 1.0]), -one, 2.0)).all()


def test_the_rate_is_read_exactly_beside_a_large_inflow():
    sde = jsa.SDE(lambda t, x, a: 0.7 * (1e17 - x), lambda t, x, a: 30 * jnp.sqrt(x), 1e17, 5.0)
    (root,) = EXACT.draws(pose(sde, None, None, EXACT).sde, jnp.ones(1))
    np.testing.assert_allclose(root[1:], [7e16, -0.7, 900])


def pair(
    pull=lambda t, s, v: 0.1 - v,
    noise=lambda t, s, v: jsa.safe_sqrt(v),
    other=lambda s, v: jnp.sin(s) * v**0.5,
    **options,
):
    return jsa.SDE(
        lambda t, x, a: jnp.stack([-x[0] * x[1], pull(t, *x)]),
        lambda t, x, a: jnp.stack([other(*x), noise(t, *x)]),
        jnp.ones(2),
        1.0,
        noise="diagonal",
        **{"correlation": RHO} | options,
    )


@pytest.mark.parametrize(
    ("parts", "is_drawn"),
    [
        ({}, True),
        ({"other": lambda s, v: 1.0, "correlation": None}, True),
        ({"other": lambda s, v: jnp.sqrt(s), "correlation": None}, False),
        ({"other": lambda s, v: 1.0}, False),
        ({"other": lambda s, v: v}, False),
        ({"pull": lambda t, s, v: jnp.abs(50 - v)}, False),
        ({"pull": lambda t, s, v: jnp.minimum(v, 50.0)}, False),
        ({"pull": lambda t, s, v: jnp.where(v > 50, 0.0, 0.1 - v)}, False),
        ({"pull": lambda t, s, v: jnp.where(t > 0.999, 1.0, 0.1) - v}, False),
        ({"pull": lambda t, s, v: s - v}, False),
        ({"noise": lambda t, s, v: s * jnp.sqrt(v)}, False),
        ({"noise": lambda t, s, v: v**0.51}, False),
        ({"noise": lambda t, s, v: jnp.sqrt(v * (50 - v))}, False),
        ({"jumps": jsa.Jumps(1.0, lambda key, t, x, a: jnp.ones(2))}, False),
    ],
)
def test_only_a_proven_square_root_process_is_drawn(parts, is_drawn):
    assert pose(pair(**parts), None, None, EXACT).sde.zeros.are_drawn == is_drawn


@pytest.mark.slow
def test_a_replayed_sample_shows_the_paths_that_were_drawn():
    sde = jsa.SDE(lambda t, x, a: 1 - x, lambda t, x, a: jnp.sqrt(x), 1.0, 1.0)
    sample = jsa.sample_level(sde, lambda x, a: x, KEY, 2, scheme=EXACT)
    np.testing.assert_allclose([sample.fine_path.x1, sample.coarse_path.x1], sample.fine)


@pytest.mark.study
def test_levels_stay_coupled_where_the_variance_is_mostly_zero():
    sde, keys = jsa.models.heston(**LONG), jr.split(KEY, 4096)

    def variance(scheme):
        def one(key):
            return jsa.sample_level(sde, call, key, 6, mesh=jsa.Uniform(), scheme=scheme)

        sample = jax.jit(jax.vmap(one))(keys)
        return np.var(sample.fine - sample.coarse)

    assert variance(EXACT) < variance(jsa.MomentMatching()) / 5


@pytest.mark.slow
def test_a_long_run_at_a_zero_takes_exact_draws():
    result = assert_solves(jsa.models.heston(**LONG), call, 13.08467, 0.05)
    assert result.scheme == EXACT


@pytest.mark.slow
@pytest.mark.study_for("driven", "heston")
@pytest.mark.parametrize("make", [two_factor_bond, driven_by_a_root, heston_no_touch])
def test_path_observables_are_right(make):
    assert_solves(*make(), 4e-3, scheme=EXACT)


@pytest.mark.study
def test_derivatives_do_without_the_draws():
    def model(xi):
        return jsa.SDE(lambda t, x, a: 0.02 - x / 2, lambda t, x, a: a * x**0.5, 0.04, 2.0, args=xi)

    def square(x, args):
        return x**2

    def mean(xi):
        return jsa.estimate(model(xi), square, KEY, jsa.Plan([2], [2**18], scheme=EXACT))

    slope = 0.04 * -np.expm1(-2)
    result = jsa.expectation(model(0.5), square, KEY, tol=5e-4, grad=True, scheme=EXACT)
    assert not result.scheme.exact
    value, found = jax.value_and_grad(mean)(0.5)
    assert value == pytest.approx(0.04**2 + slope / 4, rel=0.04)
    assert found == pytest.approx(slope, rel=0.1)
    with pytest.raises(ValueError, match="exact=False"):
        jax.grad(lambda xi: jsa.sample_level(model(xi), square, KEY, 1, scheme=EXACT).fine)(0.5)
