import pickle
import re

import jax.numpy as jnp
import numpy as np
import problems
import pytest
from problems import identity

import jaxsde_adapt as jsa
from jaxsde_adapt import models
from jaxsde_adapt._sampling.budget import Budget
from tests.support import KEY, assert_solves, one, zero

GBM = models.geometric_brownian_motion()


def drawn(result):
    return sum(result.plan.samples)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"tol": 1e-3, "max_samples": 1e5}, "max_samples=1e"),
        ({"tol": 1.0, "max_samples": 10}, "max_samples=10"),
        ({"tol": 1e-4, "max_seconds": 1e-3}, "max_seconds=0.001"),
        ({"tol": 1e-5, "scheme": jsa.Euler()}, "max_samples|max_seconds"),
        ({"tol": 1e-12}, "rounding"),
        ({"tol": 0.01, "max_level": 4, "scheme": jsa.Euler()}, "max_level=4"),
    ],
)
@pytest.mark.study_for("options3")
def test_a_budget_is_refused_before_it_is_spent(options, words):
    with pytest.raises(jsa.ConvergenceError, match=words) as caught:
        jsa.expectation(GBM, identity, KEY, **options)
    assert drawn(caught.value.result) < 5e6
    assert caught.value.result.error > options["tol"]


def test_throw_false_returns_the_partial_result_and_the_error_pickles():
    result = jsa.expectation(GBM, identity, KEY, tol=1e-3, max_samples=1e5, throw=False)
    assert not result.converged
    assert abs(result.value - np.e) < 2 * result.error
    assert pickle.loads(pickle.dumps(jsa.ConvergenceError(result))).result.value == result.value


@pytest.mark.study
def test_uniform_meshes_do_not_pretend_to_solve_the_blow_up_problem():
    result = jsa.expectation(
        models.drift_blow_up(),
        identity,
        KEY,
        tol=0.05,
        mesh=jsa.Uniform(),
        max_level=11,
        throw=False,
    )
    assert "max_level" in result.message
    assert 0.05 < abs(result.value - 3.7972) < result.error


@pytest.mark.slow
def test_a_singularity_that_cannot_be_integrated_fails():
    sde = problems.fixed_singularity(0.3, 0.6).sde
    sde = jsa.SDE(sde.drift, sde.diffusion, 0.0, 1.0, args={"xi": 0.3, "p": 1.0})
    with pytest.raises(jsa.ConvergenceError, match="step floor"):
        jsa.expectation(sde, identity, KEY, tol=1.0)


@pytest.mark.slow
def test_a_relative_tolerance_on_zero_fails_and_points_to_tol():
    with pytest.raises(jsa.ConvergenceError, match="pass tol"):
        jsa.expectation(models.ornstein_uhlenbeck(), identity, KEY, rtol=0.01, max_samples=1e6)


@pytest.mark.slow
def test_an_event_too_rare_to_see_is_not_reported_as_zero():
    with pytest.raises(jsa.ConvergenceError, match="too rare"):
        jsa.expectation(*problems.european(1000.0)[:2], KEY, tol=1e-3)


@pytest.mark.slow
def test_a_mean_that_lies_beyond_every_sample_is_not_reported_as_small():
    # The mean is 1, but nearly all of it comes from paths that are 7 deviations out.
    sde = jsa.SDE(zero, one, 0.0, 1.0)
    call, plain = (
        (sde, lambda x, args: jnp.exp(7 * x - 24.5)),
        jsa.Tuning(importance_sampling=False),
    )
    with pytest.raises(jsa.ConvergenceError, match="heavy-tailed"):
        jsa.expectation(*call, KEY, tol=0.05, max_samples=1e7, tuning=plain)
    assert_solves(*call, 1.0, 0.05, max_samples=1e7)


@pytest.mark.slow
def test_a_run_that_ends_before_it_resolves_a_known_feature_has_no_bound(monkeypatch):
    def interrupt(_, sampler, *ahead):
        if sampler.cost > 4e6:
            raise KeyboardInterrupt

    monkeypatch.setattr(Budget, "check_time", interrupt)
    sde = jsa.SDE(lambda t, x, args: jnp.cos(2 * jnp.pi * 4096 * t), one, 0.0, 1.0)
    with pytest.raises(KeyboardInterrupt) as caught:
        jsa.expectation(sde, identity, KEY, tol=0.01)
    assert len(caught.value.result.levels) > 4
    assert caught.value.result.error == np.inf


@pytest.mark.parametrize("options", [{}, {"scheme": jsa.Euler(), "mesh": jsa.Adaptive()}])
@pytest.mark.slow
@pytest.mark.study_for("options1")
def test_a_non_finite_path_is_located_and_can_be_replayed(options):
    # The observable would turn a NaN state into a harmless 0.
    sde, observable = (
        jsa.SDE(lambda t, x, args: 0 * jnp.log(x), one, 2.0, 1.0),
        lambda x, args: x > 2,
    )
    result = jsa.expectation(sde, observable, KEY, tol=0.05, throw=False, **options)
    assert not result.converged
    assert result.error == np.inf
    index, level, time = re.search(
        r"index (\d+) on level (\d+).* t = ([\d.]+)\.", result.message
    ).groups()
    assert f"sample_level(sde, observable, key, {level}, {index}," in result.message
    sample = jsa.sample_level(
        sde,
        observable,
        KEY,
        int(level),
        int(index),
        mesh=result.mesh,
        scheme=result.scheme,
        sampling="sobol",
    )
    path = sample.coarse_path if sample.fine_path.finite else sample.fine_path
    assert path.ts[np.isnan(path.xs).argmax()] == pytest.approx(float(time), abs=1e-5)


@pytest.mark.slow
def test_a_non_finite_observable_is_named():
    with pytest.raises(jsa.ConvergenceError, match="observable at t = 1 is not"):
        jsa.expectation(jsa.SDE(zero, one, 1.0, 1.0), lambda x, args: jnp.log(x), KEY, tol=0.1)


@pytest.mark.usefixtures("quick_compile")
def test_a_nan_among_the_args_is_named():
    sde = models.geometric_brownian_motion(sigma=np.nan)
    with pytest.raises(jsa.ConvergenceError, match=r"sde\.args holds a NaN"):
        jsa.expectation(sde, identity, KEY, tol=0.1, scheme=jsa.Euler())


def test_ctrl_c_leaves_a_result_that_can_be_resumed(monkeypatch):
    unbroken = jsa.expectation(GBM, identity, KEY, tol=0.005)
    calls = iter(range(9))

    def interrupt(*_):
        if next(calls, None) is None:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Budget, "check_time", interrupt)
        with pytest.raises(KeyboardInterrupt) as caught:
            jsa.expectation(GBM, identity, KEY, tol=0.005)
    partial = caught.value.result
    assert not partial.converged
    assert 0 < drawn(partial) < drawn(unbroken)
    resumed = jsa.expectation(GBM, identity, KEY, tol=0.005, resume=partial)
    assert resumed.value == pytest.approx(unbroken.value, rel=1e-12)


@pytest.mark.slow
def test_a_refusal_says_where_the_work_goes_and_blames_no_coupling_that_is_exact():
    births = jsa.Jumps(lambda t, x, args: 6 * jnp.exp(-0.3 * t), lambda *_: 1.0)
    sde = jsa.SDE(zero, zero, 0.0, 10.0, jumps=births)
    message = jsa.expectation(sde, identity, KEY, tol=1e-4, max_seconds=100, throw=False).message
    assert re.search(r"need about [\d,]+ s.*on level \d, where the value's own variance", message)
    assert "candidates for jumps" in message and "only slowly" not in message


@pytest.mark.slow
def test_a_run_that_was_stopped_before_its_first_sample_resumes_as_an_unbroken_one():
    sde, stays, _ = problems.down_and_out()
    stopped = jsa.expectation(sde, stays, KEY, tol=0.1, max_seconds=1e-6, throw=False)
    resumed = jsa.expectation(sde, stays, KEY, tol=0.1, resume=stopped)
    assert resumed.value == jsa.expectation(sde, stays, KEY, tol=0.1).value
