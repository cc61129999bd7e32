"""How far each of the model's functions goes, within a step, beyond its values at the two ends.

A path that crosses a membrane does so within one of its steps, however thin that is. So each step
is cut wherever intervals leave room for more than the ends of its parts show.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._noise.random import Key
from .._problem.problem import Problem
from .lines import PARTS, Lines, Reading

_FAINT = 1e-3  # of a function's usual size
_ABOVE_SLOPE, _ABOVE_BEND = 2, 256
_RIPPLES = 4  # excursions in a step
_POLE = 64  # spacings of floats

Table = Float[np.ndarray, "steps columns"]


class Excursions(NamedTuple):
    """The columns are those of a `Reading`."""

    effects: Table
    """As a share of the state's spread for the drift, and of the time for the noise. For the rest,
    as a share of the function's integral, or as the touches of a path. It is 0 for a hill, a kink,
    a jump and a pole."""
    heights: Table
    widths: Table
    """As a share of the step."""
    is_ballistic: Bool[np.ndarray, "steps columns"]
    """Whether no noise moves a path through it."""
    touched: Bool[np.ndarray, " columns"]
    dt: Float[np.ndarray, " steps"]
    way: Float[np.ndarray, "steps d"]
    volatility: Float[np.ndarray, "steps d"]


def _doubts(cells: Reading, at_edge: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """For each part, how much more room its interval has than its ends need; up to 1.

    It is 0 if that room shrinks with the part and is alike among neighbours, as for a smooth
    function. Where intervals say nothing, a turn of the values beside a part stands in for it. A
    last part `at_edge` has no end to go by.
    """
    changes = np.diff(cells.values, axis=1)
    around = np.pad(changes, ((0, 0), (1, 1), (0, 0)))
    turns = np.maximum(-around[:, :-1] * around[:, 1:], 0) ** 0.5
    room = cells.widths[:, :-1] - np.abs(changes)
    blind = np.sum(~np.isfinite(room), 1, keepdims=True) > PARTS // 2
    room = np.where(blind, np.maximum(turns[:, :-1], turns[:, 1:]), room)
    room[:, -1] += np.where(at_edge, np.abs(changes[:, -1]), 0)
    whole = cells.widths[:, -1:] - np.abs(changes.sum(1, keepdims=True))
    limit = np.fmin(whole / 4, 4 * np.sort(room, 1)[:, PARTS // 2, None])
    faint = _FAINT * np.fmax(usual, np.abs(changes) + np.abs(cells.values[:, 1:]))
    room = np.where((room > np.maximum(limit, faint)) | (room == np.inf), room.clip(max=1e300), 0)
    return np.nan_to_num(room / room.max((0, 1))).max(-1)


def _scan(lines: Lines, cells: Reading, one_sided: np.ndarray) -> tuple[np.ndarray, ...]:
    """The weight of each line; and in order the line, the place and the values of each point."""
    weights, most = np.full(len(lines.way), lines.weight), max(4 * lines.batch, PARTS**2)
    owners, starts, length, found = np.arange(len(weights)), np.zeros((len(weights), 1)), 1.0, []
    usual = np.median(np.nan_to_num(np.abs(cells.values[:, 0]), posinf=0), 0)
    while True:
        places = starts + length * np.linspace(0, 1, PARTS + 1)
        found.append((np.repeat(owners, PARTS + 1), places.ravel(), np.concatenate(cells.values)))
        at_edge, length = one_sided[owners] & (places[:, -1:] > 1 - length / 2), length / PARTS
        doubts = _doubts(cells, at_edge, usual) * (length > PARTS * lines.floor[owners, None])
        cell, part = np.nonzero(doubts)
        # Of too many, the more doubtful half of the lines are followed, and count double.
        while len(cell) > most and len(both := np.unique(owners[cell])) > 1:
            kept = both[np.argsort(np.bincount(owners, doubts.max(1))[both])[len(both) // 2 :]]
            weights[kept] *= len(both) / len(kept)
            cell, part = (a[np.isin(owners[cell], kept)] for a in (cell, part))
        if not 0 < len(cell) <= most:
            break
        owners, starts = owners[cell], places[cell, part, None]
        cells = lines.read(owners, starts, starts + length)
    owners, places, values = map(np.concatenate, zip(*found, strict=True))
    order = np.lexsort((places, owners))
    return weights[:, None], owners[order], places[order], values[order]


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
    """`None` if no path takes a step.

    Only the left end counts at a boundary, where a path turns back, and among ripples.
    """
    if not (lines := Lines(problem, key, parts)).way.size:
        return None
    (count, size), steps = lines.way.shape, lines.steps
    even, _, touched = first = lines.read(np.arange(count), 0, 1)
    one_sided = steps.is_cut[:, None] & ~touched
    weights, owners, places, values = _scan(lines, first, one_sided)
    firsts, times = np.searchsorted(owners, np.arange(count)), weights * steps.dt[:, None]
    drift, noise = slice(size), slice(size, 2 * size)

    def travel(values: np.ndarray) -> np.ndarray:
        """Up and back down, counted once."""
        moves = np.abs(np.diff(values, axis=0, prepend=values[:1]))
        moves[firsts] = 0
        return np.add.reduceat(moves, firsts) / 2

    spans = np.maximum.reduceat(values, firsts) - np.minimum.reduceat(values, firsts)
    has_ripples = travel(values) > _RIPPLES * spans
    ends = even[:, 0], np.where(one_sided | has_ripples, even[:, 0], even[:, -1])
    low, high = np.minimum(*ends), np.maximum(*ends)

    def mean(values: np.ndarray) -> np.ndarray:
        gaps = np.maximum(np.diff(places, append=0), 0)[:, None]
        return np.add.reduceat(gaps * (values + np.roll(values, -1, 0)) / 2, firsts)

    within = np.clip(values, low[owners], high[owners])
    beyond = np.nan_to_num(np.abs(values - within), posinf=1e150)
    means, heights = mean(beyond), np.maximum.reduceat(beyond, firsts)
    widths = means / np.maximum(travel(beyond), heights)
    is_high, is_large = (each | has_ripples for each in _stand_out(even, means, heights))

    scales = np.nansum(times * (means + np.abs(even[:, 0])), 0)
    scales[drift] = np.median(np.abs(steps.left - np.median(steps.left, 0)), 0)
    effects = np.where(touched, weights, times * means / scales) * is_large
    # A path takes the harmonic mean of a variance, where long steps take the plain one.
    ratios = np.nan_to_num((values / within)[:, noise] ** 2, nan=1).clip(1e-100, 1e100)
    effects[:, noise] = times * mean(ratios + 1 / ratios - 2) / times.sum()
    effects = np.where(is_high & (widths > _POLE * lines.floor[:, None]), np.nan_to_num(effects), 0)

    # From the peak of a step's narrowest one, the noisy components go their whole way.
    is_ballistic, volatility = np.zeros(effects.shape, bool), np.maximum(-low, high)[:, noise]
    if (rows := np.flatnonzero(effects.any(1) & (volatility == 0).any(1))).size:
        column = np.where(effects > 0, widths, np.inf).argmin(1)[owners]
        peaks = places[np.lexsort((-beyond[np.arange(len(owners)), column], owners))[firsts], None]
        moved = lines.read(rows, *(np.where(volatility > 0, end, peaks)[rows] for end in (0, 1)))[0]
        left = np.maximum(moved.min(1) - high[rows], low[rows] - moved.max(1))
        is_ballistic[rows] = left > heights[rows] / 2
    return Excursions(
        effects, heights, widths, is_ballistic, touched, steps.dt, lines.way, volatility
    )
