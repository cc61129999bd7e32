"""A smooth function of the means, bounded by the delta method and by what that leaves out."""

import dataclasses
from collections.abc import Callable

import numpy as np

from .._statistics.bound import Bound
from .._statistics.guard import guard
from .._statistics.level_model import LevelModel
from .._statistics.rates import WINDOW
from .._statistics.readout import Linear, Readout, linearised
from .._statistics.tally import DIFFERENCE, FINE, REPLICATES, Tally
from .._statistics.tolerance import Tolerance

_PLACES = np.linspace(-2, 2, 33)  # along a line, in units of the error
_AT_ERROR = np.abs(_PLACES) == 1


@guard(
    assumes="The transform is smooth within the errors of the means.",
    on_failure="More samples are drawn; if a pole stays within reach, the run is refused.",
)
def transform_poles(changes: np.ndarray, rounding: np.ndarray, *, spike: float = 2) -> bool:
    """Follow lines through the means. A pole shows as a change far above those at both ends."""
    ends = np.abs(changes[:, [0, -1]]).max(1)
    return not np.all(np.abs(changes).max(1) <= spike * ends.max(0) + rounding)


@dataclasses.dataclass
class Transform(Readout):
    evaluate: Callable[[np.ndarray], np.ndarray]
    """From rows of `k` means to rows of results."""
    expand: Callable[[np.ndarray], tuple[np.ndarray, Linear]]
    """From the means and their derivatives to the results and theirs, with the linear map there."""

    def scales(self, tolerance: Tolerance, k: int) -> np.ndarray:
        return np.zeros(k)

    def allows_error(self, tolerance: Tolerance, means: np.ndarray) -> np.ndarray:
        return np.full(len(means), tolerance.absolute[0] > 0 or means.any())

    def linear(self, means: Bound) -> Linear:
        return self.expand(means.value)[1]

    def bound(self, means: Bound, tallies: list[Tally], model: LevelModel) -> Bound:
        value, linear = self.expand(means.value)
        known = linearised(linear, value, means, tallies, model)
        (q, k), further = linear.values.shape, np.zeros_like(value)
        lines = _likely_errors(means, tallies, model)[:, None, :k] * _PLACES[:, None]
        changes = (
            self.evaluate((means.value[:k] + lines).reshape(-1, k)).reshape(*lines.shape[:2], q)
            - value[:q]
        )
        rest = np.abs(changes - lines @ linear.values.T)[:, _AT_ERROR].max(1)
        further[:q] = rest[:REPLICATES].mean(0) + rest[REPLICATES:].max(0)
        rounding = 16 * (known.rounding[:q] + model.eps * np.abs(value[:q]))
        if transform_poles(changes, rounding) or not np.isfinite(linear.values).all():
            further[:] = np.inf
        return known._replace(further=further)


def _likely_errors(means: Bound, tallies: list[Tally], model: LevelModel) -> np.ndarray:
    """Ways in which the means may be off together: one for each replicate, and then the bias."""
    kinds = [FINE] + [DIFFERENCE] * len(tallies)
    terms = zip(tallies[means.base :], kinds, strict=False)
    replicates = sum(tally.sums[:, kind] / tally.points for tally, kind in terms) - means.value
    steps = (
        means.levels.mean[-WINDOW:, DIFFERENCE]
        * np.minimum(means.decay.weights(min(WINDOW, len(tallies))).min(1), 10)[:, None]
    )
    if not model.window:
        steps = np.zeros((WINDOW, len(means.value)))
    return np.concatenate([replicates * means.quantile.min() / REPLICATES**0.5, steps])
