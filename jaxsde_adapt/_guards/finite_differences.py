"""A check of the pathwise gradient against finite differences on the same samples."""

import numpy as np

from .._sampling.sampler import Sampler, Span
from .._statistics.tally import FINE, REPLICATES
from .shifts import ParameterShifts

# The middle and the reach of a difference, in shifts. Later ones serve at the edge of a domain.
_INTERVALS = ((0, 1), (-0.5, 0.5), (0.5, 0.5), (0, 1 / 64))


def contradicted(sampler: Sampler, span: Span) -> np.ndarray:
    """For each component and parameter, whether a finite difference disagrees with the derivative.

    The change of the mean between two nearby parameter values must be the integral of the
    pathwise gradient. It is not if paths jump as the parameter moves.
    """
    shifts, k = ParameterShifts(sampler.problem), sampler.problem.observable.layout.size
    wrong = np.zeros((k, shifts.layout.size), bool)

    def means(shift: np.ndarray | float) -> np.ndarray:
        tally = sampler.tally(span, problem=shifts.problem(shift))
        return tally.sums[:, FINE] / tally.points

    with np.errstate(all="ignore"):
        centre = means(0.0)
        eps = np.finfo(sampler.problem.sde.duration.dtype).eps
        rounding = 100 * eps * np.abs(centre[:, :k]).mean(0)

        def disagrees(shift: np.ndarray) -> np.ndarray:
            # The derivative in a complex number is `d/dx - i d/dy`.
            way = np.where(shifts.layout.imaginary, -shift, shift)
            for middle, reach in _INTERVALS:
                places = middle - reach, middle, middle + reach
                found = [means(place * shift) if place else centre for place in places]
                values = np.array([each[:, :k] for each in found])
                if np.isfinite(values).all():
                    derivatives = [each[:, k:].reshape(REPLICATES, k, -1) @ way for each in found]
                    derivatives = reach * np.array(
                        derivatives if middle >= 0 else derivatives[::-1]
                    )
                    gap = _gap_is_real(values[2] - values[0], derivatives, rounding)
                    return gap | _leaps_at_the_edge(derivatives, rounding) if middle else gap
            return np.ones(k, bool)

        for shift in shifts:
            wrong |= np.outer(disagrees(shift), shift != 0)
    return wrong


def _gap_is_real(change: np.ndarray, derivatives: np.ndarray, rounding: np.ndarray) -> np.ndarray:
    """Whether each replicate's change differs from Simpson's rule on its three derivatives."""
    gap = change - (derivatives[0] + 4 * derivatives[1] + derivatives[2]) / 3
    noise = gap.std(0, ddof=1) / np.sqrt(REPLICATES)
    quadrature = np.abs((derivatives[0] - 2 * derivatives[1] + derivatives[2]).mean(0)) / 3
    allowed = 0.02 * np.abs(change.mean(0)) + np.minimum(quadrature, np.abs(change.mean(0)))
    return np.abs(gap.mean(0)) > 5 * noise + allowed + rounding


def _leaps_at_the_edge(derivatives: np.ndarray, rounding: np.ndarray) -> np.ndarray:
    """Whether the first derivative is not the limit of the others, as for `sqrt(variance)` at 0."""
    leap, later = derivatives[1] - derivatives[0], derivatives[2] - derivatives[1]
    noise = leap.std(0, ddof=1) / np.sqrt(REPLICATES)
    allowed = 10 * np.abs(later.mean(0)) + 0.02 * np.abs(derivatives[0].mean(0))
    return np.abs(leap.mean(0)) > 5 * noise + allowed + rounding
