"""`solve`: one path."""

import dataclasses
import warnings
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from .._jax.tracing import entry_point
from .._meshes.base import AbstractMesh
from .._meshes.footprint import step_numbers
from .._model.checks import check_count, check_key
from .._noise.random import Key
from .._noise.wiener import Wiener
from .._problem.problem import Problem, pose
from .._problem.sde import SDE, since_start
from .._problem.solution import MAX_JUMPS, Solution, describe
from .._sampling.machine import Machine
from .._sampling.shapes import check_fits
from .._schemes.base import AbstractScheme
from .._schemes.milstein import Milstein, commutes
from .readings import refuse_if_unsolvable, warn_if_differentiated


def solve(
    sde: SDE,
    key: PRNGKeyArray,
    *,
    steps: int,
    observable: Any = None,
    mesh: AbstractMesh | None = None,
    scheme: AbstractScheme | None = None,
    save_at: Any = None,
    throw: bool = True,
    max_jumps: int = MAX_JUMPS,
) -> Solution:
    """Solve for one path. This is pure: it works under `jit`, `vmap` and `grad`.

    Args:
        sde: The equation.
        key: A PRNG key.
        steps: `Uniform` takes this many steps, and `Adaptive` from this many to twice that. If
            breakpoints and dates need more, they get more.
        observable: `g(x, args)` or a path observable; by default the final state. An adaptive
            mesh is refined for it.
        mesh: By default `Adaptive()` if a coefficient or a rate depends on time, unless the
            components times the Wiener processes are over 2^20; and else `Uniform()`.
        scheme: By default `Platen()`, or `GuardedEuler()` if the diffusion depends on the state
            and has more than 4 Wiener processes, unless `Platen(componentwise=True)` suits it.
        save_at: Times that become mesh nodes, and at which `Solution.saved` holds the state.
        throw: Whether a path that is not finite raises an error, in every field and derivative.
            That takes a host callback. Otherwise they are NaN.
        max_jumps: The room for jumps in the `Solution`. A path with more has failed.

    Raises:
        MemoryError: If one path cannot fit on the device. The message names the cure.

    Examples:
        >>> sde = jsa.models.drift_blow_up(p=0.75)
        >>> path = jsa.solve(sde, jr.key(0), steps=64, mesh=jsa.Adaptive())
        >>> 64 <= int(path.num_steps) < 128
        True
    """
    steps, key = check_count("steps", steps), check_key(key)
    problem = pose(sde, observable, mesh, scheme, () if save_at is None else save_at)
    if isinstance(scheme, Milstein) and not commutes(problem.sde):
        warnings.warn(
            "The noise is not commutative, so Milstein() has strong order 1/2 on one path, like "
            "Euler(). expectation and estimate regain the variance rate on uniform meshes.",
            RuntimeWarning,
            stacklevel=2,
        )
    if save_at is not None:
        save_at = jnp.asarray(since_start(sde, "save_at", save_at), float)
    steps = max(steps, problem.node_count + 1)
    numbers = problem.mesh.work_numbers(problem.model, 2 * steps) or step_numbers(problem.model)
    check_fits(problem, numbers, Machine.of(jax.local_devices()))
    refuse_if_unsolvable(problem)
    warn_if_differentiated(problem)
    return _solve(problem, key, steps, save_at, throw, check_count("max_jumps", max_jumps))


@entry_point
def _solve(
    problem: Problem, key: PRNGKeyArray, steps: int, save_at: Any, throw: bool, max_jumps: int
) -> Solution:
    path = dataclasses.replace(problem, goes_on=True).path(Wiener(Key.of(key), None))
    mesh, states, last = problem.mesh.solve(path, steps)
    solved = mesh, states, path.stepper.within_room(last, max_jumps)
    return describe(path, problem.mesh, solved, (problem, save_at), save_at, throw, max_jumps)
