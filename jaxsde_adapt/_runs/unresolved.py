"""What the levels of a run may all have missed alike, and the level that would resolve it."""

import numpy as np

from .._guards.narrow_features import NARROW, narrow_features
from .._guards.time_scales import uncoupled_levels
from .._planning.stopping import StoppingRule
from .._problem.problem import Problem
from .._results.record import Record
from .._statistics.rates import WINDOW
from .._statistics.tally import FINE
from .start import level_with
from .task import Task

_NEGLIGIBLE = 1e-6, 1e-2  # of a path's deviation, at least and at most


def unresolved_mode(task: Task, problem: Problem, record: Record, rule: StoppingRule) -> int | None:
    """A fast mode which explicit steps have neither met nor lost."""
    tallies = record.tallies
    if problem.scheme.needs_jacobian or not rule.model.window:
        return None
    # A quantile's cells are too narrow to couple, and nor does rounding.
    telling = np.isfinite(rule.scales(tallies))
    telling &= ~rule.unmoved(tallies, len(tallies) - 1, rule.bound(tallies, record.base).first)
    steps = uncoupled_levels(tallies[-1], telling, lambda: task.experiments.rates_if_any)
    level = level_with(problem, steps)
    return level if level + WINDOW > len(tallies) else None


def unresolved_feature(
    task: Task, problem: Problem, record: Record, rule: StoppingRule
) -> int | None:
    """One that is narrow in the state."""
    known, method = rule.bound(record.tallies, record.base), (record.mesh, record.scheme)
    if problem.is_exact or not (seen := task.experiments.excursions(*method, known.first + 2)):
        return None
    with np.errstate(all="ignore"):
        accuracy = np.fmin.reduce(known.error / known.levels.variance[known.base, FINE] ** 0.5)
    longest = narrow_features(seen, np.clip(np.nan_to_num(accuracy / 4), *_NEGLIGIBLE))
    level = level_with(problem, float(problem.sde.duration) / longest)
    if level + WINDOW <= len(record.tallies):
        return None
    record.reasons = [*dict.fromkeys([*record.reasons, NARROW])]
    return level
