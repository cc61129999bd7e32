"""Sampling the signals of one path's model, until nothing can hide between two samples.

Where a function is smooth, its interval over a cell shrinks with the cell. A cell whose interval
does not, or that stands out among its neighbours, is cut again. That ends within each pulse, and at
the spacing of floats beside each jump or pole.
"""

from typing import Any, NamedTuple

import numpy as np

from .._model.flat import FlatSDE
from .._noise.random import Key
from .._observables.flat import Model
from .signals import CELLS, Columns, read_cells

_FIRST_CELLS = 509  # A prime, with which no oscillation keeps step.
_PARTS, _MOST_CELLS = 8, 2**13
_LEAST_EXPONENT = 0.02


class Clock(NamedTuple):
    """Times are measured from `t0`."""

    t0: float
    duration: float
    dtype: Any

    @classmethod
    def of(cls, sde: FlatSDE) -> "Clock":
        return cls(float(sde.t0), float(sde.duration), sde.duration.dtype)

    @property
    def eps(self) -> float:
        return float(np.finfo(self.dtype).eps)

    def spacing(self, t: Any) -> Any:
        return self.eps * np.maximum(np.maximum(t, np.abs(self.t0 + t)), self.duration / 2**16)

    def among(self, times: np.ndarray, known: Any, spacings: float = 4) -> np.ndarray:
        """Whether each of the times is one of those that are known, to rounding."""
        known = np.concatenate([[-np.inf], np.sort(np.asarray(known, float)), [np.inf]])
        after = np.searchsorted(known, times)
        gaps = np.minimum(known[after] - times, times - known[after - 1])
        return gaps <= spacings * self.spacing(times)


class Scan(NamedTuple):
    times: np.ndarray
    values: np.ndarray
    """With a column a signal."""
    breakpoints: np.ndarray
    points: np.ndarray
    """The times of the jumps and the poles."""
    exponents: np.ndarray
    """The drift, or the square of the diffusion, grows like `|t - point|^-exponent` at most."""
    in_coefficient: np.ndarray
    random: bool
    """Whether another path may have other signals."""
    zeros: np.ndarray
    """As in a `Reading`."""


class _Scanner:
    def __init__(self, model: Model, key: Key, draw: int, of_sizes: bool) -> None:
        self.inputs, self.clock = (of_sizes, model, key, np.uint32(draw)), Clock.of(model.sde)

    def read(self, left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values at the left ends, and the widths of the intervals."""
        edges = np.zeros((2, left.size + -left.size % CELLS), self.clock.dtype)
        edges[:, : left.size] = np.clip([left.ravel(), right.ravel()], 0, self.clock.duration)
        counts = np.minimum(left.size - np.arange(0, left.size, CELLS), CELLS).astype("i4")
        found = [
            read_cells(*self.inputs, edges[:, i * CELLS : (i + 1) * CELLS], count)
            for i, count in enumerate(counts)
        ]
        self.breakpoints, self.columns = np.asarray(found[0].breakpoints, float), found[0].columns
        self.zeros = np.asarray(found[0].zeros, float)
        rows = [np.asarray(each.cells)[:count] for each, count in zip(found, counts, strict=True)]
        both = np.concatenate(rows, dtype=float).swapaxes(0, 1)
        values, widths = both.reshape(2, *left.shape, both.shape[-1])
        return values, widths

    def scan(self) -> Scan:
        clock, shares = self.clock, np.linspace(0, 1, _PARTS + 1)
        edges = np.linspace(0, clock.duration, _FIRST_CELLS + 1)
        values, widths = self.read(edges, np.append(edges[1:], edges[-1]))
        times, samples, last = [edges], [values], []
        usual = np.median(np.nan_to_num(np.abs(values), posinf=0), 0)
        cells = edges[:-1], edges[1:], values[1:], widths[:-1]
        keep = np.full(_FIRST_CELLS, values.size > 0) & (np.diff(edges) > clock.spacing(edges[1:]))
        while keep.any():
            # Of too many, some are followed, to find how short the features are.
            chosen = np.flatnonzero(keep)[:: -(-keep.sum() // _MOST_CELLS)]
            left, right, ends, whole = (array[chosen] for array in cells)
            edges = left[:, None] + (right - left)[:, None] * shares
            edges[:, -1] = right
            values, widths = self.read(edges[:, :-1], edges[:, 1:])
            times.append(edges[:, 1:-1].ravel())
            samples.append(values[:, 1:].reshape(-1, values.shape[-1]))
            later = np.concatenate([values[:, 1:], ends[:, None]], 1)
            widths, whole = _or_sampled(widths, whole, values, later)
            noise = (
                64
                * clock.eps
                * np.fmax(usual, np.nan_to_num(np.fmin(np.abs(values), np.abs(later)), posinf=0))
            )
            limit = np.minimum(whole[:, None] / 2, 4 * np.sort(widths, 1)[:, _PARTS // 2, None])
            keep = np.any((widths > np.maximum(limit, noise)) | (widths == np.inf), -1).ravel()
            cells = (
                edges[:, :-1].ravel(),
                edges[:, 1:].ravel(),
                *(a.reshape(len(keep), -1) for a in (later, widths)),
            )
            at_floor = cells[1] - cells[0] <= clock.spacing(cells[1])
            last.append((cells[0] + cells[1])[keep & at_floor] / 2)
            keep &= ~at_floor
        order, real = np.argsort(np.concatenate(times)), np.array(self.columns.powers, int) > 0
        sampled = np.concatenate(times)[order], np.concatenate(samples)[order][:, real]
        found = self._singular(np.unique(np.concatenate([np.zeros(0), *last])), self.columns)
        return Scan(*sampled, self.breakpoints, *found, self.columns.random, self.zeros)

    def _singular(
        self, times: np.ndarray, columns: Columns
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of the times at which the cutting has ended, those with a jump or a pole."""
        clock = self.clock
        if not times.size:
            return times, times, np.zeros(0, bool)
        reaches = np.array([0, -2, 2, -32, 32, -(2**8), 2**8, -(2**14), 2**14])
        places = times[:, None] + clock.spacing(times)[:, None] * reaches
        values, powers = self.read(places, places)[0], np.array(columns.powers)
        narrow, wide = np.abs(values[:, 2] - values[:, 1]), np.abs(values[:, 4] - values[:, 3])
        # A smooth change, or one across a cusp, is far larger over the wider interval.
        jumps = (
            (narrow > 0.8 * wide) & (narrow > 100 * clock.eps * np.abs(values[:, 1])) & (powers > 0)
        )
        sizes = np.where(
            ((places > 0) & (places < clock.duration))[..., None], np.abs(values), np.nan
        )
        # So close to a pole, the power law hides all else. Either side may have it.
        growth = np.nan_to_num(np.log2(sizes[:, 5:7] / sizes[:, 7:]) / 6, posinf=0)
        growth = np.where(sizes[:, 3:5] > sizes[:, 5:7], growth, 0).max(1)
        growth = np.where(growth > _LEAST_EXPONENT, growth * powers, 0)
        exponents, singular = growth.max(1), jumps | (growth > 0)
        heights = np.where(
            growth > 0, np.nan_to_num(np.abs(values[:, :3]), nan=1e300, posinf=1e300).sum(1), 0
        ).max(1)

        kept = np.flatnonzero(singular.any(1))
        apart = np.where(exponents[kept] > 0, 2**8, 4) * clock.spacing(times[kept])
        groups = np.split(
            kept, np.flatnonzero(np.diff(times[kept]) > np.maximum(apart[1:], apart[:-1])) + 1
        )
        kept = np.array([group[heights[group].argmax()] for group in groups if group.size], int)
        points = times[kept]
        for end in (0.0, clock.duration):
            points = np.where(clock.among(points, [end]), end, points)
        in_coefficients = np.any(singular[kept] & np.array(columns.coefficients), 1)
        return points, exponents[kept], np.asarray(in_coefficients)


def _or_sampled(
    widths: np.ndarray, whole: np.ndarray, values: np.ndarray, later: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Where intervals say nothing of most parts of a cell, the changes around each take over."""
    blind = np.sum(~np.isfinite(widths), 1) >= _PARTS // 2
    if not blind.any():
        return widths, whole
    changes = np.nan_to_num(np.abs(later - values), posinf=1e300)
    around = np.pad(changes, ((0, 0), (1, 1), (0, 0)))
    around = np.maximum(changes, np.maximum(around[:, 2:], around[:, :-2]))
    span = np.fmax.reduce(np.fmax(values, later), 1) - np.fmin.reduce(np.fmin(values, later), 1)
    return np.where(blind[:, None], around, widths), np.where(blind, np.nan_to_num(span), whole)


@np.errstate(all="ignore")
def scan(model: Model, key: Key, draw: int, of_sizes: bool) -> Scan:
    return _Scanner(model, key, draw, of_sizes).scan()
