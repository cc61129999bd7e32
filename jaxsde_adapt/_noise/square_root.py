"""Exact steps of `dv = (inflow + rate v) dt + sqrt(slope v) dW`, with no rejection.

The end of a step is a multiple of a noncentral chi-square number, which is a central one with two
more degrees for each arrival of a Poisson process. Given the time of the first arrival, what it and
the rest add is the squared length of a normal vector in the plane.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev
from scipy.special import gammainccinv, gammaincinv, ndtr

from .._arrays.elementary import exp, log, polynomial
from .._arrays.loops import materialise
from .._arrays.roots import ratio
from .._model.flat import Scalar
from .random import Key, Stream

_REACH = 6.4  # of the normal numbers
_OF_NORMAL, _OF_SHAPE = 23, 9  # degrees. A gamma number's mean is then right to 1e-7.


@functools.cache
def _log_gamma() -> np.ndarray:
    """The logarithm of a gamma number of mean 1, over its deviation `s`.

    The axes are the powers of `2 s - 1`, and those of the normal quantile.
    """
    z, place = (chebyshev.chebpts1(degree + 1) for degree in (_OF_NORMAL, _OF_SHAPE))
    normal, shape = _REACH * z[:, None], (2 / (place + 1)) ** 2
    lower, upper = gammaincinv(shape, ndtr(normal)), gammainccinv(shape, ndtr(-normal))
    values = np.log(np.where(normal < 0, lower, upper) / shape) * np.sqrt(shape)
    by_normal = np.linalg.solve(np.vander(z, increasing=True), values)
    return np.linalg.solve(np.vander(place, increasing=True), by_normal.T)


def _mean_growth(pull: Scalar) -> Scalar:
    """`(exp(z) - 1) / z`."""
    return jnp.where(pull == 0, 1, jnp.expm1(pull) / jnp.where(pull == 0, 1, pull))


class SquareRoot(NamedTuple):
    inflow: Scalar
    rate: Scalar
    slope: Scalar
    series: list[Scalar]
    """Of `_log_gamma`, for one more than the shape that the inflow gives."""

    @classmethod
    def of(cls, inflow: Scalar, rate: Scalar, slope: Scalar) -> "SquareRoot":
        """A negative inflow would carry the path below 0, and makes it NaN."""
        inflow = jnp.where(inflow < 0, jnp.nan, inflow)
        deviation = jnp.sqrt(ratio(slope, slope + 2 * inflow))
        series = polynomial(list(jnp.asarray(_log_gamma(), float)), 2 * deviation - 1)
        return cls(inflow, rate, slope, list(materialise(deviation * series)))

    def after(self, v: Scalar, dt: Scalar, normals: list[Scalar], key: Key) -> Scalar:
        (wait, uniform), span = key.halves(), dt * _mean_growth(self.rate * dt)
        scale, kept = self.slope * span / 4, v * (1 + self.rate * span)
        centre = jnp.sqrt(jnp.maximum(left := kept - 2 * scale * wait, 0))
        arrived = (centre + jnp.sqrt(scale) * normals[0]) ** 2 + scale * normals[1] ** 2
        # A gamma number is one of the next shape, times a power of a uniform number.
        exponent = polynomial(self.series, jnp.clip(normals[2] / _REACH, -1, 1))
        exponent += log(uniform) * ratio(self.slope, 2 * self.inflow)
        born = jnp.where(self.inflow == 0, 0, self.inflow * span + 2 * scale) * exp(exponent)
        return materialise(jnp.where(left > 0, arrived, jnp.where(v < 0, jnp.nan, 0)) + born)


def drawn_after(
    laws: list[SquareRoot], key: Key, before: Float[Array, " roots"], dt: Scalar, row: Any
) -> Float[Array, " roots"]:
    """Where independent processes are after step `row`. No Wiener increment is read."""

    def after(i: int) -> Scalar:
        normals = [key.normal(Stream.HALVING, row, 4 * i + n) for n in range(3)]
        own = key.child(row, 8 * (4 * i + 3) + int(Stream.HALVING))
        return laws[i].after(before[i], dt, normals, own)

    return jnp.stack([after(i) for i in range(len(laws))])
