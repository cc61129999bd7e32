"""A bucket queue of steps, ranked by the power of two of their indicators.

Finer ranks would depend on a step's own noise, and bias the mean. Within a class the last step
in is the first out, an order that does not read the noise either.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, UInt

from .._arrays.loops import Index, index, put, take
from .._model.flat import Scalar

_HEADROOM = 6  # classes above the largest indicator, for halves that turn out larger
_NONE = -1


def _exponent(value: Scalar) -> Index:
    kind = jnp.finfo(value.dtype)
    return index(lax.bitcast_convert_type(value, f"int{kind.bits}") >> kind.nmant)


def _classes() -> int:
    return jnp.finfo(jnp.result_type(float)).bits


class Top(NamedTuple):
    """The first step of the highest class, and the slot of the step after it."""

    rank: Index
    slot: Index
    below: Index


class Queue(NamedTuple):
    """A linked list a class. Class 0 takes the steps not to be halved, and is never popped."""

    links: Int[Array, " classes+slots"]
    """The first slot of each class, and then the slot that follows each slot in its class."""
    occupied: UInt[Array, ""]
    """A bit for each class that has a step."""
    shift: Index

    @classmethod
    def blank(cls, slots: int) -> "Queue":
        links = jnp.zeros(_classes() + slots, jnp.int32)
        return cls(links, jnp.zeros((), f"uint{_classes()}"), index(0))

    def emptied(self, largest: Scalar) -> "Queue":
        """An empty queue whose classes cover the indicators up to somewhat above `largest`."""
        # The shift is a whole number of classes: dividing by `largest` would put the near-ties
        # of a smooth problem right on a class boundary.
        shift = _classes() - 1 - _HEADROOM - _exponent(largest)
        links = lax.dynamic_update_slice(self.links, jnp.full(_classes(), _NONE, jnp.int32), (0,))
        return Queue(links, jnp.zeros_like(self.occupied), shift)

    def _bit(self, rank: Index) -> Any:
        return jnp.ones_like(self.occupied) << rank.astype(self.occupied.dtype)

    def push(self, slot: Index, indicator: Scalar) -> "Queue":
        rank = jnp.clip(_exponent(indicator) + self.shift, 1, _classes() - 1)
        rank = jnp.where(indicator > 0, rank, 0)
        # One scatter is the only reader of the old head, so XLA updates the array in place.
        links = self.links.at[jnp.stack([rank, _classes() + slot])].set(
            jnp.stack([slot, take(self.links, rank)]),
            mode="promise_in_bounds",
            unique_indices=True,
            wrap_negative_indices=False,
        )
        return Queue(links, self.occupied | self._bit(rank), self.shift)

    def top(self) -> Top:
        """The next step to halve. Its rank is 0 if there is none."""
        rank = _classes() - 1 - index(lax.clz(self.occupied | 1))
        slot = take(self.links, rank)
        return Top(rank, slot, take(self.links, _classes() + slot))

    def pop(self, top: Top) -> "Queue":
        remaining = self.occupied & ~self._bit(top.rank)
        occupied = jnp.where(top.below == _NONE, remaining, self.occupied)
        return Queue(put(self.links, top.rank, top.below), occupied, self.shift)
