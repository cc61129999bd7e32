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


def batch_axes(batched: Any) -> Any:
    """The axes for `vmap`, from the flags that a batching rule gets."""
    return jax.tree.map(lambda flag: 0 if flag else None, batched)


def batch_first(arrays: Tree, batched: Any, size: int) -> Tree:
    """Repeat the arrays that have no batch axis along a new one."""
    return jax.tree.map(lambda x, has: x if has else lax.broadcast(x, (size,)), arrays, batched)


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


def _set_row(array: Array, slot: Index, row: Array, axis: int = 0) -> Array:
    return lax.dynamic_update_index_in_dim(array, row, slot, axis, allow_negative_indices=False)


@jax.custom_batching.custom_vmap
def put(array: Array, slot: Index, row: Array) -> Array:
    """Set row `slot`. This has no derivative."""
    return _set_row(array, slot, row)


@put.def_vmap
def _put_rule(size: int, batched: list[bool], array: Array, slot: Index, row: Array) -> Any:
    if batched[1]:
        return jax.vmap(_set_row, batch_axes(batched))(array, slot, row), True
    # JAX would scatter even if all paths write the same slot, which takes XLA four kernels.
    array, row = batch_first([array, row], [batched[0], batched[2]], size)
    return _set_row(array, slot, row, 1), True


def materialise(value: Array) -> Array:
    """`value`, or NaN if it is infinite, in a form that XLA computes once.

    XLA repeats cheap work in every fusion that reads its result, but never a true division.
    """
    return value / (0 * lax.stop_gradient(value) + 1)


def choose(condition: Any, chosen: Tree, otherwise: Tree) -> Tree:
    """`jnp.where` over pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)
