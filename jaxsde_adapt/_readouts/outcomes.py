"""The tally of many windows, from each path's own values.

A path's ramps have 35 numbers a window, but they are one step function, and for nearly all paths
that is flat. So for an observable with several entries the kernel returns the values themselves,
and the host counts where the steps lie.
"""

import itertools
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._model.flat import Vector
from .._observables.base import Context
from .._observables.functional import PathFunctional
from .._statistics.moments import Moments
from .._statistics.tally import REPLICATES, Tally
from .ramps import CELLS, Ramps

_ROUNDING = 64 * np.finfo(float).eps


class Outcomes(Ramps):
    """The values, their `range`, and a weight of 1, which a likelihood ratio multiplies too."""

    twin_apart: ClassVar[bool] = True

    __init__ = Ramps.__init__

    def finish(self, context: Context, memory: PyTree, x: Vector) -> PyTree:
        flat = self.values.flatten(PathFunctional.finish(self, context, memory, x))
        return jnp.tile(jnp.concatenate([flat, jnp.arcsinh(flat), jnp.ones(1)]), 2)


class _Columns(NamedTuple):
    moments: np.ndarray
    """The mean and three central sums."""
    sums: np.ndarray
    """For each replicate."""


def _central(sums: Any, count: int, anchor: Any = 0.0) -> np.ndarray:
    """From the sums of four powers of the distances to an anchor."""
    (s1, s2, s3, s4), mean = sums, sums[0] / count
    m2 = s2 - mean * s1
    m3 = s3 - mean * (3 * s2 - 2 * mean * s1)
    m4 = s4 - mean * (4 * s3 - mean * (6 * s2 - 3 * mean * s1))
    varies = ~(m2 <= _ROUNDING * s2)
    return np.stack([anchor + mean, *(np.where(varies, m, 0) for m in (m2, m3, np.abs(m4)))])


def _powers(values: np.ndarray) -> list[np.ndarray]:
    return [values, square := values * values, square * values, square * square]


def _dense(values: np.ndarray) -> _Columns:
    """Axes: replicate, point and column."""
    away = (values - values[0, 0]).reshape(-1, values.shape[-1])
    square, sums = away * away, values.sum(1)
    powers = [np.einsum("nc,nc->c", square, other) for other in (away, square)]
    return _Columns(_central([away.sum(0), square.sum(0), *powers], len(away), values[0, 0]), sums)


class _Steps(NamedTuple):
    """The pairs of a sample and a window whose ramps are not flat, and the others."""

    replicate: np.ndarray
    point: np.ndarray
    window: np.ndarray
    places: np.ndarray
    """Of each outcome of the sample, in cells."""
    below: np.ndarray
    """Whether all lie before the window, as floats. Axes: replicate, point and window."""

    @classmethod
    def of(cls, values: list[np.ndarray], sources: np.ndarray, settings: np.ndarray) -> "_Steps":
        signs, lefts, widths = settings.T
        edges = np.sort(signs * np.stack([lefts, lefts + CELLS * widths]), axis=0)
        lowest, highest = values[0], values[0]
        for each in values[1:]:
            lowest, highest = np.minimum(lowest, each), np.maximum(highest, each)
        under, over = highest.take(sources, -1) <= edges[0], lowest.take(sources, -1) >= edges[1]
        replicate, point, window = np.unravel_index(np.flatnonzero(~(under | over)), under.shape)
        found = np.array([each[replicate, point, sources[window]] for each in values])
        places = (signs[window] * found - lefts[window]) / widths[window]
        below = (under & (signs > 0)) | (over & (signs < 0))
        places = np.nan_to_num(places).clip(-1, CELLS)
        return cls(replicate, point, window, places, below.astype(float))

    def cells(self, shares: np.ndarray) -> _Columns:
        """Of the ramps of the first outcomes, summed with these shares for each sample."""
        (replicates, points, windows), places = self.below.shape, self.places[: len(shares)]
        own, cells = shares[:, self.replicate, self.point], np.floor(places).astype(int)
        size, rows = windows * (CELLS + 2), self.window * (CELLS + 2) + 1
        # A plateau rises after each outcome's cell, and within that cell lies a part of the rise.
        rises, parts = np.zeros((2, 3 + replicates, size))
        for i, cell in enumerate(cells):
            before, within = (own * (cells < cell)).sum(0), own * (cells == cell)
            is_first = ~np.any(cells[:i] == cell, 0)
            heights = before + within.sum(0), before + (within * (cell + 1 - places)).sum(0)
            for total, height in zip((rises, parts), heights, strict=True):
                first, *higher = (
                    (a - b) * is_first
                    for a, b in zip(_powers(height), _powers(before), strict=True)
                )
                total[:3] += [np.bincount(rows + cell, each, size) for each in higher]
                spots = self.replicate * size + rows + cell
                total[3:] += np.bincount(spots, first, replicates * size).reshape(replicates, -1)
        rises, parts = (each.reshape(-1, windows, CELLS + 2) for each in (rises, parts))
        totals = rises.cumsum(-1)[..., :CELLS] + parts[..., 1:-1]
        flat = np.stack(_powers(shares.sum(0)), 1) @ self.below
        totals += np.concatenate([flat[:, 1:].sum(0), flat[:, 0]])[..., None]
        higher, sums = np.split(totals.reshape(len(totals), -1), [3])
        return _Columns(_central([sums.sum(0), *higher], replicates * points), sums)


@np.errstate(all="ignore")
def tally_of_outcomes(
    both: list[np.ndarray], sources: np.ndarray, settings: np.ndarray, shortfalls: bool
) -> Tally:
    """What `ramps` would give, but for the columns that only a gradient or a tail mean reads.

    `both` has the fine and the coarse paths, with axes for the replicate, the point, and what
    `Outcomes` gives.
    """
    rows, signs = [], []
    for side, sign in zip(both, (1.0, -1.0), strict=True):
        path, twin = np.split(side, 2, -1)
        if path[..., -1].any():  # Level 0 has no coarse path.
            own = [path] if np.array_equal(path, twin) else [path, twin]
            rows, signs = rows + own, signs + [sign / len(own)] * len(own)
    size, fine = rows[0].shape[-1] // 2, sum(sign > 0 for sign in signs)
    weights = np.array([row[..., -1] for row in rows])
    weighted = np.any(weights != 1)
    values = [row[..., :size] / row[..., -1:] if weighted else row[..., :size] for row in rows]
    shares, steps = np.array(signs)[:, None, None] * weights, _Steps.of(values, sources, settings)

    def dense(i: int) -> np.ndarray:
        sign, left, width = settings.T
        ranges = signs[i] * rows[i][..., size:-1]
        if not shortfalls:
            return ranges
        lacks = np.maximum(left + width * CELLS / 2 - sign * values[i].take(sources, -1), 0)
        return np.concatenate([ranges, shares[i][..., None] * lacks], axis=-1)

    def unread(columns: int) -> _Columns:
        return _Columns(np.zeros((4, columns)), np.zeros((REPLICATES, columns)))

    def kind(count: int) -> list[np.ndarray]:
        """Of the sum over so many outcomes."""
        parts = [steps.cells(shares[:count]), unread(2 * len(sources)), _dense(summed[count - 1])]
        parts += [unread(len(sources))] * (not shortfalls)
        return [np.concatenate(each, axis=1) for each in zip(*parts, strict=True)]

    summed = list(itertools.accumulate(map(dense, range(len(rows)))))
    kinds = {count: kind(count) for count in {len(rows), fine}}
    (moments, sums), first = zip(kinds[len(rows)], kinds[fine], strict=True), summed[fine - 1]
    peaks = np.full((REPLICATES, 2, sums[0].shape[1]), -np.inf)
    columns = (CELLS + 2) * len(sources) + np.arange(first.shape[-1])
    peaks[..., columns] = np.stack([first.max(1), -first.min(1)], 1)
    moments = np.concatenate([*moments, np.zeros_like(moments[0])], axis=1)
    return Tally(Moments(weights[0].size, *moments), np.stack(sums, 1), peaks, None)
