"""A look at the levels beyond the last, before a bias bound is believed.

The bound extrapolates a few levels. A narrow feature, in time or in the state, can leave them all
in agreement and show only on much finer meshes.
"""

import itertools

import numpy as np

from .._sampling.sampler import Sampler, Span
from .._sampling.shapes import relative_step_cost
from .._statistics.bound import Bound, LevelModel
from .._statistics.tally import DIFFERENCE, REPLICATES, Tally

_COST, _SHARE = 5e6, 1 / 20  # in Euler steps of one component, or as a share of the run if more
_CERTAIN = 5  # standard errors


def finer_spans(sampler: Sampler, model: LevelModel, tallies: list[Tally]) -> list[Span]:
    """The pilots of as many further levels as are cheap and need no compilation."""
    spans = [Span(level, 0, int(points)) for level, points in enumerate(model.pilots)]
    last, finer = spans[len(tallies) - 1], spans[len(tallies) :]
    affordable = max(_COST / relative_step_cost(sampler.problem), _SHARE * model.cost_of(tallies))
    costs = itertools.accumulate(REPLICATES * span.stop * model.costs[span.level] for span in finer)
    return [
        span
        for span, cost in zip(finer, costs, strict=True)
        if cost <= affordable and sampler.shares_kernel(span, last)
    ]


def contradicting_level(known: Bound, model: LevelModel, finer: dict[int, Tally]) -> int | None:
    """The first of the finer levels at which their sum is beyond the bias bound, or not finite."""
    moved, variance = 0.0, 0.0
    for level, tally in finer.items():
        differences, k = tally.of(DIFFERENCE), tally.values
        moved += differences.mean
        variance += differences.variance / differences.samples
        rounding = known.rounding[:k] * np.sqrt(model.steps[level])  # Steps may all round one way.
        allowed = known.bias[:k] + _CERTAIN * np.sqrt(variance) + rounding
        if tally.bad is not None or np.any(np.abs(moved) > allowed):
            return level
    return None
