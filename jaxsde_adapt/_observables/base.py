"""What an observable is: a memory that is updated along the path, and a final value."""

import abc
import enum
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._arrays.layout import Layout
from .._jax.tracing import Traced
from .._model.boundary import Walls
from .._model.calls import call_at, one_real_array
from .._model.flat import Scalar, Vector
from .._model.inputs import example
from .bridges import Gauge, Part, Segment

Function = Callable[..., PyTree]
"""Of `(x, args)`, or of `(t, x, args)`."""


class Acts(enum.Enum):
    """How a function that is read along the path comes into the value."""

    OVER_TIME = enum.auto()
    AT_A_TOUCH = enum.auto()
    ONCE = enum.auto()
    """Where the path ends."""


Read = tuple[Function | None, Acts]


class Exits(enum.IntEnum):
    """How an exit within a step is found. The first two go on with the samples of some files."""

    MIDWAY = enum.auto()
    """It is dated to the middle of its step."""

    TIMED = enum.auto()
    """It is dated by the bridge."""

    CURVED = enum.auto()
    """Also, a distance that no noise moves follows a parabola, and not its chord. And a bridge
    has the volatility that the step's noise implies, which a curved distance changes too."""

    SMOOTH = enum.auto()
    """The same, with no work for bridges, since it is known that no noise moves any distance."""


class Context(NamedTuple):
    """The means to call a user's function on a flat state."""

    layout: Layout
    args: Any
    t0: Scalar
    duration: Scalar
    dated: dict[int, PyTree]
    """The value of each `At`, by its `id`. It is known only when the path is finished."""
    walls: Walls | None
    exits: Exits
    traced: dict[int, Traced]
    settings: Any
    """Arrays that a readout may change from round to round, with no new trace; or `None`."""
    additive: bool
    """Whether the diffusion does not read the state."""

    def call(self, name: str, function: Function | None, t: Scalar, x: Vector) -> PyTree:
        """The function's value, or the state itself for `None`."""
        state = self.layout.unflatten(x)
        return state if function is None else call_at(name, function, self.t0 + t, state, self.args)

    def real(self, name: str, function: Function | None) -> Gauge:
        """`function` on flat states, required to return one real array."""
        if id(function) not in self.traced:

            def flat(t: Scalar, x: Vector) -> Array:
                return one_real_array(name, self.call(name, function, t, x))

            # Traced before it is differentiated, a norm gets a finite derivative at 0.
            self.traced[id(function)] = Traced(flat, example(), example(self.layout.size))
        return self.traced[id(function)]


class AbstractObservable(eqx.Module):
    """A functional of the path. The dual runs through its memory, so the mesh sees it."""

    twin_apart: ClassVar[bool] = False
    """Whether its value has two equal halves, of which a twin is to fill the second."""

    def dated(self) -> list[Any]:
        """The `At` statistics within it. Their dates must be mesh nodes."""
        return []

    def functions(self) -> list[Read]:
        """The user's functions that it reads all along the path."""
        return []

    def surfaces(self, context: Context, t: Scalar, x: Vector) -> list[tuple[Array, bool]]:
        """The distances whose crossing it smooths by the noise, and if only at `t1`."""
        return []

    def extremes(self) -> int:
        """How many uniform numbers a part needs."""
        return 0

    def watchers(self, context: Context, x: Vector) -> int:
        """How many things it looks for between the nodes: faces, extremes and digitals.

        Watching a segment part by part must leave the mean of each, alone, exactly as it is.
        """
        return 0

    def clearances(self, context: Context, memory: PyTree, segment: Segment) -> Array:
        """For each watcher, how unlikely it is to see anything in the segment."""
        return jnp.zeros(0)

    def start(self, context: Context, x: Vector) -> PyTree:
        """The memory at `t0`."""
        return ()

    def record(self, context: Context, memory: PyTree, segment: Segment) -> PyTree:
        """Update what depends on the segment's ends, once it has been watched."""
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

    def outcomes(self, context: Context, memory: PyTree, t: Scalar, x: Vector) -> list[PyTree]:
        """Values of which `finish` is a weighted mean, for some memories, times and states."""
        return [self.finish(context, memory, x)]


class Terminal(AbstractObservable):
    """A plain function of the final state."""

    function: Function | None
    name: str = eqx.field(static=True)

    def finish(self, context: Context, memory: PyTree, x: Vector) -> PyTree:
        return context.call(self.name, self.function, context.duration, x)


def as_observable(observable: Any, name: str = "observable") -> AbstractObservable:
    return observable if isinstance(observable, AbstractObservable) else Terminal(observable, name)
