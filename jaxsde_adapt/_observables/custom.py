"""The base class of a user's own path observable, whose memory may follow any rule."""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._arrays.layout import Layout
from .._model.calls import call_user
from .._model.flat import Scalar, Vector
from .base import Acts, Context, Read
from .bridges import Segment, squared_norm
from .functional import AbstractStatistic, as_inexact

_TRIAL_STEP, _TRACE = 2.0**-10, 1e-30


class PathStep(NamedTuple):
    t: Scalar
    next_t: Scalar
    dt: Scalar
    x: PyTree
    next_x: PyTree
    variance: PyTree


class CustomObservable(AbstractStatistic):
    """The base class of a path observable of your own. Give it a `first` and an `update`.

    It keeps a memory, which is a pytree of numbers. Like `Integral`, it can be an observable by
    itself, a statistic of a `PathFunctional`, or the payoff of a `Barrier`.

    Examples:
        >>> class QuadraticVariation(jsa.CustomObservable):
        ...     def first(self, t, x, args):
        ...         return 0.0
        ...
        ...     def update(self, memory, step, args):
        ...         return memory + (step.next_x - step.x) ** 2
        >>> sde = jsa.SDE(lambda t, x, args: -x, lambda t, x, args: 0.5, x0=1.0, t1=1.0)
        >>> print(f"{jsa.expectation(sde, QuadraticVariation(), jr.key(0), tol=3e-3).value:.2f}")
        0.25
    """

    @abc.abstractmethod
    def first(self, t: Scalar, x: PyTree, args: Any) -> PyTree:
        """The memory at `t0`."""

    @abc.abstractmethod
    def update(self, memory: PyTree, step: PathStep, args: Any) -> PyTree:
        """The memory after a step.

        Args:
            memory: As it was before.
            step: It goes from the time `t` and the state `x` to `next_t` and `next_x`, and its
                length `dt` may be 0. `variance` is shaped like the state: what the noise adds to
                each entry's variance over the step. After a jump or a reset, the next step starts
                from the new state.
            args: Those of this path.
        """

    def value(self, memory: PyTree, x: PyTree, args: Any) -> PyTree:
        """The observable, from the last memory and the final state. By default it is the memory."""
        return memory

    def _call(self, method: str, signature: str, *inputs: Any) -> PyTree:
        name, function = f"{type(self).__name__}.{method}", getattr(type(self), method)
        return call_user(name, f"self, {signature}", function, self, *inputs)

    def _first(self, t: Scalar, x: PyTree, args: Any) -> PyTree:
        return as_inexact(self._call("first", "t, x, args", t, x, args))

    def _update(self, memory: PyTree, step: PathStep, args: Any) -> PyTree:
        after = self._call("update", "memory, step, args", memory, step, args)
        if Layout.of(after) != Layout.of(memory):
            raise ValueError(
                f"{type(self).__name__}.update must return a memory with the structure, the shapes "
                f"and the complex leaves of the first, but made {after} from {memory}."
            )
        return as_inexact(after)

    def _trial(self, t: Scalar, x: PyTree, args: Any) -> PyTree:
        """Two steps for the readers of the model. All that the first reads reaches the second."""
        moved = jax.tree.map(lambda leaf: leaf * (1 + _TRIAL_STEP), x)
        variance = jax.tree.map(lambda leaf: (1 + leaf * leaf) * _TRIAL_STEP, x)
        step = PathStep(t, t, jnp.full_like(t, _TRIAL_STEP), x, moved, variance)
        layout = Layout.of(memory := self._update(self._first(t, x, args), step, args))
        trace = _TRACE * jnp.tanh(Layout.of((memory, x)).flatten((memory, x)).sum())
        return self._update(layout.unflatten(layout.flatten(memory) + trace), step, args)

    def functions(self) -> list[Read]:
        return [(self._trial, Acts.OVER_TIME)]

    def start(self, context: Context, x: Vector) -> PyTree:
        return self._first(context.t0, context.layout.unflatten(x), context.args)

    def record(self, context: Context, memory: PyTree, segment: Segment) -> PyTree:
        times = context.t0 + segment.begins, context.t0 + segment.ends, segment.dt
        states = segment.left, segment.right, squared_norm(segment.columns) * segment.dt
        step = PathStep(*times, *map(context.layout.unflatten, states))
        return self._update(memory, step, context.args)

    def finish(self, context: Context, memory: PyTree, x: Vector) -> PyTree:
        state = context.layout.unflatten(x)
        return self._call("value", "memory, x, args", memory, state, context.args)


def has_custom_part(observable: Any) -> bool:
    parts = jax.tree.leaves(observable, is_leaf=lambda part: isinstance(part, CustomObservable))
    return any(isinstance(part, CustomObservable) for part in parts)
