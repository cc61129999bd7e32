import dataclasses
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems.hard import HARD
from problems.risks import RARE, brownian, far_tail
from scipy import stats

import jaxsde_adapt as jsa
from jaxsde_adapt._experiments.chains import evaluator
from jaxsde_adapt._experiments.record import Experiments
from jaxsde_adapt._noise.random import Key
from jaxsde_adapt._problem.problem import pose
from jaxsde_adapt._sampling.deadline import Deadline
from jaxsde_adapt._sampling.draws import skeleton_shape
from tests.support import KEY, assert_solves, one, zero


@pytest.mark.slow
@pytest.mark.parametrize("name", RARE)
@pytest.mark.study_for("far tail", "wild lognormal", "touching", "any of three", "far ring")
def test_reference_values_and_several_routes(name):
    problem = RARE[name]()
    result = assert_solves(*problem, 0.08 * problem.exact)
    assert "importance sampling" in result.message


@pytest.mark.slow
def test_the_plan_keeps_the_change_for_estimates_files_and_gradients(tmp_path):
    def sde(sigma):
        return jsa.SDE(zero, lambda t, x, sigma: sigma, 0.0, 1.0, args=sigma)

    def far_call(x, sigma):
        return jnp.maximum(x - 6, 0)

    exact, vega = stats.norm.pdf(6) - 6 * stats.norm.sf(6), stats.norm.pdf(6)
    options = {"grad": True, "checkpoint": tmp_path / "run.json"}
    result = assert_solves(sde(1.0), far_call, exact, exact / 20, **options)
    assert abs(result.grad - vega) < result.grad_error < vega / 5
    jsa.save(tmp_path / "plan.json", result.plan)
    plan = jsa.load(tmp_path / "plan.json")
    assert plan == result.plan
    value, slope = jax.value_and_grad(lambda s: jsa.estimate(sde(s), far_call, KEY, plan))(1.0)
    assert [float(value / result.value), float(slope / result.grad)] == pytest.approx(
        [1, 1], rel=1e-6
    )
    assert_solves(sde(1.0), far_call, exact, exact / 100, **options)
    with pytest.raises(ValueError, match="found for other noise"):
        jsa.estimate(brownian(3), lambda x, _: x[0], KEY, plan)


@pytest.mark.study
def test_a_rare_part_beside_an_ordinary_one_and_a_ratio_of_rare_means():
    def parts(x, args):
        return jnp.stack([x[0] ** 2, (x[0] > 6).astype(float), jnp.where(x[0] > 6, x[0], 0)])

    exact = jnp.array([1, stats.norm.pdf(6) / stats.norm.sf(6)])
    assert_solves(
        brownian(1), parts, exact, 0.01, transform=lambda m: jnp.stack([m[0], m[2] / m[1]])
    )


@pytest.mark.study
def test_routes_without_number_are_refused_or_right():
    """In 24 dimensions, no few shifts cover a sphere."""
    level = stats.chi2(24).isf(1e-10)
    result = jsa.expectation(
        brownian(24), lambda x, _: jnp.sum(x**2) > level, KEY, rtol=0.2, throw=False, max_seconds=30
    )
    assert not result.converged or abs(result.value - 1e-10) <= result.error


@pytest.mark.slow
def test_it_can_be_switched_off():
    with pytest.raises(jsa.ConvergenceError, match="too rare to sample"):
        jsa.expectation(
            *far_tail(4.5)[:2], KEY, rtol=0.1, tuning=jsa.Tuning(importance_sampling=False)
        )


@pytest.mark.study
def test_the_overshoots_of_explicit_steps_start_no_search(monkeypatch):
    monkeypatch.setattr(Experiments, "_importance", lambda *_: pytest.fail("It searched."))
    make, tol = HARD["repelling pair"]
    assert assert_solves(*make(), tol).scheme == jsa.Implicit()


@pytest.mark.study
@pytest.mark.filterwarnings("ignore:Level .* has kurtosis")
def test_a_far_tail_of_a_fast_mode_is_still_sought_out():
    """The coarsest stable level hardly reaches the tail, so its few paths may draw a warning."""
    sde = jsa.SDE(lambda t, x, args: -20 * x, lambda t, x, args: 40**0.5, 0.0, 1.0)
    assert assert_solves(sde, lambda x, _: x > 5, stats.norm.sf(5), 3e-8).plan.importance


@pytest.mark.study
def test_a_plan_with_shifts_serves_dates_that_are_traced():
    sde = jsa.SDE(zero, one, 0.0, 1.0)
    both = jsa.PathFunctional(lambda x, p, _: p["at"].sum() > 8, at=jsa.At([0.5, 1.0]))
    result = jsa.expectation(sde, both, KEY, rtol=0.1)
    assert result.plan.importance is not None
    value = eqx.filter_jit(jsa.estimate)(sde, both, KEY, result.plan)
    assert value == pytest.approx(result.value, rel=1e-6)


def test_the_search_takes_no_step_once_its_time_is_up():
    deadline, problem = Deadline(), pose(jsa.SDE(one, zero, 0.0, 1.0), None, None, None)
    problem = dataclasses.replace(problem, halt=deadline.signal)
    evaluate = evaluator(problem, Key(*np.zeros(2, "u4")), 6, lambda: None)
    normals = np.zeros((2, math.prod(skeleton_shape(problem))))
    np.testing.assert_allclose(evaluate(normals, 0), 1)
    deadline.end()
    np.testing.assert_array_less(evaluate(normals, 0), 0.5)
