"""What a path carries from step to step."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._model.boundary import STARTS_OUTSIDE
from .._model.flat import Vector
from .._observables.flat import Memory


class Fault(enum.IntEnum):
    """Why an event has made a path fail."""

    NONE = 0
    START = enum.auto()
    RESET = enum.auto()


FAULT_MESSAGES = {
    Fault.START: STARTS_OUTSIDE,
    Fault.RESET: "A reset landed on or outside the boundary, where it would repeat without end. "
    "Make `to` return a state strictly inside.",
}


class State(NamedTuple):
    """Everything that a step changes. The dual has the same fields."""

    x: Vector
    memory: Memory
    fault: Float[Array, " 0or1"]
    """The first `Fault`, if the equation has events."""

    def failing(self, condition: Any, fault: Fault) -> "State":
        """Under the condition, the path has failed, and its state is NaN from here on."""
        first = jnp.where(condition & (self.fault == 0), float(fault), self.fault)
        return self._replace(x=jnp.where(condition, jnp.nan, self.x), fault=first)
