"""Faults in the samples that end a run: paths that are not finite, and steps lost to rounding."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._meshes.options import Uniform
from .._meshes.problem import Problem
from .._noise.random import Key
from .._sampling.hierarchy import level_steps
from .._sampling.replay import LevelSample, replay
from .._statistics.bound import LevelModel
from .._statistics.rates import WINDOW
from .._statistics.request import Failure
from .._statistics.stopping import ENABLE_X64
from .._statistics.tally import Tally

_STABLE_STEPS = 4096  # Levels that blow up are skipped up to here, if the scheme is our choice.


def check_finite(
    problem: Problem, key: Key, model: LevelModel, tallies: list[Tally], may_skip: bool
) -> None:
    """Fail on a path that is not finite, unless its level may be left out whole."""
    base = model.base_level
    failed = [level for level in range(base or 0, len(tallies)) if tallies[level].bad is not None]
    if not failed:
        return
    may_skip = may_skip and base is None
    room = failed[-1] + 1 + WINDOW < len(model.steps)
    if may_skip and room and model.steps[failed[-1]] < _STABLE_STEPS:
        return
    level = failed[-1] if may_skip else failed[0]
    index, sampling = tallies[level].bad, "sobol" if model.quasi else "random"
    fault = _describe(replay(problem, key, level, index, model.quasi))
    if any(eqx.is_inexact_array(leaf) and jnp.isnan(leaf).any() for leaf in problem.sde.args):
        fault = f"sde.args holds a NaN, and {fault}"
    raise Failure(
        f"The sample with index {index} on level {level} is non-finite: {fault}. Replay it "
        f"with jsa.sample_level(sde, observable, key, {level}, {index}, mesh=result.mesh, "
        f'scheme=result.scheme, sampling="{sampling}").'
    )


def check_clock(problem: Problem, level: int) -> None:
    """Uniform steps below the spacing of floats would all read the same time."""
    sde = problem.sde
    if sde.reads_time and isinstance(problem.mesh, Uniform):
        latest = max(abs(float(sde.t0)), abs(float(sde.t0) + float(sde.duration)))
        spacing = float(np.spacing(np.asarray(latest, sde.duration.dtype)))
        if spacing > float(sde.duration) / level_steps(problem, level):
            raise Failure(
                f"The steps are below the step floor: floats near t = {latest:g} are "
                f"{spacing:.2g} apart. {ENABLE_X64}, or measure time from t0."
            )


def _describe(sample: LevelSample) -> str:
    """Say where a sample stops being finite, and what cures that."""
    for name, path in (("fine", sample.fine_path), ("coarse", sample.coarse_path)):
        if path is None:
            continue
        leaves = [
            np.abs(np.asarray(leaf)).reshape(len(path.ts), -1) for leaf in jax.tree.leaves(path.xs)
        ]
        sizes = np.concatenate(leaves, axis=1).max(1)
        if np.isfinite(sizes).all():
            continue
        first = int(np.argmin(np.isfinite(sizes)))
        where = f"its {name} path is first not finite at t = {float(path.ts[first]):.6g}"
        if first and sizes[first - 1] > 1e3 * max(sizes[0], 1):
            return (
                f"{where}, after growing to {sizes[first - 1]:.2g}. If the drift grows faster than "
                "linearly but the true solution stays finite, pass scheme=jsa.TamedEuler()"
            )
        return (
            f"{where}. If a coefficient has a domain, clip its input, as jsa.safe_sqrt does; if it "
            "is infinite at some time, use the default scheme or jsa.GuardedEuler()"
        )
    end = float(jnp.max(sample.fine_path.ts))
    if not all(path is None or path.finite for path in (sample.fine_path, sample.coarse_path)):
        return f"its state is finite, but the observable at t = {end:.6g} is not. Clip its input"
    return (
        f"its antithetic twin is not finite by t = {end:.6g}. Clip the coefficients' inputs, or "
        "pass scheme=jsa.TamedEuler()"
    )
