"""Outputs with a known range, of which some are too rare for the samples to meet."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsde_adapt as jsa
from tests.support import KEY, assert_solves, one, zero

BROWNIAN = jsa.SDE(zero, one, 0.0, 1.0)
EDGES = np.linspace(-8, 8, 17)
slow = pytest.mark.slow


def histogram(x, args):
    return jnp.histogram(x[None], EDGES)[0]


@pytest.mark.slow
def test_a_histogram_with_empty_bins():
    result = assert_solves(BROWNIAN, histogram, np.diff(stats.norm.cdf(EDGES)), 5e-3)
    assert result.value[0] == 0 and result.plan.importance is None


@pytest.mark.study
def test_a_histogram_of_exit_times():
    edges = np.array([0, 0.01, 0.02, 0.05, 0.1, 0.5, 1])
    bins = jsa.Barrier(
        lambda x, args: 1 - x,
        lambda x, args: jnp.zeros(6),
        lambda t, x, args: (edges[:-1] <= t[None]) & (t[None] < edges[1:]),
    )
    exact = np.diff(2 * stats.norm.sf(edges[1:] ** -0.5), prepend=0)
    assert_solves(jsa.SDE(zero, one, 0.0, 1.0, breakpoints=edges[1:-1]), bins, exact, 5e-3)


@slow
def test_a_strip_of_digitals():
    strip = jsa.Digital(lambda x, args: x[None] - EDGES[8:])
    assert_solves(BROWNIAN, strip, stats.norm.sf(EDGES[8:]), 2e-3)


@slow
def test_the_law_of_a_count():
    sde, counts = (
        jsa.SDE(zero, zero, 0.0, 1.0, jumps=jsa.Jumps(2.0, lambda *_: 1.0)),
        np.arange(20.0),
    )
    assert_solves(sde, lambda x, _: x[None] == counts, stats.poisson(2).pmf(counts), 2e-3)


@slow
def test_a_rare_part_with_a_tight_tolerance_is_sought_out_or_named():
    call = BROWNIAN, lambda x, _: jnp.array([x > 0, x > 6])
    tol = np.array([1e-2, 1e-10])
    assert assert_solves(*call, stats.norm.sf([0, 6]), tol).plan.importance is not None
    with pytest.raises(jsa.ConvergenceError, match="too rare to sample"):
        jsa.expectation(
            *call, KEY, tol=tol, max_samples=1e8, tuning=jsa.Tuning(importance_sampling=False)
        )
