import math

import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from problems import black_scholes, boundaries, identity
from problems.more_jumps import MORE
from problems.risks import MEASURES
from scipy import stats

import jaxsde_adapt as jsa
from jaxsde_adapt._readouts.quantiles import Quantiles
from jaxsde_adapt._statistics.readout import NewCuts
from tests.support import KEY, assert_derivatives, one, zero

BROWNIAN = jsa.SDE(zero, one, 0.0, 1.0)
slow = pytest.mark.slow


def assert_finds(function, sde, observable, probability, exact, tol, **options):
    result = function(sde, observable, KEY, probability, tol=tol, confidence=0.999, **options)
    assert np.all(np.abs(result.value - exact) <= result.error) and np.all(result.error <= tol)
    return result


def test_the_formulas_give_the_quoted_values():
    quoted = [64.709020, 60.582279, 451.028808, 0.13838109, 0.16247863, 8.835159e-4]
    np.testing.assert_allclose([make().exact for make in MEASURES.values()], quoted, rtol=1e-7)


@pytest.mark.parametrize("name", [name for name in MEASURES if "variance" not in name])
@slow
@pytest.mark.study_for("CIR")
def test_reference_values(name):
    sde, observable, exact, solve = MEASURES[name]()
    result = solve(sde, observable, KEY, rtol=0.01, confidence=0.999)
    assert abs(result.value - exact) <= result.error <= 0.01 * exact


@slow
def test_one_path_in_a_narrow_cell_is_not_taken_for_an_atom():
    sde, observable, exact, solve = MEASURES["GBM, quantile"]()
    result = solve(sde, observable, jr.key(0), tol=0.05, confidence=0.99)
    assert abs(result.value - exact) <= result.error <= 0.05


@pytest.mark.slow
def test_several_probabilities_and_both_tails():
    chances = np.array([0.02, 0.5, 0.9])
    places = stats.norm.ppf(chances)
    assert_finds(jsa.quantile, BROWNIAN, identity, chances, places, 0.02)
    assert_finds(
        jsa.tail_mean,
        BROWNIAN,
        identity,
        chances,
        stats.norm.pdf(places) / (1 - chances),
        0.01,
        tail="upper",
    )


def test_an_atom_at_the_quantile():
    def call(x, args):
        return jnp.maximum(x - 1, 0)

    assert_finds(jsa.quantile, BROWNIAN, call, 0.3, 0.0, 1e-6)
    mean = stats.norm.pdf(1) - stats.norm.sf(1)
    assert_finds(jsa.tail_mean, BROWNIAN, call, 0.7, mean / 0.3, 2e-3)


@slow
def test_a_gap_in_the_law_is_refused():
    with pytest.raises(jsa.ConvergenceError, match="gap at this probability"):
        jsa.quantile(BROWNIAN, lambda x, args: jnp.sign(x), KEY, 0.5, tol=0.1)


@slow
def test_a_law_with_no_mean():
    cauchy = jsa.SDE(zero, one, jnp.zeros(2), 1.0, noise="diagonal")
    assert_finds(
        jsa.quantile, cauchy, lambda x, args: x[0] / x[1], 0.9, stats.cauchy.ppf(0.9), 0.05
    )


PAYOFFS = {
    "maximum": (jsa.Maximum(), 0.9, stats.norm.ppf(0.95)),
    "exit time": (jsa.ExitTime(lambda x, args: 0.5 - x), 0.4, (0.5 / stats.norm.isf(0.2)) ** 2),
    "barrier": (jsa.Barrier(lambda x, args: 0.5 - x, lambda x, args: 1.0), 0.6, 0.0),
    "digital": (jsa.Digital(lambda x, args: x, 2.0), 0.52, 2.0),
}


@pytest.mark.parametrize("name", PAYOFFS)
@slow
@pytest.mark.study_for("exit time")
def test_a_path_payoff_has_its_own_law_and_not_that_of_its_smoothing(name):
    assert_finds(jsa.quantile, BROWNIAN, *PAYOFFS[name], 0.02)


@slow
def test_gradients():
    sde, z = black_scholes(), stats.norm.ppf(0.05)
    place = 100 * math.exp(0.03 + 0.2 * z)
    result = assert_finds(jsa.quantile, sde, identity, 0.05, place, 0.3, grad=True)
    assert_derivatives(result, {"x0": place / 100, "sigma": place * (z - 0.2)}, 0.2)
    below = 100 * math.exp(0.05) * stats.norm.cdf(z - 0.2) / 0.05
    result = assert_finds(jsa.tail_mean, sde, identity, 0.05, below, 0.1, grad=True)
    slope = -100 * math.exp(0.05) * stats.norm.pdf(z - 0.2) / 0.05
    assert_derivatives(result, {"x0": below / 100, "sigma": slope}, 0.2)


@slow
def test_counts_of_jumps_and_of_resets():
    sde = jsa.SDE(zero, zero, 0.0, 1.0, jumps=jsa.Jumps(30.0, lambda *_: 1.0))
    assert_finds(jsa.quantile, sde, identity, [0.05, 0.9], stats.poisson(30).ppf([0.05, 0.9]), 0.01)
    assert_finds(jsa.quantile, boundaries.neuron(), lambda x, args: x["spikes"], 0.55, 2.0, 0.1)


def test_a_checkpoint_goes_on_in_its_window(tmp_path):
    for tol in (0.05, 0.005):
        assert_finds(
            jsa.quantile,
            BROWNIAN,
            identity,
            0.2,
            stats.norm.ppf(0.2),
            tol,
            checkpoint=tmp_path / "q.json",
        )
    with pytest.raises(ValueError, match="was made with another"):
        jsa.quantile(BROWNIAN, identity, KEY, 0.8, tol=0.1, checkpoint=tmp_path / "q.json")


def test_bad_questions_are_named():
    with pytest.raises(ValueError, match="real numbers"):
        jsa.quantile(BROWNIAN, lambda x, args: x.astype(complex), KEY, 0.5, tol=0.1)
    with pytest.raises(ValueError, match="probability must be between"):
        jsa.quantile(BROWNIAN, identity, KEY, 95, tol=0.1)
    with pytest.raises(ValueError, match="takes no transform"):
        jsa.tail_mean(BROWNIAN, identity, KEY, 0.5, tol=0.1, transform=abs)


@pytest.mark.parametrize(
    ("function", "noise", "probability"),
    [
        (jsa.quantile, 1e-9, 0.5),
        (jsa.quantile, 3e-3, 0.5),
        (jsa.tail_mean, 0.0, 0.5),
        (jsa.tail_mean, 1e-9, 0.05),
    ],
)
@slow
def test_a_law_that_is_narrower_than_the_bias_of_the_steps(function, noise, probability):
    sde = jsa.SDE(lambda t, x, s: x, lambda t, x, s: s, 1.0, 1.0, args=noise)
    options = {"scheme": jsa.Euler(), "max_samples": 10**7}
    assert_finds(function, sde, identity, probability, math.e, 0.05, **options)


def test_an_atom_at_zero_has_no_relative_tolerance():
    with pytest.raises(jsa.ConvergenceError, match="pass tol and not only rtol"):
        jsa.quantile(BROWNIAN, lambda x, args: jnp.maximum(x - 1, 0), KEY, 0.3, rtol=0.01)


def test_windows_that_never_settle_get_more_samples_and_are_then_refused(monkeypatch):
    monkeypatch.setattr(Quantiles, "better_cuts", lambda *_: NewCuts(((-1.0, 0.1),), False))
    monkeypatch.setattr("jaxsde_adapt._runs.run._MOST_RESTARTS", 40)
    pilot = jsa.Tuning(pilot=1024)
    result = jsa.quantile(BROWNIAN, identity, KEY, 0.2, tol=0.05, tuning=pilot, throw=False)
    assert "could not be bracketed" in result.message and result.levels[0].samples == 4096


@pytest.mark.slow
@pytest.mark.study_for("a quantile at 1e-7", "a tail mean at 1e-6")
@pytest.mark.parametrize(
    "name", ["a quantile at 1e-7", "one on either side", "a tail mean at 1e-6"]
)
def test_a_far_tail_is_reached_by_shifting_the_noise(name):
    make, tol = MORE[name]
    sde, observable, exact, solve = make()
    result = solve(sde, observable, KEY, tol=tol, confidence=0.999)
    assert abs(result.value - exact) <= result.error <= tol
    assert len(result.plan.importance.shares) > 1 + (name == "one on either side")


@pytest.mark.study
def test_the_first_window_of_a_far_tail_mean_sets_no_limit_of_precision():
    exact = -stats.norm.pdf(stats.norm.ppf(1e-9)) / 1e-9
    for key in map(jr.key, range(6)):  # That window lies far from the tail on half of all keys.
        result = jsa.tail_mean(BROWNIAN, identity, key, 1e-9, tol=0.03, confidence=0.999)
        assert abs(result.value - exact) <= result.error <= 0.03
