import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from problems import structured

import jaxsde_adapt as jsa
from jaxsde_adapt._noise.rotation import mirrors_for, rotated
from jaxsde_adapt._runs import run
from tests.support import KEY, assert_solves


def test_the_map_is_orthogonal_and_leads_with_the_directions():
    first, second = np.random.default_rng(0).normal(size=(2, 9))
    directions = jnp.asarray(np.stack([first, second, first + second, 0 * first]))
    matrix = np.asarray(rotated(mirrors_for(directions), jnp.eye(9)))
    np.testing.assert_allclose(matrix.T @ matrix, np.eye(9), atol=1e-12)
    np.testing.assert_allclose(matrix[:, 0], first / np.linalg.norm(first))
    np.testing.assert_allclose(second @ matrix[:, 2:], 0, atol=1e-12)


@pytest.mark.study
def test_the_duals_direction_takes_most_of_the_variance_away():
    sde, call, _ = structured.wide_basket()

    def deviation(sampling):
        plan = jsa.Plan(samples=[4096], sampling=sampling)
        return jax.vmap(lambda key: jsa.estimate(sde, call, key, plan))(jr.split(KEY, 16)).std()

    assert deviation("dual") < deviation("sobol") / 2


@pytest.mark.slow
def test_a_rotated_run_is_repeated_by_its_plan_and_resumes(monkeypatch, tmp_path):
    monkeypatch.setattr(run, "_WORTH_A_KERNEL", 0)
    sde, call, exact = structured.wide_basket(12)
    result = assert_solves(sde, call, exact, 1e-4)
    assert result.plan.sampling == "dual"
    jsa.save(tmp_path / "result.json", result)
    stored = jsa.load(tmp_path / "result.json")
    assert jsa.estimate(sde, call, KEY, stored.plan) == pytest.approx(result.value, rel=1e-9)
    assert assert_solves(sde, call, exact, 1e-4, resume=stored).value == result.value
