"""A rotation of the skeleton's normals that gives the first Sobol coordinates chosen directions.

Rotated normals have the same law, so the directions change the variance alone.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._arrays.loops import Index, index, repeat, take

Mirrors = Float[Array | np.ndarray, "directions dimensions"]
"""The unit normals of Householder reflections. A row of zeros reflects nothing."""

_APART = 1e-3  # of a direction's length: what it must have outside those before it, to count


def mirrors_for(directions: Float[Array, "directions dimensions"]) -> Mirrors:
    """With these, coordinate `j` moves along what direction `j` adds to those before it."""
    places, lengths = jnp.arange(directions.shape[1]), jnp.linalg.norm(directions, axis=1)

    def reflect(rows: Array, j: Array) -> tuple[Array, Array]:
        rest = jnp.where(places >= j, rows[j], 0)
        size = jnp.linalg.norm(rest)
        normal = rest - size * (places == j).astype(rest.dtype)
        counts = jnp.minimum(size, jnp.linalg.norm(normal)) > _APART * lengths[j]
        normal = jnp.where(counts, normal / jnp.linalg.norm(normal), 0)
        return rows - 2 * jnp.outer(jnp.sum(rows * normal[None], 1), normal), normal

    return lax.scan(reflect, directions, jnp.arange(len(directions)))[1]


def rotated(mirrors: Mirrors, normals: Float[Array, "dimensions ..."]) -> Array:
    """Mirrors that are all zero cost nothing, so one kernel serves with and without them."""
    count, rows = len(mirrors), jnp.asarray(mirrors)

    def reflect(turn: Index, normals: Array) -> Array:
        normal = take(rows, count - 1 - turn)
        along = jnp.tensordot(normal, normals, 1, precision="highest")
        return normals - 2 * normal.reshape(-1, *[1] * along.ndim) * along[None]

    return repeat(reflect, count * index(jnp.any(rows != 0)), normals)
