"""Which parameters reach each part of a model, and which of them reach it through a step.

An entry's marks have a bit for each group of parameters, another for each group that has passed a
step on its way, and bits for what else the entry varies with.
"""

import dataclasses
import functools
from collections.abc import Callable, Collection
from typing import Any

import jax
import numpy as np

from .._jax.listing import Line, Listing
from .._reading.kinds import COMPARISONS, ROUNDINGS
from .._reading.marks import Marks, marks, spread, union
from .._reading.switches import is_switch
from .functions import Function, Model, Place, Role, functions

GROUPS = 30
MOVED = np.uint64(2**GROUPS - 1)
TIME, STATE, SMOOTH = (np.uint64(1 << 2 * GROUPS + n) for n in range(3))
"""`STATE` stands for anything random too. `SMOOTH` is randomness that has passed no switch."""

Switch = tuple[Role, int]
"""A function, and the number of one of its lines."""
SURFACE: Switch = Role.MEMORY, -1
"""Stands for the crossing of a digital's or a barrier's surface."""
RESETS: Switch = Role.WALL, -1


def stepped(entries: Any) -> Any:
    """The groups that have passed a step, as the bits of `MOVED`."""
    return entries >> np.uint64(GROUPS) & MOVED


def _through_step(entries: Any, spared: Any = 0) -> Any:
    return entries | (entries & MOVED & ~np.uint64(spared)) << np.uint64(GROUPS)


@dataclasses.dataclass
class Flow:
    """`seeds` is shaped like the model. `smooth` says which components take continuous values."""

    model: Model
    seeds: Any
    smooth: Any = True

    @functools.cached_property
    def _path(self) -> Model:
        """The types of one path's model. `sample_args` may give its arguments another structure."""
        return jax.eval_shape(Model.realise, self.model, Place.example(self.model).key)[0]

    @functools.cached_property
    def listings(self) -> dict[Role, Listing]:
        place = Place.example(self.model)
        return {
            role: Listing.of(call, self.model if role is Role.START else self._path, place)
            for _, role, call in functions(self.model)
        }

    def function(self, role: Role) -> Function:
        return next(function for function in functions(self.model) if function.role is role)

    @functools.cached_property
    def reached(self) -> dict[Switch, np.uint64]:
        """The switches that a parameter moves across what varies, with their inputs' marks."""
        found: dict[Switch, np.uint64] = {}
        self.values((), (), found.__setitem__)
        return {s: bits for s, bits in found.items() if bits & MOVED and bits & (TIME | STATE)}

    def values(
        self,
        steps: Collection[Switch],
        declared: Collection[Switch] = (),
        note: Callable[[Switch, np.uint64], None] = lambda *_: None,
    ) -> Marks:
        """The marks of each value, if these switches are `steps`.

        Those that are `declared` flip at a breakpoint, which carries the parameters that move it.
        """
        sde, observable = self.model
        spared = np.uint64(0)

        def call(role: Role, *inputs: Any) -> list[Marks]:
            listing = self.listings[role]
            numbers = {line.outputs: n for n, line in enumerate(listing.lines)}

            def change(line: Line, entries: Marks) -> Marks:
                if not is_switch(listing, line):
                    return entries
                note(switch := (role, numbers[line.outputs]), union(entries))
                if line.name in COMPARISONS | ROUNDINGS | {"searchsorted", "convert_element_type"}:
                    entries = entries & ~SMOOTH
                if switch in steps or switch in declared:
                    return _through_step(entries, 0 if switch in steps else spared)
                return entries

            return spread(listing, jax.tree.leaves(inputs), change)

        blank = jax.tree.map(lambda kind: marks(kind.shape), Place.example(self.model))
        place = blank._replace(key=marks((), STATE | SMOOTH), t=marks((), TIME))
        *leaves, x = call(Role.START, self.seeds, place)
        path = jax.tree.structure(self._path).unflatten(leaves)
        spared, clock = union(path.sde.breakpoints) & MOVED, union(path.sde.t0, path.sde.duration)
        # A move of the interval stretches every step. It takes no function across a step in time.
        path = path._replace(sde=dataclasses.replace(path.sde, t0=marks(()), duration=marks(())))
        x = (
            x
            | STATE
            | (0 if sde.still else clock | spared)
            | np.where(self.smooth, SMOOTH, marks(()))
        )
        while True:
            place, before, chances = place._replace(x=x), x, np.uint64(0)
            for role in set(self.listings) & {Role.DRIFT, Role.NOISE, Role.SIZES, Role.RESET}:
                moves = call(role, path, place)[0] & ~SMOOTH
                x = x | np.bitwise_or.reduce(moves.reshape(-1, len(x)), 0)
            if (
                Role.RATES in self.listings
            ):  # The likelihood ratio counts all that is smooth in them.
                chances = stepped(union(*call(Role.RATES, path, place))) << np.uint64(GROUPS)
            if Role.WALL in self.listings:
                note(RESETS, wall := union(*call(Role.WALL, path, place)) & ~SMOOTH)
                x = x | (_through_step(wall) if RESETS in steps else wall)
            if np.array_equal(x := x | chances, before):
                break

        memory = union(x) if sde.faces else clock
        if Role.MEMORY in self.listings:
            memory |= union(*call(Role.MEMORY, path, place))
        if observable.memory_size > observable.extremes:  # All else that it keeps adds up time.
            memory |= SMOOTH
        if observable.has_surfaces:
            crossing = union(
                *spread(self._surfaces, jax.tree.leaves((path, place)), lambda _, m: m)
            )
            note(SURFACE, crossing)
            memory |= _through_step(crossing) if SURFACE in steps else crossing
        dated = blank.dated
        if Role.DATES in self.listings:
            dated = dated | call(Role.DATES, path, place)[0] | union(path.observable.dates)
        place = place._replace(memory=blank.memory | memory, dated=dated)
        outcomes = np.bitwise_or.reduce(call(Role.VALUE, path, place)[0], 0)
        return outcomes | memory if observable.has_surfaces else outcomes

    @functools.cached_property
    def _surfaces(self) -> Listing:
        inputs = self._path, Place.example(self.model)
        return Listing.of(lambda m, at: m.observable.surfaces(m.sde, at.t, at.x)[0], *inputs)
