"""The number of jumps that a constant rate draws first, and jumps beside a wall."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from problems import identity
from problems.more_jumps import MORE, dividing_cell
from scipy import stats

import jaxsde_adapt as jsa
from jaxsde_adapt._events.arrivals import Counted, Direct
from jaxsde_adapt._noise.random import Key
from tests.support import KEY, assert_mean, assert_solves, zero

PATHS = 2**14


def arrival_times(rate, most):
    """The first of each path, whose horizon is 2."""

    def path(key, chance):
        rates = jnp.asarray(rate)
        arrivals = Counted(Direct(Key.of(key), jnp.zeros(0), jnp.asarray(2.0)), chance)

        def step(pending, count):
            return arrivals.passed(pending, count, pending[0], rates, rates, None), pending[0]

        return jax.lax.scan(step, arrivals.start(rates, None), jnp.arange(float(most)))[1]

    chances = (np.arange(PATHS) + 0.5) / PATHS
    return np.asarray(jax.jit(jax.vmap(path))(jr.split(KEY, PATHS), chances), float)


@pytest.mark.parametrize(("rate", "x64"), [(1.5, True), (30.0, True), (30.0, False)])
def test_counted_arrivals_are_a_poisson_process(rate, x64):
    with jax.enable_x64(x64):
        times = arrival_times(rate, 120)
    assert np.all(np.diff(times) >= 0) and np.all(times[:, -1] > 2)
    counts = np.diff([(times < end).sum(1) for end in (0, 0.5, 1, 2)], axis=0).T
    means = rate * np.array([0.5, 0.5, 1])
    assert_mean(counts, means)
    assert_mean((counts - means)[:, :, None] * (counts - means)[:, None], np.diag(means))


def test_evenly_spread_chances_give_the_law_of_the_count():
    counts = np.bincount((arrival_times(1.5, 120) < 2).sum(1), minlength=10)[:10]
    np.testing.assert_allclose(counts, PATHS * stats.poisson.pmf(np.arange(10), 3), atol=1)


def test_a_rate_of_zero_counts_no_jump():
    assert np.all(arrival_times(0.0, 2) > 2)


@pytest.mark.slow
@pytest.mark.study_for("queue")
@pytest.mark.parametrize("name", ["queue", "on the wall"])
def test_jumps_beside_a_wall_keep_one_exact_level(name):
    problem = MORE[name][0]() if name in MORE else dividing_cell(start=20)
    result = assert_solves(*problem, 0.1)
    assert result.scheme == jsa.Gillespie() and result.plan.levels == (0,)


def test_gillespie_refuses_a_wall_that_moves():
    wall = jsa.Reflect(lambda t, x, args: x - t)
    sde = jsa.SDE(zero, zero, 1.0, 2.0, jumps=jsa.Jumps(1.0, lambda *_: 1.0), boundary=wall)
    with pytest.raises(ValueError, match="no boundary that moves"):
        jsa.solve(sde, KEY, steps=1, scheme=jsa.Gillespie())


@pytest.mark.study
@pytest.mark.parametrize("name", ["serviced machine", "congestion window", "aftershocks"])
def test_jumps_of_a_state_that_also_moves_between_them(name):
    make, tol = MORE[name]
    assert_solves(*make(), tol)


@pytest.mark.study
def test_a_root_beside_jumps_is_stepped_by_its_moments():
    sde = jsa.SDE(
        lambda t, x, a: 0.04 - x,
        lambda t, x, a: jnp.sqrt(jnp.maximum(x, 0)),
        0.04,
        1.0,
        jumps=jsa.Jumps(2.0, lambda key, t, x, a: 0.01 * jr.exponential(key)),
    )
    result = assert_solves(sde, identity, 0.06 - 0.02 * np.exp(-1), 1e-3)
    assert isinstance(result.scheme, jsa.MomentMatching)
