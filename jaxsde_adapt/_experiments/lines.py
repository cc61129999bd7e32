"""Some steps of a few paths, as straight lines, and the model's functions along them."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays.loops import Index, index, put, repeat
from .._arrays.probing import probe
from .._jax.listing import Listing, evaluate
from .._model.event import Role
from .._model.flat import Scalar, Vector
from .._noise.random import Key
from .._noise.wiener import Wiener
from .._observables.base import Acts
from .._observables.flat import Model
from .._problem.problem import Problem
from .._reading.forms import may_be_narrow
from .._reading.intervals import Interval, limits
from .._reading.kinds import is_real
from .._schemes.step import Step
from .._steps.state import State
from .._steps.stepper import AbstractStepper
from .pilot_paths import on_paths, visit_path

PARTS = 7
"""Into which a line is cut. It is a prime, with which no ripple keeps step."""
KEPT = 32
"""Steps of a path, at most."""
_AT_ONCE = 2**20  # numbers
_PATHS, _BISECTIONS = 64, 64


class Steps(NamedTuple):
    """As the scheme takes them, before any event. Each field has a row a step."""

    path: Key
    t: Any
    dt: Any
    """0 once the path has ended."""
    left: Any
    right: Any
    is_cut: Any = False
    """Whether it left the domain, and so was made to end at the boundary."""
    turns_a_wall: Any = False
    """Whether a reflecting face has opposite normals at its ends."""


def _reflects(model: Model) -> bool:
    return model.sde.boundary is not None and model.sde.boundary.pushes


def _vector(*results: Any) -> Array:
    leaves = [jnp.ravel(leaf).astype(float) for leaf in jax.tree.leaves(results) if is_real(leaf)]
    return jnp.concatenate([jnp.zeros(0), *leaves])


def _functions(path: Model, t: Scalar, x: Vector) -> tuple[Array, Array]:
    """Those that act over time, from the drift and the noise on; and those that act at a touch."""
    sde, observable = path
    along = list(zip(observable.along(sde, t, x), observable.acts, strict=True))
    timed, touched = (
        [f for f, a in along if a is acts] for acts in (Acts.OVER_TIME, Acts.AT_A_TOUCH)
    )
    noise = sde.diffusion(t, x)
    noise = jnp.sqrt(jnp.sum(noise**2, 1)) if sde.noise == "general" else noise
    return _vector(sde.drift(t, x), noise, sde.call(Role.RATES, t, x), timed), _vector(touched)


@eqx.filter_jit  # so that a model is read once, and not in every call
def _text_has_room(model: Model, key: Key) -> bool:
    path, x = model.realise(key.for_user())
    t, walls = path.sde.duration, path.sde.walls
    if walls and _reflects(path) and not walls.are_planes(t, x):
        return True
    listing = Listing.of(lambda x: _functions(path, t, x), x)
    return may_be_narrow(listing, has_edges=walls is not None or path.observable.stops)


def may_have_narrow_features(model: Model, key: Key) -> bool:
    return eqx.filter_eval_shape(_text_has_room, model, key)


def _within_domain(model: Model, step: Steps) -> Steps:
    (sde, observable), _ = model.realise(step.path.for_user())
    walls, way = sde.walls, step.right - step.left
    if walls is None and not observable.stops:
        return step

    def is_outside(share: Any) -> Array:
        x = step.left + share * way
        exits = observable.stops and observable.is_outside(sde, step.t, x)
        return jnp.asarray(exits) | (walls is not None and jnp.any(walls.distance(step.t, x) < 0))

    def bisect(turn: Index, share: Array) -> Array:
        further = share + 0.5 ** (turn + 1).astype(float)
        return jnp.where(is_outside(further), share, further)

    is_cut = is_outside(1.0)
    share = jnp.where(is_cut, repeat(bisect, _BISECTIONS, jnp.zeros(())), 1)
    step = step._replace(dt=share * step.dt, right=step.left + share * way, is_cut=is_cut)
    if walls is None or not _reflects(model):
        return step
    left, right = (jax.jacrev(walls.distance, 1)(step.t, x) for x in (step.left, step.right))
    return step._replace(turns_a_wall=jnp.any(jnp.sum(left * right, 1) < 0))


@probe
def _steps(problem: Problem, key: Key, parts: Index, count: int) -> Steps:
    """Every path keeps other ones, so that together they cover the time."""
    stride = (parts * problem.cells + KEPT - 1) // KEPT

    def one(wiener: Wiener, phase: Array) -> Steps:
        def visit(seen: Any, path: AbstractStepper, step: Step, state: State) -> Any:
            (row, kept), dt = seen, jnp.where(path.has_ended(state), 0, step.dt)
            now = step.t + step.dt / 2, dt, state.x, path.segment(step, state.x).right
            slot = jnp.where(row % stride == phase, row // stride, KEPT)
            return row + 1, tuple(put(a, slot, new) for a, new in zip(kept, now, strict=True))

        times, states = jnp.zeros(KEPT + 1), jnp.zeros((KEPT + 1, problem.sde.layout.size))
        first = index(0), (times, times, states, states)
        _, kept = visit_path(problem, wiener, parts, visit, first)[2]
        return jax.vmap(lambda *row: _within_domain(problem.model, Steps(wiener.key, *row)))(*kept)

    phases = jnp.arange(count, dtype=stride.dtype) * stride // count
    found = jax.vmap(one)(on_paths(lambda wiener: wiener, key, 9, count), phases)
    return jax.tree.map(lambda a: a[:, :KEPT].reshape(count * KEPT, *a.shape[2:]), found)


@probe
def _read(model: Model, cells: Steps) -> list[Float[Array, "cells parts+1 2 columns"]]:
    def one(cell: Steps) -> list[Array]:
        path, _ = model.realise(cell.path.for_user())

        def functions(x: Vector) -> tuple[Array, Array]:
            timed, touched = _functions(path, cell.t, x)
            if (walls := path.sde.walls) and _reflects(path):
                touched = _vector(touched, (walls.distance(cell.t, x) < 0) & cell.turns_a_wall)
            return timed, touched

        def part(a: Vector, b: Vector) -> list[Array]:
            values = listing.results(listing.run(evaluate, [a]))
            ranges = listing.results(
                limits(listing, [Interval(jnp.minimum(a, b), jnp.maximum(a, b))])
            )
            return [
                jnp.stack([v, Interval.of(r).width]) for v, r in zip(values, ranges, strict=True)
            ]

        listing = Listing.of(functions, cell.left)
        ends = cell.left[None] + jnp.outer(jnp.linspace(0, 1, PARTS + 1), cell.right - cell.left)
        return jax.vmap(part)(ends, jnp.roll(ends, -1, 0))

    return jax.vmap(one)(cells)


class Reading(NamedTuple):
    """The columns are the drift, the size of the noise, and all else that is read along a path."""

    values: Float[np.ndarray, "cells parts+1 columns"]
    """At the ends of each cell's parts."""
    widths: Float[np.ndarray, "cells parts+1 columns"]
    """Of the interval over each part, and last of that over the whole cell."""
    touched: np.ndarray
    """For each column, whether it acts at a touch, as a distance does, and not over time."""


class Lines:
    """With each step of the first grid cut into `parts`."""

    def __init__(self, problem: Problem, key: Key, parts: int) -> None:
        sde, observable = problem.model
        numbers = 2 * sde.layout.size + observable.memory_size + observable.layout.size
        numbers = PARTS * (numbers + sde.intermediates)  # of a line
        count = 2 if problem.is_dear else int(np.clip(2 * _AT_ONCE // (KEPT * numbers), 2, _PATHS))
        steps = jax.device_get(_steps(problem, key, index(parts), count))
        taken = (steps.dt > 0) & np.isfinite(steps.right - steps.left).all(1)
        self.steps = steps = jax.tree.map(lambda a: a[taken], steps)
        self.way, self._model = steps.right - steps.left, problem.model
        self.weight = -(-parts * problem.cells // KEPT) / count
        """How many steps of one path each stands for."""
        self.batch = int(np.clip(_AT_ONCE // numbers, 1, 512))
        spacings = np.finfo(self.way.dtype).eps * np.maximum(abs(steps.left), abs(steps.right))
        self.floor = np.fmin.reduce(spacings / np.abs(self.way), 1, initial=np.inf)
        """The share of each line that floats can tell apart."""

    def read(self, owners: np.ndarray, starts: Any, ends: Any) -> Reading:
        """The cells that lie between two shares of each component's way, on these lines."""
        cells, way = jax.tree.map(lambda a: a[owners], self.steps), self.way[owners]
        left, right = ((cells.left + share * way).astype(way.dtype) for share in (starts, ends))
        cells, rows = cells._replace(left=left, right=right), np.arange(len(owners))
        found = [
            _read(self._model, jax.tree.map(lambda a, batch=batch: a[batch], cells))
            for batch in np.pad(rows, (0, -len(rows) % self.batch), "edge").reshape(-1, self.batch)
        ]
        timed, touched = (np.concatenate(each)[: len(rows)] for each in zip(*found, strict=True))
        both = np.concatenate([timed, touched], -1, dtype=float)
        return Reading(both[:, :, 0], both[:, :, 1], np.arange(both.shape[-1]) >= timed.shape[-1])
