"""A search for jumps of the observable and the coefficients, in the state or in time.

The pathwise gradient misses a jump that a parameter moves. A finite difference shows that only if
many paths cross it, so here it is looked for on the lines between the ends of paths.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from .._arrays.layout import Layout
from .._arrays.loops import Index, index
from .._meshes.problem import End, Problem
from .._model.dependence import missed_by_gradients, moves_the_state
from .._noise.random import Key
from .._noise.wiener import Wiener
from .._sampling.derivatives import parameters
from .._sampling.hierarchy import first_steps
from .._sampling.shapes import relative_step_cost
from .._statistics.guard import guard
from .pilot_paths import walk
from .shifts import ParameterShifts

_CELLS = 16  # A zoom keeps the roughest cell and its two neighbours.

Numbers = UInt32[Array, " paths"]


@guard(
    assumes="No parameter moves a jump of the observable or of a coefficient.",
    on_failure="The derivative's bound is infinite, and a warning names the parameter.",
)
def moving_discontinuities(
    problem: Problem,
    key: Key,
    steps: int,
    check_time: Callable[[], None] = lambda: None,
    *,
    most_paths: int = 4096,
    cost: float = 4e6,
    noise_scale: float = 1.5,
    smallest: float = 1e-3,
) -> np.ndarray:
    """For each component and each parameter, whether a small shift of it moves a jump.

    With the stronger noise, a few thousand paths go as far as millions would. A jump counts from
    the share `smallest` of the function's deviation.
    """
    shifts, k = ParameterShifts(problem), problem.observable.layout.size
    wrong = np.zeros((k, shifts.layout.size), bool)
    if not (problem.sde.may_jump or problem.observable.may_jump):
        return wrong
    least = 8 if problem.sde.layout.size > 1024 else 64
    affordable = np.clip(cost / (steps * relative_step_cost(problem)), least, most_paths)
    numbers = jnp.asarray(np.arange(8 ** int(np.log2(affordable) / 3), dtype=np.uint32))
    parts = index(steps // first_steps(problem))

    with np.errstate(all="ignore"):
        problem = shifts.problem(0.0)
        ends = np.asarray(_ends(problem, key, numbers, parts, noise_scale))
        offsets, jumps = _find(problem, key, numbers, ends, smallest, check_time)

        def remaining(shift: np.ndarray) -> np.ndarray:
            check_time()
            shifted = shifts.problem(shift)
            points = np.asarray(_ends(shifted, key, numbers, parts, noise_scale))[:, None] + offsets
            values = np.asarray(_read(shifted, key, numbers, jnp.asarray(points)))
            return np.abs(values[:, -1] - values[:, 0])

        for shift in shifts if jumps.any() else ():
            # A jump that only changes its size grows on one side.
            gone: Any = np.any(np.fmax(remaining(shift), remaining(-shift)) < jumps / 2, axis=0)
            wrong |= np.outer(gone[:k] | gone[k:].any(), shift != 0)
    return wrong & ~_only_in_rates(problem)


def _find(
    problem: Problem,
    key: Key,
    numbers: Numbers,
    ends: np.ndarray,
    smallest: float,
    check_time: Callable[[], None],
) -> tuple[np.ndarray, np.ndarray]:
    """Zoom in on the roughest place between each end and the next.

    Returns the last points, measured from the end, and each function's jump across them, or 0.
    """
    lines, eps = np.roll(ends, 1, axis=0) - ends, np.finfo(ends.dtype).eps
    lines[::2, 0], lines[1::2, 1:] = 0, 0  # A line runs in the state or in time, but not in both.

    def across(left: np.ndarray, cell: float) -> tuple[np.ndarray, np.ndarray]:
        check_time()
        shares = left[:, None] + cell * np.arange(_CELLS + 1)
        offsets = (shares[..., None] * lines[:, None]).astype(ends.dtype)
        points = jnp.asarray(ends[:, None] + offsets)
        return offsets, np.asarray(_read(problem, key, numbers, points), float)

    left, cell = np.zeros(len(ends)), 1 / _CELLS
    offsets, values = across(left, cell)
    scale, changes = np.ma.masked_invalid(values[:, 0]).std(0).filled(np.inf), []
    while cell > eps ** (3 / 4):
        rises = np.pad(np.diff(values, axis=1), ((0, 0), (1, 1), (0, 0)), "reflect")
        roughest = np.nansum(np.abs(np.diff(rises, 2, axis=1)) / scale, axis=-1).argmax(1)
        left, cell = left + (roughest - 1) * cell, 3 * cell / _CELLS
        offsets, values = across(left, cell)
        changes.append(np.abs(values[:, -1] - values[:, 0]))
    # Across a kink or a cusp, the change shrinks with the interval.
    stays = (changes[-1] > 0.8 * changes[-3]) & (changes[-1] < np.inf)
    rounding = 100 * eps * np.abs(values[:, 0])
    return offsets, np.where(stays & (changes[-1] > smallest * scale + rounding), changes[-1], 0)


def _own(key: Key, number: Array) -> Key:
    return key.child(number, 2**32 - 2)


@eqx.filter_jit
def _ends(
    problem: Problem, key: Key, numbers: Numbers, parts: Index, scale: float
) -> Float[Array, "paths size"]:
    """For each path a time, and its final state, memory and snapshots on a uniform mesh."""

    def one(number: Array) -> Array:
        _, (state, dated), _ = walk(problem, Wiener(_own(key, number), None, scale), parts)
        t = problem.sde.duration * (number.astype(float) * 0.381966 % 1)
        return jnp.concatenate([t[None], state.x, state.memory, dated.reshape(-1)])

    return jax.vmap(one)(numbers)


@eqx.filter_jit
def _read(
    problem: Problem, key: Key, numbers: Numbers, points: Float[Array, "paths points size"]
) -> Float[Array, "paths points k+2"]:
    """The observable, and a mixture of each coefficient's entries."""
    size, mixer = problem.sde.layout.size, np.random.default_rng(0)
    mix, dw = (jnp.asarray(mixer.uniform(1, 2, n), float) for n in (size, problem.sde.noise_size))

    def one(number: Array, point: Array) -> Array:
        path, start = problem.realise(_own(key, number))
        sde, observable = path.sde, path.observable
        x, memory, dated = jnp.split(point[1:], [size, size + observable.memory_size])
        end = End(
            start._replace(x=x, memory=memory),
            dated.reshape(observable.dates.size, observable.snapshot_size),
        )
        t = jnp.clip(point[0], 0, sde.duration)
        t = path.sde.own_time(problem.sde, t)
        both = sde.drift(t, x), sde.apply(sde.diffusion(t, x), dw)
        return jnp.append(path.value(end), jnp.stack([jnp.sum(mix * each) for each in both]))

    return jax.vmap(jax.vmap(one, (None, 0)))(numbers, points)


def _per_parameter(problem: Problem, flags: list[bool]) -> np.ndarray:
    """From a flag for each leaf of the arguments to one for each real parameter."""
    free, _ = parameters(problem)
    layout, own = (
        Layout.of(free),
        [flag for flag, leaf in zip(flags, free, strict=True) if leaf is not None],
    )
    return np.repeat(np.array(own, bool), layout.sizes)[layout.entries]


@guard(
    assumes="No parameter moves the resets of a path, or a step in what its jumps do.",
    on_failure="The derivative's bound is infinite, and a warning names the parameter.",
)
def discrete_events(problem: Problem) -> dict[str, np.ndarray]:
    """Read from the model's functions which parameters do, for each cause."""
    observable = problem.observable
    causes = missed_by_gradients(problem.sde, observable.is_outside if observable.stops else None)
    return {cause: _per_parameter(problem, flags.args) for cause, flags in causes.items()}


def _only_in_rates(problem: Problem) -> np.ndarray:
    """Such a parameter changes which jumps a path has, and the likelihood ratio counts that."""
    sde, count = problem.sde, len(problem.sde.args)
    if sde.jumps is None or sde.has_random_start:
        return _per_parameter(problem, [False] * count)
    moves = enumerate(moves_the_state(sde).args)
    return _per_parameter(
        problem, [not (flag or problem.observable.reads_argument(i, count)) for i, flag in moves]
    )
