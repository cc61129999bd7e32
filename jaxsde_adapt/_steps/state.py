"""What a path carries from step to step."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._model.boundary import STARTS_OUTSIDE
from .._model.flat import Scalar, Vector
from .._model.jumps import BAD_RATE
from .._observables.flat import Memory


class Fault(enum.IntEnum):
    """Why an event has made a path fail."""

    NONE = 0
    START = enum.auto()
    RESET = enum.auto()
    RATE = enum.auto()
    EXPLOSION = enum.auto()
    ROOM = enum.auto()


FAULT_MESSAGES = {
    Fault.START: STARTS_OUTSIDE,
    Fault.RESET: "A reset landed on or outside the boundary, where it would repeat without end. "
    "Make `to` return a state strictly inside.",
    Fault.RATE: BAD_RATE,
    Fault.EXPLOSION: "The jumps explode, or the rates times the horizon are too high. Check that "
    "the rates do not grow faster than linearly; take very frequent jumps as a drift and a "
    "diffusion.",
    Fault.ROOM: "The path has more jumps than the Solution has room for. Raise max_jumps.",
}


class State(NamedTuple):
    """Everything that a step changes. The dual has the same fields."""

    x: Vector
    memory: Memory
    fault: Float[Array, " 0or1"]
    """The first `Fault`, if the equation has events."""
    weight: Float[Array, " weight"]
    """The path's likelihood ratio is `weight[0] * exp(weight[1])`, if it has one. That stops at an
    exit, so a path that goes on has a second pair, which does not."""
    clock: Float[Array, " clock"]
    """The counts of jumps and of candidates for them, and then when the next ones come."""

    @property
    def likelihood(self) -> Scalar:
        return self.weight[0] * jnp.exp(self.weight[1])

    @property
    def whole_likelihood(self) -> Scalar:
        return self.weight[-2] * jnp.exp(self.weight[-1])

    def failing(self, condition: Any, fault: Fault) -> "State":
        """Under the condition, the path has failed, and its state is NaN from here on."""
        first = jnp.where(condition & (self.fault == 0), float(fault), self.fault)
        return self._replace(x=jnp.where(condition, jnp.nan, self.x), fault=first)
