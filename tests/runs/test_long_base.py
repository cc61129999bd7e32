"""A base level with many samples ahead is drawn without its coarse paths."""

import math

import jax.numpy as jnp
import pytest

import jaxsde_adapt as jsa
from jaxsde_adapt._runs import run
from tests.support import KEY, assert_solves, one


@pytest.mark.slow
def test_a_base_without_coarse_paths_is_right_and_is_repeated_by_its_plan(monkeypatch, tmp_path):
    monkeypatch.setattr(run, "_WORTH_A_KERNEL", 0)
    sde = jsa.SDE(lambda t, x, args: -x, one, 0.0, 2.0)
    tuning, exact = jsa.Tuning(base_level=1, sampling="random"), math.exp(-(1 - math.exp(-4)) / 4)

    def wave(x, args):
        return jnp.cos(x)

    options = {"scheme": jsa.Euler(), "tuning": tuning}
    result = assert_solves(sde, wave, exact, 1e-3, checkpoint=tmp_path / "run.json", **options)
    assert '"alone": 1' in (tmp_path / "run.json").read_text()
    assert jsa.estimate(sde, wave, KEY, result.plan) == pytest.approx(result.value, rel=1e-9)
    assert assert_solves(sde, wave, exact, 1e-3, resume=result, **options).value == result.value
