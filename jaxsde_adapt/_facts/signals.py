"""All that a model's functions compute from the time, as a few columns, over cells of time.

A state can hide a pulse: `(x > 1) * pulse(t)` is zero wherever the state is low. So whatever reads
the time is taken where it meets the state, as well as in the function's result at a few states.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays.loops import Index, repeat, set_row
from .._arrays.probing import probe
from .._jax.listing import Listing, evaluate
from .._meshes.graded import time_zeros
from .._model.event import Role
from .._model.flat import Vector
from .._noise.random import Key, Stream
from .._observables.flat import Model
from .._reading.intervals import Interval, has_rule, limits
from .._reading.kinds import is_a, is_real
from .._reading.switches import is_sharp
from .functions import Function, Place, functions, mixture

CELLS = 4096
"""That one call has room for."""
_GROUPS = 4  # of the entries of one array, and of the arrays of one kind
_LARGE = 1024  # components, from which only what is free of the state is read
_BLOCK, _AT_ONCE = 64, 2**20  # the most cells that are read side by side, and the most numbers
# How strongly a pole in each counts. The rest are read at instants, of which a jump's is random.
_POWERS = {Role.DRIFT: 1, Role.NOISE: 2, Role.RATES: 1, Role.WALL: 1, Role.RESET: 1, Role.MEMORY: 1}
_COEFFICIENTS = Role.DRIFT, Role.NOISE, Role.RATES


@jax.tree_util.register_static
class Columns(NamedTuple):
    powers: tuple[int, ...]
    """0 for a switch, which only says where to look."""
    coefficients: tuple[bool, ...]
    """Whether each is a coefficient's result, and so shows in an adaptive mesh's indicators."""
    random: bool


class Reading(NamedTuple):
    cells: Float[Array, "cells 2 columns"]
    """The values at the left ends, and the widths of the intervals."""
    breakpoints: Array
    columns: Columns
    zeros: Array
    """The `time_zeros`, of which a `Graded` mesh takes the first as the pole."""


def reads_time(model: Model, of_sizes: bool) -> bool:
    sde = model.sde
    if of_sizes:
        return sde.events_read_time(Role.SIZES)
    return sde.reads_time or sde.events_read_time(*_POWERS) or model.observable.reads_time


def _slots(listing: Listing, random: list[int], large: bool) -> dict[int, str]:
    """What to read of a function of the time, the state and the arguments, and what each is."""
    t, x, *args = listing.inputs
    timed, stateful = listing.depending_on([t]), listing.depending_on([x])
    free, found = stateful | listing.depending_on(args[i] for i in random), {}
    for line in listing.lines:
        if is_sharp(listing, line) and line.outputs[0] not in stateful:
            found.setdefault(line.outputs[0], "switch")
        for slot in line.inputs:
            meets = not free.isdisjoint(set(line.inputs) - {slot}) or not has_rule(listing, line)
            if meets and (slot not in stateful or is_a(listing.types[slot], jnp.floating)):
                found[slot] = "result" if large else "part"
    found.update(dict.fromkeys(listing.outputs, "result"))
    skipped = stateful if large else ()
    return {s: kind for s, kind in found.items() if s in timed and s not in skipped}


def _grouped(entries: Array) -> list[Array]:
    entries = entries.ravel() * mixture(entries.size)
    return [entries[first::_GROUPS].sum() for first in range(min(entries.size, _GROUPS))]


def _read(
    function: Function, path: Model, place: Place, random: list[int]
) -> tuple[list[str], bool, Any]:
    """The kinds of its columns, whether they are random, and their values and widths in a cell."""

    def call(t: Array, x: Vector, args: list[Array]) -> Any:
        return function.call(path.with_args(args), place._replace(t=t, x=x))

    x = place.x
    listing = Listing.of(call, place.t, x, path.sde.args)
    slots = _slots(listing, random, len(x) > _LARGE)
    slots = {slot: kind for slot, kind in slots.items() if is_real(listing.types[slot])}
    drawn = listing.depending_on(listing.inputs[2 + i] for i in random)
    listing.lines = listing.leading_to(slots)
    sizes = [min(np.prod(listing.types[slot].shape, dtype=int), _GROUPS) for slot in slots]
    kinds = np.repeat(list(slots.values()), sizes).tolist()

    def over(left: Array, right: Array) -> list[tuple[Array, Array]]:
        values = listing.run(evaluate, [left, x, *path.sde.args])
        bounds = limits(listing, [Interval(left, right), x, *path.sde.args])
        return [
            pair
            for slot in slots
            for pair in zip(
                _grouped(jnp.asarray(values[slot], float)),
                _grouped(Interval.of(bounds[slot]).width),
                strict=True,
            )
        ]

    return kinds, not drawn.isdisjoint(slots), over


@probe
def read_cells(
    of_sizes: bool, model: Model, key: Key, draw: Any, edges: Float[Any, "2 cells"], count: Any
) -> Reading:
    """The first `count` cells, for one draw of the arguments and of a state near the start."""
    own = key.child(draw, 2**32 - 1)
    path, x0 = model.realise(own.for_user())
    x = x0 + (0.5 + own.uniforms(Stream.INCREMENT, 0, len(x0))) * jnp.where(x0 == 0, 0.5, x0 / 8)
    start = Listing.of(lambda key: model.realise(key)[0].sde.args, own.for_user())
    drawn = start.depending_on(start.inputs)
    random = [i for i, slot in enumerate(start.outputs) if slot in drawn]

    powers = {Role.SIZES: 1} if of_sizes else _POWERS
    read = [f for f in functions(model) if f.role in powers]
    place = Place.example(model)._replace(key=own.child(0, 1).for_user(), x=x)
    kinds, randoms, readers = zip(*(_read(f, path, place, random) for f in read), strict=True)
    labels = [
        (powers[f.role] * (kind != "switch"), kind == "result" and f.role in _COEFFICIENTS)
        for f, own_kinds in zip(read, kinds, strict=True)
        for kind in own_kinds
    ]
    groups = [
        members[first :: 2 * _GROUPS]
        for label in sorted(set(labels))
        for members in [[i for i, other in enumerate(labels) if other == label]]
        for first in range(min(len(members), 2 * _GROUPS))
    ]

    def cell(ends: Array) -> Array:
        pairs = [jnp.stack(pair) for reader in readers for pair in reader(*ends)]
        # Two equal switches may be opposite, so each has a weight of its own.
        summed = [sum(pairs[i] * (n + 2) ** 0.5 for n, i in enumerate(group)) for group in groups]
        return jnp.stack(summed, 1) if summed else jnp.zeros((2, 0))

    size = min(_BLOCK, 1 << (max(_AT_ONCE // (1 + model.sde.intermediates), 1).bit_length() - 1))
    blocks = edges.reshape(2, -1, size)

    def read_block(number: Index, found: Array) -> Array:
        return set_row(found, number, jax.vmap(cell, 1)(blocks[:, number]))

    found = jnp.zeros((CELLS // size, size, 2, len(groups)))
    found = repeat(read_block, (count + size - 1) // size, found).reshape(CELLS, 2, len(groups))
    weights, coefficients = (tuple(labels[group[0]][i] for group in groups) for i in (0, 1))
    columns = Columns(weights, coefficients, any(randoms) or path.sde.moving > 0)
    zeros = jnp.zeros(0)
    if columns.random and not of_sizes and len(x) <= _LARGE:
        zeros = jnp.array(time_zeros(path.sde, x0), float)
    return Reading(found, path.sde.breakpoints, columns, zeros)
