"""Where a quantile lies in its window, given the means of the cells and their errors."""

from typing import NamedTuple

import numpy as np

from .._statistics.guard import guard
from .._statistics.request import Failure
from .ramps import CELLS


class Bracket(NamedTuple):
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
def quantile_atoms(bracket: Bracket, smooth: bool, *, times: float = 3) -> bool:
    """Look for two cells by the bracket that rise so many `times` as much as the two beside them.

    Values on a grid that is finer than the cells do not show so. They are known from the text: no
    randomness reaches them `smooth`ly.
    """
    rises = np.pad(np.diff(bracket.means), 2, "reflect")
    inner, beside = rises[1:-2] + rises[2:-1], np.abs(rises[:-3]) + np.abs(rises[3:])
    noise = bracket.errors - bracket.biases
    near = slice(max(bracket.low - 1, 0), bracket.high + 2)
    return not smooth or bool(np.any((inner > times * beside + noise)[near]))


def check_unique(bracket: Bracket) -> None:
    inner = bracket.means[bracket.low + 2 : bracket.high - 2]
    sharp = bracket.errors.max() < 1e-3 * bracket.probability
    if bracket.closed and sharp and len(inner) > CELLS / 4 and np.ptp(inner) == 0:
        raise Failure(
            "The law has a gap at this probability, so the quantile may be at either side of it. "
            "Ask for a probability a little above or below."
        )
