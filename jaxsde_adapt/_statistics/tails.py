"""The least variance of a level's mean, given what its samples may have missed. Plain NumPy."""

import numpy as np

from .tally import DIFFERENCE, FINE, REPLICATES, Spread, Tally

_TAIL_SAMPLES = 1024  # The peaks of fewer samples are no tail.
_HEAVY, _FEW = 30, 200  # A tail is fitted above this kurtosis, if so few paths make the variance.
_TAIL_PEAKS = REPLICATES // 2
_TAIL_REACH = 1e4  # A tail is followed to events this many times rarer than one in the sample.


def with_tail_allowance(levels: Spread, tallies: list[Tally], quasi: bool, first: int) -> Spread:
    """Raise the variance of each mean to that of two samples, as far off as one could have been."""
    k, squared = tallies[0].values, np.zeros_like(levels.mean_variance)
    for level, tally in enumerate(tallies):
        if quasi:
            squared[level] = _across_a_stratum(tally, levels.mean[level])
    # What one level has seen, the others may have missed; the cheapest base would be one of those.
    seen = np.max([_squared_jump(tally, FINE) for tally in tallies[first:]], axis=0)
    squared[first:, FINE, :k] = np.fmax(squared[first:, FINE, :k], seen)
    for level, jump in enumerate(_of_silent_levels(tallies[first:], seen), first + 1):
        squared[level, DIFFERENCE, :k] = np.fmax(squared[level, DIFFERENCE, :k], jump)
    for level, tail in enumerate(_beyond_the_peaks(tallies[first:]), first):
        squared[level, FINE, :k] = np.fmax(squared[level, FINE, :k], tail**2 / 2)
    counts = np.array([float(tally.moments.samples) for tally in tallies])[:, None, None]
    return levels._replace(mean_variance=np.maximum(levels.mean_variance, 2 * squared / counts**2))


def _squared_jump(tally: Tally, kind: int) -> np.ndarray:
    """The square of the deviations that make up the variance."""
    return np.nan_to_num(tally.of(kind).m4 / tally.of(kind).m2)


def _across_a_stratum(tally: Tally, means: np.ndarray) -> np.ndarray:
    """Near the edge of a Sobol stratum, a jump can leave all replicates agreed, and all wrong."""
    # Of a derivative, only the mean gives the scale.
    squared = 4 * means**2 * tally.of(FINE).m2.any()
    for kind in (DIFFERENCE, FINE):
        squared[kind, : tally.values] = np.fmax(
            4 * tally.of(kind).variance, _squared_jump(tally, kind)
        )
    return squared


def _of_silent_levels(tallies: list[Tally], squared: np.ndarray) -> list[np.ndarray]:
    """Where a level's differences were all equal, it may have missed the jumps of the last."""
    found = []
    for tally in tallies[1:]:
        silent = tally.of(DIFFERENCE).m2 == 0
        found.append(np.where(silent, squared, 0))
        squared = np.where(silent, squared, _squared_jump(tally, DIFFERENCE))
    return found


def _beyond_the_peaks(tallies: list[Tally]) -> list[np.ndarray]:
    """For each level, what values rarer than any seen would add to the sum of the fine values.

    Values that are `u` times rarer are taken to lie `u^growth` times as far from the mean. Hill's
    estimator fits that to the peaks of the replicates, on all levels with about as many samples.
    """
    counts = np.array([tally.moments.samples for tally in tallies])
    reaches = np.array([t.peaks - np.stack([t.of(FINE).mean, -t.of(FINE).mean]) for t in tallies])
    logs = np.log(-np.sort(-reaches, axis=1)[:, : _TAIL_PEAKS + 1])
    gaps = np.sort(-np.diff(logs, axis=1) * np.arange(1, _TAIL_PEAKS + 1)[:, None, None], axis=1)
    # The widest gap may be the one between the bulk and a rare event, so it is cut to the next.
    growths = (gaps[:, :-1].sum(1) + gaps[:, -2]) / (_TAIL_PEAKS - 1)
    fitted = np.isfinite(logs).all(1) & (counts >= _TAIL_SAMPLES)[:, None, None]

    def beyond(level: int) -> np.ndarray:
        alike = fitted & (16 * counts >= counts[level])[:, None, None]
        growth = np.where(alike, growths, 0).sum(0) / alike.sum(0)
        peak = np.exp(logs[level, -1]) * _TAIL_PEAKS**growth
        added = peak * np.expm1((growth - 1) * np.log(_TAIL_REACH)) / (growth - 1)
        heavy = tallies[level].of(FINE).kurtosis > max(_HEAVY, counts[level] / _FEW)
        return np.where(heavy, np.where(fitted[level], added, 0).max(0), 0)

    return list(map(beyond, range(len(tallies))))
