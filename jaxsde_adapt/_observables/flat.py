"""An observable on flat states, with a flat memory and a flat value."""

import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._arrays.layout import Layout
from .._jax.intervals import Interval
from .._jax.tracing import Traced
from .._model.checks import is_traced
from .._model.flat import FlatSDE, Scalar, Vector
from .._model.inputs import example_key
from .bridges import Part, Segment
from .snapshots import Dated, Snapshot

Memory = Float[Array, " memory"]
Value = Float[Array, " k"]


class FlatObservable(eqx.Module):
    """The traced methods of an observable. Each takes one path's SDE, for its arguments."""

    dates: Float[Array, " dates"]
    methods: dict[str, Traced]
    windows: Float[Array, "quantiles 3"] | np.ndarray | None
    layout: Layout = eqx.field(static=True)
    extremes: int = eqx.field(static=True)
    watchers: int = eqx.field(static=True)
    memory_size: int = eqx.field(static=True)
    snapshot_size: int = eqx.field(static=True)

    @property
    def has_memory(self) -> bool:
        return self.memory_size > 0

    @property
    def stops(self) -> bool:
        """Whether nothing matters once the path has left a domain."""
        return "alive" in self.methods

    def _run(self, method: str, sde: FlatSDE, *inputs: Any) -> Array:
        return self.methods[method](inputs, self.windows, sde.args, sde.t0, sde.duration)

    def start(self, sde: FlatSDE, x: Vector) -> Memory:
        return self._run("start", sde, x)

    def record(self, sde: FlatSDE, memory: Memory, segment: Segment) -> Memory:
        return self._run("record", sde, memory, segment)

    def watch(self, sde: FlatSDE, memory: Memory, segment: Segment, part: Part) -> Memory:
        return self._run("watch", sde, memory, segment, part)

    def conditional_variance(self, sde: FlatSDE, memory: Memory, segment: Segment) -> Memory:
        return self._run("conditional_variance", sde, memory, segment)

    def clearances(self, sde: FlatSDE, memory: Memory, segment: Segment) -> Array:
        return self._run("clearances", sde, memory, segment) if self.watchers else jnp.zeros(0)

    def alive(self, sde: FlatSDE, memory: Memory) -> Scalar:
        return self._run("alive", sde, memory)

    def is_outside(self, sde: FlatSDE, t: Scalar, x: Vector) -> Bool[Array, ""]:
        return self._run("is_outside", sde, t, x)

    def along(self, sde: FlatSDE, t: Scalar, x: Vector) -> PyTree:
        """What it reads of the state between the dates."""
        return self._run("along", sde, t, x) if "along" in self.methods else ()

    def snapshot(self, sde: FlatSDE, t: Scalar, x: Vector) -> Snapshot:
        return self._run("snapshot", sde, t, x)

    def finish(self, sde: FlatSDE, memory: Memory, x: Vector, dated: Dated) -> Value:
        return self._run("finish", sde, memory, x, dated)

    def ranges(self, sde: FlatSDE) -> Value:
        """How far apart each value can be on two paths; infinite if its operations do not show."""
        method = self.methods.get("outcomes", self.methods["finish"])
        args = () if sde.has_random_start else sde.realise(example_key())[0].args
        given = [*args, sde.t0, sde.duration]
        known: dict[int, Any] = dict(enumerate(given, len(method.input_types) - len(given)))
        if "outcomes" in self.methods:
            known[3] = Interval(jnp.zeros(()), sde.duration)
        low, high = map(jnp.atleast_2d, method.limits(known))
        return high.max(0) - low.min(0)

    @property
    def may_jump(self) -> bool:
        """Whether the value can be discontinuous in the final state or in a statistic."""
        return self.methods["finish"].may_jump(range(3))

    @property
    def reads_columns(self) -> bool:
        """Whether watching a step takes the diffusion as a full matrix."""
        return self.has_memory and self.methods["watch"].reads(_place("columns"))

    @property
    def may_jump_in_time(self) -> bool:
        """Whether a distance or a statistic reads the time, and can be discontinuous in it."""
        return "along" in self.methods and self.methods["along"].may_jump((0,))

    @property
    def reads_time(self) -> bool:
        """Whether a distance or a statistic does, between the dates."""
        return "along" in self.methods and self.methods["along"].reads(0)

    def reads_argument(self, leaf: int, count: int) -> bool:
        """Whether it may read this one of the `count` leaves of a path's arguments."""
        return any(
            each.reads(len(each.input_types) - 2 - count + leaf) for each in self.methods.values()
        )

    def warn_if_piecewise_constant(self) -> None:
        """Warn if the value reads the final state, but its derivative in it is always zero."""
        finish = self.methods["finish"]
        if self.has_memory or self.dates.size or not finish.reads(1):
            return
        _, x, _, *rest = finish.input_types

        def derivative(tangent: Vector, x: Vector, rest: list[Array], finish: Traced) -> Value:
            def value(x: Vector) -> Value:
                return finish((jnp.zeros(0), x, jnp.zeros((0, 0))), None, rest[:-2], *rest[-2:])

            return jax.jvp(value, (x,), (tangent,))[1]

        if not Traced(derivative, x, x, rest, finish).reads(0):
            warnings.warn(
                "The observable is piecewise constant in the state, so its pathwise gradient is "
                "zero, which is wrong. Write a digital payoff with jsa.Digital.",
                RuntimeWarning,
                stacklevel=2,
            )


def _place(field: str) -> int:
    """Of a segment's field, among the inputs of a method that takes a memory and a segment."""
    return 1 + Segment._fields.index(field)


def join_times(times: list[Any]) -> Any:
    """Concatenate vectors of times, keeping them concrete if they all are."""
    return (jnp if is_traced(times) else np).concatenate([np.zeros(0), *times])
