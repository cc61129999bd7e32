"""The tally of many windows, from each path's own values.

A path's ramps have 35 numbers a window, and nearly all paths lie outside a window, where those are
alike. So for an observable with several entries the kernel returns the values themselves, and
only the few within a window are spread over its cells.
"""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._model.flat import Vector
from .._observables.base import Context
from .._observables.functional import PathFunctional
from .._statistics.moments import Moments
from .._statistics.tally import REPLICATES, Tally
from .ramps import CELLS, Ramps

_AT_ONCE = 2**15  # pairs of a window and a sample


class Outcomes(Ramps):
    """The values and a weight of 1, which a likelihood ratio multiplies with them."""

    twin_apart: ClassVar[bool] = True

    __init__ = Ramps.__init__

    def finish(self, context: Context, memory: PyTree, x: Vector) -> PyTree:
        flat = self.values.flatten(PathFunctional.finish(self, context, memory, x))
        return jnp.tile(jnp.append(flat, 1), 2)


def _central(sums: np.ndarray, anchor: Any) -> np.ndarray:
    """The mean and three central sums, from sums of the powers 0 to 4 about an anchor."""
    shift = sums[1] / sums[0]
    m2, m3, m4 = _shifted(sums, shift)[2:]
    return np.stack([anchor + shift, np.maximum(m2, 0), m3, np.maximum(m4, 0)])


def _shifted(sums: np.ndarray, by: np.ndarray) -> np.ndarray:
    powers = np.cumprod([np.ones_like(by), *[-by] * 4], axis=0)
    terms = ([math.comb(n, k) * sums[k] * powers[n - k] for k in range(n + 1)] for n in range(5))
    return np.stack([sum(each) for each in terms])


def _powers(values: np.ndarray) -> list[np.ndarray]:
    return [values, square := values * values, square * values, square * square]


def _dense(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The moments and the replicates' sums. Axes: column, replicate and point."""
    anchor, count = values[:, 0, 0], np.full(len(values), values[0].size)
    sums = [each.sum((1, 2)) for each in _powers(values - anchor[:, None, None])]
    return _central(np.stack([count, *sums]), anchor), values.sum(2).T


def _cells(places: np.ndarray, weights: np.ndarray, signs: np.ndarray) -> list[tuple[Any, Any]]:
    """`_dense` of the ramps, for each row of `signs`, which sums the outcomes of a sample.

    The axes of `places` are outcome, window, replicate and point.
    """
    inside = np.any((places > 0) & (places < CELLS), 0)
    inside[:, 0, 0] = True  # The first sample is the anchor, and each window needs a row.
    (window, replicate, point), below = np.nonzero(inside), (places <= 0) & ~inside
    firsts, found = np.flatnonzero(np.diff(window, prepend=-1)), []
    runs = np.flatnonzero(np.diff(window * REPLICATES + replicate, prepend=-1))
    ramps = np.clip(np.arange(1.0, CELLS + 1) - places[:, window, replicate, point, None], 0, 1)
    for row in signs:
        shares = row[:, None, None] * weights
        within = np.einsum("om,omc->mc", shares[:, replicate, point], ramps)
        beside = np.sum([shares[each] * below[each] for each in np.flatnonzero(row)], axis=0)
        anchor = within[firsts]
        outer = np.stack([np.sum(~inside, (1, 2)), *(x.sum((1, 2)) for x in _powers(beside))])
        inner = [np.add.reduceat(x, firsts) for x in _powers(within - anchor[window])]
        counts = np.broadcast_to(inside.sum((1, 2))[:, None], anchor.shape)
        moments = _central(np.stack([counts, *inner]) + _shifted(outer[..., None], anchor), anchor)
        sums = np.repeat(beside.sum(2).T[..., None], CELLS, 2)
        sums[replicate[runs], window[runs]] += np.add.reduceat(within, runs)
        found.append((moments.reshape(4, -1), sums.reshape(REPLICATES, -1)))
    return found


@np.errstate(all="ignore")
def tally_of_outcomes(
    both: np.ndarray, sources: np.ndarray, settings: np.ndarray, shortfalls: bool
) -> Tally:
    """What `ramps` would give, but for the columns that only a gradient or a tail mean reads.

    The axes of `both` are fine or coarse, replicate, point, and what `Outcomes` gives.
    """
    rows = np.moveaxis(both.reshape(*both.shape[:3], 2, -1), (3, 4), (1, 2))
    rows = rows[:, :1] if np.array_equal(rows[:, 0], rows[:, 1]) else rows  # There is no twin.
    signs = np.repeat([[1.0, -1.0], [1.0, 0.0]], rows.shape[1], 1) / rows.shape[1]
    rows = np.ascontiguousarray(rows.reshape(-1, *rows.shape[2:]))
    weights, samples = rows[:, -1], rows[0, 0].size
    if not weights[len(weights) // 2 :].any():  # On level 0 the differences are the values.
        rows, weights = rows[: len(rows) // 2], weights[: len(rows) // 2]
        signs = signs[:1, : len(rows)]
    values = rows[:, :-1] / weights[:, None]
    cells, lacks, step = [], [], max(_AT_ONCE // samples, 1)

    def summed(each: np.ndarray) -> np.ndarray:
        return np.tensordot(signs, weights[:, None] * each, 1)

    for first in range(0, len(sources), step):
        sign, left, width = settings[first : first + step].T[..., None, None]
        places = (sign * values[:, sources[first : first + step]] - left) / width
        cells.append(_cells(places, weights, signs))
        if shortfalls:
            lacks.append(summed(width * np.maximum(CELLS / 2 - places, 0)))
    dense = np.concatenate([summed(np.arcsinh(values)), *lacks], axis=1)

    def unread(columns: int) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros((4, columns)), np.zeros((REPLICATES, columns))

    def kind(number: int) -> list[np.ndarray]:
        parts = [each[number] for each in cells]
        parts += [unread(2 * len(sources)), _dense(dense[number])]
        parts += [unread(len(sources))] * (not shortfalls)
        return [np.concatenate(each, axis=1) for each in zip(*parts, strict=True)]

    (moments, sums), first = zip(kind(0), kind(-1), strict=True), (CELLS + 2) * len(sources)
    peaks = np.full((REPLICATES, 2, sums[0].shape[1]), -np.inf)
    peaks[..., first : first + dense.shape[1]] = np.stack(
        [dense[-1].max(2).T, -dense[-1].min(2).T], 1
    )
    moments = np.concatenate([*moments, np.zeros_like(moments[0])], axis=1)
    return Tally(Moments(samples, *moments), np.stack(sums, 1), peaks, None)
