"""What the user's functions are called with, and stand-ins to trace them with."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, PRNGKeyArray

from .._arrays.layout import Layout


class Inputs(NamedTuple):
    """How to turn flat inputs back into those that the user's functions take."""

    state: Layout
    example_args: list[Any]
    args: Callable[[list[Array]], Any]

    @property
    def point(self) -> tuple[Any, Any, list[Any]]:
        """Stand-ins for a time, a flat state and the arguments."""
        return example(), example(self.state.size), self.example_args


def example(*shape: int) -> Any:
    """A stand-in for a float array, to trace with."""
    return jax.ShapeDtypeStruct(shape, jnp.result_type(float))


def example_key() -> PRNGKeyArray:
    return jr.key(0, impl="threefry2x32")
