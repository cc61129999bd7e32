"""From a finished or failed run to an `Estimate` and its warnings."""

import jax
import numpy as np

from .._arrays.layout import Layout
from .._guards.discontinuities import discrete_events, moving_discontinuities
from .._guards.finite_differences import finite_differences
from .._guards.nan_gradients import explain_nan_gradient
from .._jax.optimised_loop import Mode
from .._results.gradients import name_leaves, nest
from .._results.plan import Plan
from .._results.result import Estimate, Level, LevelTable
from .._sampling.hierarchy import is_antithetic
from .._sampling.sampler import Span
from .._sampling.shapes import is_large
from .._statistics.bound import Bound
from .._statistics.rates import SLOWEST
from .._statistics.sample_sizes import kurtosis_samples
from .._statistics.tally import DIFFERENCE, FINE, REPLICATES
from .run import Run

_HIGH_KURTOSIS = 100
_CHECK_COST, _CHECK_SHARE = 2e6, 1 / 200  # of each finite difference: at least, and of the run


class Conclusion:
    def __init__(self, run: Run, gradient: Layout) -> None:
        self.run, self.gradient, self.record = run, gradient, run.record
        self.known: Bound = run.bound()
        self.base = self.known.base
        self.k = run.settings.layout.size
        self.error = np.where(
            np.isfinite(self.known.error + self.known.value), self.known.error, np.inf
        )

    def check_gradient(self) -> str | None:
        """Make the bound of every derivative that cannot be trusted infinite, and say which."""
        run, k, known = self.run, self.k, self.known
        large = is_large(run.problem)
        level = max(self.base, min(known.first + (1 if large else 3), len(self.record.tallies) - 1))
        model = run.model
        share = _CHECK_SHARE * model.cost_of(self.record.tallies)
        affordable = max(0 if large else _CHECK_COST, share) / model.costs[level]
        points = int(np.clip(affordable / REPLICATES, 4, 4 * self.record.tallies[self.base].points))
        wrong = finite_differences(run.sampler, Span(level, 0, 1 << points.bit_length() - 1))
        wrong |= moving_discontinuities(
            run.problem, run.settings.key, int(model.steps[level]), run.sampler.check_time
        )
        events = {
            cause: flags for cause, flags in discrete_events(run.problem).items() if flags.any()
        }
        wrong |= np.any([*events.values()], axis=0)
        if known.means is not None and (linear := run.readout.linear(known.means)) is not None:
            wrong = (linear.derivatives != 0) @ wrong
        self.error[k:][wrong.ravel()] = np.inf
        stuck = (known.decay.weak[k:] <= SLOWEST) & (self.error[k:] > np.abs(known.value[k:]).max())
        failed = (stuck | (self.error[k:] == np.inf)).reshape(k, -1).any(0)
        failed &= ~self._nan_parameters()
        notes = [
            self.explain_nan(),
            failed.any() and self._distrust(self._names(failed)),
            *events,
        ]
        return " ".join(filter(None, notes)) or None

    def _nan_parameters(self) -> np.ndarray:
        values, derivatives = np.split(self.known.value, [self.k])
        return np.asarray(
            np.isnan(derivatives).reshape(self.k, -1).any(0) & np.isfinite(values).all()
        )

    def explain_nan(self) -> str | None:
        """Why the gradient is NaN, if it is and the value is not."""
        if not (which := self._nan_parameters()).any():
            return None
        reverse = self.run.sampler.mode is Mode.REVERSE
        return explain_nan_gradient(
            self.run.problem, self.run.settings.key, self._names(which), reverse
        )

    def _names(self, which: np.ndarray) -> str:
        return name_leaves("args", self.gradient.magnitudes(which.astype(float)))

    def _distrust(self, names: str) -> str:
        return (
            f"The pathwise gradient for {names} cannot be trusted, as grad_error shows: its levels "
            "do not converge, it misses a jump, or it disagrees with a finite difference. Write a "
            "discontinuous payoff with jsa.Digital or jsa.Barrier, if the noise moves it directly. "
            "Otherwise use finite differences of the value."
        )

    def meets_tolerance(self) -> bool:
        return bool(np.all(self.error <= self.run.settings.tolerance.at(self.known.value)))

    def levels(self) -> LevelTable:
        rows = []
        for level, tally in list(enumerate(self.record.tallies))[self.base :]:
            moments = tally.of(FINE if level == self.base else DIFFERENCE)
            mean, variance, kurtosis = map(
                _squeeze, (moments.mean, moments.variance, moments.kurtosis)
            )
            cost = float(self.run.model.costs[level])
            rows.append(
                Level(level, tally.mean_steps, moments.samples, mean, variance, kurtosis, cost)
            )
        return LevelTable(rows)

    def few_paths(self, count: int) -> str | None:
        """Name a level that matters, if fewer than `count` paths make up its variance."""
        means, k = self.known.means or self.known, self.run.problem.observable.layout.size
        for row in reversed(self.levels()):
            kind = FINE if row.level == self.base else DIFFERENCE
            variance = means.levels.mean_variance[row.level, kind, :k]
            # Kurtosis matters where it leaves a large part of the error bar poorly known.
            unsure = (row.kurtosis > max(_HIGH_KURTOSIS, row.samples / count)) & (
                variance > 0.1 * means.std_error[:k] ** 2
            )
            if np.any(unsure & (np.sqrt(variance) > means.rounding[:k])):
                return (
                    f"Level {row.level} has kurtosis {np.nanmax(row.kurtosis):.0f}: a few paths "
                    "make up its variance"
                )
        return None

    def warnings(self) -> list[str]:
        """What a user should know of a run that converged."""
        found = []
        base = self.record.tallies[self.base]
        unmet = base.moments.samples < kurtosis_samples(
            np.fmax.reduce(base.of(FINE).kurtosis * self.run.stopping.needs_tails(base)), True
        )
        if unmet and (level := self.few_paths(20)):
            found.append(
                f"{level}, and more of them are too dear to draw unasked, so the bound is less "
                "sure than its confidence says. Pass "
                f"tuning=jsa.Tuning(pilot={10 * base.moments.samples})."
            )
        explicit = not self.run.problem.scheme.needs_jacobian
        if explicit and any(tally.bad is not None for tally in self.record.tallies):
            found.append(self._skipped())
        return found

    def _skipped(self) -> str:
        steps = self.run.model.steps[self.known.first]
        return f"Levels below {steps} steps blew up or were not finite, and were left out whole."

    def summary(self) -> str:
        """What was chosen, for a run that converged."""
        problem, settings = self.run.problem, self.run.settings
        chosen = (
            f"Converged at {100 * settings.confidence:g}% confidence, with "
            f"{type(problem.mesh).__name__} meshes, the {type(problem.scheme).__name__} scheme"
            f"{' (antithetic)' * is_antithetic(problem)} and {settings.tuning.sampling} sampling."
        )
        lives = f"Paths end early, so the steps are {problem.lifetimes} times shorter." * (
            problem.lifetimes > 1
        )
        exact = "Only jumps move the state, so the simulation is exact." * problem.is_exact
        clipped = "A root of a negative number was taken as 0." * problem.scheme.clip_roots
        skipped = self._skipped() if self.known.first else ""
        return " ".join(
            filter(None, [chosen, *self.record.reasons, lives, exact, clipped, skipped])
        )

    def estimate(self, converged: bool, message: str) -> Estimate:
        known, k, layout, levels = (
            self.known,
            self.k,
            self.run.settings.layout,
            self.levels(),
        )
        settings = self.run.settings
        return Estimate(
            value=layout.unflatten(known.value[:k]),
            error=layout.magnitudes(self.error[:k]),
            bias=layout.magnitudes(known.bias[:k]),
            std_error=layout.magnitudes(known.std_error[:k]),
            confidence=settings.confidence,
            converged=converged,
            message=message,
            levels=levels,
            plan=Plan(
                [row.level for row in levels],
                [row.samples for row in levels],
                self.record.mesh,
                self.record.scheme,
                sampling=settings.tuning.sampling,
                importance=self.record.importance,
            ),
            weak_rate=_squeeze(known.decay.tail[:k]),
            variance_rate=_squeeze(known.variance_rate[:k]),
            grad=nest(known.value[k:], layout, self.gradient, False) if settings.grad else None,
            grad_error=nest(self.error[k:], layout, self.gradient, True) if settings.grad else None,
            _record=self.record.copy(),
        )


def partial_estimate(run: Run, gradient: Layout, message: str) -> Estimate:
    """What is known when a run ends early, which may be nothing."""
    try:
        conclusion = Conclusion(run, gradient) if run.record.tallies else None
    except TimeoutError:  # The first bound needs a probe of the rounding.
        conclusion = None
    if conclusion is not None:
        return conclusion.estimate(False, message)
    layout, record = run.settings.layout, run.record
    value, error = (layout.unflatten(np.full(layout.size, x)) for x in (np.nan, np.inf))
    error = jax.tree.map(np.abs, error)
    plan = Plan(samples=[REPLICATES], mesh=record.mesh, scheme=record.scheme)
    confidence, levels, unknown = (
        run.settings.confidence,
        LevelTable(),
        (np.nan, np.nan, None, None),
    )
    return Estimate(
        value, error, error, error, confidence, False, message, levels, plan, *unknown, record
    )


def _squeeze(values: np.ndarray) -> np.ndarray:
    return values[0] if len(values) == 1 else values
