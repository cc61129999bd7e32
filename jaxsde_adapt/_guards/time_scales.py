"""Guards against fast modes of the drift, which every level may miss alike."""

from collections.abc import Callable

import numpy as np

from .._experiments.modes import Rates, typical
from .._problem.problem import Problem
from .._statistics.guard import guard
from .._statistics.moments import HEAVY
from .._statistics.tally import DIFFERENCE, FINE, Tally

_LAST_LEVELS = 4  # times the steps that the last levels start from, which the finest has


@guard(
    assumes="Levels that agree do not merely damp or alias the same fast dynamics.",
    on_failure="The last levels start where the scheme resolves every mode.",
)
def time_scales(problem: Problem, rates: Callable[..., Rates], *, curved: float = 0.01) -> float:
    """Ask the scheme how many steps the fastest rates of the drift need.

    Long steps keep the law of a fast mode only if that is Gaussian, so the finest level resolves
    one that is `curved` or that jumps. A barrier, an extreme or a digital takes the path within a
    step as a Brownian bridge, which it is only if the step resolves every mode that moves it.
    """
    modes, curvature = rates()
    gaussian = (curvature < curved) & (not problem.sde.cuts_steps)
    resolved = typical(np.where(gaussian, 0, np.abs(modes))[:, 1:]) / _LAST_LEVELS
    steps = max(typical(problem.scheme.steps_to_resolve(modes)), resolved)
    if not problem.model.reads_columns:
        return steps
    try:
        watched = rates(watched=True)
    except (NotImplementedError, ValueError):  # The drift has no reverse derivative.
        watched = rates()
    return max(steps, typical(np.abs(watched.modes)))


@guard(
    assumes="Explicit steps blow up on a mode that they do not resolve.",
    on_failure="The last levels start where the steps resolve every mode.",
)
def uncoupled_levels(
    finest: Tally, values: np.ndarray, rates: Callable[[], Rates | None], *, share: float = 1 / 4
) -> float:
    """A bounded drift or a wall keeps unstable paths finite, but each level's are then unrelated.

    So the rates are measured if the finest level's differences have this `share` of the variance
    of any of these `values`.
    """
    fine = finest.of(FINE)
    apart = (finest.of(DIFFERENCE).variance > share * fine.variance) & (fine.kurtosis < HEAVY)
    found = rates() if np.any(apart & values) else None
    return 0.0 if found is None else typical(np.abs(found.modes)) / 2
