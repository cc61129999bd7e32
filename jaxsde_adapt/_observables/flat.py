"""An observable on flat states, with a flat memory and a flat value."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from .._arrays.layout import Layout
from .._arrays.module import Module
from .._jax.tracing import Traced
from .._jax.walk import uses
from .._model.checks import is_traced
from .._model.flat import FlatSDE, Scalar, Vector
from .._reading.kinds import FRONTS
from .base import Acts
from .bridges import Part, Segment
from .snapshots import Dated, Snapshot

Memory = Float[Array, " memory"]
Value = Float[Array, " k"]


class FlatObservable(Module):
    """The traced methods of an observable. Each takes one path's SDE, for its arguments."""

    dates: Float[Array, " dates"]
    methods: dict[str, Traced]
    settings: Any
    """As in `Context`."""
    layout: Layout = eqx.field(static=True)
    extremes: int = eqx.field(static=True)
    watchers: int = eqx.field(static=True)
    memory_size: int = eqx.field(static=True)
    snapshot_size: int = eqx.field(static=True)
    twin_apart: bool = eqx.field(static=True)
    acts: tuple[Acts, ...] = eqx.field(static=True)
    """Of each result of `along`."""
    is_custom: bool = eqx.field(static=True)
    """Whether some of its memory follows a user's rule, which need not add up what it reads."""

    @property
    def has_memory(self) -> bool:
        return self.memory_size > 0

    @property
    def stops(self) -> bool:
        """Whether nothing matters once the path has left a domain."""
        return "alive" in self.methods

    def _run(self, method: str, sde: FlatSDE, *inputs: Any) -> Any:
        return self.methods[method](inputs, self.settings, sde.args, sde.t0, sde.duration)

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

    def with_twin(self, value: Value, twin: Value) -> Value:
        """The value of a sample."""
        if self.twin_apart:
            return jnp.where(np.arange(len(value)) < len(value) // 2, value, twin)
        return (value + twin) / 2

    def outcomes(self, sde: FlatSDE, t: Scalar, x: Vector, memory: Memory, dated: Dated) -> Array:
        """Rows of which `finish` is a weighted mean, for some memories, times and states."""
        if "outcomes" in self.methods:
            return self._run("outcomes", sde, memory, x, dated, t)
        return self.finish(sde, memory, x, dated)[None]

    @property
    def has_surfaces(self) -> bool:
        return "surfaces" in self.methods

    def surfaces(self, sde: FlatSDE, t: Scalar, x: Vector) -> tuple[Array, Array]:
        """The distances at whose zero the value steps, and whether each counts only at `t1`."""
        return self._run("surfaces", sde, t, x)

    @property
    def reads_columns(self) -> bool:
        """Whether watching a step takes the diffusion as a full matrix."""
        return self.has_memory and self.methods["watch"].reads(_place("columns"))

    @property
    def has_rough_gauges(self) -> bool:
        """Whether a face or an extreme may jump or turn with the state, as no bridge does."""
        watched = self.methods.get("along" if self.extremes else "surfaces" if self.stops else "")
        return watched is not None and (
            watched.may_jump((1,)) or uses(watched.program.source, "abs", "max", *FRONTS)
        )

    @property
    def reads_time(self) -> bool:
        """Whether a distance or a statistic does, between the dates."""
        return "along" in self.methods and self.methods["along"].reads(0)


class Model(NamedTuple):
    """A problem without its method."""

    sde: FlatSDE
    observable: FlatObservable

    @property
    def watchers(self) -> int:
        """The observable's, and then the faces of the boundary."""
        return self.observable.watchers + self.sde.faces

    @property
    def reads_columns(self) -> bool:
        """Whether the path within a step is taken as a bridge, with the diffusion as a matrix."""
        return self.observable.reads_columns or self.sde.faces > 0

    def realise(self, key: PRNGKeyArray) -> tuple["Model", Vector]:
        sde, x0 = self.sde.realise(key)
        return self._replace(sde=sde), x0

    def with_args(self, args: list[Any]) -> "Model":
        return self._replace(sde=self.sde.with_args(args))


def _place(field: str) -> int:
    """Of a segment's field, among the inputs of a method that takes a memory and a segment."""
    return 1 + Segment._fields.index(field)


def join_times(times: list[Any]) -> Any:
    """Concatenate vectors of times, keeping them concrete if they all are."""
    return (jnp if is_traced(times) else np).concatenate([np.zeros(0), *times])
