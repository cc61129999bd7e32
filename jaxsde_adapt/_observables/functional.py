"""Payoffs of statistics of the path: values at dates, integrals and extremes."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._arrays.layout import Layout
from .._model.calls import call_user
from .._model.checks import check_instance, is_traced
from .._model.flat import Scalar, Vector
from .base import AbstractObservable, Acts, Context, Function, Read
from .bridges import Gauge, Part, Segment, bridge, loadings, squared_norm, touching_point


class AbstractStatistic(AbstractObservable):
    """A part of a `PathFunctional`. By default its value is its memory."""

    def finish(self, context: Context, memory: PyTree, x: Vector) -> PyTree:
        return memory


def as_inexact(tree: PyTree) -> PyTree:
    layout = Layout.of(tree)
    return layout.unflatten(layout.flatten(tree))


class At(AbstractStatistic):
    """`function(X_t, args)` at each of `times`, which become mesh nodes.

    Args:
        times: The dates. Their shape leads the shape of every leaf of the value. A date outside
            `[t0, t1]` is an error, or gives NaN if it or the interval is traced.
        function: `f(x, args)` or `f(t, x, args)`; by default the state itself.
    """

    times: Any
    function: Function | None

    def __init__(self, times: Any, function: Function | None = None) -> None:
        self.times = jnp.asarray(times, float) if is_traced(times) else np.asarray(times, float)
        self.function = function

    def dated(self) -> list[Any]:
        return [self]

    def finish(self, context: Context, memory: PyTree, x: Vector) -> PyTree:
        return context.dated[id(self)]


class Integral(AbstractStatistic):
    """The time integral of `function(X_t, args)` over `[t0, t1]`, by the trapezoidal rule.

    Attributes:
        function: `f(x, args)` or `f(t, x, args)`; by default the state itself.
    """

    function: Function | None = None

    def functions(self) -> list[Read]:
        return [(self.function, Acts.OVER_TIME)]

    def _integrand(self, context: Context, t: Scalar, x: Vector) -> PyTree:
        return as_inexact(context.call("Integral's function", self.function, t, x))

    def start(self, context: Context, x: Vector) -> PyTree:
        return jax.tree.map(jnp.zeros_like, self._integrand(context, context.duration, x))

    def record(self, context: Context, memory: PyTree, segment: Segment) -> PyTree:
        layout = Layout.of(memory)
        left = self._integrand(context, segment.begins, segment.left)
        right = self._integrand(context, segment.ends, segment.right)
        area = (layout.flatten(left) + layout.flatten(right)) * segment.dt / 2
        return layout.unflatten(layout.flatten(memory) + area)

    def conditional_variance(self, context: Context, memory: PyTree, segment: Segment) -> PyTree:
        layout = Layout.of(memory)
        loads = loadings(lambda t, x: layout.flatten(self._integrand(context, t, x)), segment)
        return layout.unflatten(squared_norm(loads) * segment.dt**3 / 12)


class LocalTime(AbstractStatistic):
    """How far a reflecting wall has pushed the path by `t1`, with an entry for each face.

    This is `L` in `dX = a dt + b dW + n(X) dL`: the idle time of a queue, or a dam's overflow.
    """

    def start(self, context: Context, x: Vector) -> PyTree:
        if context.walls is None or not context.walls.boundary.pushes:
            raise ValueError("LocalTime needs a wall. Give the SDE boundary=jsa.Reflect(distance).")
        return jnp.zeros(context.walls.boundary.shape)

    def record(self, context: Context, memory: PyTree, segment: Segment) -> PyTree:
        return memory + segment.pushes.reshape(memory.shape)


class _Extreme(AbstractStatistic):
    """A running extreme, sampled from the law of the Brownian bridge between nodes."""

    function: Function | None = None
    sign: ClassVar[int]

    def functions(self) -> list[Read]:
        return [(self.function, Acts.AT_A_TOUCH)]

    def _gauge(self, context: Context) -> Gauge:
        return context.real(f"{type(self).__name__}'s function", self.function)

    def extremes(self) -> int:
        return 1

    def watchers(self, context: Context, x: Vector) -> int:
        return 1

    def clearances(self, context: Context, memory: PyTree, segment: Segment) -> Array:
        gauge = self._gauge(context)
        return bridge(lambda t, x: self.sign * (memory - gauge(t, x)), segment).clearance.reshape(1)

    def start(self, context: Context, x: Vector) -> PyTree:
        value = self._gauge(context)(jnp.zeros(()), x)
        if value.size != 1:
            raise ValueError(
                f"{type(self).__name__} follows one number, but got shape {value.shape}. "
                "Pass a function that picks it, such as `lambda x, args: x[0]`."
            )
        return value

    def watch(self, context: Context, memory: PyTree, segment: Segment, part: Part) -> PyTree:
        gauge = self._gauge(context)
        inward = bridge(lambda t, x: -self.sign * gauge(t, x), segment, part)
        extreme = -self.sign * inward.lowest(part.uniforms[0])
        if context.walls is not None:  # The bridge does not know of the wall, and may pass it.
            middle, half = segment.t + segment.dt / 2, jnp.full_like(segment.t, 0.5)
            point, _ = touching_point(lambda t, x: (gauge(t, x) - extreme).sum(), segment, half)
            inside, pushes = context.walls.project(middle, point)
            extreme = jnp.where(pushes.any(), gauge(middle, inside), extreme)
        kept = (self.sign * (memory - extreme) >= 0) | jnp.isnan(memory) | ~part.watched[0]
        return jnp.where(kept, memory, extreme)


class Minimum(_Extreme):
    """The least value of `function(X_t, args)` over `[t0, t1]`, in continuous time.

    Attributes:
        function: `f(x, args)` or `f(t, x, args)`, returning one number; by default the state.
    """

    sign: ClassVar[int] = -1


class Maximum(_Extreme):
    """The greatest value of `function(X_t, args)` over `[t0, t1]`, in continuous time.

    Attributes:
        function: `f(x, args)` or `f(t, x, args)`, returning one number; by default the state.
    """

    sign: ClassVar[int] = 1


class PathFunctional(AbstractObservable):
    """A payoff of the final state and of named statistics of the path.

    Args:
        payoff: `g(x, path, args)`, where `path` is a dict with the value of each statistic.
        **statistics: `At`, `Integral`, `Minimum`, `Maximum`, `LocalTime` or `CustomObservable`
            objects.

    Examples:
        >>> asian = jsa.PathFunctional(
        ...     lambda x, path, args: jnp.maximum(path["area"] - 2.0, 0.0), area=jsa.Integral()
        ... )
        >>> sde = jsa.models.geometric_brownian_motion(x0=2.0, mu=0.05, sigma=0.5)
        >>> result = jsa.expectation(sde, asian, jr.key(0), tol=1e-3)
        >>> print(f"{result.value * jnp.exp(-0.05):.2f}")
        0.25
    """

    payoff: Callable[[Any, dict[str, Any], Any], PyTree]
    statistics: dict[str, AbstractObservable]
    _order: tuple[str, ...] = eqx.field(static=True)
    """A pytree sorts a dict. But the statistics are read in this order, so it is part of a key."""

    def __init__(
        self, payoff: Callable[[Any, dict[str, Any], Any], PyTree], /, **statistics: Any
    ) -> None:
        for name, statistic in statistics.items():
            check_instance(name, statistic, AbstractStatistic, "jsa.Integral() or jsa.Minimum()")
        self.payoff, self.statistics, self._order = payoff, statistics, tuple(statistics)

    @property
    def _ordered(self) -> dict[str, AbstractObservable]:
        return {name: self.statistics[name] for name in self._order}

    def dated(self) -> list[Any]:
        return [at for statistic in self._ordered.values() for at in statistic.dated()]

    def functions(self) -> list[Read]:
        return [f for statistic in self._ordered.values() for f in statistic.functions()]

    def extremes(self) -> int:
        return sum(statistic.extremes() for statistic in self._ordered.values())

    def watchers(self, context: Context, x: Vector) -> int:
        return self.extremes()

    def clearances(self, context: Context, memory: PyTree, segment: Segment) -> Array:
        found = [each.clearances(context, memory[n], segment) for n, each in self._ordered.items()]
        return jnp.concatenate([jnp.zeros(0), *found])

    def start(self, context: Context, x: Vector) -> PyTree:
        return {name: each.start(context, x) for name, each in self._ordered.items()}

    def record(self, context: Context, memory: PyTree, segment: Segment) -> PyTree:
        return {n: each.record(context, memory[n], segment) for n, each in self._ordered.items()}

    def watch(self, context: Context, memory: PyTree, segment: Segment, part: Part) -> PyTree:
        watched = {}
        for name, statistic in self._ordered.items():
            own, part = part.split(statistic.extremes(), statistic.extremes())
            watched[name] = statistic.watch(context, memory[name], segment, own)
        return watched

    def conditional_variance(self, context: Context, memory: PyTree, segment: Segment) -> PyTree:
        return {
            n: each.conditional_variance(context, memory[n], segment)
            for n, each in self._ordered.items()
        }

    def finish(self, context: Context, memory: PyTree, x: Vector) -> PyTree:
        path = {n: each.finish(context, memory[n], x) for n, each in self._ordered.items()}
        state = context.layout.unflatten(x)
        return call_user("payoff", "x, path, args", self.payoff, state, path, context.args)
