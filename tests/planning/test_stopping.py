"""The NumPy half of the driver, on made-up levels whose answer is known."""

import contextlib

import numpy as np
import pytest
from scipy import stats

from jaxsde_adapt._planning.request import OutOfLevels
from jaxsde_adapt._planning.stopping import StoppingRule
from jaxsde_adapt._statistics.bound import LevelModel
from jaxsde_adapt._statistics.moments import Moments
from jaxsde_adapt._statistics.tally import REPLICATES, Tally
from jaxsde_adapt._statistics.tolerance import Tolerance


def normal_tally(rng, points, mean, variance, coarse_mean, coarse_variance):
    """The tally of normal samples, drawn from its own law."""
    count = points * REPLICATES
    difference = rng.normal(mean, np.sqrt(variance / points), REPLICATES)
    coarse = rng.normal(coarse_mean, np.sqrt(coarse_variance / points), REPLICATES)
    means = np.pad(np.mean([difference, difference + coarse, coarse], 1), (0, 3))
    m2 = np.pad([variance, variance + coarse_variance, coarse_variance], (0, 3))
    m2 = m2 * rng.chisquare(count - 1)
    sums = points * np.stack([difference, difference + coarse], 1)[..., None]
    reaches = stats.norm.ppf(rng.random((REPLICATES, 2, 1)) ** (1 / points))
    peaks = np.array([[means[1]], [-means[1]]]) + np.sqrt(variance + coarse_variance) * reaches
    return Tally(Moments(count, means, m2, 0 * m2, 3 * m2**2 / count), sums, peaks, None)


def blank(level):
    return np.zeros(1)


def drive(rng, means, variances, tol, quasi=False, **fixed):
    """Run the stopping rule on normal samples, and return the estimate and the tallies."""
    steps = 4 * 2 ** np.arange(len(means))
    model = LevelModel(steps, 1.0 * steps, np.full(len(steps), 4), quasi, 1e-16, 0.9, **fixed)
    tolerance = Tolerance(np.array([tol]), np.zeros(1), np.zeros(1, int))
    stopping = StoppingRule(model, tolerance, blank)
    tallies, request = [], stopping.first_request()
    for _ in range(60):
        for level, points in enumerate(request.points):
            law = means[level], variances[level], sum(means[:level]), float(level > 0)
            if level == len(tallies):
                tallies.append(normal_tally(rng, points, *law))
            elif new := points - tallies[level].points:
                tallies[level] = tallies[level].merge(normal_tally(rng, new, *law))
        base, request = request.base, stopping.decide(tallies, request.base)
        if request is None:
            return stopping.bound(tallies, base), tallies
    pytest.fail("The stopping rule does not stop.")


@pytest.mark.study
def test_any_sum_of_two_geometric_series_ends_and_is_mostly_covered():
    rng, level, covered = np.random.default_rng(0), np.arange(200), []
    for _ in range(80):
        sizes, rates = rng.normal(size=2) * 10 ** rng.uniform(-3, 0, 2), rng.choice([0.5, 1, 2], 2)
        means = sizes @ 2.0 ** -np.outer(rates, level)
        fall = 10 ** rng.uniform(-4, 0) * 2.0 ** (-rng.choice([0.5, 1, 2]) * level)
        variances, tol = np.where(level, fall + means**2, 1), 10 ** rng.uniform(-3, -1)
        with contextlib.suppress(OutOfLevels):
            found, _ = drive(rng, means[:17], variances, tol, quasi=rng.random() < 0.5)
            covered.append(abs(found.value[0] - means.sum()) <= found.error[0] <= tol)
    assert len(covered) >= 65
    assert np.mean(covered) >= 0.85


@pytest.mark.parametrize(("weak", "strong"), [(1, 1), (1, 2), (0.5, 1)])
@pytest.mark.slow
@pytest.mark.study_for("0.5-1")
def test_the_bound_holds_at_its_confidence(weak, strong):
    rng, level = np.random.default_rng(0), np.arange(20)
    means, variances = (
        0.3 * 2.0 ** (-weak * level),
        np.where(level, 0.1 * 2.0 ** (-strong * level), 1),
    )
    exact = 0.3 / (1 - 2.0**-weak)
    bounds = [drive(rng, means, variances, 0.03)[0] for _ in range(100)]
    assert all(found.error[0] <= 0.03 for found in bounds)
    assert sum(abs(found.value[0] - exact) > found.error[0] for found in bounds) <= 15


@pytest.mark.study
def test_levels_whose_means_are_all_noise_stop_soon():
    rng, level = np.random.default_rng(0), np.arange(14)
    variances = np.where(level, 0.1 * 4.0**-level, 1)
    assert max(len(drive(rng, 0.0 * level, variances, 0.03)[1]) for _ in range(300)) <= 10


def test_no_level_is_added_to_save_a_small_part_of_a_run():
    rng, level = np.random.default_rng(0), np.arange(20)
    means, variances = 4.0 ** (3 - level), np.where(level, 2e5 * 0.3**level, 2e5)
    # The bias is a twentieth of the tolerance on level 5, and ever finer levels cost ever less.
    assert max(len(drive(rng, means, variances, 1.0)[1]) for _ in range(15)) <= 9


@pytest.mark.parametrize(
    ("means", "spared"), [([2.0, 1.0, 0.5, 0.25], True), ([8.0, 1.0, 0.8, 0.25], False)]
)
def test_the_base_keeps_its_differences_while_they_show_the_rate(means, spared):
    level, rng = np.arange(14), np.random.default_rng(0)
    model = LevelModel(4 * 2**level, 4.0 * 2**level, np.full(14, 4), False, 1e-16, 0.9)
    stopping = StoppingRule(model, Tolerance(np.ones(1), np.zeros(1), np.zeros(1, int)), blank)
    tallies = [normal_tally(rng, 1024, mean, 1.0, 0, 1) for mean in [0.0, *means]]
    assert stopping.can_spare_differences(tallies, 1) is spared


def test_a_huge_level_that_is_left_out_does_not_spoil_the_plan():
    level = np.arange(14)
    variances = np.where(level > 1, 0.01 * 4.0**-level, 1)
    model = LevelModel(4 * 2**level, 4.0 * 2**level, np.full(14, 4), False, 1e-16, 0.9)
    stopping = StoppingRule(
        model, Tolerance(np.array([1e-3]), np.zeros(1), np.zeros(1, int)), blank
    )
    rng = np.random.default_rng(0)
    tallies = [normal_tally(rng, 1024, 0, variance, 0, 1) for variance in variances[:6]]
    tallies[0] = normal_tally(rng, 1024, 0, 1e50, 0, 0)
    tallies[1].sums[:, 0] *= 1e25
    tallies[1].moments.m2[0] *= 1e50
    assert stopping.bound(tallies, 0).first == 1
    assert stopping.decide(tallies, 0).forecast is not None


@pytest.mark.slow
def test_a_mean_that_is_large_by_chance_adds_no_levels_where_paths_stay_apart():
    rng, variances = np.random.default_rng(0), np.ones(12)
    assert max(len(drive(rng, np.zeros(12), variances, 0.01)[1]) for _ in range(150)) <= 5


def test_samples_follow_the_square_root_of_variance_over_cost():
    level = np.arange(12)
    variances = np.where(level, 0.5 * 2.0**-level, 1)
    _, tallies = drive(np.random.default_rng(0), 0.01 * 2.0**-level, variances, 0.01, base_level=0)
    assert tallies[0].points / tallies[1].points == pytest.approx(np.sqrt(8), rel=0.25)


def test_a_bias_just_above_its_share_runs_out_of_levels_and_does_not_sample_for_ever():
    means = 0.2 * 2.0 ** (-np.arange(7) / 3)  # The tail is 0.19, and the share 0.18.
    with pytest.raises(OutOfLevels):
        drive(np.random.default_rng(0), means, means**2, 0.36, weak_rate=1 / 3, bias_fraction=0.5)


def test_a_series_that_does_not_converge_runs_out_of_levels():
    with pytest.raises(OutOfLevels, match="max_level=9"):
        drive(np.random.default_rng(0), np.full(10, 0.001), np.full(10, 1e-8), 0.1)


def test_an_infinite_estimate_does_not_make_its_tolerance_infinite():
    tolerance = Tolerance(np.array([0.01]), np.array([0.1]), np.array([0]))
    assert tolerance.at(np.array([np.inf])) == 0.01
