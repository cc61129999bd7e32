"""A guard against what is narrow in the state, such as a membrane, a trap or fine layers."""

import numpy as np

from .._experiments.excursions import Excursions
from .._statistics.guard import guard

NARROW = (
    "A function has a narrow feature in the state, such as a membrane, a trap or fine layers, "
    "which only short steps resolve."
)


@guard(
    assumes="No function has a feature in the state that is much narrower than a step.",
    on_failure="The last levels start where steps resolve it.",
)
@np.errstate(all="ignore")
def narrow_features(seen: Excursions, negligible: float, *, share: float = 1 / 6) -> float:
    """The longest step that serves all features below this `share` of one, but the `negligible`.

    A step must be no longer than a path's time within a feature. If the feature changes how a path
    gets through it, or acts at a touch, the step's noise must also be no wider. A drift changes
    that only while it outruns the noise.
    """
    size, longest = seen.way.shape[1], seen.widths * seen.dt[:, None]
    drift, noise = slice(size), slice(size, 2 * size)
    moves = np.ma.masked_invalid(seen.way / seen.volatility) ** 2
    diffusing = seen.widths**2 * moves.mean(1).filled(np.inf)[:, None]
    diffusing[seen.is_ballistic] = np.inf
    outrun = np.where(seen.volatility > 0, seen.volatility / seen.heights[:, drift], np.inf) ** 2
    longest[:, drift] = np.fmin(longest[:, drift], np.maximum(diffusing[:, drift], outrun))
    for columns in noise, seen.touched:
        longest[:, columns] = np.fmin(longest, diffusing)[:, columns]

    effects = seen.effects * (seen.widths < share)
    longest = np.where(effects > 0, longest, np.inf)
    order = np.argsort(longest, 0)
    matter = np.cumsum(np.take_along_axis(effects, order, 0), 0) > negligible
    return float(np.take_along_axis(longest, order, 0)[matter].min(initial=np.inf))
