"""The deterministic grid that every mesh refines."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._arrays.table import Table
from .._model.checks import is_traced
from .._model.flat import Scalar
from .._observables.flat import join_times
from .._schemes.step import Step


def inner_nodes(times: list[Any], duration: Any) -> Any:
    """Sort the times that must be nodes. Concrete ones lose their repeats and the two ends."""
    joined = join_times(times)
    if is_traced(joined):
        return jnp.sort(jnp.clip(joined, 0, duration))
    joined = np.unique(joined[joined > 0])
    if not is_traced(duration):
        joined = joined[joined < float(duration) * (1 - 4 * np.finfo(float).eps)]
    return joined.astype(jnp.result_type(float))


def grid_through(nodes: Float[Array, " nodes"], duration: Scalar, steps: int) -> Float[Array, " n"]:
    """The times of `steps` steps, as even as can be while they include `nodes`."""
    if not nodes.size:
        return duration * (np.arange(steps + 1) / steps).astype(duration.dtype)
    # Each node takes the nearest place on the even grid that leaves one for each of the others.
    rank = jnp.arange(1, nodes.size + 1, dtype=float)
    nearest = jnp.round(lax.stop_gradient(nodes / duration) * steps)
    places = lax.cummax(jnp.clip(nearest - rank, 0, steps - 1 - nodes.size)) + rank
    places = jnp.concatenate([jnp.zeros(1), places, jnp.full(1, float(steps))])
    times = jnp.concatenate([jnp.zeros(1), jnp.minimum(nodes, duration), duration[None]])
    return jnp.interp(jnp.arange(steps + 1, dtype=float), places, times)


def first_times(grid: Float[Array, " n+1"], parts: int, steps: int) -> Float[Array, " steps+1"]:
    """The nodes of the first `steps` steps, if every step of the grid is cut into equal parts."""
    cells, rest = np.divmod(np.arange(steps + 1), parts)
    widths = jnp.diff(grid, append=grid[-1:])
    return grid[cells] + widths[cells] * (rest / parts).astype(grid.dtype)


@jax.custom_jvp
def follow_grid(grid: Float[Array, " n+1"], steps: Table[Step]) -> Table[Step]:
    """`steps`, with the derivative that comes from stretching them along with the grid."""
    return steps


@follow_grid.defjvp
def _follow_grid_jvp(primals: Any, tangents: Any) -> tuple[Table[Step], Table[Step]]:
    (grid, table), (moves, _) = primals, tangents
    table, widths = follow_grid(grid, table), jnp.diff(grid)
    t, dt, dw, *_ = table.rows(0, len(table.data))
    cell = jnp.searchsorted(grid[1:-1], t + dt / 2, side="right")
    strain = (jnp.diff(moves) / jnp.where(widths > 0, widths, 1))[cell]
    shift = moves[cell] + strain * (t - grid[cell])
    return table, Table.of(Step(shift, strain * dt, strain[:, None] * dw / 2))
