"""Files with the optional fields that this release added. Run with it on the path to write them."""

import pathlib
import shutil

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from scipy import stats

import jaxsde_adapt as jsa
from jaxsde_adapt._results import storage

FIXTURES = pathlib.Path(__file__).parents[1] / "fixtures"


def brownian(drift=lambda t, x, args: 0.0, t1=1.0, **options):
    return jsa.SDE(drift, lambda t, x, args: 1.0, 0.0, t1, **options)


def jumps(**options):
    kinds = [jsa.Jumps(lambda t, x, rate: rate, lambda *_: 1.0), jsa.Jumps(0.0, lambda *_: 5.0)]
    sde = jsa.SDE(lambda *_: 0.0, lambda *_: 0.0, 0.0, 1.0, args=2.0, jumps=kinds)
    return jsa.expectation(sde, lambda x, _: x, jr.key(3), grad=True, **options)


def nodes(**options):
    sde = brownian(lambda t, x, args: jnp.where(t < 0.3, 1.0, 0.0), 50.0)
    stays = jsa.ExitTime(lambda x, _: jnp.array([1 - x, 1 + x]))
    return jsa.expectation(sde, stays, jr.key(3), scheme=jsa.Platen(clip_roots=True), **options)


def shifts(**options):
    return jsa.expectation(
        brownian(), lambda x, _: 1e6 * (x > 5).astype(float), jr.key(3), **options
    )


def windows(**options):
    return jsa.quantile(brownian(), lambda x, _: x, jr.key(3), 0.9, **options)


# Each call with its tolerance, the field that it shows, and the answer if that has a closed form.
CALLS = {
    "jumps": (jumps, 0.02, "centre", 2.0),
    "nodes": (nodes, 0.02, "timed_exits", None),
    "shifts": (shifts, 0.01, "importance", 1e6 * stats.norm.sf(5)),
    "windows": (windows, 0.02, "cuts", stats.norm.ppf(0.9)),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_result_opens_whole(name, tmp_path):
    path = FIXTURES / f"result_7548e36_{name}.json"
    result = jsa.load(path)
    assert result.converged and getattr(result._record, CALLS[name][2])
    jsa.save(tmp_path / "again.json", result)
    assert (tmp_path / "again.json").read_text() == path.read_text()


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_a_checkpoint_keeps_its_samples_and_goes_on(name, tmp_path):
    (call, tol, _, exact), path = CALLS[name], tmp_path / "run.json"
    shutil.copy(FIXTURES / f"checkpoint_7548e36_{name}.json", path)
    before, stored = storage.read(path), jsa.load(FIXTURES / f"result_7548e36_{name}.json")
    assert call(tol=tol, checkpoint=path).value == pytest.approx(stored.value, rel=1e-12)
    result = call(tol=tol / 2, confidence=0.999, checkpoint=path)
    assert (result.mesh, result.scheme) == (before.mesh, before.scheme)
    allowed = result.error + (2 * stored.error if exact is None else 0)
    assert np.abs(result.value - (stored.value if exact is None else exact)) <= allowed


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name, (call, tol, *_) in CALLS.items():
        result = call(tol=tol, checkpoint=FIXTURES / f"checkpoint_7548e36_{name}.json")
        jsa.save(FIXTURES / f"result_7548e36_{name}.json", result)
