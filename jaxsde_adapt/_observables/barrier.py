"""Payoffs that end when the path first leaves a domain."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._jax.layout import Layout
from .._jax.unrolled import contract, total
from .._model.calls import call_user
from .._model.flat import Scalar, Vector
from .base import AbstractObservable, Context, Function, Part, Segment, as_observable, bridge


class _Memory(NamedTuple):
    alive: Scalar
    paid: Array
    inner: PyTree


class _Stopped(AbstractObservable):
    """Tracks the chance that the path is still inside, given the nodes so far."""

    distance: Function

    def _distances(self, context: Context) -> Callable[[Vector], Array]:
        far = float(jnp.finfo(context.t0.dtype).max) ** 0.5 / 4  # A face may be at infinity.
        return lambda x: jnp.minimum(context.real("distance", self.distance)(x).reshape(-1), far)

    def _inside(self, context: Context, x: Vector) -> Scalar:
        return jnp.where(jnp.any(self._distances(context)(x) <= 0), 0.0, 1.0).astype(x.dtype)

    def _staying(self, context: Context, segment: Segment, part: Part) -> Array:
        """For each face, the chance that a Brownian bridge does not touch it."""
        left, right, variance = bridge(self._distances(context), segment, part)
        product = 2 * jnp.maximum(left, 0) * jnp.maximum(right, 0)
        clear = product >= 80 * variance  # The chance is 1 to rounding, or the path is smooth.
        chance = -jnp.expm1(-product / jnp.where(clear, 1, variance))
        return jnp.where(clear, (product > 0).astype(chance.dtype), chance)

    def _exit_variance(self, context: Context, alive: Scalar, segment: Segment) -> Scalar:
        whole = Part(jnp.zeros(()), 0 * segment.dw, segment.dt, segment.dw, jnp.zeros(0))
        staying = _product(self._staying(context, segment, whole))
        return alive**2 * staying * (1 - staying)


def _product(chances: Array) -> Scalar:
    result = chances[0]
    for index in range(1, len(chances)):
        result *= chances[index]
    return result


class Barrier(_Stopped):
    """A payoff that is lost, or replaced by a rebate, once the path leaves a domain.

    The path is watched in continuous time: each step counts the chance that the Brownian bridge
    between its ends crosses the boundary. The value is therefore continuous in the parameters,
    and has a pathwise gradient.

    Args:
        distance: `f(x, args)`, positive inside the domain and zero on its boundary. Return a
            vector, with an entry a face, for a corridor or a box.
        payoff: What a path earns if it never leaves: `g(x, args)` or a `PathFunctional`.
        rebate: `h(t, x, args)`, earned at the time and place of the first exit. By default 0.

    Example:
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

    def extremes(self) -> int:
        return self.payoff.extremes()

    def couples(self, context: Context, x: Vector) -> bool:
        # The crossing chance is exact for one face, but not jointly with anything else watched.
        inner_watches = isinstance(self.payoff, _Stopped) or self.payoff.couples(context, x)
        alone = self.rebate is None and not self.extremes() and not inner_watches
        return alone and self._distances(context)(x).size == 1

    def _earned(self, context: Context, layout: Layout, t: Scalar, x: Vector) -> Array:
        state = context.layout.unflatten(x)
        value = call_user("rebate", "t, x, args", self.rebate, context.t0 + t, state, context.args)
        return layout.flatten(value)

    def start(self, context: Context, x: Vector) -> PyTree:
        alive, inner = self._inside(context, x), self.payoff.start(context, x)
        if self.rebate is None:
            return _Memory(alive, jnp.zeros(0), inner)
        layout = Layout.of(self.payoff.finish(context, inner, x))
        return _Memory(alive, (1 - alive) * self._earned(context, layout, jnp.zeros(()), x), inner)

    def record(self, context: Context, memory: PyTree, segment: Segment) -> PyTree:
        return memory._replace(inner=self.payoff.record(context, memory.inner, segment))

    def watch(self, context: Context, memory: PyTree, segment: Segment, part: Part) -> PyTree:
        staying = self._staying(context, segment, part)
        alive, paid = memory.alive * _product(staying), memory.paid
        if self.rebate is not None:
            layout = Layout.of(self.payoff.finish(context, memory.inner, segment.right))
            # Each face takes its share of the exits, at its own nearest point.
            shares = (1 - staying) / jnp.where(jnp.all(staying == 1), 1, jnp.sum(1 - staying))
            leaving = (memory.alive - alive) * shares

            def earned(face: Any) -> Array:
                x = self._exit_point(context, segment, face)
                value = self._earned(context, layout, segment.t + segment.dt / 2, x)
                return leaving[face] * jnp.where(leaving[face] == 0, 0, value)

            paid += total(earned, len(staying))
        return _Memory(alive, paid, self.payoff.watch(context, memory.inner, segment, part))

    def _exit_point(self, context: Context, segment: Segment, face: Any) -> Vector:
        """The step's midpoint, moved onto a face the way that the noise would take it."""
        middle = (segment.left + segment.right) / 2
        distance, normal = jax.value_and_grad(lambda x: self._distances(context)(x)[face])(middle)
        chord = segment.right - segment.left
        way = segment.dt * contract(segment.columns.T, contract(segment.columns, normal))
        way = jnp.where(contract(way, normal) > 0, way, chord)
        speed = contract(way, normal)
        return middle - way * jnp.where(speed == 0, 0, distance / jnp.where(speed == 0, 1, speed))

    def conditional_variance(self, context: Context, memory: PyTree, segment: Segment) -> PyTree:
        inner = self.payoff.conditional_variance(context, memory.inner, segment)
        if self.couples(context, segment.left):
            return _Memory(0 * memory.alive, 0 * memory.paid, inner)
        return _Memory(self._exit_variance(context, memory.alive, segment), 0 * memory.paid, inner)

    def finish(self, context: Context, memory: PyTree, x: Vector) -> PyTree:
        value = self.payoff.finish(context, memory.inner, x)
        layout = Layout.of(value)
        kept = memory.alive * jnp.where(memory.alive == 0, 0, layout.flatten(value))
        return layout.unflatten(kept if self.rebate is None else kept + memory.paid)


class ExitTime(_Stopped):
    """The first time that the path leaves a domain, or `t1` if it never does.

    A path's value is the mean of that time given its nodes. For a nonlinear function of the exit
    time, or for the place of exit, use a `Barrier` with a rebate.

    Attributes:
        distance: As for `Barrier`.

    Example:
        >>> sde = jsa.SDE(lambda t, x, args: 0.0, lambda t, x, args: 1.0, x0=0.0, t1=1.0)
        >>> leaves = jsa.ExitTime(lambda x, args: jnp.array([1 - x, 1 + x]))
        >>> print(f"{jsa.expectation(sde, leaves, jr.key(0), tol=2e-3).value:.2f}")
        0.70
    """

    def start(self, context: Context, x: Vector) -> PyTree:
        return _Memory(self._inside(context, x), jnp.zeros(()), ())

    def watch(self, context: Context, memory: PyTree, segment: Segment, part: Part) -> PyTree:
        alive = memory.alive * _product(self._staying(context, segment, part))
        return _Memory(alive, memory.paid + part.dt * (memory.alive + alive) / 2, ())

    def conditional_variance(self, context: Context, memory: PyTree, segment: Segment) -> PyTree:
        return _Memory(self._exit_variance(context, memory.alive, segment), jnp.zeros(()), ())

    def finish(self, context: Context, memory: PyTree, x: Vector) -> PyTree:
        return context.t0 + memory.paid
