"""Exact steps of `dv = (inflow + rate v) dt + sqrt(slope v) dW`, with no rejection.

The end of a step is a multiple of a noncentral chi-square number, which is a central one with two
more degrees for each arrival of a Poisson process. Given the time of the first arrival, what it and
the rest add is the squared length of a normal vector in the plane.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import gammainccinv, gammaincinv, ndtr

from .._arrays.elementary import exp, log, polynomial
from .._arrays.loops import materialise
from .._model.flat import Scalar
from .._schemes.base import SquareRoot
from .._schemes.step import Step
from .random import Stream
from .wiener import Wiener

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


class ExactRoot:
    """The steps of one process. They read no Wiener increment."""

    def __init__(self, root: SquareRoot, wiener: Wiener, number: int) -> None:
        """A negative inflow would carry the path below 0, and makes it NaN."""
        self.key, self.number, self.rate = wiener.key, number, root.rate
        self.inflow = jnp.where(root.inflow < 0, jnp.nan, root.inflow)
        self.slope = root.slope * wiener.scale**2
        # A gamma number is one of the next shape, times a power of a uniform number.
        deviation = jnp.where(self.slope == 0, 0, (1 + 2 * self.inflow / self.slope) ** -0.5)
        series = polynomial(list(jnp.asarray(_log_gamma(), float)), 2 * deviation - 1)
        self.series: Any = list(materialise(deviation * series))

    def after(self, v: Scalar, dt: Scalar, row: Any) -> Scalar:
        """Where step `row` ends."""
        *entries, last = range(4 * self.number, 4 * self.number + 4)
        along, across, central = (self.key.normal(Stream.HALVING, row, n) for n in entries)
        wait, uniform = self.key.child(row, 8 * last + int(Stream.HALVING)).halves()
        span = dt * _mean_growth(self.rate * dt)
        scale = self.slope * span / 4
        left = v * (1 + self.rate * span) - 2 * scale * wait
        arrived = (
            jnp.sqrt(jnp.maximum(left, 0)) + jnp.sqrt(scale) * along
        ) ** 2 + scale * across**2
        exponent = polynomial(self.series, central / _REACH)
        exponent += log(uniform) * (self.slope / jnp.where(self.inflow == 0, 1, 2 * self.inflow))
        born = jnp.where(self.inflow == 0, 0, self.inflow * span + 2 * scale) * exp(exponent)
        return materialise(jnp.where(left > 0, arrived, jnp.where(v < 0, jnp.nan, 0)) + born)


class ExactRoots:
    """Independent processes, of which there may be none."""

    def __init__(self, roots: list[SquareRoot], wiener: Wiener) -> None:
        self.each = [ExactRoot(root, wiener, number) for number, root in enumerate(roots)]
        self.start = tuple(root.v for root in roots)

    def onto(self, step: Step, before: tuple[Scalar, ...], row: Any) -> Step:
        pairs = zip(self.each, before, strict=True)
        return step._replace(drawn=tuple(root.after(v, step.dt, row) for root, v in pairs))
