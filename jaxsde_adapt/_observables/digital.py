"""A discontinuous payoff, smoothed by conditional expectation."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._arrays.unrolled import contract
from .._model.calls import call_user
from .._model.flat import Scalar, Vector
from .base import AbstractObservable, Acts, Context, Function, Read
from .bridges import Part, Segment, loadings, squared_norm


class Digital(AbstractObservable):
    """`payout` if `distance(X_T, args) > 0`, and otherwise 0.

    A path's value is the chance of that event given all but its last increment (Giles, 2008).
    It has the same limit as the bare indicator, a faster-falling variance, and the right gradient.
    That takes noise which moves `distance` directly; otherwise it is the bare indicator.

    Attributes:
        distance: `f(x, args)`. An array of them gives an array of digitals.
        payout: A number, or `f(args)`.

    Examples:
        >>> sde = jsa.models.geometric_brownian_motion(x0=100.0, mu=0.05, sigma=0.2)
        >>> above = jsa.Digital(lambda x, args: x - 100)
        >>> print(f"{jsa.expectation(sde, above, jr.key(0), tol=1e-3).value:.2f}")
        0.56
    """

    distance: Function
    payout: Callable[[Any], Any] | Any = 1.0

    def functions(self) -> list[Read]:
        return [(self.distance, Acts.ONCE)]

    def surfaces(self, context: Context, t: Scalar, x: Vector) -> list[tuple[Array, bool]]:
        return [(context.real("distance", self.distance)(context.duration, x).ravel(), True)]

    def watchers(self, context: Context, x: Vector) -> int:
        return 1

    def clearances(self, context: Context, memory: PyTree, segment: Segment) -> Array:
        is_last = segment.t + 1.5 * segment.dt > context.duration
        return jnp.where(is_last, 1.0, jnp.inf)[None].astype(segment.t.dtype)

    def start(self, context: Context, x: Vector) -> PyTree:
        return jnp.zeros_like(context.real("distance", self.distance)(context.duration, x))

    def watch(self, context: Context, memory: PyTree, segment: Segment, part: Part) -> PyTree:
        distance = functools.partial(context.real("distance", self.distance), context.duration)
        loads = loadings(lambda _, x: distance(x), segment)
        centre = distance(segment.left + segment.drift * (part.elapsed + part.dt))
        centre += contract(jnp.moveaxis(loads, 0, -1), part.w)
        variance = squared_norm(loads) * part.dt
        sure = centre**2 >= 200 * variance
        score = centre / jnp.sqrt(2 * jnp.where(sure, 1, variance))
        chance = jnp.where(sure, (centre > 0).astype(score.dtype), jax.lax.erfc(-score) / 2)
        # A traced date at t1 leaves an empty step.
        return jnp.where(part.watched[0] & (part.dt > 0), chance, memory)

    def finish(self, context: Context, memory: PyTree, x: Vector) -> PyTree:
        if callable(self.payout):
            return memory * call_user("payout", "args", self.payout, context.args)
        return memory * self.payout

    def outcomes(self, context: Context, memory: PyTree, t: Scalar, x: Vector) -> list[PyTree]:
        return [self.finish(context, jnp.full_like(memory, chance), x) for chance in (0, 1)]
