"""The allowance in the variance for what the samples of a level may have missed.

It is a squared deviation `d^2` that two samples could have had. The variance of the mean of
`M` samples is then taken as at least `2 d^2 / M^2`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .guard import guard
from .level_model import LevelModel
from .tally import DIFFERENCE, FINE, REPLICATES, Spread, Tally

_RAISES = "The variance of the level's mean is raised to that of two such samples."


class Limits(NamedTuple):
    """What the model's text shows of each value."""

    low: np.ndarray
    high: np.ndarray
    constant: np.ndarray
    """Whether it is the same on every path, since nothing random flows into it."""
    conserved: np.ndarray
    """Whether it is, since what does flow into it cancels."""

    @property
    def widths(self) -> np.ndarray:
        """How far apart two paths' values can be."""
        with np.errstate(invalid="ignore"):
            return np.where(self.constant | self.conserved, 0.0, self.high - self.low)


class Tails(NamedTuple):
    """What the base level's paths show of the tails of each value, and what the text adds."""

    unmoved: np.ndarray = np.array(False)
    """They differ by no more than rounding."""
    unseen: np.ndarray = np.array(False)
    """They do, but another path might not."""
    on_range: np.ndarray = np.array(False)
    """Few paths or none have moved it, and its range limits what the others add."""
    needed: np.ndarray = np.array(False)
    """The bound takes it that they have met the tails."""
    widths: Callable[[], np.ndarray] = lambda: np.array(np.inf)
    """How far apart two samples can be. Asked only if few paths have moved a value."""
    stretched: np.ndarray = np.array(False)
    """Few paths have moved it, and more are so dear that far wider tails are allowed for."""


def with_tail_allowance(
    levels: Spread, tallies: list[Tally], model: LevelModel, first: int, tails: Tails
) -> Spread:
    """Raise the variance of each mean as `unseen_tails` demands, from the stable level `first`."""
    squared, counts = np.zeros_like(levels.mean), [float(t.moments.samples) for t in tallies]
    stable, k = Spread(*(array[first:] for array in levels)), tallies[0].values
    squared[first:] = unseen_tails(stable, tallies[first:], tails, model.bridged)
    shown = np.fmax(squared, 4 * levels.variance * (np.arange(squared.shape[-1]) >= k))
    squared = np.fmax(squared, model.magnified(np.sqrt(shown), k, of_paths=True) ** 2)
    least = 2 * squared / np.square(counts)[:, None, None]
    freedom = levels.freedom.copy()
    if model.quasi:
        own = np.array([outermost_points(tally) for tally in tallies])
        own = np.hstack([own, np.repeat(own, squared.shape[-1] // k - 1, 1)])
        freedom[:, FINE] = np.fmin(freedom[:, FINE], own)
    return levels._replace(mean_variance=np.maximum(levels.mean_variance, least), freedom=freedom)


@guard(
    assumes="The means of the replicates are nearly normal.",
    on_failure="Their variance gets fewer degrees of freedom.",
)
def outermost_points(tally: Tally, *, freedom: float = 4) -> np.ndarray:
    """Give so much `freedom` to the share of their variance that their extremes make up.

    On few coordinates, Sobol points leave little error but that of the outermost point.
    """
    share = tally.peaks.var(0).sum(0) / tally.sums[:, FINE, : tally.values].var(0)
    return freedom / np.minimum(share, 1) ** 2


@guard(assumes="The samples have met every deviation that matters.", on_failure=_RAISES)
def unseen_tails(
    levels: Spread,
    tallies: list[Tally],
    tails: Tails,
    bridged: bool,
    *,
    few_paths: int = 8,
    reach: float = 3,
    stretch: float = 30,
) -> np.ndarray:
    """Give each mean the largest deviation that its samples have shown, or others like them.

    Every level's values are alike. A difference that has shown none takes the level's before, and
    a derivative that of the same value's largest one.
    """
    k, kinds = tallies[0].values, (DIFFERENCE, FINE)
    # Of a derivative, only the mean gives the scale.
    squared = 4 * levels.mean**2 * any(tally.of(FINE).m2.any() for tally in tallies)
    outliers = np.nan_to_num([[t.of(kind).m4 / t.of(kind).m2 for kind in kinds] for t in tallies])
    squared[..., :k] = np.fmax(outliers, 4 * levels.variance[..., :k])
    widest = last = squared[:, FINE, :k].max(0)
    for shown, tally in zip(squared[1:, DIFFERENCE, :k], tallies[1:], strict=True):
        last = np.where(shown == 0, last, shown)
        # A bridge's chance of crossing is exponential in the distance, and so has a long tail.
        skewed = bridged & tally.of(DIFFERENCE).has_few_paths(few_paths, 0)
        shown[:] = np.fmax(last, skewed * np.fmin(reach**2 * last, 4 * widest))
    if np.any(beyond := power_law_tail(tallies)):
        beyond = np.minimum(beyond, (2 * tails.widths()) ** 2)
    squared[:, FINE, :k] = np.fmax(widest, beyond)
    squared[..., :k] *= np.where(tails.stretched, stretch**2, 1)
    if tails.on_range.any():
        whole = np.where(tails.on_range, 2 * tails.widths(), 0)
        squared[..., :k] = np.fmax(squared[..., :k], whole**2)
    slopes = np.nan_to_num(levels.size[:, FINE, k:].max(0) ** 2, nan=np.inf).reshape(k, -1)
    largest = np.where(slopes < 1e300, slopes, 0).max(1, initial=0)
    largest = np.where(largest > 0, largest, squared[:, FINE, :k].max(0))
    squared[:, FINE, k:] += ((slopes == 0) * largest[:, None]).ravel()
    return squared


@guard(assumes="Values rarer than any seen add little to the mean.", on_failure=_RAISES)
def power_law_tail(
    tallies: list[Tally],
    *,
    kurtosis: float = 30,
    few_paths: int = 200,
    least_samples: int = 1024,
    reach: float = 1e4,
) -> np.ndarray:
    """Where few paths make up a variance, follow its tail to events `reach` times rarer.

    Values that are `u` times rarer are taken to lie `u^growth` times as far from the mean. Hill's
    estimator fits that to the peaks of the replicates, on all levels with about as many samples.
    """
    counts, peaks = np.array([tally.moments.samples for tally in tallies]), REPLICATES // 2
    heavy = [t.of(FINE).has_few_paths(few_paths, kurtosis) for t in tallies]
    if not np.any(heavy):
        return np.zeros(np.shape(heavy))
    reaches = np.array([t.peaks - np.stack([t.of(FINE).mean, -t.of(FINE).mean]) for t in tallies])
    logs = np.log(-np.sort(-reaches, axis=1)[:, : peaks + 1])
    gaps = np.sort(-np.diff(logs, axis=1) * np.arange(1, peaks + 1)[:, None, None], axis=1)
    # The widest gap may be the one between the bulk and a rare event, so it is cut to the next.
    growths = (gaps[:, :-1].sum(1) + gaps[:, -2]) / (peaks - 1)
    fitted = np.isfinite(logs).all(1) & (counts >= least_samples)[:, None, None]

    def added(level: int) -> np.ndarray:
        alike = fitted & (16 * counts >= counts[level])[:, None, None]
        growth = np.where(alike, growths, 0).sum(0) / alike.sum(0)
        peak = np.exp(logs[level, -1]) * peaks**growth
        beyond = peak * np.expm1((growth - 1) * np.log(reach)) / (growth - 1)
        return np.where(fitted[level], beyond, 0).max(0)

    return np.where(heavy, list(map(added, range(len(tallies)))), 0) ** 2 / 2
