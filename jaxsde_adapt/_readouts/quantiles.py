"""Quantiles and tail means, from the distribution function on a window of cells around each.

A cell whose mean is surely below the probability lies before the quantile, and one surely above
lies after it. That bracket assumes no density, and the cells' errors include their bias. The
window closes in on it, until the cells are a small part of the tolerance.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np

from .._arrays.layout import Layout
from .._statistics.bound import Bound
from .._statistics.level_model import LevelModel
from .._statistics.readout import Cuts, Linear, Readout, linearised
from .._statistics.tails import Limits
from .._statistics.tally import FINE, Tally
from .._statistics.tolerance import Tolerance
from .brackets import Bracket, check_unique, quantile_atoms
from .outcomes import Outcomes, tally_of_outcomes
from .ramps import CELLS, Ramps, as_ramps, sources

_CELLS_IN_TOLERANCE = 6
_UNSEEN = 5  # paths, that a cell may have missed by chance
_ONE_NUMBER = Layout.of(0.0)


class _Columns(NamedTuple):
    """The places of the means, in the order in which `ramps` lays them out."""

    cells: np.ndarray
    halves: np.ndarray
    range: np.ndarray
    shortfall: np.ndarray

    @classmethod
    def of(cls, count: int, values: int) -> "_Columns":
        cells, halves, extent, shortfall = np.split(
            np.arange((CELLS + 3) * count + values), np.cumsum([CELLS * count, 2 * count, values])
        )
        return cls(cells.reshape(count, CELLS), halves.reshape(count, 2), extent, shortfall)


@dataclasses.dataclass
class Quantiles(Readout):
    """Each window looks at the lower tail of the value times its sign."""

    probabilities: np.ndarray
    signs: np.ndarray
    tail_means: bool
    cuts: Cuts | None = None
    """A pilot finds the first ones."""

    values: Layout = _ONE_NUMBER
    """Of the observable."""
    grad: bool = False
    ranks: ClassVar[bool] = True

    def for_values(self, values: Layout, grad: bool) -> "Quantiles":
        """Until now it has had a window for each probability, and the layout of those."""
        if any(values.complex):
            raise ValueError("A quantile needs an observable that returns real numbers.")
        (lead,) = self.layout.shapes

        def spread(each: np.ndarray) -> np.ndarray:
            return np.concatenate([np.repeat(each, size) for size in values.sizes])

        layout = dataclasses.replace(values, shapes=tuple(lead + own for own in values.shapes))
        given = spread(self.probabilities), spread(self.signs), self.tail_means
        return Quantiles(*given, values=values, grad=grad, layout=layout)

    def sampled(self, observable: Any) -> tuple[Any, Any]:
        ramps = as_ramps(observable, self.values)
        if isinstance(ramps, Ramps) and self.values.size > 1 and not self.grad:
            ramps = Outcomes(observable, self.values)
        return ramps, self.settings

    def tally(self, both: np.ndarray) -> Tally:
        return tally_of_outcomes(both, self._sources, self.settings, self.tail_means)

    @property
    def _sources(self) -> np.ndarray:
        return sources(self.values, len(self.signs) // self.values.size)

    def by_mean(self, by_value: np.ndarray) -> np.ndarray:
        own, values = self._sources, np.arange(self.values.size)
        return by_value[np.concatenate([own.repeat(CELLS), own.repeat(2), values, own])]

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
        return (
            f"The tail mean is that of the {', and of the '.join(dict.fromkeys(tails))}."
            * self.tail_means
        )

    def with_cuts(self, cuts: Cuts | None) -> "Quantiles":
        return dataclasses.replace(self, cuts=cuts)

    @property
    def _columns(self) -> _Columns:
        return _Columns.of(len(self.signs), self.values.size)

    def unbounded(self, k: int) -> np.ndarray:
        return np.isin(np.arange(k), self._columns.shortfall) & self.tail_means

    def scales(self, tolerance: Tolerance, k: int) -> np.ndarray:
        return np.where(np.isin(np.arange(k), self._columns.range), 0, np.inf)

    def allows_error(self, tolerance: Tolerance, means: np.ndarray) -> np.ndarray:
        return self.unbounded(len(means))

    def widths(self, limits: Limits) -> np.ndarray:
        """The brackets allow for unseen paths by themselves, so only the shortfalls need one."""
        (signs, lefts, cells), columns = self.settings.T, self._columns
        widths = np.full(columns.shortfall[-1] + 1, np.inf)
        lowest = np.where(signs > 0, limits.low[self._sources], -limits.high[self._sources])
        widths[columns.shortfall] = np.maximum(lefts + cells * CELLS / 2 - lowest, 0)
        return np.where(self.by_mean(limits.widths) == 0, 0, widths)

    def atoms(self, means: Bound, smooth: Callable[[], np.ndarray]) -> np.ndarray:
        return np.array(list(map(quantile_atoms, self._brackets(means), smooth()[self._sources])))

    def _brackets(self, means: Bound) -> list[Bracket]:
        unseen = _UNSEEN / means.samples
        pairs = zip(self.probabilities, self._columns.cells, strict=True)
        return [
            Bracket(p, means.value[own], means.error[own] + unseen, means.extrapolated[own])
            for p, own in pairs
        ]

    def _slopes(self, means: Bound) -> np.ndarray:
        k = self._columns.shortfall[-1] + 1
        return means.value[k:].reshape(k, -1)

    def _size(self, value: np.ndarray, means: Bound) -> np.ndarray:
        """What the rounding of each result is relative to. Near zero, that is a typical value."""
        typical = np.sinh(means.levels.size[means.base, FINE, self._columns.range])
        return np.maximum(np.abs(value[: len(self.signs)]), typical[self._sources].clip(1e-20))

    def linear(self, means: Bound) -> Linear:
        """A quantile's derivative is that of the value, as a mean over the paths in the window."""
        columns, slopes, rows = self._columns, self._slopes(means), np.arange(len(self.signs))
        values, mixed = np.zeros((len(rows), len(slopes))), np.zeros((len(rows), *slopes.T.shape))
        if self.tail_means:
            values[rows, columns.shortfall] = -self.signs / self.probabilities
            return Linear(values, values, mixed)
        derivatives, masses = values.copy(), np.maximum(means.value[columns.halves].sum(1), 1e-100)
        for row, bracket, (sign, _, width) in zip(
            rows, self._brackets(means), self.settings, strict=True
        ):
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
            peaks = [tally.peaks[..., self._columns.range] for tally in tallies[means.base :]]
            highest, depth = np.sinh(np.max(peaks, axis=(0, 1)))[:, self._sources]
            widths = np.maximum((highest + depth) / (CELLS - 4), 1e-6 * abs(highest)).clip(1e-30)
            lefts = signs * (highest - depth) / 2 - widths * CELLS / 2
            return tuple(zip(lefts.tolist(), widths.tolist(), strict=True))
        cuts = list(self.cuts)
        for row, bracket in enumerate(self._brackets(means)):
            least = max(0 if self.tail_means else allowed[row] / _CELLS_IN_TOLERANCE, finest[row])
            if bracket.closed and known.further[row] < allowed[row] / 4 and self.tail_means:
                continue
            if (better := bracket.better(least / widths[row])) is not None:
                centre, width = np.array(better) * widths[row]
                cuts[row] = float(lefts[row] + centre - width * CELLS / 2), float(width)
            elif not self.tail_means and known.error[row] > allowed[row]:
                check_unique(bracket)
        return None if tuple(cuts) == self.cuts else tuple(cuts)
