"""A scalar observable's distribution near a few thresholds, as a vector of means."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._model.flat import Scalar, Vector
from .._observables.barrier import Barrier, ExitTime
from .._observables.base import AbstractObservable, Context
from .._observables.digital import Digital
from .._observables.functional import PathFunctional

CELLS = 32
"""Of the window around each quantile."""


def ramps(context: Context, value: PyTree) -> dict[str, Array]:
    """What a path with this value adds. Each window looks at `y`, the value times its sign.

    The mean of a cell's ramp is the mean of the distribution function of `y` over that cell. The
    settings have a row for each window: its sign, and the left end and width of its first cell.
    """
    if (
        len(leaves := jax.tree.leaves(value)) != 1
        or np.size(leaves[0]) != 1
        or jnp.iscomplexobj(leaves[0])
    ):
        raise ValueError("A quantile needs an observable that returns one real number.")
    value, (sign, left, width) = jnp.asarray(leaves[0], float).reshape(()), context.settings.T
    place = ((sign * value - left) / width)[:, None]
    lower, upper = (place >= 0) & (place < CELLS / 2), (place >= CELLS / 2) & (place < CELLS)
    return {
        "cells": jnp.clip(np.arange(1, CELLS + 1, dtype=place.dtype)[None] - place, 0, 1),
        "halves": jnp.concatenate([lower, upper], axis=1).astype(float),
        "range": jnp.arcsinh(value),
        "shortfall": jnp.maximum(left + width * CELLS / 2 - sign * value, 0),
    }


class _Ramps(PathFunctional):
    """Of an observable whose value on a path is a sample of its law."""

    def __init__(self, inner: AbstractObservable) -> None:
        self.payoff, self.statistics, self._order = _inner, {"inner": inner}, ("inner",)

    def finish(self, context: Context, memory: PyTree, x: Vector) -> PyTree:
        return ramps(context, super().finish(context, memory, x))


def _inner(x: Any, path: dict[str, Any], args: Any) -> Any:
    return path["inner"]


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
