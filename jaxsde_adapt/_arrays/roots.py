"""Roots and powers whose derivative at zero is zero, not infinite or NaN."""

import enum
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from .elementary import log, plain_power


@jax.custom_jvp
def root(x: Array) -> Array:
    """`sqrt(x)`, with derivative 0 at 0."""
    return lax.sqrt(x)


@root.defjvp
def _root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), (dx,) = primals, tangents
    y = root(x)
    return y, jnp.where(x == 0, 0, 0.5 / jnp.where(x == 0, 1, y)) * dx


@jax.custom_jvp
def power(x: Array, p: Array) -> Array:
    """`x ** p`, with derivative 0 at `x = 0` wherever the true one is infinite."""
    return plain_power(x, p)


@power.defjvp
def _power_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (x, p), (dx, dp) = primals, tangents
    y = power(x, p)
    away = jnp.where(x == 0, 1, x)
    by_x = jnp.where(x == 0, (p == 1).astype(y.dtype), p * y / away)
    return y, by_x * dx + jnp.where(x > 0, y * log(jnp.abs(away)), 0) * dp


def safe_sqrt(x: ArrayLike) -> Array:
    """`sqrt(max(x, 0))`, with derivative 0 for `x <= 0`.

    Examples:
        >>> float(jax.grad(jsa.safe_sqrt)(-1.0)), float(jax.grad(jsa.safe_sqrt)(4.0))
        (0.0, 0.25)
    """
    return root(jnp.maximum(x, 0.0))


def ratio(top: Array, bottom: Array) -> Array:
    """The quotient, or 0 where the bottom is so small that its derivatives might overflow."""
    some = jnp.abs(bottom) > float(jnp.finfo(bottom.dtype).tiny) ** 0.48
    return jnp.where(some, top, 0) * (1 / jnp.where(some, bottom, 1))  # No derivative divides.


class Extension(enum.Enum):
    """What the root of a negative number is taken to be."""

    NAN = enum.auto()
    ZERO = enum.auto()
    MIRROR = enum.auto()
    """The root of its absolute value."""

    def of(self, function: Callable[..., Array]) -> Callable[..., Array]:
        """`root` or `power`, extended in this way."""

        def extended(x: Array, *exponent: Array) -> Array:
            outside = (x < 0) & (exponent[0] % 1 != 0) if exponent else x < 0
            return function(jnp.where(outside, 0 if self is Extension.ZERO else -x, x), *exponent)

        return function if self is Extension.NAN else extended
