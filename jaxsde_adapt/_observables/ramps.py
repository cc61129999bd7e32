"""A scalar observable's distribution near a few thresholds, as a vector of means."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._model.flat import Scalar, Vector
from .barrier import Barrier, ExitTime
from .base import AbstractObservable, Context, Function
from .bridges import Part, Segment
from .digital import Digital

CELLS = 32
"""Of the window around each quantile."""


def ramps(context: Context, value: PyTree) -> dict[str, Array]:
    """What a path with this value adds. Each window looks at `y`, the value times its sign.

    The mean of a cell's ramp is the mean of the distribution function of `y` over that cell.
    """
    if (
        len(leaves := jax.tree.leaves(value)) != 1
        or np.size(leaves[0]) != 1
        or jnp.iscomplexobj(leaves[0])
    ):
        raise ValueError("A quantile needs an observable that returns one real number.")
    assert context.windows is not None
    value, (sign, left, width) = jnp.asarray(leaves[0], float).reshape(()), context.windows.T
    place = ((sign * value - left) / width)[:, None]
    lower, upper = (place >= 0) & (place < CELLS / 2), (place >= CELLS / 2) & (place < CELLS)
    return {
        "cells": jnp.clip(np.arange(1, CELLS + 1, dtype=place.dtype)[None] - place, 0, 1),
        "halves": jnp.concatenate([lower, upper], axis=1).astype(float),
        "range": jnp.arcsinh(value),
        "shortfall": jnp.maximum(left + width * CELLS / 2 - sign * value, 0),
    }


class _Ramps(AbstractObservable):
    """Of an observable whose value on a path is a sample of its law."""

    inner: AbstractObservable

    def dated(self) -> list[Any]:
        return self.inner.dated()

    def functions(self) -> list[Function | None]:
        return self.inner.functions()

    def extremes(self) -> int:
        return self.inner.extremes()

    def watchers(self, context: Context, x: Vector) -> int:
        return self.inner.watchers(context, x)

    def clearances(self, context: Context, memory: PyTree, segment: Segment) -> Array:
        return self.inner.clearances(context, memory, segment)

    def start(self, context: Context, x: Vector) -> PyTree:
        return self.inner.start(context, x)

    def watch(self, context: Context, memory: PyTree, segment: Segment, part: Part) -> PyTree:
        return self.inner.watch(context, memory, segment, part)

    def record(self, context: Context, memory: PyTree, segment: Segment) -> PyTree:
        return self.inner.record(context, memory, segment)

    def conditional_variance(self, context: Context, memory: PyTree, segment: Segment) -> PyTree:
        return self.inner.conditional_variance(context, memory, segment)

    def finish(self, context: Context, memory: PyTree, x: Vector) -> PyTree:
        return ramps(context, self.inner.finish(context, memory, x))


class _BarrierRamps(Barrier):
    def _rebate(self, context: Context, t: Scalar, x: Vector) -> PyTree:
        return ramps(context, super()._rebate(context, t, x))


class _DigitalRamps(Digital):
    def finish(self, context: Context, memory: PyTree, x: Vector) -> PyTree:
        paid = ramps(context, super().finish(context, jnp.ones_like(memory), x))
        chance = memory.reshape(())
        return jax.tree.map(lambda a, b: chance * a + (1 - chance) * b, paid, ramps(context, 0.0))


def as_ramps(observable: AbstractObservable) -> AbstractObservable:
    """A barrier's or a digital's value is a mean over outcomes, so each of those gets its ramps."""
    if isinstance(observable, ExitTime):
        return as_ramps(Barrier(observable.distance, _time, _time))
    if isinstance(observable, Barrier):
        rebate = observable.rebate or (lambda t, x, args: 0.0)
        return _BarrierRamps(observable.distance, as_ramps(observable.payoff), rebate)
    if isinstance(observable, Digital):
        return _DigitalRamps(observable.distance, observable.payout)
    return _Ramps(observable)


def _time(t: Any, x: Any, args: Any) -> Any:
    return t
