import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from scipy import stats

import jaxsde_adapt as jsa
from jaxsde_adapt._noise.random import Key
from jaxsde_adapt._noise.square_root import SquareRoot, drawn_after
from jaxsde_adapt._problem.problem import pose
from tests.support import KEY, assert_solves

EXACT, RHO = jsa.MomentMatching(exact=True), [[1, -0.7], [-0.7, 1]]
LONG = {"v0": 0.04, "kappa": 0.5, "theta": 0.04, "xi": 1.0, "rho": -0.9, "t1": 10.0}


def call(x, args):
    return jnp.maximum(x["price"] - 100, 0)


@jax.jit
def draws(rates, start, dt):
    law, keys = SquareRoot.of(*rates), Key.of(KEY).child(0, jnp.arange(2**17))
    return jax.vmap(lambda key: drawn_after([law], key, start[None], dt, 0)[0])(keys)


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
    assert np.isnan(draws(jnp.array([-0.1, 0.0, 1.0]), one, 2.0)).all()
    assert np.isnan(draws(jnp.array([0.1, 0.0, 1.0]), -one, 2.0)).all()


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


def two_factor_bond():
    """Cox, Ingersoll and Ross's price, for each of two independent factors."""
    start, inflow, rate, size = np.array([[0.03, 0.05], [0.01, 0.004], [0.4, 0.1], [0.7, 0.4]])
    sde = jsa.SDE(
        lambda t, x, a: inflow - rate * x,
        lambda t, x, a: size * jnp.sqrt(x),
        jnp.asarray(start),
        8.0,
        noise="diagonal",
    )
    speed = np.sqrt(rate**2 + 2 * size**2)
    bottom = (speed + rate) * (grown := np.expm1(8 * speed)) + 2 * speed
    scale = (2 * speed * np.exp(4 * (speed + rate)) / bottom) ** (2 * inflow / size**2)
    area = jsa.Integral(lambda x, a: x.sum())
    bond = jsa.PathFunctional(lambda x, p, a: jnp.exp(-p["area"]), area=area)
    return sde, bond, np.prod(scale * np.exp(-2 * grown / bottom * start)), 2e-3


def variance_of_a_sum():
    """The noise of an integral of `sqrt(v) dW` is told by `v`, and has Itô's isometry."""
    sde = jsa.SDE(
        lambda t, x, a: jnp.stack([0.0, 0.02 - x[1] / 2]),
        lambda t, x, a: jnp.sqrt(x[1]) * jnp.ones(2),
        jnp.array([0.0, 0.04]),
        3.0,
        noise="diagonal",
        correlation=RHO,
    )
    exact = np.array([[0.12, -0.7 * 0.08 * -np.expm1(-1.5)]])
    return sde, jsa.At([3.0], lambda x, a: x[0] * x), exact, 5e-3


def no_touch():
    """The published price of BENCHOP-SLV."""
    sde = jsa.models.heston(v0=0.114, kappa=2.58, theta=0.043, xi=1.0, rho=-0.36)
    stays = jsa.Barrier(lambda x, a: jnp.array([1, -1.0]) * (x["price"] - 100) + 50, lambda x, a: 1)
    return sde, stays, 0.8998293, 4e-3


@pytest.mark.slow
@pytest.mark.study_for("variance_of_a_sum", "no_touch")
@pytest.mark.parametrize("make", [two_factor_bond, variance_of_a_sum, no_touch])
def test_path_observables_are_right(make):
    assert_solves(*make(), scheme=EXACT)


@pytest.mark.slow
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
