"""What the model's functions do along the steps of a few paths, between the nodes.

A path that crosses a membrane does so within one of its steps, however thin that is. So each step
is taken as a straight line, and is cut wherever intervals leave room for more than its ends show.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays.loops import Index, index, put
from .._arrays.probing import probe
from .._facts.functions import Place, functions
from .._jax.listing import Listing, evaluate
from .._model.event import Role
from .._model.flat import Scalar, Vector
from .._noise.random import Key
from .._noise.wiener import Wiener
from .._observables.flat import Model
from .._problem.problem import Problem
from .._reading.forms import may_be_narrow
from .._reading.intervals import Interval, limits
from .._reading.kinds import is_real
from .._schemes.step import Step
from .._steps.state import State
from .._steps.stepper import AbstractStepper
from .pilot_paths import on_paths, visit_path

PARTS = 8
"""Into which a step is cut, and each part that is followed."""
KEPT = 32
"""Steps of a path, at most."""
_ROLES = Role.DRIFT, Role.NOISE, Role.RATES, Role.MEMORY
_AT_ONCE = 2**20  # numbers
_FAINT = 1e-3  # of a function's usual size


class Steps(NamedTuple):
    """With a row a step."""

    path: Key
    t: Any
    dt: Any
    """0 once the path has ended."""
    left: Any
    right: Any


class Crossings(NamedTuple):
    """The columns are the drift, then the noise, and then all else that is read along a path."""

    times: Float[np.ndarray, " steps"]
    """How much of a path's time each step stands for."""
    even: Float[np.ndarray, "steps parts+1 columns"]
    """The values at the ends of each step's parts."""
    owners: Int[np.ndarray, " points"]
    """The step of each point, in order."""
    places: Float[np.ndarray, " points"]
    """From 0 to 1 within it."""
    values: Float[np.ndarray, "points columns"]


def _listing(model: Model, path: Model, t: Any, x: Any) -> Listing:
    """A function of the state."""
    place, read = Place.example(model), [f for f in functions(model) if f.role in _ROLES]
    return Listing.of(lambda x: [f.call(path, place._replace(t=t, x=x)) for f in read], x)


@eqx.filter_jit  # so that a model is read once, and not in every call
def _text_has_room(model: Model, key: Key) -> bool:
    path, x = model.realise(key.for_user())
    return may_be_narrow(_listing(model, path, path.sde.duration, x), 0)


def may_have_narrow_features(model: Model, key: Key) -> bool:
    return eqx.filter_eval_shape(_text_has_room, model, key)


@probe
def _steps(problem: Problem, key: Key, parts: Index, count: int) -> Steps:
    """Every path keeps other ones, so that together they cover the time."""
    stride = (parts * problem.cells + KEPT - 1) // KEPT

    def one(wiener: Wiener, phase: Array) -> Steps:
        def visit(seen: Any, path: AbstractStepper, step: Step, state: State) -> Any:
            now = step.t + step.dt / 2, jnp.where(path.has_ended(state), 0, step.dt), state.x
            return seen[0] + 1, now, written(*seen, state.x)

        def written(row: Index, last: Any, kept: Any, x: Vector) -> Any:
            slot = jnp.where((row - 1) % stride == phase, (row - 1) // stride, KEPT)
            slot = jnp.where(row > 0, slot, KEPT)
            return tuple(put(a, slot, new) for a, new in zip(kept, (*last, x), strict=True))

        last = jnp.zeros(()), jnp.zeros(()), jnp.zeros(problem.sde.layout.size)
        kept = tuple(jnp.zeros((KEPT + 1, *a.shape)) for a in (*last, last[2]))
        _, end, seen = visit_path(problem, wiener, parts, visit, (index(0), last, kept))
        keys = jax.tree.map(lambda word: jnp.full(KEPT, word), wiener.key)
        return Steps(keys, *(a[:KEPT] for a in written(*seen, end.state.x)))

    phases = jnp.arange(count, dtype=stride.dtype) * stride // count
    found = jax.vmap(one)(on_paths(lambda wiener: wiener, key, 9, count), phases)
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), found)


@probe
def _read(model: Model, cells: Steps) -> Float[Array, "cells parts+1 2 columns"]:
    """The values at the ends of each cell's parts, and the widths of the intervals after them."""

    def cell(key: Key, t: Scalar, _: Scalar, left: Vector, right: Vector) -> Array:
        listing = _listing(model, model.realise(key.for_user())[0], t, left)
        real = [slot for slot in listing.outputs if is_real(listing.types[slot])]

        def part(a: Vector, b: Vector) -> Array:
            values = listing.run(evaluate, [a])
            ranges = limits(listing, [Interval(jnp.minimum(a, b), jnp.maximum(a, b))])
            both = ((values[slot], Interval.of(ranges[slot]).width) for slot in real)
            return jnp.concatenate([jnp.array(pair, float).reshape(2, -1) for pair in both], 1)

        ends = left + (right - left) * jnp.minimum(jnp.arange(PARTS + 2) / PARTS, 1)[:, None]
        return jax.vmap(part)(ends[:-1], ends[1:])

    return jax.vmap(cell)(*cells)


def _hides_more(
    values: np.ndarray, widths: np.ndarray, whole: np.ndarray, faint: np.ndarray
) -> tuple[Bool[np.ndarray, "cells parts"], np.ndarray]:
    """Which parts to cut again, and how much more room each one's interval has than its ends need.

    Where a function is smooth, that room shrinks with the part, and is alike among neighbours.
    Where intervals say nothing, a part is cut if the values turn beside it.
    """
    changes = np.diff(values, axis=1)
    around = np.pad(changes, ((0, 0), (1, 1), (0, 0)))
    turns = np.maximum(-around[:, :-1] * around[:, 1:], 0) ** 0.5
    room = widths[:, :-1] - np.abs(changes)
    blind = np.sum(~np.isfinite(room), 1, keepdims=True) >= PARTS // 2
    room = np.where(blind, np.maximum(turns[:, :-1], turns[:, 1:]), room)
    limit = np.fmin(whole[:, None] / 2, 4 * np.sort(room, 1)[:, PARTS // 2, None])
    return np.any((room > np.maximum(limit, faint)) | (room == np.inf), -1), room


class Lines:
    """The steps that some paths take, with each step of the first grid cut into `parts`."""

    def __init__(self, problem: Problem, key: Key, parts: int) -> None:
        count = 2 if problem.is_dear else 8 if problem.is_large else 64
        steps = jax.device_get(_steps(problem, key, index(parts), count))
        taken = (steps.dt > 0) & np.isfinite(steps.right - steps.left).all(1)
        self.steps = steps = jax.tree.map(lambda a: a[taken], steps)
        self.way, self._model = steps.right - steps.left, problem.model
        self._times = steps.dt.astype(float) * -(-parts * problem.cells // KEPT) / count
        self._batch = int(np.clip(_AT_ONCE // (PARTS * (1 + problem.sde.intermediates)), 1, 512))
        sizes = np.maximum(np.abs(steps.left), np.abs(steps.right))
        self.floor = np.finfo(sizes.dtype).eps * np.fmin.reduce(
            sizes / np.abs(self.way), 1, initial=np.inf
        )
        """The share of each step that floats can tell apart."""

    def read(self, owners: np.ndarray, starts: Any, ends: Any) -> np.ndarray:
        """The values and the widths, between two shares of each component's way in these steps."""
        cells, way = jax.tree.map(lambda a: a[owners], self.steps), self.way[owners]
        left, right = ((cells.left + share * way).astype(way.dtype) for share in (starts, ends))
        cells, rows = cells._replace(left=left, right=right), np.arange(len(owners))
        found = [
            _read(self._model, jax.tree.map(lambda a, batch=batch: a[batch], cells))
            for batch in np.pad(rows, (0, -len(rows) % self._batch), "edge").reshape(
                -1, self._batch
            )
        ]
        return np.concatenate(found, dtype=float)[: len(rows)].transpose(2, 0, 1, 3)

    def scan(self) -> Crossings:
        times, most = self._times.copy(), max(4 * self._batch, PARTS**2)
        owners, starts, length = np.arange(len(times)), np.zeros((len(times), 1)), 1.0
        even, widths = self.read(owners, starts, length)
        values, whole, found = even, np.full_like(even[:, 0], np.nan), []
        faint = _FAINT * np.median(np.nan_to_num(np.abs(even[:, 0]), posinf=0), 0)
        while True:
            places = starts + length * np.linspace(0, 1, PARTS + 1)
            found.append((np.repeat(owners, PARTS + 1), places.ravel(), np.concatenate(values)))
            (follow, room), length = _hides_more(values, widths, whole, faint), length / PARTS
            cell, part = np.nonzero(follow & (length > PARTS * self.floor[owners, None]))
            # Of too many, every other step is followed, and stands for two.
            while len(cell) > most and len(both := np.unique(owners[cell])) > 1:
                times[both[::2]] *= len(both) / len(both[::2])
                times[both[1::2]] = 0
                cell, part = (a[times[owners[cell]] > 0] for a in (cell, part))
            if not 0 < len(cell) <= most:
                break
            owners, starts, whole = owners[cell], places[cell, part, None], room[cell, part]
            values, widths = self.read(owners, starts, starts + length)
        owners, places, values = map(np.concatenate, zip(*found, strict=True))
        order = np.lexsort((places, owners))
        return Crossings(times, even, owners[order], places[order], values[order])
