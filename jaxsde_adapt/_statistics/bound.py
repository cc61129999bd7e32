"""The error bound: bias, step floor, rounding and sampling error. Plain NumPy."""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, stdtrit

from .rates import WINDOW, Decay, falling_rate, fit_decay, non_monotone_bias
from .tails import with_tail_allowance
from .tally import DIFFERENCE, FINE, Spread, Tally, spread

MOST_STEPS = 2**26
"""Beyond this, the counters of a path would pass 32 bits."""
_QUANTILE_ACCURACY = 2e-7  # the relative error of the normal draws' scale
_UNSTABLE = 100  # a level whose values are this many times those of the next one


@dataclasses.dataclass(frozen=True)
class LevelModel:
    """What the statistics need to know besides the samples."""

    steps: np.ndarray
    """Of every level that may be used."""
    costs: np.ndarray
    pilots: np.ndarray
    """The points a replicate that each level starts with."""
    quasi: bool
    eps: float
    confidence: float
    weak_rate: float | None = None
    bias_fraction: float | None = None
    base_level: int | None = None
    non_monotone: bool = False
    """Whether the level means may come and go, as where a uniform mesh meets a jump."""
    least_cost: float = 0.0
    """Of the base level's samples."""
    least_level: int = WINDOW
    """Coarser levels do not resolve a feature that is known of, so they bound no bias."""

    @property
    def octaves(self) -> float:
        return float(np.log2(self.steps[1] / self.steps[0]))

    def cost_of(self, tallies: list[Tally]) -> float:
        """The modelled time that these samples took."""
        return sum(t.moments.samples * cost for t, cost in zip(tallies, self.costs, strict=False))


class Bound(NamedTuple):
    """The estimate of every component, with the parts of its error."""

    value: np.ndarray
    extrapolated: np.ndarray
    """The bias that the last levels imply."""
    remembered: np.ndarray
    """What earlier levels add to that, if the means are not monotone."""
    floor: np.ndarray
    rounding: np.ndarray
    std_error: np.ndarray
    quantile: np.ndarray
    decay: Decay
    variance_rate: np.ndarray
    levels: Spread
    first: int
    """The coarsest stable level."""
    base: int

    @property
    def bias(self) -> np.ndarray:
        return self.extrapolated + self.remembered + self.floor + self.rounding

    @property
    def error(self) -> np.ndarray:
        return self.bias + self.quantile * self.std_error


def first_stable(tallies: list[Tally], tolerance: np.ndarray) -> int:
    """The level after the last one that blew up."""
    first, sizes = 0, [np.hypot(t.of(FINE).mean, np.sqrt(t.of(FINE).variance)) for t in tallies]
    for level, (tally, size) in enumerate(zip(tallies, sizes, strict=True)):
        others = sizes[level + 1 : level + 2] or sizes[:level][-1:]
        towers = any(
            np.any((size > _UNSTABLE * np.maximum(o, tolerance)) & (o > 0)) for o in others
        )
        if tally.bad is not None or towers or not np.isfinite(tally.moments.m4).all():
            first = level + 1
    return first


def quantile(confidence: float, freedom: np.ndarray) -> np.ndarray:
    """Student's two-sided quantile, widened because sampling stops when the variance looks small.

    The widening is to the standard deviation's upper 80% confidence limit. With many degrees of
    freedom this is the normal quantile.
    """
    return stdtrit(freedom, (1 + confidence) / 2) * np.sqrt(freedom / chdtri(freedom, 0.8))


def _floor_bias(tallies: list[Tally], deviation: np.ndarray, values: int) -> np.ndarray:
    drift, variance = np.max([tally.floor for tally in tallies], axis=0)
    # Noise that is left out moves the mean by about its variance over the observable's scale.
    floor = drift + np.fmin(np.sqrt(variance), variance / deviation[:values])
    return np.concatenate([floor, np.zeros(len(deviation) - values)])


def bound(
    tallies: list[Tally], model: LevelModel, first: int, base: int, rounding_sensitivity: np.ndarray
) -> Bound:
    """Bound the estimate that sums the fine values of `base` and the differences above it."""
    with np.errstate(all="ignore"):
        top, k = len(tallies) - 1, tallies[0].values
        levels = with_tail_allowance(
            spread(tallies, model.quasi), tallies, model.quasi, min(first, top)
        )
        terms = Spread(
            *(np.concatenate([a[base, FINE][None], a[base + 1 :, DIFFERENCE]]) for a in levels)
        )
        variance = terms.mean_variance.sum(0)
        shares = terms.mean_variance / variance
        freedom = np.clip(np.nan_to_num(1 / (shares**2 / terms.freedom).sum(0), nan=1e6), 2, 1e6)

        deviation = np.sqrt(levels.variance[base, FINE])
        rounding_sensitivity = np.maximum(
            model.eps * levels.size[base, FINE],
            np.pad(rounding_sensitivity, (0, len(variance) - k)),
        )
        rounding = rounding_sensitivity * np.sqrt(model.steps[top])
        differences = Spread(*(a[min(first + 1, top) :, DIFFERENCE] for a in levels))
        errors = np.sqrt(differences.mean_variance)
        if model.weak_rate is None:
            decay = fit_decay(differences.mean, errors + rounding, differences.size, model.octaves)
        else:
            given = np.full(len(variance), model.weak_rate)
            decay = Decay(given, given, model.octaves)
        extrapolated = decay.bias(np.abs(differences.mean) + errors)
        coarsest = np.maximum(levels.size[min(first, top), FINE], 100 * rounding)
        extrapolated[k:][_diverges(differences.size[:, k:], coarsest[k:], model.octaves)] = np.inf
        if top < max(first + WINDOW, model.least_level):
            extrapolated[:] = np.inf

        remembered = np.zeros_like(extrapolated)
        if model.non_monotone:
            non_monotone = non_monotone_bias(differences.mean, errors + rounding, model.octaves)
            remembered = np.fmax(non_monotone - extrapolated, 0)

        value = terms.mean.sum(0)
        floor = _floor_bias(tallies[max(min(first, top), top - 1) :], deviation, k)
        floor[k:] = _gradient_floor(floor[:k], value)
        return Bound(
            value=value,
            extrapolated=extrapolated,
            remembered=remembered,
            floor=floor,
            rounding=rounding + _QUANTILE_ACCURACY * deviation,
            std_error=np.sqrt(variance),
            quantile=quantile(model.confidence, freedom),
            decay=decay,
            variance_rate=falling_rate(differences.variance, model.octaves),
            levels=levels,
            first=first,
            base=base,
        )


def _diverges(sizes: np.ndarray, coarsest: np.ndarray, octaves: float) -> np.ndarray:
    """Whether level differences grow steadily, and too fast for any sum of them to settle.

    They must also have outgrown the coarsest level itself: at a kink they are small and rare, and
    can seem to grow by chance.
    """
    last = sizes[-WINDOW:]
    rising = (np.diff(last, axis=0) > 0).all(0) & (last[-1] > coarsest)
    return rising & (last[-1] > 2 ** (0.6 * octaves * (WINDOW - 1)) * last[0])


def _gradient_floor(floor: np.ndarray, value: np.ndarray) -> np.ndarray:
    """The floor's share of each derivative, taken as ten times its share of the value.

    The worst case is the exponent of a singularity: it multiplies the missing part by the
    logarithm of the floor, about 36, where it multiplies the rest by about 4.
    """
    k = len(floor)
    share = np.minimum(np.nan_to_num(10 * floor / np.abs(value[:k])), 1)
    return (share[:, None] * np.abs(value[k:]).reshape(k, -1)).ravel()
