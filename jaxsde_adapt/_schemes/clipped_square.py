"""A law on `[0, inf)` with a given mean and variance: the square of a normal law's positive part.

For a small variance it is the quadratic law of Andersen's (2008) QE step. For a large one it has an
atom at 0 and a tail like his exponential law's. Unlike his pair, it is continuous in the normal
number and in both moments, so it has a pathwise gradient.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.polynomial import chebyshev
from scipy.special import ndtr

from .._arrays.roots import root

# Of the variance over the squared mean. Below the first, the normal law has no negative part to
# rounding. Beyond the second the variance falls short, but only where the mean is nearly 0.
_UNCLIPPED, _WIDEST = 0.1, 1e3
_DEGREE = 20  # The mean is then right to 1e-7.


def _moments(shift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first two of `max(shift + Z, 0)^2`."""
    mass, density = ndtr(shift), np.exp(-(shift**2) / 2) / np.sqrt(2 * np.pi)
    first = (shift**2 + 1) * mass + shift * density
    return first, (shift**4 + 6 * shift**2 + 3) * mass + (shift**3 + 5 * shift) * density


def _place(spread: Array) -> Array:
    """Where the variance lies in the fitted range, from -1 to 1."""
    low, high = np.log(_UNCLIPPED).item(), np.log(_WIDEST).item()
    return (spread - (low + high) / 2) * (2 / (high - low))


@functools.cache
def _polynomials() -> list[list[float]]:
    """The centre and the deviation of the normal law for a mean of 1, in powers of `_place`."""
    shifts = np.linspace(-2.75, 6.5, 4096)
    first, second = _moments(shifts)
    places = _place(np.log(second / first**2 - 1))  # pyright: ignore[reportArgumentType]
    both = np.stack([shifts, np.ones_like(shifts)], 1) / np.sqrt(first)[:, None]
    inside = np.abs(places) <= 1.002
    series = chebyshev.chebfit(places[inside], both[inside], _DEGREE).T
    return [chebyshev.cheb2poly(each).tolist() for each in series]


def _evaluated(coefficients: list[float], x: Array) -> Array:
    """By Estrin's scheme, whose terms do not wait for each other."""
    terms: list[Any] = coefficients
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        terms, x = [*(low + high * x for low, high in pairs), *terms[len(terms) & ~1 :]], x * x
    return terms[0]


def clipped_square(variance: Array, normal: Array) -> Array:
    """The number, less 1, that a standard `normal` one gives under the law of mean 1."""
    small = jnp.minimum(variance, _UNCLIPPED)
    square = small / (2 + jnp.sqrt(4 - 2 * small))
    whole = 2 * root(square * (1 - square)) * normal + square * (normal**2 - 1)
    # Like the normal numbers themselves, the law is found to single precision.
    place = _place(jnp.log(jnp.clip(variance, _UNCLIPPED, _WIDEST).astype(jnp.float32)))
    centre, deviation = (_evaluated(each, place).astype(float) for each in _polynomials())
    clipped = jnp.maximum(centre + deviation * normal, 0) ** 2 - 1
    return jnp.where(variance <= _UNCLIPPED, whole, clipped)
