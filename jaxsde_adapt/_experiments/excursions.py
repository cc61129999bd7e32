"""How far each of the model's functions goes, within a step, beyond its values at the two ends."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._noise.random import Key
from .._problem.problem import Problem
from .crossings import PARTS, Lines

_ABOVE_SLOPE, _ABOVE_BEND = 2, 256
_POLE = 64  # spacings of floats

Table = Float[np.ndarray, "steps columns"]


class Excursions(NamedTuple):
    """The columns are the drift, then the noise, and then all else that is read along a path."""

    effects: Table
    """As a share of the state's spread, of the time, and of the function's integral. It is 0 for
    a hill, a kink, a jump and a pole."""
    heights: Table
    widths: Table
    """As a share of the step."""
    is_ballistic: Bool[np.ndarray, "steps columns"]
    """Whether no noise moves a path through it."""
    dt: Float[np.ndarray, " steps"]
    way: Float[np.ndarray, "steps d"]
    volatility: Float[np.ndarray, "steps d"]


def _stand_out(even: np.ndarray, means: Table, heights: Table) -> tuple[np.ndarray, np.ndarray]:
    """Whether each is high for the slope around it, and large for its flanks.

    The tip of a hill or a kink, beside an end, is narrow but low. The flanks of a peak like that of
    `1 / x` hold about as much as its middle, and levels see those.
    """
    slope = PARTS * np.median(np.abs(np.diff(even, axis=1)), 1)
    slope = np.minimum(slope, np.abs(even[:, -1] - even[:, 0]))
    bend = np.median(np.abs(np.diff(even, 2, axis=1)), 1)
    return heights > _ABOVE_SLOPE * slope, means > _ABOVE_BEND * bend


@np.errstate(all="ignore")
def excursions(problem: Problem, key: Key, parts: int) -> Excursions | None:
    """`None` if no path takes a step."""
    if not (lines := Lines(problem, key, parts)).way.size:
        return None
    times, even, owners, places, values = lines.scan()
    size, firsts = lines.way.shape[1], np.searchsorted(owners, np.arange(len(times)))
    drift, noise, times = slice(size), slice(size, 2 * size), times[:, None]
    low, high = even[:, ::PARTS].min(1), even[:, ::PARTS].max(1)
    volatility = np.maximum(-low, high)[:, noise]

    def mean(values: np.ndarray) -> np.ndarray:
        gaps = np.maximum(np.diff(places, append=0), 0)[:, None]
        return np.add.reduceat(gaps * (values + np.roll(values, -1, 0)) / 2, firsts)

    within = np.clip(values, low[owners], high[owners])
    beyond = np.nan_to_num(np.abs(values - within), posinf=1e150)
    means, heights = mean(beyond), np.maximum.reduceat(beyond, firsts)
    widths = 2 * means / np.add.reduceat(np.abs(np.diff(beyond, axis=0, append=0)), firsts)
    is_high, is_large = _stand_out(even, means, heights)

    scales = np.nansum(times * (means + np.abs(even[:, 0])), 0)
    scales[drift] = np.std(lines.steps.left, 0)
    effects = times * means * is_large / scales
    # A path takes the harmonic mean of a variance, where long steps take the plain one.
    ratios = np.nan_to_num((values / within)[:, noise] ** 2, nan=1).clip(1e-100, 1e100)
    effects[:, noise] = times * mean(ratios + 1 / ratios - 2) / times.sum()
    effects = np.where(is_high & (widths > _POLE * lines.floor[:, None]), np.nan_to_num(effects), 0)

    # From the peak of a step's narrowest one, the noisy components go their whole way.
    is_ballistic, noisy = np.zeros(effects.shape, bool), volatility > 0
    if (rows := np.flatnonzero(effects.any(1) & ~noisy.all(1))).size:
        column = np.where(effects > 0, widths, np.inf).argmin(1)[owners]
        peaks = places[np.lexsort((-beyond[np.arange(len(owners)), column], owners))[firsts], None]
        moved = lines.read(rows, *(np.where(noisy, end, peaks)[rows] for end in (0, 1)))[0]
        left = np.maximum(moved.min(1) - high[rows], low[rows] - moved.max(1))
        is_ballistic[rows] = left > heights[rows] / 2
    return Excursions(effects, heights, widths, is_ballistic, lines.steps.dt, lines.way, volatility)
