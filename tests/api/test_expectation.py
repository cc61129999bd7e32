import contextlib
import math
import subprocess
import sys
from xml.etree import ElementTree

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import problems
import pytest
from problems import identity

import jaxsde_adapt as jsa
from jaxsde_adapt import models
from tests.support import KEY, assert_solves

GBM = models.geometric_brownian_motion(sigma=0.5)


@contextlib.contextmanager
def compilations():
    seen = []

    def listen(event, seconds, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.parametrize(
    ("p", "mean"), [(1 / 2, 1.7498027037), (2 / 3, 2.5679581876), (3 / 4, 3.7972086331)]
)
@pytest.mark.study_for("0.666")
def test_the_blow_up_means(p, mean):
    assert_solves(models.drift_blow_up(p=p), identity, mean, 0.02, mesh=jsa.Adaptive())
    result = assert_solves(models.drift_blow_up(p=p), identity, mean, 0.02)
    assert result.mesh == jsa.Graded(exponent=round(p, 2))
    assert problems.blow_up_mean(p) == pytest.approx(mean, abs=1e-9)


def test_the_floor_is_reported_where_it_hides_too_much():
    with pytest.raises(jsa.ConvergenceError, match="step floor") as caught:
        jsa.expectation(models.drift_blow_up(p=0.9), identity, KEY, tol=0.3)
    partial = caught.value.result
    assert not partial.converged
    assert abs(partial.value - 41.146603) < partial.error


def test_other_values_keys_and_lambdas_compile_nothing():
    with compilations() as first:
        jsa.expectation(models.geometric_brownian_motion(), lambda x, args: x + 17, KEY, tol=0.05)
    with compilations() as second:
        other = models.geometric_brownian_motion(mu=0.3, sigma=0.7, t1=2.0)
        jsa.expectation(other, lambda x, args: x + 17, jr.key(5), tol=0.02)
    assert first
    assert not second


def assert_level_table(settings, means, variances, allowance=0.0):
    options = {name: settings[name] for name in ("mesh", "scheme")}
    test = jsa.convergence_test(
        models.drift_blow_up(), identity, KEY, max_level=7, samples=4096, **options
    )
    errors = np.sqrt(test.variance / test.samples)
    np.testing.assert_array_less(np.abs(test.mean - means), 4 * errors + 5e-4 + allowance)
    spread = 4 * np.sqrt(test.kurtosis / test.samples) + 0.04  # The tables have two digits.
    np.testing.assert_array_less(np.abs(test.variance / variances - 1), spread)
    assert test.check.max() < 4 / 3
    return test.mean, errors


def test_the_uniform_level_table_of_the_c_baseline():
    means = [1.636, 0.238, 0.227, 0.212, 0.195, 0.175, 0.155, 0.137]
    variances = [0.574, 0.051, 0.046, 0.038, 0.030, 0.023, 0.018, 0.013]
    assert_level_table(jsa.paper_settings(adaptive=False), means, variances)


@pytest.mark.study
def test_the_adaptive_level_table_of_the_c_baseline():
    exact_ranking = np.array([1.741, 0.495, 0.638, 0.484, 0.265, 0.112, 0.041, 0.014])
    variances = [0.663, 0.113, 0.171, 0.108, 0.037, 0.0098, 0.0029, 0.0012]
    # The baseline's means when it ranks as we do, by floor(log2(indicator)) and then by time.
    our_ranking = np.array([1.744, 0.493, 0.645, 0.495, 0.258, 0.104, 0.0356, 0.0101])
    allowance = abs(our_ranking - exact_ranking)
    means, errors = assert_level_table(jsa.paper_settings(), exact_ranking, variances, allowance)
    np.testing.assert_array_less(np.abs(means - our_ranking), 4 * errors + 5e-4)


def test_the_papers_settings_fix_the_levels_and_the_split():
    result = jsa.expectation(GBM, identity, KEY, tol=0.02, **jsa.paper_settings(adaptive=False))
    assert abs(result.value - math.e) <= 0.02
    assert (result.plan.levels[0], result.weak_rate, result.plan.sampling) == (0, 1, "random")
    assert result.bias <= 0.01
    assert result.error - result.bias <= 0.01


@pytest.mark.parametrize("sde", [GBM, models.drift_blow_up(p=0.5)])
@pytest.mark.slow
@pytest.mark.study_for("sde1")
def test_the_batch_size_changes_nothing(sde):
    usual, small = (
        jsa.expectation(sde, identity, KEY, tol=0.02, batch_size=size) for size in (None, 70)
    )
    assert usual.plan == small.plan
    np.testing.assert_allclose([usual.value, usual.error], [small.value, small.error], rtol=1e-7)


@pytest.mark.slow
def test_a_long_run_changes_to_the_scheme_whose_pilot_is_cheaper():
    sde = jsa.SDE(lambda t, x, _: x, lambda t, x, _: 0.5 * jnp.diag(x), np.ones(5), 1.0)
    short = assert_solves(sde, lambda x, args: x[0], math.e, 0.05)
    long = assert_solves(sde, lambda x, args: x[0], math.e, 2e-3)
    assert (short.scheme, long.scheme) == (jsa.GuardedEuler(), jsa.Platen())
    again = assert_solves(sde, lambda x, args: x[0], math.e, 2e-3, resume=long)
    assert (again.value, again.plan) == (long.value, long.plan)


@pytest.mark.slow
def test_the_result_adds_up_and_prints():
    result = assert_solves(GBM, identity, math.e, 2e-3)
    table = result.levels.to_dict()
    assert table["mean"].sum() == pytest.approx(result.value, rel=1e-12)
    assert tuple(table["samples"]) == result.plan.samples
    assert result.bias + 3.29 * result.std_error < result.error
    assert jsa.estimate(GBM, identity, KEY, result.plan) == pytest.approx(result.value, rel=1e-7)
    lines = str(result).splitlines()
    assert lines[0].startswith("value = 2.71")
    assert "Uniform" in lines[1]
    assert lines[3].split() == list(table)
    page = ElementTree.fromstring(f"<div>{result._repr_html_()}</div>")
    assert page.find("table/tr[2]/td[2]").text == lines[0].removeprefix("value = ")
    assert [[cell.text for cell in row] for row in page[2]] == [line.split() for line in lines[3:]]


def test_each_part_of_a_pytree_has_its_own_tolerance():
    def observable(x, args):
        return {"mean": x, "powers": jnp.array([x**2, 1.0])}

    exact = {"mean": math.e, "powers": np.array([math.exp(2.25), 1])}
    tol = {"mean": 1e-3, "powers": np.array([0.1, 1e-6])}
    result = jsa.expectation(GBM, observable, KEY, tol=tol, confidence=0.999)
    for name in exact:
        assert np.all(np.abs(result.value[name] - exact[name]) <= result.error[name])
        assert np.all(result.error[name] <= tol[name])


def test_a_relative_tolerance():
    result = jsa.expectation(
        models.geometric_brownian_motion(x0=1e-9, sigma=0.5),
        identity,
        KEY,
        rtol=1e-3,
        confidence=0.999,
    )
    assert abs(result.value - 1e-9 * math.e) <= result.error <= 1e-12 * math.e


@pytest.mark.study
def test_the_bound_holds_for_most_keys():
    sde, observable, exact = problems.european()
    results = [
        jsa.expectation(sde, observable, jr.key(n), tol=0.02, confidence=0.9) for n in range(60)
    ]
    assert sum(abs(result.value - exact) > result.error for result in results) <= 11


@pytest.mark.slow
def test_kurtosis_draws_a_warning_only_where_samples_cannot_make_up_for_it():
    lognormal = models.geometric_brownian_motion(mu=0.0, sigma=2.0)
    plain = jsa.Tuning(importance_sampling=False)
    assert assert_solves(lognormal, identity, 1.0, 0.05, tuning=plain).levels[0].kurtosis > 100

    def rare(x, args):
        return x + jnp.where(x > 4.4, 3000.0, 0.0)

    with pytest.warns(RuntimeWarning, match=r"kurtosis.*Tuning\(pilot="):
        jsa.expectation(
            models.ornstein_uhlenbeck(kappa=0.0), rare, KEY, tol=0.1, tuning=jsa.Tuning(pilot=2**20)
        )


def test_progress_shows_when_asked_and_is_silent_in_a_log(capsys):
    jsa.expectation(GBM, identity, KEY, tol=0.01)
    assert capsys.readouterr() == ("", "")
    jsa.expectation(GBM, identity, KEY, tol=0.01, progress=True)
    assert "%|" in capsys.readouterr().err


def test_importing_leaves_the_configuration_alone():
    script = (
        "import jax; before = dict(jax.config.values); import jaxsde_adapt\n"
        "assert all(jax.config.values[name] == value for name, value in before.items())"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"tol": 0.0}, "tol must be positive"),
        ({"tol": -1}, "tol must be positive"),
        ({"tol": float("nan")}, "tol must be positive"),
        ({"tol": None}, "Pass tol"),
        ({"tol": [0.1, 0.2]}, "tol=.* does not fit"),
        ({"rtol": 0}, "rtol must be positive"),
        ({"confidence": 95}, "confidence must be between 0 and 1"),
        ({"grad_tol": 0.1}, "grad=True"),
        ({"batch_size": 0}, "batch_size"),
        ({"devices": 2}, "devices must be a list"),
        ({"max_level": 1}, "max_level"),
        ({"max_samples": 0}, "max_samples"),
        ({"tuning": jsa.Tuning(base_level=20)}, "max_level"),
    ],
)
def test_a_bad_argument_is_named_before_anything_compiles(options, words):
    jsa.expectation(GBM, identity, KEY, tol=0.1)
    with compilations() as seen, pytest.raises((TypeError, ValueError), match=words):
        jsa.expectation(GBM, lambda x, args: x**5, KEY, **{"tol": 0.1, **options})
    assert not seen


@pytest.mark.parametrize("transform", [jax.jit, jax.grad])
def test_under_a_trace_the_error_points_to_estimate(transform):
    def traced(scale):
        return jsa.expectation(GBM, lambda x, args: scale * x, KEY, tol=0.1).value

    with pytest.raises(TypeError, match=r"jsa\.estimate"):
        transform(traced)(1.0)
