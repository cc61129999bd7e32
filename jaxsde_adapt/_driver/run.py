"""The rounds of one mesh and scheme: sample what was asked for, and decide what to ask for next."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from .._guards.audit import audit
from .._guards.faults import clock_resolution, non_finite_paths
from .._guards.probes import can_vary, rounding_sensitivity
from .._meshes.problem import Problem, with_method
from .._results.record import Record
from .._sampling.hierarchy import level_cost
from .._sampling.sampler import Sampler, Span
from .._sampling.shapes import default_width
from .._statistics.bound import Bound
from .._statistics.rates import WINDOW
from .._statistics.request import SampleRequest
from .._statistics.stopping import StoppingRule
from .._statistics.tally import FINE, REPLICATES, Tally
from .fingerprint import fingerprint
from .settings import Settings
from .start import may_be_non_monotone


def _typical(tally: Tally) -> np.ndarray:
    """The median of the replicates' means, which a rare path does not move."""
    return np.nan_to_num(
        np.median(tally.sums[:, FINE, : tally.values], axis=0) / tally.points, posinf=0, neginf=0
    )


class Run:
    """Goes on from a record, and keeps it up to date."""

    def __init__(self, problem: Problem, settings: Settings, record: Record) -> None:
        self.settings, self.record = settings, record
        self.problem = with_method(problem, record.mesh, record.scheme)
        self._set_up()

    def _set_up(self) -> None:
        settings, record = self.settings, self.record
        if record.centre is not None:
            centre = record.centre or np.zeros(self.problem.observable.layout.size)
            centre = np.asarray(centre, self.problem.sde.duration.dtype)
            self.problem = dataclasses.replace(self.problem, centre=centre)
        self.model = settings.model(self.problem, record)
        self.sampler = Sampler(
            self.problem,
            settings.key,
            self.model.quasi,
            settings.grad,
            settings.batch_size,
            settings.devices,
            settings.budget.deadline,
        )
        self._probes = (
            functools.cache(functools.partial(can_vary, self.sampler, record)),
            functools.cache(functools.partial(rounding_sensitivity, self.sampler, self.model.eps)),
        )

    @property
    def stopping(self) -> StoppingRule:
        return StoppingRule(self.model, self.settings.tolerance, *self._probes)

    @property
    def spent(self) -> float:
        """The modelled time of the samples so far."""
        return self.model.cost_of(self.record.tallies)

    def fingerprint(self) -> np.ndarray:
        points = min(default_width(self.problem, "cpu"), 16)  # The same on every platform.
        return fingerprint(self.sampler, Span(self.record.fingerprint_level, 0, points))

    def bound(self) -> Bound:
        return self.stopping.bound(self.record.tallies, self.record.base)

    def advance(self, report: Callable[[float], None] = lambda cost: None) -> SampleRequest | None:
        """Draw what is wanted, and say what to draw next; `None` if the bound is met and audited.

        `report` is told the cost of each piece of the samples, once the record has it.
        """
        self._sample(report)
        record = self.record
        if not record.tallies:
            return self.stopping.first_request()
        if self.problem.observable.stops or self.problem.sde.jumps is not None:
            self.model = self.settings.model(self.problem, record)
            self.sampler.jump_cost = self.model.costs[0] - level_cost(self.problem, 0)
        self._check_finite()
        if record.centre == () and record.tallies[-1].bad is None:
            return self._restart(centre=tuple(_typical(record.tallies[-1]).tolist()))
        if (request := self.stopping.decide(record.tallies, record.base)) is not None:
            return request
        clock_resolution(self.problem, len(record.tallies) - 1)
        if (level := audit(self.sampler, self.model, record.tallies, self.bound)) is None:
            return None
        record.least_level = level + WINDOW - 1
        record.non_monotone = may_be_non_monotone(record.mesh, self.settings)
        self.model = self.settings.model(self.problem, record)
        return self.stopping.decide(record.tallies, record.base)

    def _restart(self, **changes: Any) -> SampleRequest:
        self.record.restart(**changes)
        self._set_up()
        return SampleRequest(self.record.base, self.record.wanted)

    def accept(self, request: SampleRequest) -> None:
        self.record.base, self.record.wanted = request.base, request.points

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
        spans = [Span(level, drawn[level], points) for level, points in enumerate(record.wanted)]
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
