"""Payoffs that end when the path first leaves a domain."""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from .._arrays.layout import Layout
from .._arrays.loops import choose
from .._arrays.unrolled import UNROLL, dot, each, total
from .._jax.tracing import is_affine
from .._model.boundary import as_faces
from .._model.calls import call_user
from .._model.flat import Scalar, Vector
from .._model.inputs import example
from .base import AbstractObservable, Acts, Context, Exits, Function, Read, as_observable
from .bridges import Bridge, Curve, Gauge, Part, Segment, bridge, dips, touching_point


class _Memory(NamedTuple):
    alive: Scalar
    was_alive: Scalar
    """At the start of the step."""
    paid: Array
    inner: PyTree


class AbstractStopped(AbstractObservable):
    """Tracks the chance that the path is still inside, given the nodes so far."""

    distance: Function

    def _distances(self, context: Context) -> Gauge:
        return lambda t, x: as_faces(context.real("distance", self.distance)(t, x))

    def functions(self) -> list[Read]:
        return [(self.distance, Acts.AT_A_TOUCH)]

    def surfaces(self, context: Context, t: Scalar, x: Vector) -> list[tuple[Array, bool]]:
        return [(self._distances(context)(t, x), False)]

    def _faces(
        self, context: Context, segment: Segment, part: Part | None = None
    ) -> Bridge | Curve:
        distances, walls, t = self._distances(context), context.walls, segment.begins
        if context.exits is Exits.SMOOTH:
            left, right = distances(t, segment.left), distances(segment.ends, segment.right)
            return Curve(left, jnp.where(dips(distances, segment), -left, right))
        averaged, (count, size) = context.exits is Exits.CURVED, segment.columns.shape
        if averaged and context.additive and count <= UNROLL and _is_curved(distances, size):
            segment = segment._replace(turns=jnp.zeros((count, count, size)))
        faces = bridge(distances, segment, part, context.exits > Exits.MIDWAY, averaged)
        if averaged and size > 1:
            touches = (faces.variance == 0) & dips(distances, segment)
            faces = faces._replace(right=jnp.where(touches, -faces.left, faces.right))
        if walls is None:
            return faces
        # The bridge is that of the free path, which can reach a face that lies behind a wall.
        shielded = each(
            lambda face: walls.shield(t, segment.left, lambda x: distances(t, x)[face]),
            len(faces.left),
        )
        return choose(shielded, Bridge(*map(jnp.asarray, (1.0, 1.0, 0.0))), faces)

    def is_outside(self, context: Context, t: Scalar, x: Vector) -> Bool[Array, ""]:
        return jnp.any(self._distances(context)(t, x) <= 0)

    def _inside_at_start(self, context: Context, x: Vector) -> Scalar:
        return 1 - self.is_outside(context, jnp.zeros(()), x).astype(x.dtype)

    def watchers(self, context: Context, x: Vector) -> int:
        return self._distances(context)(context.duration, x).size

    def clearances(self, context: Context, memory: PyTree, segment: Segment) -> Array:
        return self._faces(context, segment).clearance

    def watch(self, context: Context, memory: PyTree, segment: Segment, part: Part) -> PyTree:
        staying = self._faces(context, segment, part).staying
        staying = _product(jnp.where(part.watched[: len(staying)], staying, 1))
        return memory._replace(alive=memory.alive * jnp.where(memory.alive == 0, 0, staying))

    def _exits(self, context: Context, memory: PyTree, segment: Segment) -> tuple[Array, Array]:
        """For each face, the chance of an exit there in this step, and the step's share before it.

        Only the total depends on how the step was watched, so the levels telescope.
        """
        faces = self._faces(context, segment)
        odds = faces.odds if len(faces.left) > 1 else jnp.ones(1)
        shares = (
            jnp.full_like(odds, 0.5) if context.exits is Exits.MIDWAY else faces.share_before_touch
        )
        ended = memory.was_alive == 0
        leaving = (memory.was_alive - memory.alive) * jnp.where(ended, 0, odds)
        return leaving, jnp.where(ended, 0, shares)

    def conditional_variance(self, context: Context, memory: PyTree, segment: Segment) -> PyTree:
        staying = _product(self._faces(context, segment).staying)
        unsure = memory.alive**2 * staying * (1 - staying)
        return jax.tree.map(jnp.zeros_like, memory)._replace(alive=unsure)


def _is_curved(gauge: Gauge, size: int) -> bool:
    return not is_affine(lambda x, t: gauge(t, x), example(size), example())


def _product(chances: Array) -> Scalar:
    return functools.reduce(operator.mul, chances) if len(chances) <= UNROLL**2 else chances.prod()


class Barrier(AbstractStopped):
    """A payoff that is lost, or replaced by a rebate, once the path leaves a domain.

    The path is watched in continuous time: each step counts the chance that the Brownian bridge
    between its ends crosses the boundary. The value is therefore continuous in the parameters,
    and has a pathwise gradient.

    Args:
        distance: `f(x, args)` or `f(t, x, args)`, positive inside the domain and zero on its
            boundary. Return a vector, with an entry a face, for a corridor or a box.
        payoff: What a path earns if it never leaves: `g(x, args)` or a `PathFunctional`.
        rebate: `h(t, x, args)`, earned at the time and place of the first exit. By default 0.

    Examples:
        >>> call = lambda x, args: jnp.exp(-0.05) * jnp.maximum(x - 100, 0)
        >>> down_and_out = jsa.Barrier(lambda x, args: x - 85, call)
        >>> sde = jsa.models.geometric_brownian_motion(x0=100.0, mu=0.05, sigma=0.2)
        >>> print(f"{jsa.expectation(sde, down_and_out, jr.key(0), tol=0.02).value:.0f}")
        10
    """

    payoff: AbstractObservable
    rebate: Callable[[Any, Any, Any], PyTree] | None

    def __init__(
        self,
        distance: Function,
        payoff: Function | AbstractObservable,
        rebate: Callable[[Any, Any, Any], PyTree] | None = None,
    ) -> None:
        self.distance, self.payoff, self.rebate = distance, as_observable(payoff, "payoff"), rebate

    def dated(self) -> list[Any]:
        return self.payoff.dated()

    def functions(self) -> list[Read]:
        rebate = self.rebate
        paid = (lambda t, x, args: call_user("rebate", "t, x, args", rebate, t, x, args)), Acts.ONCE
        return [*super().functions(), *[paid] * (rebate is not None), *self.payoff.functions()]

    def surfaces(self, context: Context, t: Scalar, x: Vector) -> list[tuple[Array, bool]]:
        return super().surfaces(context, t, x) + self.payoff.surfaces(context, t, x)

    def extremes(self) -> int:
        return self.payoff.extremes()

    def watchers(self, context: Context, x: Vector) -> int:
        return super().watchers(context, x) + self.payoff.watchers(context, x)

    def _survived(self, context: Context, segment: Segment) -> Segment:
        """The payoff is lost beyond the boundary, and need not be defined there."""
        outside = self.is_outside(context, segment.ends, segment.right)
        return segment._replace(right=jnp.where(outside, segment.left, segment.right))

    def clearances(self, context: Context, memory: PyTree, segment: Segment) -> Array:
        inner = self.payoff.clearances(context, memory.inner, self._survived(context, segment))
        return jnp.concatenate([super().clearances(context, memory, segment), inner])

    def _rebate(self, context: Context, t: Scalar, x: Vector) -> PyTree:
        state = context.layout.unflatten(x)
        return call_user("rebate", "t, x, args", self.rebate, context.t0 + t, state, context.args)

    def start(self, context: Context, x: Vector) -> PyTree:
        alive, inner = self._inside_at_start(context, x), self.payoff.start(context, x)
        if self.rebate is None:
            return _Memory(alive, alive, jnp.zeros(0), inner)
        layout = Layout.of(self.payoff.finish(context, inner, x))
        paid = jnp.where(alive == 0, layout.flatten(self._rebate(context, jnp.zeros(()), x)), 0)
        return _Memory(alive, alive, paid, inner)

    def watch(self, context: Context, memory: PyTree, segment: Segment, part: Part) -> PyTree:
        _, rest = part.split(0, super().watchers(context, segment.left))
        inner = self.payoff.watch(context, memory.inner, self._survived(context, segment), rest)
        return super().watch(context, memory, segment, part)._replace(inner=inner)

    def record(self, context: Context, memory: PyTree, segment: Segment) -> PyTree:
        paid, distances = memory.paid, self._distances(context)
        if self.rebate is not None:
            layout = Layout.of(self.payoff.finish(context, memory.inner, segment.right))
            leaving, shares = self._exits(context, memory, segment)

            def earned(face: Any) -> Array:
                x, _ = touching_point(lambda t, x: distances(t, x)[face], segment, shares[face])
                value = layout.flatten(
                    self._rebate(context, segment.t + shares[face] * segment.dt, x)
                )
                return leaving[face] * jnp.where(jnp.abs(leaving[face]) < 1e-30, 0, value)

            paid += total(earned, len(leaving))
        inner = self.payoff.record(context, memory.inner, self._survived(context, segment))
        return _Memory(memory.alive, memory.alive, paid, inner)

    def conditional_variance(self, context: Context, memory: PyTree, segment: Segment) -> PyTree:
        inner = self.payoff.conditional_variance(context, memory.inner, segment)
        if self.rebate is None and self.watchers(context, segment.left) == 1:  # It is exact.
            return jax.tree.map(jnp.zeros_like, memory)._replace(inner=inner)
        return super().conditional_variance(context, memory, segment)._replace(inner=inner)

    def finish(self, context: Context, memory: PyTree, x: Vector) -> PyTree:
        value = self.payoff.finish(context, memory.inner, x)
        layout = Layout.of(value)
        kept = memory.alive * jnp.where(memory.alive == 0, 0, layout.flatten(value))
        return layout.unflatten(kept if self.rebate is None else kept + memory.paid)

    def outcomes(self, context: Context, memory: PyTree, t: Scalar, x: Vector) -> list[PyTree]:
        kept = self.payoff.outcomes(context, memory.inner, t, x)
        if self.rebate is None:
            return [*kept, jax.tree.map(jnp.zeros_like, kept[0])]
        return [*kept, self._rebate(context, t, x)]


class ExitTime(AbstractStopped):
    """The first time that the path leaves a domain, or `t1` if it never does.

    A path's value is the mean of that time given its nodes. For a nonlinear function of the exit
    time, or for the place of exit, use a `Barrier` with a rebate.

    Attributes:
        distance: As for `Barrier`.

    Examples:
        >>> sde = jsa.SDE(lambda t, x, args: 0.0, lambda t, x, args: 1.0, x0=0.0, t1=1.0)
        >>> leaves = jsa.ExitTime(lambda x, args: jnp.array([1 - x, 1 + x]))
        >>> print(f"{jsa.expectation(sde, leaves, jr.key(0), tol=2e-3).value:.2f}")
        0.70
    """

    def start(self, context: Context, x: Vector) -> PyTree:
        alive = self._inside_at_start(context, x)
        return _Memory(alive, alive, jnp.zeros(()), ())

    def record(self, context: Context, memory: PyTree, segment: Segment) -> PyTree:
        lived = memory.alive + dot(*self._exits(context, memory, segment))
        return _Memory(memory.alive, memory.alive, memory.paid + segment.dt * lived, ())

    def conditional_variance(self, context: Context, memory: PyTree, segment: Segment) -> PyTree:
        leaves = 1 - _product(self._faces(context, segment).staying)
        when = memory.alive**2 * leaves * segment.dt**2 / 12
        return super().conditional_variance(context, memory, segment)._replace(paid=when)

    def finish(self, context: Context, memory: PyTree, x: Vector) -> PyTree:
        return context.t0 + memory.paid

    def outcomes(self, context: Context, memory: PyTree, t: Scalar, x: Vector) -> list[PyTree]:
        return [context.t0 + t]
