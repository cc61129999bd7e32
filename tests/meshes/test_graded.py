import jax
import jax.random as jr
import numpy as np
import problems
import pytest
from problems import identity, poles

import jaxsde_adapt as jsa
from jaxsde_adapt import models
from tests.support import KEY, assert_solves, one

MESH = jsa.Graded(exponent=0.75)


def test_the_steps_shrink_towards_each_paths_own_pole():
    sde = jsa.SDE(
        lambda t, x, s: abs(t - s) ** -0.75,
        one,
        0.0,
        1.0,
        sample_args=lambda key, _: jr.uniform(key),
    )

    def nodes(key):
        path = jsa.solve(sde, key, observable=lambda x, s: s, steps=64, mesh=MESH)
        return path.ts, path.value

    for times, pole in zip(*jax.jit(jax.vmap(nodes))(jr.split(KEY, 20)), strict=True):
        assert (times[0], times[-1]) == (0, 1)
        assert np.diff(times).min() >= 0
        assert np.sort(np.abs(times - pole))[2] < 1e-5


@pytest.mark.slow
def test_the_levels_telescope_and_their_variance_rate_is_well_above_one():
    test = jsa.convergence_test(
        models.drift_blow_up(), identity, KEY, mesh=MESH, max_level=5, samples=4096
    )
    assert test.check.max() < 4 / 3
    assert test.variance[-1] < test.variance[1] / 2 ** (1.5 * 4)


@pytest.mark.slow
@pytest.mark.study_for("two poles", "a rare", "a pole of", "a pole with")
@pytest.mark.parametrize("name", poles.POLES)
def test_a_pole_at_a_random_time(name):
    make, tol = poles.POLES[name]
    result = assert_solves(*make(), tol)
    assert isinstance(result.mesh, jsa.Adaptive) or name != "two poles"


@pytest.mark.study
def test_the_gradient_the_plan_and_the_file(tmp_path):
    sde, mean = models.drift_blow_up(p=0.5), problems.blow_up_mean
    slope = (mean(0.5, 0.2001) - mean(0.5, 0.1999)) / 0.0002
    jsa.save(tmp_path / "run.npz", assert_solves(sde, identity, mean(0.5), 0.02, grad=["r"]))
    resumed = jsa.load(tmp_path / "run.npz")
    result = assert_solves(sde, identity, mean(0.5), 0.005, grad=["r"], resume=resumed)
    assert result.mesh == jsa.Graded(exponent=0.5)
    assert abs(result.grad["r"] - slope) < result.grad_error["r"] < 0.01 * slope

    def value(r):
        return jsa.estimate(models.drift_blow_up(p=0.5, r=r), identity, KEY, result.plan)

    assert jax.grad(value)(0.2) == pytest.approx(slope, rel=0.01)


@pytest.mark.parametrize("exponent", [0, 1, -0.5])
def test_an_exponent_that_is_no_poles_is_refused(exponent):
    with pytest.raises(ValueError, match="exponent"):
        jsa.Graded(exponent=exponent)


@pytest.mark.slow
def test_a_pole_too_strong_for_any_level_is_refused():
    mesh = jsa.Graded(exponent=0.98)
    with pytest.raises(jsa.ConvergenceError):
        jsa.expectation(*problems.blow_up(0.98)[:2], KEY, rtol=0.1, mesh=mesh, max_seconds=20)
