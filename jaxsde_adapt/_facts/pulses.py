"""The cells of time that resolve sampled signals: those over which each changes about evenly."""

from typing import NamedTuple

import numpy as np

from .scan import Clock, Scan

_PARTS, _SHARE = 8, 0.6  # A cell hides a feature if one of its parts has this share of its range.
_TURNS = 2.5  # It does too if the signal crosses its range so many times.
_NEGLIGIBLE = 1e-6  # of a signal's integral


class Halving(NamedTuple):
    nodes: np.ndarray
    """That halve the cells until they resolve the signals."""
    shortest: float
    """The length of the shortest cell that this makes; infinite if it makes none."""


def _finite(times: np.ndarray, column: np.ndarray) -> np.ndarray:
    sound = np.isfinite(column)
    return np.interp(times, times[sound], column[sound]) if sound.any() else np.zeros(len(times))


def _ranges(times: np.ndarray, values: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, ...]:
    """The least and the greatest value between each edge and the next, of the same row."""
    after = np.clip(np.searchsorted(times, edges), 1, len(times) - 1)
    share = (edges - times[after - 1]) / (times[after] - times[after - 1])
    ends = values[after - 1] + np.clip(share, 0, 1)[..., None] * (values[after] - values[after - 1])
    empty = (after[:, 1:] == after[:, :-1])[..., None]

    def extreme(pick: np.ufunc) -> np.ndarray:
        inner = pick.reduceat(values, after.ravel()).reshape(ends.shape)[:, :-1]
        outer = pick(ends[:, :-1], ends[:, 1:])
        return np.where(empty, outer, pick(outer, inner))

    return extreme(np.minimum), extreme(np.maximum), after[:, -1] - after[:, 0]


@np.errstate(all="ignore")
def halve_to_resolve(seen: Scan, clock: Clock, left: np.ndarray, right: np.ndarray) -> Halving:
    """The cells are in order, and have no jump or pole within them."""
    times, first = np.unique(seen.times, return_index=True)
    if not seen.values.size:
        return Halving(np.zeros(0), np.inf)
    values = np.stack([_finite(times, column) for column in seen.values[first].T], 1)
    sizes = np.minimum(np.abs(values[1:]), np.abs(values[:-1]))
    negligible, rounds = _NEGLIGIBLE * (np.diff(times) @ sizes), []
    while left.size:
        lengths, margin = right - left, 4 * clock.spacing(right)
        edges = np.linspace(
            left + margin, np.maximum(right - margin, left + margin), _PARTS + 1, axis=1
        )
        lows, highs, samples = _ranges(times, values, edges)
        span = highs.max(1) - lows.min(1)
        matters = (span * lengths[:, None] > negligible) & (lengths > 32 * margin)[:, None]
        matters &= span > 64 * clock.eps * np.abs(highs).max(1)
        uneven = ((highs - lows).max(1) > _SHARE * span) | ((highs - lows).sum(1) > _TURNS * span)
        hides = np.any(matters & uneven, 1)
        halved = hides | (matters.any(1) & (samples > 2 * _PARTS))
        middle = (left + right) / 2
        rounds.append((middle, lengths, hides, halved))
        left, right = np.stack([left, middle, middle, right], 1)[halved].reshape(-1, 2).T
    nodes, shortest, needed = [np.zeros(0)], np.inf, np.zeros(0, bool)
    for middle, lengths, hides, halved in reversed(rounds):
        below, needed = needed.reshape(-1, 2).any(1), hides.copy()
        needed[halved] |= below
        nodes.append(middle[needed])
        shortest = min(shortest, lengths[hides].min(initial=np.inf) / 2)
    return Halving(np.sort(np.concatenate(nodes)), shortest)
