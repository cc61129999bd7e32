"""Steps of a uniform mesh, made one at a time so that a path needs no memory."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._arrays.loops import Index, index, materialise, take
from .._arrays.roots import root
from .._model.flat import Increment, Scalar
from .._noise.random import Stream
from .._noise.wiener import Wiener, bridge_path
from .._schemes.step import Step
from .base import Path
from .grid import first_times


def _divided(number: Index, power_of_two: Any) -> tuple[Index, Index]:
    """With the remainder. XLA would compile a kernel for each true division."""
    mask = index(power_of_two) - 1
    return number >> lax.population_count(mask), number & mask


class UniformSteps(NamedTuple):
    """Every step of `grid`, cut into `parts` equal steps, which is a power of two."""

    grid: Float[Array, " n+1"]
    parts: Any
    wiener: Wiener
    noise_size: int
    anchors: Float[Array, "skeleton+1 m"] | None
    """`W` on the skeleton's grid."""
    lifetimes: int
    """The skeleton spans one in so many of the steps, from the first."""
    has_areas: bool
    is_even: bool = True

    @classmethod
    def over(cls, path: Path, cells: int, parts: Any, lifetimes: int = 1) -> "UniformSteps":
        """With `lifetimes`, each of the `parts` is cut into that many again."""
        (stepper, _, wiener, _), grid, anchors = path, path.grid(cells), None
        if (skeleton := wiener.skeleton) is not None:
            times = first_times(grid, lifetimes * len(skeleton) // (len(grid) - 1), len(skeleton))
            anchors = bridge_path(times, skeleton, wiener.scale)
        size, parts = stepper.sde.noise_size, parts * lifetimes
        return cls(grid, parts, wiener, size, anchors, lifetimes, stepper.reads_areas)

    @property
    def size(self) -> Any:
        return (len(self.grid) - 1) * self.parts

    def cell(self, row: Index) -> Index:
        """The step of the grid that holds step `row`."""
        return _divided(row, self.parts)[0]

    def step(self, row: Index, w: Increment) -> Step:
        """Step `row`, given that the path has reached `w`."""
        cell, part = _divided(row, self.parts)
        left = take(self.grid, cell)
        dt = (take(self.grid, cell + 1) - left) * (1 / jnp.asarray(self.parts, float))
        t, area = left + part.astype(float) * dt, None
        if self.has_areas:
            area = root(dt / 12) * self.wiener.normals(Stream.HALVING, row, self.noise_size)
        return Step(t, dt, self._increment(row, dt, w), area)

    def _increment(self, row: Index, dt: Scalar, w: Increment) -> Increment:
        draw = functools.partial(self.wiener.normals, Stream.INCREMENT, row, self.noise_size)
        if self.anchors is None:
            return root(dt) * draw()
        # The increment is drawn from the bridge that leads to the next anchor.
        anchors, count = index(len(self.anchors) - 1), index(self.size // self.lifetimes)
        steps_between = jnp.maximum(lax.div(count, anchors), 1)
        stride = jnp.maximum(lax.div(anchors, count), 1)
        passed, since = _divided(row, steps_between)
        target = take(self.anchors, (passed + 1) * stride)
        ahead = (steps_between - since).astype(float)
        needed = (steps_between > 1) | (row >= count)
        normals = lax.cond(needed, draw, lambda: jnp.zeros_like(w))
        dw = materialise((target - w + root(dt * ahead * (ahead - 1)) * normals) / ahead)
        return dw if self.lifetimes == 1 else jnp.where(row < count, dw, root(dt) * normals)
