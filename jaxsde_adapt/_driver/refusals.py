"""The cause behind a refusal, where the budget or the statistics can only give its effect."""

import numpy as np

from .._statistics.request import NoVariance, OverBudget
from .._statistics.tally import FINE
from .symptoms import Symptoms

_FEW, _HIGH_KURTOSIS = 20, 100  # paths that make up a variance, and the least kurtosis for that
_SLOW_RATE = 0.75  # of the level variances


def explain(seen: Symptoms) -> str:
    """The message of a failure, with what the samples show of its cause."""
    message, run, tallies = str(seen.failure), seen.run, seen.run.record.tallies
    constant = isinstance(seen.failure, NoVariance)
    if not tallies or not (constant or isinstance(seen.failure, OverBudget)):
        return message
    base = tallies[seen.bound.base].of(FINE)
    few = np.any(base.kurtosis > max(_HIGH_KURTOSIS, base.samples / _FEW))
    if (constant or few or seen.blew_up) and not run.problem.scheme.needs_jacobian and seen.stiff:
        cause = (
            "The drift is stiff: explicit steps are unstable until there are about "
            f"{seen.fastest_rate / 2:.2g}. Leave the scheme to the library, or pass jsa.Implicit()."
        )
        return cause if constant else f"{message} {cause}"
    if seen.unstable:
        return f"{message} The levels so far blow up."
    if run.stopping.rests_on_range(tallies[seen.bound.base]).any():
        return (
            f"{message} A part of the observable depends on an event too rare to sample, so only "
            "its range limits what it may add."
        )
    if few:
        return (
            f"{message} Level {seen.bound.base} has kurtosis {np.nanmax(base.kurtosis):.0f}: a few "
            "paths make up its variance, so the observable may be too heavy-tailed to sample."
        )
    if not constant and np.any(seen.bound.variance_rate[: run.settings.layout.size] < _SLOW_RATE):
        return (
            f"{message} Coarse and fine paths come together only slowly, so fine levels need many "
            "samples. That happens at a jump in the state, at a root's zero, and in chaos."
        )
    return message
