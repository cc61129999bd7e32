"""Guards of the variance, against what the samples of a level may have missed.

Each gives a squared deviation `d^2` that two samples could have had. The variance of the mean of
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


class Ranges(NamedTuple):
    """What is known of the values without any samples."""

    widths: Callable[[], np.ndarray] = lambda: np.array(np.inf)
    """How far apart two samples of each value can be. Asked only if few paths have moved one."""
    relied_on: np.ndarray = np.array(False)
    """The values whose bound rests on that, since few paths or none have moved them."""


def with_tail_allowance(
    levels: Spread, tallies: list[Tally], model: LevelModel, first: int, ranges: Ranges
) -> Spread:
    """Raise the variance of each mean as the guards below demand, from the stable level `first`."""
    k, squared, stable = tallies[0].values, np.zeros_like(levels.mean_variance), tallies[first:]
    for level, tally in enumerate(tallies if model.quasi else ()):
        squared[level] = sobol_strata(tally, levels.mean[level])
    fine, differences = squared[first:, FINE, :k], squared[first + 1 :, DIFFERENCE, :k]
    if np.any(tail := power_law_tail(stable)):
        tail = np.minimum(tail, (2 * ranges.widths()) ** 2)
    np.fmax(fine, np.fmax(shared_outliers(stable), tail), out=fine)
    unseen = np.fmax(silent_levels(stable), sparse_differences(stable) if model.bridged else 0)
    np.fmax(differences, unseen, out=differences)
    if ranges.relied_on.any():
        squared[first:, :, :k] = np.fmax(squared[first:, :, :k], bounded_values(ranges))
    squared[first:, FINE, k:] = np.fmax(
        squared[first:, FINE, k:], silent_derivatives(levels.size[first:, FINE], fine.max(0), k)
    )
    counts = np.array([float(tally.moments.samples) for tally in tallies])[:, None, None]
    return levels._replace(mean_variance=np.maximum(levels.mean_variance, 2 * squared / counts**2))


def _squared_outlier(tally: Tally, kind: int) -> np.ndarray:
    """The square of the deviations that make up the variance."""
    return np.nan_to_num(tally.of(kind).m4 / tally.of(kind).m2)


def _largest_outlier(tallies: list[Tally]) -> np.ndarray:
    return np.max([_squared_outlier(tally, FINE) for tally in tallies], axis=0)


@guard(assumes="The replicates of Sobol points differ as much as they err.", on_failure=_RAISES)
def sobol_strata(tally: Tally, means: np.ndarray) -> np.ndarray:
    """Near the edge of a stratum, a jump can leave all replicates agreed. Size it by the spread."""
    # Of a derivative, only the mean gives the scale.
    squared = 4 * means**2 * tally.of(FINE).m2.any()
    for kind in (DIFFERENCE, FINE):
        squared[kind, : tally.values] = np.fmax(
            4 * tally.of(kind).variance, _squared_outlier(tally, kind)
        )
    return squared


@guard(assumes="The base level has met the rare, large values.", on_failure=_RAISES)
def shared_outliers(tallies: list[Tally]) -> np.ndarray:
    """Take the largest deviation of any level, since the cheapest base is one that missed it."""
    return _largest_outlier(tallies)


@guard(assumes="Differences that were all equal always are.", on_failure=_RAISES)
def silent_levels(tallies: list[Tally]) -> np.ndarray:
    """Give such a level the deviations of the last one whose differences did vary."""
    squared = _largest_outlier(tallies)
    found = np.zeros((len(tallies) - 1, len(squared)))
    for row, tally in zip(found, tallies[1:], strict=True):
        silent = tally.of(DIFFERENCE).m2 == 0
        row[:] = np.where(silent, squared, 0)
        squared = np.where(silent, squared, _squared_outlier(tally, DIFFERENCE))
    return found


@guard(assumes="A derivative that was 0 on every path always is.", on_failure=_RAISES)
def silent_derivatives(sizes: np.ndarray, of_values: np.ndarray, k: int) -> np.ndarray:
    """Give it the size of the same value's largest derivative, or else of its deviations."""
    squared = np.nan_to_num(sizes[:, k:].max(0) ** 2, nan=np.inf).reshape(k, -1)
    largest = np.where(squared < 1e300, squared, 0).max(1, initial=0)
    return ((squared == 0) * np.where(largest > 0, largest, of_values)[:, None]).ravel()


@guard(assumes="The largest difference of a level is about as large as any.", on_failure=_RAISES)
def sparse_differences(tallies: list[Tally], *, few_paths: int = 8, reach: float = 3) -> np.ndarray:
    """Where `few_paths` make up the variance, take differences `reach` times as large as theirs.

    This is for bridges, whose chance of crossing is exponential in the distance. The differences
    stop at twice the values' own largest deviation, which an indicator's have reached already.
    """
    widest = 4 * _largest_outlier(tallies)
    found = np.zeros((len(tallies) - 1, len(widest)))
    for row, tally in zip(found, tallies[1:], strict=True):
        sparse = tally.of(DIFFERENCE).kurtosis * few_paths > tally.moments.samples
        row[:] = sparse * np.fmin(reach**2 * _squared_outlier(tally, DIFFERENCE), widest)
    return found


@guard(assumes="A value that few paths have moved has a mean close to theirs.", on_failure=_RAISES)
def bounded_values(ranges: Ranges, *, times: float = 2) -> np.ndarray:
    """Take so many `times` the whole range of such a value, on every level."""
    return np.where(ranges.relied_on, times * ranges.widths(), 0) ** 2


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
    heavy = [t.of(FINE).kurtosis > max(kurtosis, t.moments.samples / few_paths) for t in tallies]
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
