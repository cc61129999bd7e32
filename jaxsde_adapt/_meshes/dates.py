"""The snapshots of a path at the dates of its observable, at a cost of one row a step."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._arrays.loops import Index, differentiable_put, index, take
from .._model.flat import Scalar, Vector
from .._observables.flat import Model
from .._observables.snapshots import Dated
from .._steps.state import End, State

DateTable = Float[Array, "cells+2 snapshot"] | None


def nodes_at(ts: Float[Array, " nodes"], dates: Float[Array, " dates"]) -> Int[Array, " dates"]:
    """The first of the nodes that lie on each date. Midpoints make this proof against rounding."""
    ts = lax.stop_gradient(ts)
    return jnp.searchsorted(ts, ts[jnp.searchsorted((ts[:-1] + ts[1:]) / 2, dates)])


def end_of_nodes(model: Model, ts: Array, xs: Array, last: State) -> End:
    """The end of a path whose state is known at every node."""
    sde, observable = model
    if not observable.dates.size:
        return End(last, jnp.zeros((0, observable.snapshot_size)))
    rows = nodes_at(ts, observable.dates)
    return End(last, jax.vmap(functools.partial(observable.snapshot, sde))(ts[rows], xs[rows]))


class DateRecorder(NamedTuple):
    """Keeps a table with a row for each point of the first grid, which includes the dates.

    Every step writes the row at the end of its cell, so the step that ends there has the last
    word. A spare row takes the writes of idle steps. With no dates, the table is `None`.
    """

    model: Model
    grid: Float[Array, " cells+1"]

    def begin(self, x0: Vector) -> DateTable:
        observable = self.model.observable
        if not observable.dates.size:
            return None
        first = observable.snapshot(self.model.sde, self.grid[0], x0)
        return jnp.broadcast_to(first, (len(self.grid) + 1, len(first)))

    def cell(self, t: Scalar) -> Index:
        """The cell of the step that starts at `t`."""
        if not self.model.observable.dates.size:
            return index(0)
        return index(jnp.searchsorted(self.grid[1:-1], t, side="right", method="scan_unrolled"))

    def end_of(self, cell: Index) -> Scalar:
        return take(self.grid, cell + 1)

    def write(self, table: DateTable, cell: Index, x: Vector, real: Any = True) -> DateTable:
        """Note that a step in `cell` has ended at `x`."""
        if table is None:
            return None
        row = jnp.where(real, cell + 1, len(self.grid))
        snapshot = self.model.observable.snapshot(self.model.sde, self.end_of(cell), x)
        return differentiable_put(table, row, snapshot)

    def read(self, table: DateTable) -> Dated:
        observable = self.model.observable
        if table is None:
            return jnp.zeros((0, observable.snapshot_size))
        return table[nodes_at(self.grid, observable.dates)]
