"""Quantiles and tail means, from the distribution function on a window of cells around each.

A cell whose mean is surely below the probability lies before the quantile, and one surely above
lies after it. That bracket assumes no density, and the cells' errors include their bias. The
window closes in on it, until the cells are a small part of the tolerance.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np

from .._statistics.bound import Bound
from .._statistics.guard import guard
from .._statistics.level_model import LevelModel
from .._statistics.readout import Cuts, Linear, Readout, linearised
from .._statistics.request import Failure
from .._statistics.tails import Limits
from .._statistics.tally import FINE, Tally
from .._statistics.tolerance import Tolerance
from .ramps import CELLS, as_ramps

_CELLS_IN_TOLERANCE = 6
_UNSEEN = 5  # paths, that a cell may have missed by chance


class _Columns(NamedTuple):
    """The places of the means, in the order in which `ramps` lays them out."""

    cells: np.ndarray
    halves: np.ndarray
    range: int
    shortfall: np.ndarray

    @classmethod
    def of(cls, count: int) -> "_Columns":
        cells, halves, (extent,), shortfall = np.split(
            np.arange((CELLS + 3) * count + 1), np.cumsum([CELLS * count, 2 * count, 1])
        )
        return cls(cells.reshape(count, CELLS), halves.reshape(count, 2), extent, shortfall)


class _Bracket(NamedTuple):
    """Where one quantile lies, in cells from the window's left end."""

    probability: float
    means: np.ndarray
    errors: np.ndarray
    biases: np.ndarray

    @property
    def shift(self) -> float:
        """How far the bias may move an atom. The cells beyond one are the same on every level."""
        rises = np.abs(np.diff(self.means))
        mass = max(rises.sum(), 1e-300)
        # In narrow cells one path of a fine level is a step too, but not one beyond the noise.
        steepest = np.max(rises - (self.errors - self.biases)[1:])
        lumpiness = np.clip(CELLS * steepest / mass / 2 - 2, 0, 1)
        return float(np.fmin(lumpiness * self.biases.sum() / mass, 8 * CELLS))

    @property
    def low(self) -> int:
        """-1 if it may lie before the window."""
        return int(np.flatnonzero(self.means + self.errors < self.probability).max(initial=-1))

    @property
    def high(self) -> int:
        after = np.flatnonzero(self.means - self.errors >= self.probability)
        return int(after[after > self.low].min(initial=CELLS)) + 1

    @property
    def closed(self) -> bool:
        return self.low >= 0 and self.high <= CELLS

    @property
    def typical(self) -> int:
        """The cell that the samples are planned for: that of the median error, or an atom's."""
        cells = np.arange(max(self.low, 0), min(self.high, CELLS))
        if self.shift > 0.5:
            return int(np.argmax(self.biases))
        return int(cells[np.argsort(self.errors[cells])[len(cells) // 2]])

    @property
    def middle(self) -> float:
        return (self.low + self.high) / 2

    @property
    def reach(self) -> float:
        """Half its length. That of an open one is a guess, from the window's mean slope."""
        if self.closed:
            return (self.high - self.low) / 2 + self.shift
        error = self.errors[self.typical]
        return max(CELLS * error / max(self.means[-1] - self.means[0], error / 8), CELLS / 2)

    def better(self, least: float) -> tuple[float, float] | None:
        """A new centre and width of a cell, in old cells. It is not to be narrower than `least`."""
        if self.closed:
            width = max(3 * self.reach / CELLS, least)
            return (self.middle, width) if width < (0.67 if width == least else 0.4) else None
        noise = 2 * (self.errors - self.biases)  # The window follows the finest level.
        if self.means[0] - noise[0] > self.probability:
            return -2 * CELLS, 8
        if self.means[-1] + noise[-1] < self.probability:
            return 3 * CELLS, 8
        if self.shift > 0.5:
            return self.middle, 4
        return (self.middle, 1) if self.high - self.low < CELLS / 3 else None


@guard(
    assumes="The law has a density at the quantile.",
    on_failure="The derivative's bound is infinite, and a warning says why.",
)
def quantile_atoms(bracket: _Bracket, smooth: bool, *, times: float = 3) -> bool:
    """Look for two cells by the bracket that rise so many `times` as much as the two beside them.

    Values on a grid that is finer than the cells do not show so. They are known from the text: no
    randomness reaches them `smooth`ly.
    """
    rises = np.pad(np.diff(bracket.means), 2, "reflect")
    inner, beside = rises[1:-2] + rises[2:-1], np.abs(rises[:-3]) + np.abs(rises[3:])
    noise = bracket.errors - bracket.biases
    near = slice(max(bracket.low - 1, 0), bracket.high + 2)
    return not smooth or bool(np.any((inner > times * beside + noise)[near]))


@dataclasses.dataclass
class Quantiles(Readout):
    """Each window looks at the lower tail of the value times its sign."""

    probabilities: np.ndarray
    signs: np.ndarray
    tail_means: bool
    cuts: Cuts | None = None
    """A pilot finds the first ones."""

    ranks: ClassVar[bool] = True

    def sampled(self, observable: Any) -> tuple[Any, Any]:
        return as_ramps(observable), self.settings

    def describe(self) -> dict[str, Any]:
        return {"side of the quantiles": self.signs.tolist()}

    @property
    def settings(self) -> np.ndarray:
        return np.column_stack([self.signs, self.cuts or np.ones((len(self.signs), 2))])

    @property
    def remark(self) -> str:
        tails = [
            f"{'upper' if sign < 0 else 'lower'} {100 * share:g}%"
            for sign, share in zip(self.signs, self.probabilities, strict=True)
        ]
        return f"The tail mean is that of the {', and of the '.join(tails)}." * self.tail_means

    def with_cuts(self, cuts: Cuts | None) -> "Quantiles":
        return dataclasses.replace(self, cuts=cuts)

    @property
    def _columns(self) -> _Columns:
        return _Columns.of(len(self.signs))

    def unbounded(self, k: int) -> np.ndarray:
        return np.isin(np.arange(k), self._columns.shortfall) & self.tail_means

    def scales(self, tolerance: Tolerance, k: int) -> np.ndarray:
        return np.where(np.arange(k) == self._columns.range, 0, np.inf)

    def allows_error(self, tolerance: Tolerance, means: np.ndarray) -> np.ndarray:
        return self.unbounded(len(means))

    def widths(self, limits: Limits) -> np.ndarray:
        """The brackets allow for unseen paths by themselves, so only the shortfalls need one."""
        (signs, lefts, cells), columns = self.settings.T, self._columns
        widths = np.full(columns.shortfall[-1] + 1, np.inf)
        lowest = np.where(signs > 0, limits.low, -limits.high)
        widths[columns.shortfall] = np.maximum(lefts + cells * CELLS / 2 - lowest, 0)
        return widths if limits.widths[0] else np.zeros_like(widths)

    def atoms(self, means: Bound, smooth: Callable[[], bool]) -> np.ndarray:
        is_smooth = smooth()
        return np.array([quantile_atoms(bracket, is_smooth) for bracket in self._brackets(means)])

    def _brackets(self, means: Bound) -> list[_Bracket]:
        unseen = _UNSEEN / means.samples
        pairs = zip(self.probabilities, self._columns.cells, strict=True)
        return [
            _Bracket(p, means.value[own], means.error[own] + unseen, means.extrapolated[own])
            for p, own in pairs
        ]

    def _slopes(self, means: Bound) -> np.ndarray:
        k = self._columns.shortfall[-1] + 1
        return means.value[k:].reshape(k, -1)

    def _size(self, value: np.ndarray, means: Bound) -> np.ndarray:
        """What the rounding of each result is relative to. Near zero, that is a typical value."""
        typical = np.sinh(means.levels.size[means.base, FINE, self._columns.range])
        return np.maximum(np.abs(value[: len(self.signs)]), max(typical, 1e-20))

    def linear(self, means: Bound) -> Linear:
        """A quantile's derivative is that of the value, as a mean over the paths in the window."""
        columns, slopes, rows = self._columns, self._slopes(means), np.arange(len(self.signs))
        values, mixed = np.zeros((len(rows), len(slopes))), np.zeros((len(rows), *slopes.T.shape))
        if self.tail_means:
            values[rows, columns.shortfall] = -self.signs / self.probabilities
            return Linear(values, values, mixed)
        derivatives, masses = values.copy(), np.maximum(means.value[columns.halves].sum(1), 1e-100)
        for row, bracket in enumerate(self._brackets(means)):
            sign, _, width = self.settings[row]
            scale = (
                width * max(bracket.reach - 1, 1e-3) / bracket.errors.clip(1e-100)[bracket.typical]
            )
            values[row, columns.cells[row, bracket.typical]] = -sign * np.nan_to_num(scale, nan=1)
            derivatives[row, columns.cells[row]] = -sign * width / masses[row]
            mixed[row][:, columns.halves[row]] = -(derivatives[row] @ slopes)[:, None] / masses[row]
        return Linear(values, derivatives, mixed)

    def bound(self, means: Bound, tallies: list[Tally], model: LevelModel) -> Bound:
        columns, slopes, linear = self._columns, self._slopes(means), self.linear(means)
        signs, lefts, widths = self.settings.T
        brackets = self._brackets(means)
        middles, reaches = (
            np.array([getattr(each, name) for each in brackets]) for name in ("middle", "reach")
        )
        by_half = (
            slopes[columns.cells].reshape(len(signs), 2, CELLS // 2, -1).sum(2)
            * widths[:, None, None]
        )
        if self.tail_means:
            # For any `c`, `c - E (c - y)+ / p` is below the tail mean, by at most this gap.
            away = np.abs(middles - CELLS / 2) + reaches
            centre = slice(CELLS // 2 - 1, CELLS // 2 + 1)
            off = [
                np.max(np.abs(b.means - b.probability)[centre] + b.errors[centre]) for b in brackets
            ]
            further = widths * away * off / self.probabilities / 2
            value = (
                lefts
                + widths * CELLS / 2
                - means.value[columns.shortfall] / self.probabilities
                + further
            )
            drift = np.abs(by_half).sum(1) * (away / CELLS / self.probabilities)[:, None]
        else:
            value, further = lefts + widths * middles, widths * reaches
            masses = means.value[columns.halves][..., None]
            drift = np.abs(
                np.nan_to_num(np.diff(by_half / np.where(masses > 0, masses, np.nan), axis=1)[:, 0])
            )
        value = np.append(signs * value, linear.derivatives @ slopes)
        known = linearised(linear, value, means, tallies, model)
        count = len(signs)
        known.rounding[:count] += (
            model.eps * self._size(value, means) * np.sqrt(model.steps[len(tallies) - 1])
        )
        if not self.tail_means:  # The bracket holds the other parts of the error already.
            further = np.fmax(further - known.error[:count], 0)
        # An open bracket bounds nothing, but is still to be sampled as its slope says.
        further = np.where([each.closed for each in brackets], further, np.finfo(float).max ** 0.25)
        return known._replace(further=np.append(further, drift))

    def better_cuts(
        self, bound: Callable[[], Bound], tallies: list[Tally], tolerance: Tolerance, eps: float
    ) -> Cuts | None:
        known = bound()
        allowed = tolerance.at(known.value)
        means, (signs, lefts, widths) = known.means, self.settings.T
        assert means is not None
        if not np.isfinite(means.error[: tallies[0].values]).all():
            return None
        finest = 4 * eps * self._size(known.value, means)
        if self.cuts is None:
            highest, lowest = np.sinh(
                np.max(
                    [tally.peaks[..., self._columns.range] for tally in tallies[means.base :]],
                    axis=(0, 1),
                )
                * [1, -1]
            )
            width = max((highest - lowest) / (CELLS - 4), 1e-6 * abs(highest), 1e-30)
            return tuple(
                (float(sign * (highest + lowest) / 2 - width * CELLS / 2), float(width))
                for sign in signs
            )
        cuts = list(self.cuts)
        for row, bracket in enumerate(self._brackets(means)):
            least = max(0 if self.tail_means else allowed[row] / _CELLS_IN_TOLERANCE, finest[row])
            if bracket.closed and known.further[row] < allowed[row] / 4 and self.tail_means:
                continue
            if (better := bracket.better(least / widths[row])) is not None:
                centre, width = np.array(better) * widths[row]
                cuts[row] = float(lefts[row] + centre - width * CELLS / 2), float(width)
            elif not self.tail_means and known.error[row] > allowed[row]:
                _check_unique(bracket)
        return None if tuple(cuts) == self.cuts else tuple(cuts)


def _check_unique(bracket: _Bracket) -> None:
    inner = bracket.means[bracket.low + 2 : bracket.high - 2]
    sharp = bracket.errors.max() < 1e-3 * bracket.probability
    if bracket.closed and sharp and len(inner) > CELLS / 4 and np.ptp(inner) == 0:
        raise Failure(
            "The law has a gap at this probability, so the quantile may be at either side of it. "
            "Ask for a probability a little above or below."
        )
