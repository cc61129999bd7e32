"""What a difference's bound gains from its bumps, and how long those should be. Plain NumPy."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from .._statistics.bound import Bound
from .._statistics.guard import guard
from .._statistics.tally import FINE, REPLICATES, Spread, Tally
from .stencil import Bump, Stencil

_FIRST_SHARE = 1 / 16  # of a parameter, or of 1 if that is 0
_LONGEST = 1 / 8  # of 1 more than the parameter
_MOST_BIAS, _AIM = 0.4, 0.25  # of the tolerance
_LEAST_FACTOR = 1 / 16  # of a bump that is shortened for its bias. Each change is a fresh start.
_BY_CHANCE = 3e-3
_FAINT = 1 / 32  # of a value's spread: a change over the stencil that calls for longer bumps
_LEAST_SHARE, _ROUNDINGS = 2.0**-24, 256  # the shortest bump, of the parameter and of its rounding


def _short(size: float) -> float:
    """With three binary digits, so that adding it to a parameter is nearly always exact."""
    unit = 2.0 ** (np.floor(np.log2(size)) - 2)
    return float(np.round(size / unit) * unit)


def first_bump(parameter: int, value: float) -> Bump:
    return Bump(parameter, _short(_FIRST_SHARE * (abs(value) or 1)))


class _Table(NamedTuple):
    """Of a stencil's columns. Axes: result and column."""

    value: np.ndarray
    noise: np.ndarray
    rounding: np.ndarray

    @classmethod
    def of(cls, whole: Bound, stencil: Stencil) -> "_Table":
        results = len(whole.value) // (1 + stencil.size)
        parts = whole.value, whole.std_error, whole.rounding
        return cls(*(part[results:].reshape(results, -1) for part in parts))

    def sure(self, columns: np.ndarray, chance: float = _BY_CHANCE) -> np.ndarray:
        """How far from 0 they must be, but for this chance that any is not."""
        value, noise, rounding = (part[:, columns] for part in self)
        errors = stdtrit(REPLICATES - 1, 1 - chance / 2 / value.size)
        return np.maximum(np.abs(value) - errors * noise - rounding, 0)


@guard(
    assumes="The mean is smooth in a parameter over the length of its bump.",
    on_failure="The bump is shortened; at the precision of floats, the bound is infinite.",
)
def long_bumps(
    table: _Table, stencil: Stencil, *, share: float = 1 / 4, chance: float = 1e-3
) -> np.ndarray:
    """Find those over which a result leaves its parabola by this `share` of its largest change."""
    largest = np.abs(table.value[:, stencil.changes]).max(-1)
    return (table.sure(stencil.bends, chance).max(-1) > share * largest).max(0)


def _failed(table: _Table, stencil: Stencil) -> np.ndarray:
    """For each bump and point, whether a path there is not finite."""
    return ~np.isfinite(table.value[:, stencil.changes]).min(0)


def _chosen(whole: Bound, stencil: Stencil) -> np.ndarray:
    """For each result, which ways give its derivatives: those with the narrower bound."""
    table = _Table.of(whole, stencil)
    error = whole.error[len(table.value) :].reshape(table.value.shape)[:, stencil.columns]
    error = np.nan_to_num(error + table.sure(stencil.gaps), nan=np.inf, posinf=np.inf)
    chosen, first = np.ones(error.shape, bool), np.flatnonzero(np.diff(stencil.targets) == 0)
    chosen[:, first] = error[:, first] <= error[:, first + 1]
    chosen[:, first + 1] = ~chosen[:, first]
    return chosen


@np.errstate(all="ignore")
def with_bump_bias(stencil: Stencil, whole: Bound) -> Bound:
    """The bound of the reported columns.

    A bias that falls at least like the bump is at most the change to the doubled stencil. That
    change's standard error is counted as sampling error, since samples remove it.
    """
    table = _Table.of(whole, stencil)
    results = len(table.value)
    places = results + np.arange(table.value.size).reshape(results, -1)
    own, kept = places[:, stencil.columns], places[:, : stencil.reported].copy()
    rows, ways = np.nonzero(_chosen(whole, stencil))
    kept[rows, stencil.targets[ways]] = own[rows, ways]
    further, widening = whole.further.copy(), np.ones_like(whole.value)
    unsound = (long_bumps(table, stencil) | _failed(table, stencil).any(1)) @ stencil.uses
    bias = np.abs(table.value[:, stencil.gaps]) + table.sure(stencil.kinks)
    further[own] += np.where(unsound, np.inf, bias)
    sampling = whole.quantile[own] * whole.std_error[own]
    widening[own] += np.nan_to_num(table.noise[:, stencil.gaps] / sampling, posinf=0)
    at_last = np.full(len(further), whole.further_at_last)
    at_last[own] = _MOST_BIAS
    mean, variance, mean_variance, *rest = whole.levels
    widened = whole._replace(
        further=further,
        further_at_last=at_last,
        std_error=widening * whole.std_error,
        levels=Spread(mean, widening**2 * variance, widening**2 * mean_variance, *rest),
    )
    return widened.of(np.append(np.arange(results), kept))._replace(whole=whole)


def _strengths(means: Bound, base: Tally, stencil: Stencil) -> np.ndarray:
    """For each bump, the most that it moves any mean, as a share of that value's spread."""
    table, fine = _Table.of(means, stencil), base.of(FINE)
    spread = np.sqrt(fine.variance / fine.kurtosis)[:, None]
    shares = np.abs(table.value[:, stencil.changes]).max(-1) / spread
    return np.fmax.reduce(np.where(spread > 0, shares, np.nan), 0)


def _one_side(failed: np.ndarray, changes: np.ndarray, value: float) -> int:
    """The side of a central stencil that is left, if the other lies outside a domain.

    A chance beyond 0 or 1 is seldom an error, but has no effect.
    """
    below, above = failed[:2].any(), failed[2:].any()
    if value in (0, 1) and not (below or above):
        below, above = not changes[:, :2].any(), not changes[:, 2:].any()
    return int(below) - int(above)


@np.errstate(all="ignore")
def better_bumps(
    stencil: Stencil, known: Bound, base: Tally, tolerance: np.ndarray, point: Any, eps: float
) -> tuple[Bump, ...]:
    """A bump grows only until it has first been shortened, so the changes end."""
    assert known.whole is not None
    table = _Table.of(known.whole, stencil)
    results = len(table.value)
    allowed, error = (
        each[results:].reshape(results, -1)[:, stencil.targets] for each in (tolerance, known.error)
    )
    chosen, kinks = _chosen(known.whole, stencil), table.sure(stencil.kinks)
    allowed = np.where(chosen, allowed, np.inf)
    is_long = (table.sure(stencil.gaps) + kinks > _MOST_BIAS * allowed) & (error > allowed)
    likely = np.abs(table.value[:, stencil.gaps]) - table.noise[:, stencil.gaps] + kinks
    excess = np.where(is_long, likely / allowed, 0).max(0)
    is_wide = chosen & (error > np.fmin(2 * allowed, np.abs(table.value[:, stencil.columns]) / 2))
    failed, long = _failed(table, stencil), long_bumps(table, stencil)
    strengths = _strengths(known.whole.means or known.whole, base, stencil)

    def better(n: int, bump: Bump) -> Bump:
        value, uses = float(point[bump.parameter]), stencil.uses[n]
        side = bump.side or _one_side(failed[n], table.value[:, stencil.changes[n]], value)
        if side != bump.side:
            return bump._replace(side=side, size=bump.size / 2)
        factor = np.clip((_AIM / excess[uses].max(initial=0)) ** 0.5, _LEAST_FACTOR, 1)
        if (factor := 1 / 4 if failed[n].any() or long[n] else factor) < 1:
            size = _short(factor * bump.size)
            least = max(_LEAST_SHARE, _ROUNDINGS * eps) * (abs(value) or 1)
            return bump._replace(size=size, may_grow=False) if size >= least else bump
        if bump.may_grow and strengths[n] < _FAINT and is_wide[:, uses].any():
            size = np.clip(_FAINT / strengths[n], 4, 256) * bump.size
            size = _short(min(size, _LONGEST * (1 + abs(value))))
            return bump._replace(size=size) if size >= 2 * bump.size else bump
        return bump

    return tuple(better(*each) for each in enumerate(stencil.differences.bumps))
