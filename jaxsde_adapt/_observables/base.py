"""What an observable is: a memory that is updated along the path, and a final value."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._jax.layout import Layout
from .._jax.unrolled import contract, each, total
from .._model.calls import call_user
from .._model.flat import Increment, Scalar, Vector

Function = Callable[[Any, Any], PyTree]


class Segment(NamedTuple):
    """One step of a solved path. `t` is measured from `t0`."""

    t: Scalar
    dt: Scalar
    dw: Increment
    left: Vector
    right: Vector
    drift: Vector
    columns: Float[Array, "m d"]


class Part(NamedTuple):
    """A stretch of a segment with known Wiener values: the whole, or a finer mesh's step."""

    elapsed: Scalar
    w: Increment
    dt: Scalar
    dw: Increment
    uniforms: Float[Array, " extremes"]


class Context(NamedTuple):
    """The means to call a user's function on a flat state."""

    layout: Layout
    args: Any
    t0: Scalar
    duration: Scalar
    dated: dict[int, PyTree]
    """The value of each `At`, by its `id`. It is known only when the path is finished."""

    def call(self, name: str, function: Function | None, x: Vector) -> PyTree:
        """`function(x, args)`, or the state itself for `None`."""
        state = self.layout.unflatten(x)
        return state if function is None else call_user(name, "x, args", function, state, self.args)

    def real(self, name: str, function: Function | None) -> Callable[[Vector], Array]:
        """`function` on flat states, required to return one real array."""

        def flat(x: Vector) -> Array:
            output = self.call(name, function, x)
            if not eqx.is_array_like(output) or jnp.iscomplexobj(output):
                raise TypeError(f"{name} must return one real number or array, not {output!r}.")
            return jnp.asarray(output, float)

        return flat


class Bridge(NamedTuple):
    """A function of the state over a part, taken as a Brownian bridge between its two ends."""

    left: Array
    right: Array
    variance: Array


def loadings(function: Callable[[Vector], Array], segment: Segment) -> Float[Array, "m ..."]:
    """How strongly each Wiener process moves `function` at the segment's left end."""
    return each(
        lambda i: jax.jvp(function, (segment.left,), (segment.columns[i],))[1], len(segment.dw)
    )


def squared_norm(loads: Float[Array, "m ..."]) -> Array:
    return total(lambda i: loads[i] ** 2, len(loads))


def bridge(function: Callable[[Vector], Array], segment: Segment, part: Part) -> Bridge:
    """Interpolate `function` along a segment, with its volatility frozen (Giles, 2008)."""
    left, right, loads = (
        function(segment.left),
        function(segment.right),
        loadings(function, segment),
    )

    def at(elapsed: Scalar, w: Increment) -> Array:
        share = elapsed / jnp.where(segment.dt > 0, segment.dt, 1)
        wander = contract(jnp.moveaxis(loads, 0, -1), w - share * segment.dw)
        return left + share * (right - left) + wander

    ends = at(part.elapsed, part.w), at(part.elapsed + part.dt, part.w + part.dw)
    return Bridge(*ends, squared_norm(loads) * part.dt)


class AbstractObservable(eqx.Module):
    """A functional of the path. The dual runs through its memory, so the mesh sees it."""

    def dated(self) -> list[Any]:
        """The `At` statistics within it. Their dates must be mesh nodes."""
        return []

    def extremes(self) -> int:
        """How many uniform numbers a part needs."""
        return 0

    def couples(self, context: Context, x: Vector) -> bool:
        """Whether watching a segment part by part leaves the mean exactly as it is.

        If so, a coarse path is watched on the fine mesh, which lowers the level's variance. If
        not, that would break the telescoping sum, and each path is watched on its own mesh.
        """
        return False

    def start(self, context: Context, x: Vector) -> PyTree:
        """The memory at `t0`."""
        return ()

    def record(self, context: Context, memory: PyTree, segment: Segment) -> PyTree:
        """Update what depends on the segment's ends."""
        return memory

    def watch(self, context: Context, memory: PyTree, segment: Segment, part: Part) -> PyTree:
        """Update what depends on the path between the ends."""
        return memory

    def conditional_variance(self, context: Context, memory: PyTree, segment: Segment) -> PyTree:
        """The variance that the unseen path between the ends leaves in the updated memory."""
        return jax.tree.map(jnp.zeros_like, memory)

    @abc.abstractmethod
    def finish(self, context: Context, memory: PyTree, x: Vector) -> PyTree:
        """The value, from the memory and the final state."""


class Terminal(AbstractObservable):
    """A plain function of the final state."""

    function: Function | None
    name: str = eqx.field(static=True)

    def finish(self, context: Context, memory: PyTree, x: Vector) -> PyTree:
        return context.call(self.name, self.function, x)


def as_observable(observable: Any, name: str = "observable") -> AbstractObservable:
    return observable if isinstance(observable, AbstractObservable) else Terminal(observable, name)
