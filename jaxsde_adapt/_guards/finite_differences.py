"""A check of the pathwise gradient against finite differences on the same samples."""

import numpy as np

from .._sampling.sampler import Sampler, Span
from .._statistics.guard import guard
from .._statistics.tally import FINE, REPLICATES
from .shifts import ParameterShifts

# The middle and the reach of a difference, in shifts. Later ones serve at the edge of a domain.
_INTERVALS = ((0, 1), (-0.5, 0.5), (0.5, 0.5), (0, 1 / 64))


@guard(
    assumes="The mean of the pathwise derivative is the derivative of the mean.",
    on_failure="The derivative's bound is infinite, and a warning names the parameter.",
)
def finite_differences(
    sampler: Sampler, span: Span, *, standard_errors: float = 5, share: float = 0.02
) -> np.ndarray:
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

        def is_real(gaps: np.ndarray, size: np.ndarray, allowed: np.ndarray) -> np.ndarray:
            noise = standard_errors * gaps.std(0, ddof=1) / np.sqrt(REPLICATES)
            return np.abs(gaps.mean(0)) > noise + share * size + allowed + rounding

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
                    gap = is_real(*_simpson_gap(values[2] - values[0], derivatives))
                    return gap | is_real(*_leap_at_the_edge(derivatives)) if middle else gap
            return np.ones(k, bool)

        for shift in shifts:
            wrong |= np.outer(disagrees(shift), shift != 0)
    return wrong


def _simpson_gap(change: np.ndarray, derivatives: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each replicate's change less Simpson's rule; the change's size; and the rule's own error."""
    first, middle, last = derivatives
    size, bend = np.abs(change.mean(0)), np.abs((first - 2 * middle + last).mean(0)) / 3
    return change - (first + 4 * middle + last) / 3, size, np.minimum(bend, size)


def _leap_at_the_edge(derivatives: np.ndarray) -> tuple[np.ndarray, ...]:
    """The same for a first derivative that is not the limit of the others, as of `sqrt` at 0."""
    first, middle, last = derivatives
    return middle - first, np.abs(first.mean(0)), 10 * np.abs((last - middle).mean(0))
