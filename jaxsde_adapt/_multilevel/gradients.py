"""Gradients in the user's terms, and a check that the pathwise method is right for them."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .._model.layout import Layout
from .._model.sde import SDE
from .bumps import Bumps
from .sampler import Sampler, Span
from .tally import FINE, REPLICATES

# The middle and the reach of a difference, in bumps. Later ones serve at the edge of a domain.
_INTERVALS = ((0, 1), (-0.5, 0.5), (0.5, 0.5), (0, 1 / 64))


def gradient_layout(sde: SDE) -> Layout:
    """The float leaves of `sde.args`, with `None` for the others."""
    floats = eqx.filter(sde.args, eqx.is_inexact_array_like)
    if not jax.tree.leaves(floats):
        raise ValueError(
            "grad=True differentiates with respect to the floats in sde.args, but there are none. "
            "Move the parameters there, and write whole numbers as floats, as in 100.0."
        )
    return Layout.of(floats)


def nest(slopes: np.ndarray, value: Layout, gradient: Layout, modulus: bool) -> PyTree:
    """Shape the derivatives as `jax.jacrev` does: a tree like `args` in each leaf of the value."""
    table = slopes.reshape(value.size, gradient.size)
    columns = (value.magnitudes if modulus else value.unflatten)(table.T)

    def like_args(leaf: np.ndarray) -> PyTree:
        return (gradient.magnitudes if modulus else gradient.unflatten)(np.moveaxis(leaf, 0, -1))

    return jax.tree.map(like_args, columns)


def contradicted(sampler: Sampler, span: Span) -> np.ndarray:
    """For each component and parameter, whether a finite difference disagrees with the slope.

    The change of the mean between two nearby parameter values must be the integral of the
    pathwise gradient. It is not if paths jump as the parameter moves.
    """
    bumps, k = Bumps(sampler.problem), sampler.problem.observable.layout.size
    wrong = np.zeros((k, bumps.layout.size), bool)

    def means(shift: np.ndarray | float) -> np.ndarray:
        tally = sampler.tally(span, problem=bumps.problem(shift))
        return tally.sums[:, FINE] / tally.points

    with np.errstate(all="ignore"):
        centre = means(0.0)
        eps = np.finfo(sampler.problem.sde.duration.dtype).eps
        rounding = 100 * eps * np.abs(centre[:, :k]).mean(0)

        def disagrees(shift: np.ndarray) -> np.ndarray:
            # The slope of a complex number is `d/dx - i d/dy`.
            way = np.where(bumps.layout.imaginary, -shift, shift)
            for middle, reach in _INTERVALS:
                places = middle - reach, middle, middle + reach
                found = [means(place * shift) if place else centre for place in places]
                values = np.array([each[:, :k] for each in found])
                if np.isfinite(values).all():
                    slopes = [each[:, k:].reshape(REPLICATES, k, -1) @ way for each in found]
                    slopes = reach * np.array(slopes if middle >= 0 else slopes[::-1])
                    gap = _gap_is_real(values[2] - values[0], slopes, rounding)
                    return gap | _leaps_at_the_edge(slopes, rounding) if middle else gap
            return np.ones(k, bool)

        for shift in bumps:
            wrong |= np.outer(disagrees(shift), shift != 0)
    return wrong


def _gap_is_real(change: np.ndarray, slopes: np.ndarray, rounding: np.ndarray) -> np.ndarray:
    """Whether each replicate's change differs from Simpson's rule on its three slopes."""
    gap = change - (slopes[0] + 4 * slopes[1] + slopes[2]) / 3
    noise = gap.std(0, ddof=1) / np.sqrt(REPLICATES)
    quadrature = np.abs((slopes[0] - 2 * slopes[1] + slopes[2]).mean(0)) / 3
    allowed = 0.02 * np.abs(change.mean(0)) + np.minimum(quadrature, np.abs(change.mean(0)))
    return np.abs(gap.mean(0)) > 5 * noise + allowed + rounding


def _leaps_at_the_edge(slopes: np.ndarray, rounding: np.ndarray) -> np.ndarray:
    """Whether the first slope is not the limit of the others, as for `sqrt(variance)` at 0."""
    leap, later = slopes[1] - slopes[0], slopes[2] - slopes[1]
    noise = leap.std(0, ddof=1) / np.sqrt(REPLICATES)
    allowed = 10 * np.abs(later.mean(0)) + 0.02 * np.abs(slopes[0].mean(0))
    return np.abs(leap.mean(0)) > 5 * noise + allowed + rounding
