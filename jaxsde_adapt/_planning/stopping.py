"""The stopping rule: stop, give up, or say which samples to draw next. Plain NumPy."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from .._statistics.bias import erratic_levels, first_stable
from .._statistics.bound import Bound, bound
from .._statistics.guard import guard
from .._statistics.level_model import LevelModel
from .._statistics.readout import Readout
from .._statistics.tails import Tails
from .._statistics.tally import FINE, REPLICATES, Tally
from .._statistics.tolerance import Tolerance, worst_of
from .allocation import Allocation, allocate
from .improvement import improve, more_of_one_level
from .request import Failure, NoVariance, SampleRequest, deepen
from .sample_sizes import affordable, failure_recheck, kurtosis_samples, rare_event_samples
from .weighing import may_weigh, weighed

ENABLE_X64 = 'Enable float64 with jax.config.update("jax_enable_x64", True)'
_ROUNDINGS = 4  # by which a value may vary, and yet not have been moved
_NEGLIGIBLE = 0.02  # of the tolerance


@guard(
    assumes="A value that has not varied is constant.",
    on_failure="Its range bounds it, or more samples are drawn, or the run is refused.",
)
def unproved_constants(unmoved: np.ndarray, widths: Callable[[], np.ndarray]) -> np.ndarray:
    """Believe that only where the model's text shows it."""
    return unmoved & (widths() > 0) if unmoved.any() else unmoved


@dataclasses.dataclass(frozen=True)
class StoppingRule:
    model: LevelModel
    tolerance: Tolerance
    rounding_sensitivity: Callable[[int], np.ndarray]
    """How far one rounding of the state moves each value, on a level."""
    widths: Callable[[], np.ndarray] = Tails().widths
    """How far apart two samples of each value can be; 0 for one that is known to be constant."""
    readout: Readout = dataclasses.field(default_factory=Readout)
    """The tolerance is of its results."""
    reported: Callable[[Bound], Bound] = lambda whole: whole
    """Leaves out the components that only serve to bound others."""
    _last: list[Any] = dataclasses.field(default_factory=list, init=False, repr=False)

    @property
    def _single(self) -> bool:
        return self.model.eps > 1e-10

    def bound(self, tallies: list[Tally], base: int) -> Bound:
        """A round asks for the same one several times."""
        if not self._last or self._last[0] != (base, *map(id, tallies)):
            self._last[:] = (base, *map(id, tallies)), self._bound(tallies, base), list(tallies)
        return self._last[1]

    def _bound(self, tallies: list[Tally], base: int) -> Bound:
        first, top = first_stable(tallies, self.scales(tallies)), len(tallies) - 1
        base = min(max(base, first, self.model.base_level or 0), top)
        # Too few stable levels give no bound, so nothing is compiled or sampled for one.
        rule = self if first + self.model.window <= top else self.unprobed(tallies[0].values)
        sensitivity = rule.rounding_sensitivity(min(first, top))
        tails = rule._tails(tallies, base, first)

        def summed(weights: np.ndarray | None) -> Bound:
            means = bound(tallies, self.model, first, base, sensitivity, tails, weights)
            return self.reported(self.readout.bound(means, tallies, self.model))

        with np.errstate(all="ignore"):
            plain = summed(None)
            # A quantile's brackets rest on the samples of one base.
            if self.readout.ranks or not may_weigh(tallies, self.model):
                return plain
            return weighed(plain, summed, tallies, self.model, self.tolerance.at(plain.value))

    def unprobed(self, values: int) -> "StoppingRule":
        """A rule that looks at the samples alone, and whose bounds are not to be reported."""
        return dataclasses.replace(
            self,
            rounding_sensitivity=lambda _: np.zeros(values),
            widths=lambda: np.full(values, np.inf),
        )

    def scales(self, tallies: list[Tally]) -> np.ndarray:
        return self.readout.scales(self.tolerance, tallies[0].values)

    def unmoved(self, tallies: list[Tally], level: int, first: int) -> np.ndarray:
        """The values that differ between a level's paths by no more than rounding."""
        fine = tallies[level].of(FINE)
        sensitivity = self.rounding_sensitivity(min(first, len(tallies) - 1))
        rounding = np.maximum(self.model.eps * np.abs(fine.mean), sensitivity)
        with np.errstate(over="ignore"):  # The paths of a level that is unstable may be huge.
            return fine.variance <= (_ROUNDINGS * rounding) ** 2 * self.model.steps[level]

    def _tails(self, tallies: list[Tally], base: int, first: int) -> Tails:
        """A range can stand in for a tail only under a tolerance above 0.

        If a few paths have moved a value, its tail is sought out, unless an ordinary value beside
        it would pay for that.
        """
        fine, k = tallies[base].of(FINE), tallies[base].values
        unmoved = self.unmoved(tallies, base, first)
        unseen = unproved_constants(unmoved, self.widths)
        ordinary = np.less_equal(kurtosis_samples(fine.kurtosis, True), fine.samples) & ~unmoved
        rare = ~ordinary & ~unmoved & (self.scales(tallies) > 0)
        rare &= ordinary.any() and tallies[base].sums.shape[-1] == k and not self.model.dear
        rare |= unseen & self.readout.allows_error(self.tolerance, fine.mean)
        on_range = rare & np.isfinite(self.widths()) if rare.any() else rare
        stretched = self.model.dear & ~(ordinary | unmoved | on_range)
        needed = self.readout.unbounded(k) & ~(on_range | stretched) & (unseen | ~unmoved)
        return Tails(unmoved, unseen, on_range, needed, self.widths, stretched)

    def first_request(self) -> SampleRequest:
        top = max(self.model.least_level, (self.model.base_level or 0) + self.model.window)
        why = "A short feature in time, quick resets or a very fast mode need fine steps"
        return deepen(self.model, 0, [], top, why)

    def decide(self, tallies: list[Tally], base: int) -> SampleRequest | None:
        """The next request, or `None` if the tolerance is met.

        This is one turn of the loop in the paper's Algorithm 3, mlmcEstimator.
        """
        known = self.bound(tallies, base)
        base, drawn = known.base, [tally.points for tally in tallies]
        if len(tallies) <= self.model.least_level:
            why = "Finer levels show a narrow feature that the coarse ones miss"
            return deepen(self.model, base, drawn, self.model.least_level, why)
        if len(tallies) <= known.first + self.model.window:
            top = known.first + self.model.window
            return deepen(self.model, base, drawn, top, "The coarse levels blow up")
        if (wanted := self._see_tails(tallies, known)) != drawn:
            return SampleRequest(base, wanted)
        if np.isinf(known.further[0]):
            return self._leave_the_pole(base, drawn)

        tolerance, share = self.tolerance.at(known.value), self.model.bias_fraction
        met = known.error <= tolerance
        if share is not None:
            met &= known.bias <= share * tolerance
            met &= known.quantile * known.std_error <= (1 - share) * tolerance
        if np.all(met | (tolerance == np.inf)):
            return self._see_rare_events(base, drawn)
        # The samples for the others may yet give a derivative a finite bound.
        waits = np.isinf(known.further) & ~np.all(met | np.isinf(known.further + tolerance))
        tolerance = np.where(waits, np.inf, self._planned_tolerance(known))
        self._check_limits_of_precision(known, tolerance)
        rebased = functools.partial(self.bound, tallies)
        request = improve(known, np.array(drawn), self.model, tolerance, rebased)
        if request.base != base or request.points == drawn or self.readout.ranks:
            return request
        # These will be needed in the end, and sooner they spare rounds.
        early = self._see_rare_events(base, request.points)
        return request._replace(points=early.points) if early else request

    def plan(self, tallies: list[Tally], base: int, doubt: float = 0) -> Allocation | None:
        """A way to the tolerance, if the level means are `doubt` standard errors larger."""
        known, drawn = self.bound(tallies, base), np.array([tally.points for tally in tallies])
        if not np.isfinite((known.means or known).error[: tallies[0].values]).all():
            return None
        tolerance, levels = self._planned_tolerance(known), known.levels
        if not self.model.window:
            return more_of_one_level(known, int(drawn[0]), self.model, tolerance).forecast
        means = np.maximum(np.abs(levels.mean) + doubt * np.sqrt(levels.mean_variance), 0)
        if doubt < 0:  # A rate below the method's own may be noise too.
            weak = np.maximum(known.decay.weak, self.model.least_rate)
            known = known._replace(decay=known.decay._replace(weak=weak))
        return allocate(
            known._replace(levels=levels._replace(mean=means)), drawn, self.model, tolerance
        )

    def can_spare_differences(self, tallies: list[Tally], base: int) -> bool:
        """Whether the levels above the base bound the bias as well without its own differences."""
        known, model = self.bound(tallies, base), dataclasses.replace(self.model, lowest=base)
        without = dataclasses.replace(self, model=model).bound(tallies, base)
        room = _NEGLIGIBLE * self.tolerance.at(known.value)
        return bool(np.all(without.extrapolated <= known.extrapolated + room))

    def _planned_tolerance(self, known: Bound) -> np.ndarray:
        """While a value is unsure, so is its relative tolerance: plan for the loosest it may be."""
        size, doubt = np.abs(known.value), known.quantile * known.std_error
        return self.tolerance.at(size + np.where(doubt > size / 4, doubt, 0))

    def _see_tails(self, tallies: list[Tally], known: Bound) -> list[int]:
        """The samples needed before the variances can be believed."""
        base, needed = known.base, known.tails.needed
        unseen = needed & known.tails.unseen
        recheck = failure_recheck(tallies, erratic_levels(tallies, self.scales(tallies)))
        kurtosis = np.where(unseen, np.inf, np.nan_to_num(tallies[base].of(FINE).kurtosis))
        kurtosis = kurtosis[needed].max(initial=0)
        wanted = [tally.points for tally in tallies]
        for level in range(min(base, len(tallies) - self.model.window), len(tallies)):
            samples = max(kurtosis_samples(kurtosis, level == base), recheck * (level == base))
            most = int(np.ceil(affordable(self.model, level) / REPLICATES))
            if wanted[level] < min(samples / REPLICATES, most):
                wanted[level] = min(wanted[level] * (2 if samples < np.inf else 4), most)
        if unseen.any() and wanted[base] == tallies[base].points:
            lost = f" Or the noise is lost to rounding. {ENABLE_X64}." if self._single else ""
            raise NoVariance(
                f"The observable was the same on all {tallies[base].moments.samples:,} paths, but "
                "its functions do not show that it is constant: it may depend on an event too "
                "rare to sample, and importance sampling was off or found no way to it. Shift the "
                "drift towards that event and weight the paths, or leave this part out. With an "
                f"absolute tol, a value that is clipped to a range is bounded by that.{lost}"
            )
        return wanted

    def _leave_the_pole(self, base: int, drawn: list[int]) -> SampleRequest:
        """Sharpen the means, until the transform is smooth within their errors."""
        if REPLICATES * drawn[base] >= affordable(self.model, base):
            raise Failure(
                "The transform has a pole, or is not finite, within the errors of the means: a "
                "denominator may be zero, or the argument of a root or a logarithm. Estimate those "
                "means by themselves."
            )
        return SampleRequest(
            base, [*drawn[:base], 4 * drawn[base], *(2 * points for points in drawn[base + 1 :])]
        )

    def _see_rare_events(self, base: int, drawn: list[int]) -> SampleRequest | None:
        points = 2 ** int(np.log2(max(rare_event_samples(self.model, base) / REPLICATES, 1)))
        while REPLICATES * points < self.model.least_samples:
            points *= 2
        if drawn[base] >= points:
            return None
        return SampleRequest(base, [*drawn[:base], points, *drawn[base + 1 :]])

    def _check_limits_of_precision(self, known: Bound, tolerance: np.ndarray) -> None:
        x64 = f"{ENABLE_X64}, or loosen the tolerance."
        if self.model.eps > 1e-6:
            x64 = f'Products may use TF32 or bfloat16: give them precision="highest". Or: {x64}'
        # The base can still move to the finest levels, or beyond them while those shrink. And the
        # deviation of a function of the means is not known while it is far from linear.
        own, (*_, before, finest) = known.base_rounding[known.base], [0, *known.base_rounding]
        may_fall = (before > 1.3 * finest) | (known.further > tolerance)
        least = known.rounding - own + np.where(may_fall, 0, np.fmin(own, finest))
        worst = worst_of(known.floor + least, tolerance)
        floor, rounding, allowed = known.floor[worst], least[worst], tolerance[worst]
        if not (floor + rounding > 0.9 * allowed or np.any((tolerance == 0) & (known.error > 0))):
            return
        if floor > rounding:
            raise Failure(
                f"Steps at the step floor hide an error of about {floor:.2g}, more than the "
                f"tolerance {allowed:.2g} allows: a coefficient changes faster than floats can "
                "resolve time. "
                + (
                    x64
                    if self._single
                    else "Loosen the tolerance, or remove the singularity by a time change."
                )
            )
        raise Failure(
            f"The tolerance {allowed:.2g} is below the rounding error, about {rounding:.2g}, so no "
            "budget of samples can reach it. "
            + (
                x64
                if self._single
                else "Loosen it; for a value near zero, pass tol and not only rtol."
            )
        )
