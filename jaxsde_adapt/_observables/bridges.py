"""The path between two nodes, taken as a Brownian bridge."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._arrays.roots import ratio, root
from .._arrays.unrolled import contract, dot, each, total
from .._model.flat import Increment, Scalar, Vector

Gauge = Callable[[Scalar, Vector], Array]
"""A real function of the time and the flat state, such as the distance from each face."""


class Segment(NamedTuple):
    """One step of a solved path. Times are measured from `t0`."""

    t: Scalar
    dt: Scalar
    dw: Increment
    left: Vector
    right: Vector
    drift: Vector
    columns: Float[Array, "m d"]
    turns: Float[Array, "m m d"] | None
    """`[l, j]` is the derivative of column `j` along column `l`, if that is known."""
    begins: Scalar
    """With `ends`, the times of the two ends, each on the step's own side of any breakpoint."""
    ends: Scalar
    pushes: Float[Array, " faces"]
    """The local time that the step has spent on each face of a reflecting wall."""


class Part(NamedTuple):
    """A stretch of a segment with known Wiener values: the whole, or a finer mesh's step."""

    elapsed: Scalar
    w: Increment
    dt: Scalar
    dw: Increment
    uniforms: Float[Array, " extremes"]
    watched: Bool[Array, " watchers"]
    """Which of the faces, extremes and digitals take this part."""

    def split(self, extremes: int, watchers: int) -> tuple["Part", "Part"]:
        """The part for the first so many extremes and watchers, and that for the rest."""
        return (
            self._replace(uniforms=self.uniforms[:extremes], watched=self.watched[:watchers]),
            self._replace(uniforms=self.uniforms[extremes:], watched=self.watched[watchers:]),
        )


class Bridge(NamedTuple):
    """A gauge between two known values. The methods are about its reaching zero from above."""

    left: Array
    right: Array
    variance: Array

    @property
    def clearance(self) -> Array:
        """Minus the logarithm of the chance of a touch, up to 80, where that is 0 to rounding."""
        product = 2 * jnp.maximum(self.left, 0) * jnp.maximum(self.right, 0)
        clear = product >= 80 * self.variance
        exponent = product / jnp.where(clear, 1, self.variance)
        return jnp.where(clear, 80 * (product > 0).astype(product.dtype), exponent)

    @property
    def staying(self) -> Array:
        """The chance of no touch."""
        return 1 - jnp.exp(-self.clearance)

    @property
    def odds(self) -> Array:
        """The chance that each face is the one that is touched, if one is."""
        return jax.nn.softmax(-self.clearance)

    def lowest(self, uniforms: Array) -> Array:
        """The least value, sampled from its law."""
        spread = root((self.right - self.left) ** 2 - 2 * self.variance * jnp.log(uniforms))
        return (self.left + self.right - spread) / 2

    @property
    def share_before_touch(self) -> Array:
        """The mean share of the time before the first touch, given that there is one.

        It is `left / sqrt(2 v)` times `sqrt(pi) erfcx(z)`, with `z = (left + |right|) / sqrt(2 v)`.
        That factor is `2 / (z + sqrt(z^2 + c))`, where `c` rises from `4 / pi` to 2.
        """
        left = jnp.maximum(self.left, 0)
        span = jnp.where(left > 0, left + jnp.abs(self.right), 1)
        c = 4 / jnp.pi + (2 - 4 / jnp.pi) * span / (span + 0.8 * root(2 * self.variance))
        return 2 * left / (span + jnp.sqrt(span**2 + 2 * self.variance * c))


class Curve(NamedTuple):
    """A `Bridge` with no variance."""

    left: Array
    right: Array

    @property
    def staying(self) -> Array:
        inside = ((self.left > 0) & (self.right > 0)).astype(self.left.dtype)
        return jnp.where(jnp.isnan(self.left + self.right), jnp.nan, inside)

    @property
    def clearance(self) -> Array:
        return 80 * self.staying

    @property
    def odds(self) -> Array:
        return (1 - self.staying) / jnp.maximum(jnp.sum(1 - self.staying), 1)

    @property
    def share_before_touch(self) -> Array:
        return jnp.maximum(self.left, 0) / jnp.where(self.left > 0, self.left + abs(self.right), 1)


def loadings(gauge: Gauge, segment: Segment) -> Float[Array, "m ..."]:
    """How strongly each Wiener process moves `gauge` at the segment's left end."""

    def along(index: Any) -> Array:
        way = segment.columns[index]
        return jax.jvp(lambda x: gauge(segment.begins, x), (segment.left,), (way,))[1]

    return each(along, len(segment.dw))


def squared_norm(loads: Float[Array, "m ..."]) -> Array:
    return total(lambda i: loads[i] ** 2, len(loads))


def _growths(gauge: Gauge, segment: Segment, loads: Array) -> Float[Array, "m ..."]:
    """How strongly each Wiener process moves the logarithm of the gauge's volatility."""
    turns, square = segment.turns, squared_norm(loads)
    assert turns is not None

    def load(x: Vector, column: Vector) -> Array:
        return jax.jvp(functools.partial(gauge, segment.begins), (x,), (column,))[1]

    def term(along: Any, index: Any) -> Array:
        point = (segment.left, segment.columns[index])
        way = (segment.columns[along], turns[along, index])
        return loads[index] * jax.jvp(load, point, way)[1]

    count = len(loads)
    return ratio(
        each(lambda along: total(functools.partial(term, along), count), count), square[None]
    )


def _straightened(slope: Array, *values: Array) -> list[Array]:
    """Lamperti's transform, in which the volatility of the gauge is constant to first order.

    It keeps the zero and the slope at the left end, and is exact for a volatility that is linear in
    the gauge. A rational function stands in for its logarithm.
    """
    left = jnp.where(values[0] > 0, values[0], 1)
    # The share by which the volatility is lower at the zero than here.
    fall = jnp.clip(left * slope, -1, 0.5)
    bends = [jnp.maximum(fall * value / (left * (1 - fall)), -0.5) for value in values]
    return [v * (6 + z) / ((6 + 4 * z) * (1 - fall)) for v, z in zip(values, bends, strict=True)]


def bridge(
    gauge: Gauge,
    segment: Segment,
    part: Part | None = None,
    straighten: bool = False,
    averaged: bool = False,
) -> Bridge:
    """`gauge` over a segment, or interpolated over a part of it (Giles, 2008).

    The transform follows the volatility's change along the gauge's own noise. If `averaged`, the
    bridge also has the mean variance that the rest of the noise brings.
    """
    left, right = gauge(segment.begins, segment.left), gauge(segment.ends, segment.right)
    loads = loadings(gauge, segment)
    if straighten and segment.turns is not None:
        growths = _growths(gauge, segment, loads)
        slope = ratio(total(lambda i: loads[i] * growths[i], len(loads)), squared_norm(loads))
        left, right = _straightened(slope, left, right)
        if averaged and len(loads) > 1:
            rest = total(lambda i: (growths[i] - slope * loads[i]) * segment.dw[i], len(loads))
            loads *= jnp.sqrt(jnp.clip(1 + rest, 1 / 4, 7 / 4))[None]
    if part is None:
        return Bridge(left, right, squared_norm(loads) * segment.dt)

    def at(elapsed: Scalar, w: Increment) -> Array:
        share = elapsed / jnp.where(segment.dt > 0, segment.dt, 1)
        wander = contract(jnp.moveaxis(loads, 0, -1), w - share * segment.dw)
        return (1 - share) * left + share * right + wander

    ends = at(part.elapsed, part.w), at(part.elapsed + part.dt, part.w + part.dw)
    return Bridge(*ends, squared_norm(loads) * part.dt)


def dips(gauge: Gauge, segment: Segment) -> Bool[Array, "..."]:
    """Whether a smooth `gauge` goes below zero and comes back within the segment.

    It is taken as the parabola with its two ends and its first slope. At a peak of an oscillation
    the cubic term vanishes, so that is right to fourth order.
    """
    point, way = (segment.begins, segment.left), (segment.dt, segment.drift * segment.dt)
    left, slope = jax.jvp(gauge, point, way)
    right = gauge(segment.ends, segment.right)
    bend = right - left - slope
    return (right > 0) & (slope < 0) & (-slope < 2 * bend) & (4 * bend * left < slope**2)


def touching_point(gauge: Gauge, segment: Segment, share: Scalar) -> tuple[Vector, Increment]:
    """Where a scalar `gauge` is zero after a share of the step, and the noise that leads there.

    The point on the chord is moved the way that the noise would take it, or else along the chord.
    """
    chord, t = segment.right - segment.left, segment.t + share * segment.dt
    point = segment.left + share * chord
    height, normal = jax.value_and_grad(lambda x: gauge(t, x))(point)
    loads = contract(segment.columns, normal)
    way = jnp.where(dot(loads, loads) > 0, contract(segment.columns.T, loads), chord)
    speed = dot(way, normal)
    stays = (speed == 0) | (share == 0)
    reach = jnp.where(stays, 0, height / jnp.where(stays, 1, speed))
    return point - way * reach, share * segment.dw - loads * reach
