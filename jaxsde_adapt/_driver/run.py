"""The rounds of one mesh and scheme: sample what was asked for, and decide what to ask for next."""

import copy
import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np

from .._guards.audit import audit
from .._guards.faults import clock_resolution, non_finite_paths
from .._guards.probes import rounding_sensitivity
from .._guards.time_scales import uncoupled_levels
from .._jax.optimised_loop import Mode
from .._meshes.options import Adaptive
from .._meshes.problem import with_method
from .._results.record import Record
from .._sampling.hierarchy import is_antithetic, with_importance
from .._sampling.sampler import Sampler, Span
from .._sampling.shapes import default_width
from .._statistics.allocation import Allocation
from .._statistics.bound import Bound
from .._statistics.rates import WINDOW
from .._statistics.request import Failure, SampleRequest
from .._statistics.sample_sizes import rare_jumps
from .._statistics.stopping import StoppingRule
from .._statistics.tally import FINE, REPLICATES, Tally
from .diagnosis import Diagnosis
from .fingerprint import TEXT, fingerprint
from .settings import Settings
from .start import level_with, may_be_non_monotone

_FIRM = 3  # times the likely forecast, at most, for the worst one
_MOST_RESTARTS = 200
_RESTARTS_TO_DOUBLE = 20
_LONG_BASE = 1e8  # in Euler steps of one component, in one round


def _typical(tally: Tally) -> np.ndarray:
    """The median of the replicates' means, which a rare path does not move."""
    return np.nan_to_num(
        np.median(tally.sums[:, FINE, : tally.values], axis=0) / tally.points, posinf=0, neginf=0
    )


class Run:
    """Goes on from a record, and keeps it up to date."""

    def __init__(self, diagnosis: Diagnosis, settings: Settings, record: Record) -> None:
        self.diagnosis, self.settings, self.record = diagnosis, settings, record
        self.problem = with_importance(
            with_method(diagnosis.problem, record.mesh, record.scheme), record.importance
        )
        self._set_up()

    def _set_up(self) -> None:
        settings, record = self.settings, self.record
        if record.centre is not None:
            centre = record.centre or np.zeros(self.problem.observable.layout.size)
            centre = np.asarray(centre, self.problem.sde.duration.dtype)
            self.problem = dataclasses.replace(self.problem, centre=centre)
        self.readout = settings.readout.with_cuts(record.cuts)
        if (windows := self.readout.windows) is not None:
            windows = windows.astype(self.problem.sde.duration.dtype)
            self.problem = eqx.tree_at(
                lambda problem: problem.observable.windows, self.problem, windows
            )
        if TEXT not in record.call and self.problem.sde.jumps is not None:
            self.problem = dataclasses.replace(self.problem, lifts_constant_rates=True)
        self.sampler = Sampler(
            self.problem,
            settings.key,
            settings.tuning.sampling == "sobol",
            settings.grad,
            settings.batch_size,
            settings.devices,
            settings.deadline,
        )
        self._update_model()
        self._widths: Callable[[], np.ndarray] = self._ranges
        self._sensitivity: Callable[[int], np.ndarray] = functools.cache(
            functools.partial(rounding_sensitivity, self.sampler, self.model, record)
        )

    def _ranges(self) -> np.ndarray:
        """How far apart two samples of each mean can be, with their weights."""
        importance = self.record.importance
        widths = self.readout.widths(self.diagnosis.limits())
        return widths / (importance.shares[0] if importance else 1)

    def _update_model(self) -> None:
        self.model = self.settings.model(self.problem, self.record)
        if self.problem.sde.jumps is not None and self.record.tallies:
            top = len(self.record.tallies) - 1
            jumps = self.record.tallies[top].mean_steps - self.model.steps[top]
            least = self.diagnosis.least_jumps() / np.clip(jumps, rare_jumps(1), 1)
            self.model = dataclasses.replace(self.model, least_samples=least)
        self.sampler.costs = self.model.costs

    @property
    def stopping(self) -> StoppingRule:
        tolerance = self.settings.tolerance
        return StoppingRule(self.model, tolerance, self._sensitivity, self._widths, self.readout)

    def unprobed(self) -> "Run":
        """A view of the samples that starts no experiment, and whose bounds are not to be used."""
        run, size = copy.copy(self), self.record.tallies[0].values
        run._sensitivity, run._widths = lambda _: np.zeros(size), lambda: np.full(size, np.inf)
        return run

    @property
    def spent(self) -> float:
        """The modelled time of the samples so far."""
        return self.model.cost_of(self.record.tallies)

    def fingerprint(self) -> np.ndarray:
        points = min(default_width(self.problem, "cpu"), 16)  # The same on every platform.
        return fingerprint(self.sampler, Span(self.record.fingerprint_level, 0, points))

    def bound(self) -> Bound:
        return self.stopping.bound(self.record.tallies, self.record.base)

    def outlook(self) -> tuple[Allocation | None, Allocation | None]:
        """The likely way to the tolerance, and that if the bias is as large as it may be."""
        tallies, base = self.record.tallies, self.record.base
        return self.stopping.plan(tallies, base), self.stopping.plan(tallies, base, doubt=2)

    def forecast_is_firm(self) -> bool:
        likely, worst = self.outlook()
        return likely is None or (worst is not None and worst.cost <= _FIRM * likely.cost)

    def advance(self, report: Callable[[float], None] = lambda cost: None) -> SampleRequest | None:
        """Draw what is wanted, and say what to draw next; `None` if the bound is met and audited.

        `report` is told the cost of each piece of the samples, once the record has it.
        """
        self._sample(report)
        record = self.record
        if not record.tallies:
            return self.stopping.first_request()
        if self.problem.observable.stops or self.problem.sde.jumps is not None:
            self._update_model()
        self._check_finite()
        if changes := self._changes():
            return self._restart(**changes)
        if (request := self.stopping.decide(record.tallies, record.base)) is not None:
            return request
        clock_resolution(self.problem, len(record.tallies) - 1)
        level = audit(self.sampler, self.model, record.tallies, self.bound, self.readout)
        if level is None and (level := self._unresolved_mode()) is None:
            return None
        record.least_level = level + WINDOW - 1
        record.non_monotone = may_be_non_monotone(record.mesh, self.settings)
        self._update_model()
        return self.stopping.decide(record.tallies, record.base)

    def _unresolved_mode(self) -> int | None:
        """The level that resolves a fast mode which explicit steps have neither met nor lost."""
        tallies = self.record.tallies
        if self.problem.scheme.needs_jacobian or not self.model.window:
            return None
        # A quantile's cells are too narrow to couple, and nor does rounding.
        telling = np.isfinite(self.readout.scales(self.settings.tolerance, tallies[0].values))
        telling &= ~self.stopping.unmoved(tallies, len(tallies) - 1)
        steps = uncoupled_levels(tallies[-1], telling, lambda: self.diagnosis.rates_if_any)
        level = level_with(self.problem, steps)
        return level if level + WINDOW > len(tallies) else None

    def _changes(self) -> dict[str, Any]:
        """What the samples show should change in the problem: its centre, or its windows."""
        tallies = self.record.tallies
        if self.record.centre == () and tallies[-1].bad is None:
            return {"centre": tuple(_typical(tallies[-1]).tolist())}
        cuts = self.readout.better_cuts(
            self.bound, tallies, self.settings.tolerance, self.model.eps
        )
        return {} if cuts is None else {"cuts": cuts}

    def _restart(self, **changes: Any) -> SampleRequest:
        if self.record.restarts >= _MOST_RESTARTS:
            raise Failure("The quantile could not be bracketed. Loosen the tolerance.")
        self.record.restart(**changes)
        self._set_up()
        # Windows that keep moving follow the noise, and on the same samples may go in a circle.
        growth = 1 if self.record.restarts % _RESTARTS_TO_DOUBLE else 2
        return SampleRequest(self.record.base, [growth * n for n in self.record.wanted])

    def accept(self, request: SampleRequest) -> None:
        self.record.base, self.record.wanted = request.base, request.points
        if self._can_settle(request):
            self.record.alone = request.base
            self._update_model()

    def _can_settle(self, request: SampleRequest) -> bool:
        """Whether the base has so much ahead that a kernel for its fine path alone should pay.

        `estimate` gives the same value only if no twin is left out, which with jumps is worth it.
        """
        record, problem, base = self.record, self.problem, request.base
        if request.forecast is None or len(record.tallies) <= base + WINDOW:
            return False
        if record.alone is not None or record.non_monotone or self.sampler.mode is Mode.REVERSE:
            return False
        has_twin = is_antithetic(problem) and problem.sde.jumps is None
        if has_twin or isinstance(problem.mesh, Adaptive):
            return False
        ahead = REPLICATES * (request.points[base] - record.tallies[base].points)
        return ahead * self.model.costs[base] * self.model.step_cost > _LONG_BASE

    def cost_of(self, request: SampleRequest) -> float:
        """The modelled time of the samples that a request adds."""
        drawn = [tally.points for tally in self.record.tallies]
        counts = itertools.zip_longest(request.points, drawn, fillvalue=0)
        return REPLICATES * sum(
            (a - b) * cost for (a, b), cost in zip(counts, self.model.costs, strict=False)
        )

    def _sample(self, report: Callable[[float], None]) -> None:
        record, tallies = self.record, self.record.tallies
        if record.wanted and not record.fingerprint.size:
            record.fingerprint = self.fingerprint()
        drawn = [tally.points for tally in tallies] + [0] * len(record.wanted)
        spans = [
            Span(level, drawn[level], points, level == record.alone)
            for level, points in enumerate(record.wanted)
        ]
        for span, tally in self.sampler.sample([span for span in spans if span.stop > span.start]):
            if span.level < len(tallies):
                tallies[span.level] = tallies[span.level].merge(tally)
            else:
                tallies.append(tally)
            if tally.bad is not None and not self.settings.scheme_is_ours:
                self._check_finite()
            self.settings.budget.check_time(self.sampler)
            report(tally.moments.samples * self.model.costs[span.level])

    def _check_finite(self) -> None:
        settings, tallies = self.settings, self.record.tallies
        non_finite_paths(self.problem, settings.key, self.model, tallies, settings.scheme_is_ours)
