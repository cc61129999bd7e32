"""What is narrow in the state is resolved or refused, and what only looks so costs no steps."""

import jax.numpy as jnp
import numpy as np
import problems
import pytest
from problems import boundaries, identity, narrow
from scipy import special, stats

import jaxsde_adapt as jsa
from jaxsde_adapt._experiments.excursions import excursions
from jaxsde_adapt._experiments.lines import may_have_narrow_features
from jaxsde_adapt._guards.narrow_features import NARROW, narrow_features
from jaxsde_adapt._noise.random import Key
from jaxsde_adapt._problem.problem import pose
from tests.support import KEY, assert_solves, one, zero

WORDS = Key(*np.zeros(2, "u4"))


def steps_needed(sde, observable=identity):
    problem = pose(sde, observable, jsa.Uniform(), None)
    assert may_have_narrow_features(problem.model, WORDS)
    return 1 / narrow_features(excursions(problem, WORDS, 8), 1e-3)


def scalar(drift, noise=lambda x: 1.0, **options):
    return jsa.SDE(lambda t, x, a: drift(x), lambda t, x, a: noise(x), 0.3, 1.0, **options)


def thin(x):
    return jnp.where(jnp.abs(x) < 5e-5, 1.0, 0.0)


def on_first(value):
    return jnp.array([value, 0.0])


def on_second(value):
    return jnp.array([0.0, value])


def trapped(rate):
    trap = jsa.Jumps(lambda t, x, a: rate(x[0] - 0.3), lambda *_: on_second(1.0))
    return jsa.SDE(zero, lambda *_: on_first(1.0), jnp.zeros(2), 1.0, noise="scalar", jumps=trap)


def clock(speed, dose):
    def drift(t, x, args):
        return jnp.array([speed, dose(x[0])])

    return jsa.SDE(drift, lambda *_: on_second(0.3), jnp.zeros(2), 1.0, noise="scalar")


# Each is 1e-4 wide. Its steps are that many if a path need only meet it, or else their square.
STAYS, FREE = jsa.Barrier(identity, lambda x, a: 1.0), scalar(lambda x: 0.0)
HIDDEN = {
    "a membrane": (2, scalar(lambda x: 0.0, lambda x: 1 - 0.99 * thin(x))),
    "a dose on a clock": (1, clock(1.0, lambda s: 1e4 * thin(s - 0.4321))),
    "a layer at a barrier": (2, scalar(lambda x: 5e4 * jnp.exp(-1e4 * jnp.abs(x))), STAYS),
    "a plate": (2, narrow.plate(1e-4).sde),
    "a trap": (1, trapped(lambda x: 1e4 * thin(x))),
    "a push on a slope": (2, scalar(lambda x: 1e4 * thin(x) - x)),
    "a steep Stratonovich front": (
        2,
        scalar(lambda x: 0.0, lambda x: 2 + jnp.tanh(1e4 * x), calculus="stratonovich"),
    ),
    "ripples": (2, scalar(lambda x: 0.0, lambda x: 1 + 0.3 * jnp.sin(1e4 * x))),
    "a clock that every node meets alike": (1, clock(2**13 * np.pi, jnp.cos)),
    "a local time": (1, FREE, jsa.Integral(lambda x, a: 1e4 * thin(x))),
    "a spike in a maximum": (2, FREE, jsa.Maximum(lambda x, a: x + 9 * thin(x))),
    "a window in a distance": (2, *narrow.window(1e-4)[:2]),
}
HARMLESS = {
    "hills": scalar(lambda x: jnp.sin(3 * x), lambda x: 1 + jnp.cos(4 * x) / 2),
    "a kink and a jump": scalar(lambda x: jnp.abs(x - 0.2), lambda x: jnp.where(x > 0.4, 1.0, 2.0)),
    "a weak bump and a shallow dip": scalar(lambda x: thin(x) - x, lambda x: 1 - thin(x) / 10),
    "a softened pole": jsa.SDE(
        lambda t, x, a: x / (2 * x @ x + 1e-12), one, on_first(0.5), 1.0, noise="diagonal"
    ),
    "a round obstacle": jsa.SDE(
        zero,
        one,
        on_first(1.1),
        1.0,
        noise="diagonal",
        boundary=jsa.Reflect(lambda x, a: x @ x - 1),
    ),
}


@pytest.mark.slow
@pytest.mark.study_for(*list(HIDDEN)[4:])
@pytest.mark.parametrize("name", HIDDEN)
def test_the_steps_follow_the_width(name):
    power, *model = HIDDEN[name]
    assert 1e4**power / 20 < steps_needed(*model) < 50 * 1e4**power


@pytest.mark.slow
@pytest.mark.study_for(*list(HARMLESS)[2:])
@pytest.mark.parametrize("name", HARMLESS)
def test_what_levels_see_needs_no_steps(name):
    assert steps_needed(HARMLESS[name]) < 32


@pytest.mark.parametrize("make", [problems.heston, problems.down_and_out, boundaries.queue])
def test_a_plain_text_needs_no_paths(make):
    assert not may_have_narrow_features(pose(*make()[:2], None, None).model, WORDS)


def test_bins_in_a_rebate_are_read_only_at_the_exit():
    binned = jsa.Barrier(identity, lambda x, a: 0.0, rebate=lambda t, x, a: thin(x - 0.5))
    assert not may_have_narrow_features(pose(FREE, binned, None, None).model, WORDS)


def test_a_membrane_that_no_level_resolves_is_refused_with_its_cause():
    result = jsa.expectation(*narrow.membrane(1e-3)[:2], KEY, tol=0.05, throw=False)
    assert NARROW in result.message
    assert (result.converged, result.error) == (False, np.inf)


@pytest.mark.slow
def test_a_locked_phase_that_long_steps_scatter_is_resolved():
    sde = jsa.SDE(lambda t, x, a: -2e4 * jnp.sin(x), lambda t, x, a: 20.0, 0.0, 1.0)
    assert_solves(sde, lambda x, a: jnp.cos(x), special.i1e(100) / special.i0e(100), 0.1)


@pytest.mark.study
def test_a_membrane_is_found_in_float32(float32):
    assert steps_needed(scalar(lambda x: 0.0, lambda x: 1 - 0.99 * thin(x))) > 1e7


@pytest.mark.study
@pytest.mark.parametrize("name", narrow.RESOLVED)
def test_one_that_steps_resolve_has_the_right_value(name):
    make, tol = narrow.RESOLVED[name]
    assert_solves(*make(), tol)


def test_the_chain_behind_the_answers_knows_a_skew_brownian_motion():
    """A thin push of area 1 adds `tanh(1)` times the local time."""
    local_time = 2 * (stats.norm.pdf(0.3) - 0.3 * stats.norm.sf(0.3))
    assert narrow.push(1e-3).exact == pytest.approx(0.3 + np.tanh(1) * local_time, abs=1e-3)
