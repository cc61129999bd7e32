"""From a finished or failed run to an `Estimate` and its warnings."""

import jax
import numpy as np

from .._arrays.layout import Layout
from .._guards.nan_gradients import explain_nan_gradient
from .._jax.optimised_loop import Mode
from .._results.gradients import name_leaves, nest
from .._results.plan import Plan
from .._results.result import Estimate, Level, LevelTable
from .._sampling.hierarchy import is_antithetic
from .._statistics.bound import Bound
from .._statistics.rates import SLOWEST
from .._statistics.sample_sizes import kurtosis_samples
from .._statistics.tally import DIFFERENCE, FINE, REPLICATES
from .gradient_checks import doubts
from .run import Run

_HIGH_KURTOSIS = 100


class Conclusion:
    def __init__(self, run: Run, gradient: Layout) -> None:
        self.run, self.gradient, self.record = run, gradient, run.record
        self.known: Bound = run.bound()
        self.base = self.known.base
        self.k = run.settings.layout.size
        self.error = np.where(
            np.isfinite(self.known.error + self.known.value), self.known.error, np.inf
        )

        tallies, stopping = self.record.tallies, run.stopping
        unbounded = stopping.unseen(tallies, self.base) & stopping.needs_tails(tallies, self.base)
        if unbounded.any():  # Only in a run that has failed.
            self.error[: self.k][unbounded if self.known.means is None else slice(None)] = np.inf

    def check_gradient(self) -> str | None:
        """Make the bound of every derivative that cannot be trusted infinite, and say which."""
        k, known = self.k, self.known
        wrong, causes = doubts(self.run, known)
        self.error[k:][wrong.ravel()] = np.inf
        stuck = (known.decay.weak[k:] <= SLOWEST) & (self.error[k:] > np.abs(known.value[k:]).max())
        failed = (stuck | (self.error[k:] == np.inf)).reshape(k, -1).any(0)
        failed &= ~self._nan_parameters()
        notes = [
            self.explain_nan(),
            failed.any() and self._distrust(self._names(failed)),
            *causes * bool(failed.any()),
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
            np.fmax.reduce(
                base.of(FINE).kurtosis
                * self.run.stopping.needs_tails(self.record.tallies, self.base)
            ),
            True,
        )
        if unmet and (level := self.few_paths(20)):
            found.append(
                f"{level}, and more of them are too dear to draw unasked, so the bound is less "
                "sure than its confidence says. Pass "
                f"tuning=jsa.Tuning(pilot={10 * base.moments.samples})."
            )
        return found

    def _skipped(self) -> str:
        steps = self.run.model.steps[self.known.first]
        return f"Levels below {steps} steps blew up or were not finite, and were left out whole."

    def _unmoved(self) -> list[str]:
        """What was taken to hold of the values that no path has moved."""
        tallies, stopping = self.record.tallies, self.run.stopping
        unmoved = stopping.unmoved(tallies, self.base) & self.run.readout.unbounded(
            tallies[0].values
        )
        if not unmoved.any():
            return []
        limits = self.run.diagnosis.limits()
        unseen = unmoved & stopping.unseen(tallies, self.base)
        kinds = {
            "nothing random reaches, so taken as constant": ~unseen & limits.constant,
            "the moves of the state cancel in, so taken as conserved": ~unseen & limits.conserved,
            "no path has moved, so bounded by their range alone": unseen,
        }
        counts = {text: int(np.sum(which & unmoved)) for text, which in kinds.items()}
        return [f"Values that {text}: {count}." for text, count in counts.items() if count]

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
            filter(
                None,
                [
                    chosen,
                    self.run.readout.remark,
                    *self.record.reasons,
                    lives,
                    exact,
                    clipped,
                    skipped,
                    *self._unmoved(),
                ],
            )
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
    if run.record.tallies:
        try:
            conclusion = Conclusion(run, gradient)
        except TimeoutError:  # The first bound needs probes, and there is no time for them.
            conclusion = Conclusion(run.unprobed(), gradient)
            conclusion.error[:] = np.inf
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
