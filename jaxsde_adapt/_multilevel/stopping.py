"""The stopping rule: stop, give up, or say which samples to draw next. Plain NumPy."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .allocation import Allocation, allocate
from .bound import Bound, Rules, bound, first_stable
from .rates import SIGNIFICANT, WINDOW
from .tally import DIFFERENCE, FINE, REPLICATES, Tally
from .tolerance import Tolerance

_GROWTH = 8  # the most that a level's samples grow in one round
_SEARCH_SAMPLES = 2**22  # the most that are drawn on a level only to see its tails
_SEARCH_COST = 3e8
_SETTLED_STEPS = 8192
ENABLE_X64 = 'Enable float64 with jax.config.update("jax_enable_x64", True)'


class Failure(Exception):
    """The tolerance cannot be met. The text names the cause and the cure."""


class OutOfLevels(Failure):
    """The bias does not fit in the levels allowed."""


class Request(NamedTuple):
    """The samples to have by the next decision."""

    base: int
    points: list[int]
    forecast: Allocation | None = None
    """What reaching the tolerance is expected to take."""


@dataclasses.dataclass(frozen=True)
class Judge:
    rules: Rules
    tolerance: Tolerance
    least_level: int
    """The finest level is at least this, to resolve the coefficients' features in time."""
    can_vary: Callable[[], np.ndarray]
    """Whether each value could differ between paths. Asked only if one has not."""

    def bound(self, tallies: list[Tally], base: int) -> Bound:
        first = first_stable(tallies, self.tolerance.absolute[: tallies[0].values])
        base = max(base, first, self.rules.base_level or 0)
        return bound(tallies, self.rules, first, min(base, len(tallies) - 1))

    def first_request(self) -> Request:
        top = max(self.least_level, (self.rules.base_level or 0) + WINDOW)
        return self._deepen(0, [], top, "A coefficient has short or rough features in time")

    def decide(self, tallies: list[Tally], base: int) -> Request | None:
        """The next request, or `None` if the tolerance is met."""
        known = self.bound(tallies, base)
        base, drawn = known.base, [tally.points for tally in tallies]
        if len(tallies) <= known.first + WINDOW:
            return self._deepen(base, drawn, known.first + WINDOW, "The coarse levels blow up")
        if (wanted := self._see_tails(tallies, base)) != drawn:
            return Request(base, wanted)

        tolerance, share = self.tolerance.at(known.value), self.rules.bias_fraction
        met = known.error <= tolerance
        if share is not None:
            met &= known.bias <= share * tolerance
            met &= known.quantile * known.std_error <= (1 - share) * tolerance
        if np.all(met | (tolerance == np.inf)):
            return None
        # While a value is unsure, so is its relative tolerance: plan for the loosest it may be.
        doubt = known.quantile * known.std_error
        tolerance = self.tolerance.at(
            np.abs(known.value) + np.where(doubt > np.abs(known.value) / 4, doubt, 0)
        )
        self._check_limits_of_precision(known, tolerance)
        return self._improve(tallies, known, tolerance)

    def _deepen(self, base: int, drawn: list[int], top: int, why: str) -> Request:
        if top >= len(self.rules.steps):
            raise OutOfLevels(
                f"{why}, and level {top} would pass the level "
                f"budget max_level={len(self.rules.steps) - 1}. Raise it, or loosen the tolerance."
            )
        return Request(base, [*drawn, *map(int, self.rules.pilots[len(drawn) : top + 1])])

    def _see_tails(self, tallies: list[Tally], base: int) -> list[int]:
        """The samples needed before the variances can be believed."""
        kurtosis = tallies[base].of(FINE).kurtosis
        constant = np.isnan(kurtosis)
        unseen = constant & self.can_vary() if constant.any() else constant
        kurtosis = np.where(unseen, np.inf, np.nan_to_num(kurtosis)).max()
        # Had the dropped levels failed for a reason that finer steps do not cure, this many
        # samples would fail too.
        recheck = 16 * max([tally.bad + 1 for tally in tallies if tally.bad is not None], default=0)
        wanted = [tally.points for tally in tallies]
        for level in range(base, len(tallies)):
            samples = max(20 * kurtosis, recheck) if level == base else 2 * kurtosis
            most = min(_SEARCH_SAMPLES, _SEARCH_COST / self.rules.costs[level])
            if REPLICATES * wanted[level] < min(samples, most / 2):
                wanted[level] *= 2 if samples < np.inf else 4
        if unseen.any() and wanted[base] == tallies[base].points:
            raise Failure(
                f"The observable was the same on all {tallies[base].moments.samples:,} paths, so "
                "its variance is zero, but stronger noise changes it: it depends on an event too "
                "rare to sample. Shift the drift towards that event and weight the paths "
                "(importance sampling), or leave this part out."
            )
        return wanted

    def _check_limits_of_precision(self, known: Bound, tolerance: np.ndarray) -> None:
        single = self.rules.eps > 1e-10
        x64 = f"{ENABLE_X64}, or loosen the tolerance."
        worst = _worst(known.floor + known.rounding, tolerance)
        floor, rounding, allowed = known.floor[worst], known.rounding[worst], tolerance[worst]
        if not floor + rounding > 0.9 * allowed:
            return
        if floor > rounding:
            raise Failure(
                f"Steps at the step floor hide an error of about {floor:.2g}, more than the "
                f"tolerance {allowed:.2g} allows: a coefficient changes faster than floats can "
                "resolve time. "
                + (
                    x64
                    if single
                    else "Loosen the tolerance, or remove the singularity by a time change."
                )
            )
        raise Failure(
            f"The tolerance {allowed:.2g} is below the rounding error, about {rounding:.2g}, so no "
            "budget of samples can reach it. "
            + (x64 if single else "Loosen it; for a value near zero, pass tol and not only rtol.")
        )

    def _improve(self, tallies: list[Tally], known: Bound, tolerance: np.ndarray) -> Request:
        drawn, base = np.array([tally.points for tally in tallies]), known.base
        top = len(drawn) - 1
        means = np.abs(known.levels.mean[:, DIFFERENCE])
        errors = np.sqrt(known.levels.mean_variance[:, DIFFERENCE])
        sure = known.decay.bias(np.maximum(means - SIGNIFICANT * errors, 0))
        worst = _worst(known.extrapolated, tolerance)
        if not np.isfinite(known.extrapolated[worst] + known.std_error[worst]):
            raise Failure(
                "The level differences of the gradient grow or are not finite, so it has no "
                "pathwise estimate. That happens for the position of a singularity. Give that "
                "parameter grad_tol=inf, and use finite differences of the value for it."
            )
        measured = means[-1] > SIGNIFICANT * errors[-1]
        too_coarse = np.any(
            measured & (sure > (self.rules.bias_fraction or 0.8) * tolerance)
            | (known.remembered > tolerance / 2)
        )
        plan = None if too_coarse else allocate(known, drawn, self.rules, tolerance)
        if plan is not None and plan.cost > 0:
            points = np.concatenate([drawn, self.rules.pilots[top + 1 : len(plan.points)]])
            # Come at a large count from below: Sobol points often do better than was forecast.
            halfway = np.minimum(_GROWTH * points, np.ceil(plan.points / 2))
            far = np.any(plan.points > 2 * points)
            wanted = np.maximum(points, halfway if far else plan.points)[: top + 3]
            base = min(plan.base, len(wanted) - WINDOW)
            return Request(base, [int(count) for count in wanted], plan)

        forecast = allocate(known, drawn, self.rules, tolerance, with_bias=False)
        # A move that draws nothing must narrow the bound, or two bases could take turns for ever.
        moved = known if plan is None else self.bound(tallies, plan.base)
        if _ratio(moved.error, tolerance) < _ratio(known.error, tolerance):
            return Request(moved.base, drawn.tolist(), forecast)
        sampling = known.quantile * known.std_error
        mostly_bias = _ratio(known.extrapolated, tolerance) > 2 * _ratio(sampling, tolerance)
        if too_coarse or (measured[worst] and (plan is None or mostly_bias)):
            why = (
                f"The bias is about {known.bias[worst]:.2g} for a tolerance of "
                f"{tolerance[worst]:.2g}, and falls at the rate {known.decay.weak[worst]:.2f}"
            )
            # On a fine mesh the rate has settled, so the level that is needed can be foreseen.
            fastest = (known.decay.weak[worst] + 0.25) * self.rules.octaves
            needed = top + int(np.log2(max(_ratio(sure, tolerance), 1)) / fastest)
            hopeless = self.rules.steps[top] >= _SETTLED_STEPS and needed >= len(self.rules.steps)
            deeper = self._deepen(base, drawn.tolist(), needed if hopeless else top + 1, why)
            return deeper._replace(forecast=forecast)
        # The model sees nothing to gain, yet the bound is too wide: sharpen what it rests on.
        widest = known.levels.mean_variance[:, DIFFERENCE, _worst(known.error, tolerance)].copy()
        widest[:base], widest[base] = (
            0,
            known.levels.mean_variance[base, FINE, _worst(known.error, tolerance)],
        )
        levels = np.arange(top + 1)
        by_bias = _ratio(known.extrapolated, tolerance) > _ratio(sampling, tolerance)
        doubled = levels > top - WINDOW if by_bias else levels == widest.argmax()
        return Request(base, (drawn * (1 + doubled)).tolist(), forecast)


def _ratios(error: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        ratios = np.nan_to_num(error / tolerance, nan=np.inf, posinf=np.inf)
    return np.where((tolerance == np.inf) | (error == 0), 0, ratios)


def _worst(error: np.ndarray, tolerance: np.ndarray) -> int:
    return int(_ratios(error, tolerance).argmax())


def _ratio(error: np.ndarray, tolerance: np.ndarray) -> float:
    return float(_ratios(error, tolerance).max())
