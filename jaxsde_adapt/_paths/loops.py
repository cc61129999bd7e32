"""Loops and array updates in the forms that stay fast under `vmap`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

Carry = TypeVar("Carry")
Tree = TypeVar("Tree")
Index = Int[Array, ""]


def index(value: Any) -> Index:
    return jnp.asarray(value, jnp.int32)


@jax.custom_batching.custom_vmap
def batch_max(count: Index) -> Index:
    """The largest `count` among all the paths of enclosing `vmap`s.

    A loop whose bound differs between paths copies its whole carry at every turn.
    """
    return count


@batch_max.def_vmap
def _batch_max_rule(_size: int, _batched: list[bool], counts: Array) -> tuple[Index, bool]:
    return batch_max(counts.max(0)), False


def repeat(
    body: Callable[[Index, Carry], Carry], count: Any, carry: Carry, bound: int | None = None
) -> Carry:
    """Run `body(i, carry)` for `i` below `count`, which may be traced but not batched.

    Reverse-mode differentiation needs a static `count`, or else a static `bound` on it.
    """
    if isinstance(count, int):
        return lax.scan(lambda c, i: (body(i, c), None), carry, jnp.arange(count, dtype="i4"))[0]
    if bound is None:
        return lax.fori_loop(index(0), count, body, carry)

    # Recomputing a turn is cheaper than storing its intermediates for every idle turn too.
    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def turn(i: Index, carry: Carry) -> Carry:
        return lax.cond(i < count, body, lambda _, carry: carry, i, carry)

    return repeat(turn, bound, carry)


def take(arrays: Tree, slot: Any) -> Tree:
    """Row `slot` of every array."""
    return jax.tree.map(
        lambda array: lax.dynamic_index_in_dim(
            array, slot, keepdims=False, allow_negative_indices=False
        ),
        arrays,
    )


def put(arrays: Tree, slot: Any, rows: Tree) -> Tree:
    """Set row `slot` of every array."""
    return jax.tree.map(
        lambda array, row: lax.dynamic_update_index_in_dim(
            array, row, slot, 0, allow_negative_indices=False
        ),
        arrays,
        rows,
    )


def blank(row: Tree, count: int) -> Tree:
    """Arrays of zeros with room for `count` rows like `row`."""
    return jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape), leaf.dtype), row)


def choose(condition: Any, chosen: Tree, otherwise: Tree) -> Tree:
    """`jnp.where` over pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)
