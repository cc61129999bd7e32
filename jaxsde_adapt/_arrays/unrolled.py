"""Products, stacks and sums over short axes, unrolled so that a batch of paths vectorises."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

# Short axes are unrolled: under vmap, XLA vectorises that, but not a loop over the last axis.
UNROLL = 4


def contract(matrix: Float[Array, "... n"], vector: Float[Array, " n"]) -> Float[Array, "..."]:
    """`matrix @ vector`, in the form that is fastest for a batch of paths."""
    if not 0 < len(vector) <= UNROLL:
        return jnp.matmul(matrix, vector, precision="highest")
    terms = [matrix[..., i] * vector[i] for i in range(len(vector))]
    return sum(terms[1:], terms[0])


def each(function: Callable[[Any], PyTree], count: int) -> PyTree:
    """Stack `function(i)` over `range(count)`."""
    if not 0 < count <= UNROLL:
        return jax.vmap(function)(jnp.arange(count))
    return jax.tree.map(lambda *rows: jnp.stack(rows), *map(function, range(count)))


def total(function: Callable[[Any], Array], count: int) -> Array:
    """Sum `function(i)` over `range(count)`."""
    if count > UNROLL:
        return each(function, count).sum(0)
    return sum(map(function, range(1, count)), function(0))


def dot(left: Float[Array, " n"], right: Float[Array, " n"]) -> Float[Array, ""]:
    return contract(left, right) if len(left) <= UNROLL else jnp.sum(left * right)
