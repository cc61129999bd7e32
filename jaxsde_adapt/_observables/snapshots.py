"""What the `At` statistics of an observable read of the state."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._arrays.layout import Layout
from .._model.checks import lies_outside
from .._model.flat import Scalar, Vector
from .base import Context

Snapshot = Float[Array, " snapshot"]
Dated = Float[Array, "dates snapshot"]


class Snapshots:
    """A snapshot holds each distinct function of the `At`s. The path gives one for each date."""

    def __init__(self, statistics: list[Any]) -> None:
        self.statistics = statistics
        self.functions = {id(at.function): at.function for at in statistics}
        self.layout = Layout.of([])

    def take(self, context: Context, t: Scalar, x: Vector) -> Snapshot:
        values = [context.call("At's function", each, t, x) for each in self.functions.values()]
        self.layout = Layout.of(values)
        return self.layout.flatten(values)

    def values(self, context: Context, dated: Dated) -> dict[int, PyTree]:
        """The value of each `At`, from the snapshots at all their dates."""
        found, start = {}, 0
        for at in self.statistics:
            elapsed = jnp.asarray(at.times).reshape(-1, 1) - context.t0
            rows = dated[start : (start := start + len(elapsed))]
            rows = jnp.where(lies_outside(elapsed, context.duration), jnp.nan, rows)
            values = self.layout.unflatten(rows.reshape(*np.shape(at.times), self.layout.size))
            found[id(at)] = values[list(self.functions).index(id(at.function))]
        return found
