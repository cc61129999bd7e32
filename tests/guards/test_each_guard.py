"""Each guard has an input that is right with it, and wrong when it is switched off."""

import dataclasses
import math
import pathlib
import re
import warnings

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from problems import identity, narrow
from scipy import special, stats

import jaxsde_adapt as jsa
from jaxsde_adapt import models
from jaxsde_adapt._experiments.routes import find_importance
from jaxsde_adapt._facts.timeline import Survey
from jaxsde_adapt._facts.trials import Verdict
from jaxsde_adapt._planning.stopping import StoppingRule
from jaxsde_adapt._sampling import compilation
from jaxsde_adapt._sampling.machine import Machine
from jaxsde_adapt._statistics.bound import bound
from jaxsde_adapt._statistics.guard import GUARDS
from jaxsde_adapt._statistics.level_model import LevelModel
from jaxsde_adapt._statistics.tally import REPLICATES, Tally
from jaxsde_adapt._statistics.tolerance import Tolerance
from tests.statistics.test_bound import moments_of
from tests.support import KEY, one, zero

CASES = []


def case(name, off):
    """Register a function that says whether the outcome is right, and the guard's stand-in."""

    def register(is_right):
        CASES.append(pytest.param(name, off, is_right, id=is_right.__name__))
        return is_right

    return register


def nothing(*_):
    return 0


def covered(sde, observable, exact, tol, key=KEY, **options):
    """A refusal is right too: only a wrong number that is called converged is not."""
    result = jsa.expectation(
        sde, observable, key, tol=tol, confidence=0.999, throw=False, **options
    )
    return not result.converged or abs(result.value - exact) <= result.error


def solved(sde, observable, exact, tol, key=KEY, **options):
    result = jsa.expectation(
        sde, observable, key, tol=tol, confidence=0.999, throw=False, **options
    )
    return result.converged and abs(result.value - exact) <= result.error


def gradient_covered(sde, observable, exact):
    result = jsa.expectation(sde, observable, KEY, tol=0.1, grad=True)
    return abs(result.grad - exact) <= result.grad_error


# Guards that experiment on the model.


@case("survey", lambda *_: Survey())
def an_oscillation_that_all_the_levels_alias():
    sde = jsa.SDE(lambda t, x, args: jnp.cos(2 * jnp.pi * 4096 * t), one, 0.0, 1.0)
    return covered(sde, identity, 0.0, 0.05)


@case("audit", lambda *_: None)
def a_pulse_in_the_state():
    def drift(t, x, args):
        return jnp.array([1, jnp.exp(-(((x[0] - 0.4215) / 0.002) ** 2)) / 0.002])

    sde = jsa.SDE(drift, lambda t, x, args: jnp.array([[0.0], [1.0]]), jnp.zeros(2), 1.0)
    return covered(sde, lambda x, args: x[1], math.sqrt(math.pi), 0.05)


@case("time_scales", nothing)
def a_fast_mode_whose_variance_the_coarse_levels_damp():
    sde = jsa.SDE(lambda t, x, args: -1e11 * x, lambda t, x, args: 2e11**0.5, 0.0, 1.0)
    return covered(sde, lambda x, args: x**2, 1.0, 0.2, scheme=jsa.Implicit())


@case("stays_in_domain", lambda *_: True)
def a_solution_that_leaves_the_domain_of_its_root():
    sde = jsa.SDE(lambda t, x, args: -1.0, lambda t, x, args: jnp.sqrt(x), 0.5, 1.0)
    return not jsa.expectation(sde, identity, KEY, tol=0.05, throw=False).converged


@case("unproved_constants", lambda *_: np.zeros(1, bool))
def an_event_that_only_more_paths_meet():
    sde, exact = jsa.SDE(zero, one, 0.0, 1.0), 1e4 * stats.norm.sf(4)
    return covered(
        sde, lambda x, _: jnp.where(x > 4, 1e4, 0), exact, 0.2, tuning=jsa.Tuning(pilot=256)
    )


@case("unseen_tails", nothing)
def a_bin_that_no_path_reaches():
    result = jsa.expectation(jsa.SDE(zero, one, 0.0, 1.0), lambda x, _: (x, x > 5.5), KEY, tol=0.01)
    return abs(result.value[1] - stats.norm.sf(5.5)) <= result.error[1]


@case("rare_event_samples", nothing)
def a_shock_that_the_pilots_are_too_few_to_meet():
    def shock(key, args):
        return jnp.where(jr.bernoulli(key, 3e-4), 100.0, 0.0)

    sde = jsa.SDE(lambda t, x, args: args, lambda t, x, args: 0.1, 0.0, 1.0, sample_args=shock)
    return all(solved(sde, identity, 0.03, 0.02, jr.key(seed)) for seed in range(6))


@case("unseen_tails", nothing)
def a_kink_near_the_edge_of_a_stratum():
    sde = jsa.SDE(zero, one, 0.0, 1.0, args=1e-6)
    return gradient_covered(sde, lambda x, edge: jnp.maximum(x - edge, 0), -stats.norm.sf(1e-6))


@case("non_monotone_means", lambda means, *_: 0 * means[0])
def a_jump_close_to_the_nodes_of_many_levels():
    when = 0.25 + 2.0**-9 + 2.0**-14.2
    sde = jsa.SDE(lambda t, x, args: jnp.where(t < when, 1.0, 0.0), zero, 0.0, 1.0)
    return covered(sde, identity, when, 1e-3, mesh=jsa.Uniform())


@case("step_floor", lambda tallies, value, _: 0 * value)
def a_singularity_that_floats_cannot_resolve():
    return covered(models.drift_blow_up(p=0.9), identity, 41.146603, 1.0)


@case("non_finite_paths", nothing)
def a_fault_that_no_level_cures():
    sde = jsa.SDE(lambda t, x, args: 0 * jnp.log(x), one, 0.5, 1.0)
    result = jsa.expectation(
        sde, identity, KEY, tol=0.1, scheme=jsa.Euler(), max_level=6, throw=False
    )
    return "non-finite" in result.message


@case("unstable_states", lambda tallies: np.zeros(len(tallies), bool))
def a_blow_up_behind_a_bounded_observable():
    """Every unstable path gives 0, and the state is too large for the audit to go much further."""
    sde = jsa.SDE(
        lambda t, x, args: -300 * x, lambda t, x, args: 600**0.5, jnp.ones(200), 1.0, noise="scalar"
    )
    return solved(sde, lambda x, args: jnp.abs(x[0]) < 1, special.erf(0.5**0.5), 0.05)


@case("rounding_sensitivity", lambda *_: np.zeros(1))
def a_small_change_in_a_large_state():
    with jax.enable_x64(False):
        sde = jsa.SDE(lambda t, x, args: 1e-3, zero, 1e4, 1.0)
        return covered(sde, lambda x, args: x - 1e4, 1e-3, 1e-4)


@case("clock_resolution", nothing)
def times_that_floats_cannot_tell_apart():
    with jax.enable_x64(False):
        sde = jsa.SDE(lambda t, x, args: 3 * (t - 2e7) ** 2, zero, 0.0, 2e7 + 1, t0=2e7)
        return covered(sde, identity, 1.0, 0.01)


@case("working_precision", lambda *_: 2.0**-23)
def a_product_in_tf32():
    """No GPU is at hand, so its rounding is imitated."""

    def drift(t, x, args):
        return jnp.matmul(jax.lax.reduce_precision(jnp.full((1, 1), 1.0004), 8, 10), x)

    with jax.enable_x64(False), pytest.MonkeyPatch.context() as patch:
        patch.setattr(Machine, "of", lambda devices: Machine("gpu", 1, 2**30))
        sde = jsa.SDE(drift, zero, jnp.ones(1), 1.0)
        return covered(
            sde,
            lambda x, _: x[0],
            math.exp(1.0004),
            5e-4,
            batch_size=32,
            mesh=jsa.Uniform(initial_steps=16),
        )


@case("finite_differences", lambda *_: np.zeros((1, 1), bool))
def a_derivative_rule_that_is_wrong():
    square = jax.custom_jvp(jnp.square)
    square.defjvp(lambda x, dx: (x[0] ** 2, x[0] * dx[0]))
    return gradient_covered(
        jsa.SDE(lambda t, x, a: square(a), one, 0.0, 1.0, args=1.0), identity, 2
    )


@case("rare_jumps", lambda _: 0.0)
def a_crash_that_one_path_in_ten_million_has():
    sde = jsa.SDE(zero, one, 0.0, 1.0, jumps=jsa.Jumps(1e-7, lambda *_: 1e7))
    right = solved(sde, identity, 1.0, 0.1)
    compilation._kernels.clear()  # The guard is read when a kernel is traced.
    return right


@case("transform_poles", lambda *_: False)
def a_ratio_of_two_means_that_are_zero():
    sde, powers = jsa.SDE(zero, one, 0.0, 1.0), lambda x, args: (x, jnp.sin(40 * x))
    return not jsa.expectation(
        sde, powers, KEY, tol=1e3, transform=lambda m: m[0] / m[1], throw=False
    ).converged


@case("cancelled_means", lambda replicates, _: np.zeros(replicates.shape[1:], bool))
def two_payoffs_that_differ_only_on_rare_paths():
    sde, both = jsa.SDE(zero, one, 0.0, 1.0), lambda x, args: (x, jnp.minimum(x, 4.6))
    exact = stats.norm.pdf(4.6) - 4.6 * stats.norm.sf(4.6)
    return covered(sde, both, exact, 1e-3, transform=lambda m: m[0] - m[1])


def shifts_for(event, size):
    def evaluate(normals, _):
        return event(normals)[:, None].astype(float)

    with np.errstate(all="ignore"):
        return find_importance(evaluate, np.random.default_rng(0), size, np.array([0]))


@case("missed_routes", lambda chains, *_: np.zeros(len(chains.targets), bool))
def more_routes_than_one_round_has_shifts_for():
    shifts = np.array(shifts_for(lambda z: np.abs(z[:, :12]).max(1) > 6, 32).shifts)[:, :12]
    return min(shifts.max(0).min(), -shifts.min(0).max()) > 3


@case("heavy_weights", lambda _: False)
def a_thin_sheet_that_shifted_samples_seldom_meet():
    return shifts_for(lambda z: (np.abs(z[:, 0] - 5) < 0.05) & (np.abs(z[:, 1]) < 0.1), 8) is None


@case("uneven_tilts", lambda *_: False)
def a_queue_that_overflows_by_one_kind_of_jump():
    kinds = jsa.Jumps(lambda t, x, _: jnp.array([1.0, 1.2]), lambda key, t, x, _, i: 1 - 2 * i)
    sde = jsa.SDE(zero, zero, 0.0, 1.0, jumps=kinds)
    exact = stats.poisson.pmf(np.arange(40), 1.2) @ stats.poisson.sf(17 + np.arange(40), 1)
    return covered(sde, lambda x, args: x >= 18, exact, 1e-10)


@case("moving_steps", lambda *_: [])
def a_step_from_searchsorted_under_a_small_parameter():
    def payoff(x, mu):
        return x + jnp.searchsorted(np.array([1.0]), x).astype(float)

    sde = jsa.SDE(lambda t, x, mu: mu, one, 0.0, 1.0, args=1e-7)
    return gradient_covered(sde, payoff, 1 + stats.norm.pdf(1))


@case("long_bumps", lambda _, stencil: np.zeros(len(stencil.uses), bool))
def a_window_that_every_bump_moves_off_a_narrow_law():
    sde = jsa.SDE(zero, lambda *_: 0.01, 100.0, 1.0, args=100.01)
    exact = 100 * (stats.norm.pdf(2) - stats.norm.pdf(0))
    return gradient_covered(sde, lambda x, a: jnp.abs(x - a) < 0.01, exact)


@case("stratonovich_step", lambda _: Verdict.CONTINUOUS)
def a_diffusion_whose_step_has_no_derivative():
    """The solution is W above 0, and 2 W below."""
    sde = jsa.SDE(
        zero, lambda t, x, a: jnp.where(x > 0, 1.0, 2.0), 0.0, 1.0, calculus="stratonovich"
    )
    return covered(sde, identity, -((2 * math.pi) ** -0.5), 0.03)


@case("steps_at_a_zero", lambda *_: 1.0)
def a_variance_that_is_tiny_but_never_zero():
    sde = jsa.SDE(lambda t, v, a: 0.01 - v / 2, lambda t, v, a: jnp.sqrt(v), 0.04, 2.0)
    return covered(sde, lambda v, a: v > 0, 1.0, 0.2, max_samples=1e6)


@case("quantile_atoms", lambda _, smooth: np.zeros_like(smooth))
def a_tail_that_lies_within_an_atom():
    sde = jsa.SDE(zero, one, 0.0, 1.0, args=-0.5)
    results = (
        jsa.tail_mean(sde, jnp.maximum, jr.key(n), 0.1, tol=0.01, grad=True) for n in range(16)
    )
    return all(abs(result.grad - 1) <= result.grad_error for result in results)


@case("unseen_tails", nothing)
def a_strike_that_no_path_reaches():
    sde = jsa.SDE(zero, one, 0.0, 1.0, args=5.5)
    return gradient_covered(sde, lambda x, k: x + jnp.maximum(x - k, 0), -stats.norm.sf(5.5))


@case("size_pulses", nothing)
def a_jump_that_is_large_only_for_an_instant():
    jumps = jsa.Jumps(1.0, lambda key, t, *_: jnp.where(jnp.abs(t - 0.7) < 1e-6, 1e6, 1.0))
    return covered(jsa.SDE(zero, zero, 0.0, 1.0, jumps=jumps), identity, 3.0, 1.0, max_samples=1e7)


@case("reset_times", lambda *_: 1)
def resets_that_come_many_times_a_step():
    """`v` is close to uniform on [0, 1], so it is above 1/2 half of the time."""
    sde = jsa.SDE(
        lambda t, x, a: {"v": 5000.0, "y": (x["v"] > 0.5).astype(float)},
        lambda t, x, a: {"v": 3.5, "y": 0.3},
        {"v": 0.0, "y": 1.0},
        1.0,
        noise="diagonal",
        boundary=jsa.Reset(lambda x, a: 1 - x["v"], lambda t, x, a: {**x, "v": 0.0}),
    )
    return abs(jsa.expectation(sde, lambda x, a: x["y"], KEY, tol=0.03).value - 1.5) < 0.05


@case("uncoupled_levels", nothing)
def a_saturating_force_that_long_steps_scatter():
    sde = jsa.SDE(lambda t, x, args: -2e4 * jnp.clip(x, -1, 1), lambda t, x, args: 20.0, 0.0, 1.0)
    # The stationary deviation is 0.1, so the law is normal up to ten deviations out.
    return covered(sde, lambda x, args: jnp.cos(x), math.exp(-0.005), 0.1)


@case("narrow_features", lambda *_: np.inf)
def a_membrane_that_long_steps_pass_over():
    return covered(*narrow.membrane(1e-3), 0.05)


# Guards that read only the samples, on samples that are made up.

MODEL = LevelModel(
    4 * 2 ** np.arange(12), 4.0 * 2 ** np.arange(12), np.full(12, 32), False, 1e-16, 0.95
)
STOPPING = StoppingRule(
    MODEL,
    Tolerance(np.ones(1), np.zeros(1), np.zeros(1, int)),
    lambda _: np.zeros(1),
)


def tally(fine, difference=0.0, bad=None):
    fine, difference = np.broadcast_arrays(fine, difference)
    columns = np.stack([difference, fine, fine - difference, *[0 * fine] * 3], 1)
    dealt = columns.reshape(-1, REPLICATES, 6)
    peaks = np.stack([dealt[..., 1].max(0), -dealt[..., 1].min(0)], 1)
    return Tally(moments_of(columns), dealt.sum(0)[:, :2, None], peaks[..., None], bad)


def normals(count=1024):
    return stats.norm.ppf((np.random.default_rng(0).permutation(count) + 0.5) / count)


def with_outlier(size, count=1024):
    return np.append(normals(count)[1:], size)


def error_of(tallies):
    return bound(tallies, MODEL, 0, 0, np.zeros(1)).error[0]


@case("unseen_tails", nothing)
def differences_as_skewed_as_a_bridges_chance_of_crossing():
    """On 128 such samples a bare 99% interval fails about one time in twelve. This halves that."""
    random, model = (
        np.random.default_rng(0),
        dataclasses.replace(MODEL, bridged=True, confidence=0.99),
    )
    base, failures = tally(normals(2**16)), 0
    for _ in range(600):
        skewed = np.exp(2 * random.standard_normal(128) - 2) / 4
        sound = tally(normals(), 1e-6 * normals())
        known = bound([base, tally(normals(128), skewed), *[sound] * 3], model, 0, 0, np.zeros(1))
        failures += abs(known.value[0] - 1 / 4) > known.quantile[0] * known.std_error[0]
    return failures < 600 / 20


@case("unseen_tails", nothing)
def a_rare_value_that_only_a_finer_level_has_met():
    """One value of 2,000 in 4,096 paths moves the mean by about a half."""
    noise = 1e-3 * normals()
    return error_of([*[tally(normals(), noise)] * 3, tally(with_outlier(2000), noise)]) > 0.5


@case("unseen_tails", nothing)
def an_indicator_whose_finer_levels_met_no_difference():
    """A difference with the chance 1 / 1,000 is missed by 1,024 paths a third of the time."""
    values = (normals() > 0) * 1.0
    return error_of([tally(np.resize(values, 2**22)), *[tally(values)] * 3]) > 2e-3


@case("power_law_tail", nothing)
def a_pareto_tail_of_which_most_is_unseen():
    count, index = 2**14, 1.05
    values = ((np.random.default_rng(0).permutation(count) + 1) / count) ** (-1 / index)
    levels = [tally(values, 1e-3 * normals(count))] * 4
    return error_of(levels) > index / (index - 1) - values.mean()


@case("outermost_points", lambda _: np.full(1, np.inf))
def a_lognormal_value_on_one_sobol_coordinate():
    """Scrambled points of one coordinate lie one in each stratum."""
    random, points, failures = np.random.default_rng(0), 1024, 0
    model = dataclasses.replace(MODEL, quasi=True, confidence=0.99)
    for _ in range(600):
        places = (np.arange(points)[:, None] + random.random((points, REPLICATES))) / points
        values = np.exp(special.ndtri(places.ravel()) - 0.5)
        levels = [tally(values), *[tally(normals(), 1e-9 * normals())] * 3]
        failures += abs(values.mean() - 1) > bound(levels, model, 0, 0, np.zeros(1)).error[0]
    return failures <= 6


@case("kurtosis_samples", nothing)
def a_variance_that_one_path_makes_up():
    return STOPPING.decide([tally(with_outlier(40), 1e-3 * normals())] * 4, 0) is not None


@case("failure_recheck", nothing)
def a_fault_that_fewer_samples_would_not_meet_again():
    sound = tally(normals(), 1e-3 * normals())
    return STOPPING.decide([tally(normals(), bad=900), *[sound] * 4], 0) is not None


@case("unstable_levels", lambda tallies, _: np.zeros(len(tallies), bool))
def a_level_that_is_huge_but_finite():
    sound = tally(normals(), 1e-3 * normals())
    return (
        STOPPING.bound(
            [tally(1e9 * normals()), tally(normals(), 1e9 * normals()), *[sound] * 3], 0
        ).base
        == 1
    )


@case("erratic_levels", lambda tallies, _: np.zeros(len(tallies), bool))
def one_path_that_a_long_step_has_thrown_far():
    sound, thrown = tally(normals(), 1e-3 * normals()), with_outlier(1000)
    return STOPPING.bound([sound, tally(thrown, thrown - normals()), *[sound] * 4], 0).first == 2


@case("diverging_derivatives", lambda sizes, *_: np.zeros(sizes.shape[1], bool))
def derivatives_whose_levels_double():
    def level(number):
        plain = tally(normals(), 1e-3 * normals())
        derivatives = 2.0**number * normals(REPLICATES)[:, None, None] * np.ones((1, 2, 1))
        return plain._replace(sums=np.concatenate([plain.sums, derivatives], -1))

    return bound(list(map(level, range(5))), MODEL, 0, 0, np.zeros(1)).error[1] == np.inf


@pytest.mark.slow
@pytest.mark.study_for(
    "a_variance_that_is_tiny",
    "a_lognormal_value",
    "a_tail_that_lies",
    "a_solution_that_leaves",
    "a_crash_that",
    "a_product_in_tf32",
    "resets_that_come",
)
@pytest.mark.parametrize(("name", "off", "is_right"), CASES)
def test_an_input_needs_the_guard(name, off, is_right, monkeypatch):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert is_right()
        monkeypatch.setattr(GUARDS[name], "check", off)
        assert not is_right()


def test_every_guard_has_a_case_and_a_place_in_the_manual():
    page = (pathlib.Path(__file__).parents[2] / "docs/guards.md").read_text("utf-8")
    tried = sorted({case.values[0] for case in CASES})
    assert sorted(GUARDS) == tried == sorted(re.findall(r"^### `(\w+)`", page, re.MULTILINE))


def test_a_rare_value_that_both_paths_have_is_kept():
    sound = tally(normals(), 1e-3 * normals())
    assert STOPPING.bound([sound, tally(with_outlier(1000), 1e-3), *[sound] * 4], 0).first == 0


def test_a_small_pilot_that_met_no_rare_path_is_not_unstable():
    rare = tally(1.0 * (normals(2**16) > 3))
    assert STOPPING.bound([tally(0 * normals()), *[rare] * 4], 0).first == 0
