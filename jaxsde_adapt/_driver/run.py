"""The host loop of `expectation`: sample what was asked for, decide, and repeat."""

import dataclasses
import functools
import itertools
import math
import time
from typing import Any

import numpy as np

from .._guards.audit import contradicting_level, finer_spans
from .._guards.faults import check_clock, check_finite
from .._guards.probes import can_vary, rounding_sensitivity
from .._guards.survey import survey
from .._meshes.options import Adaptive, MeshKind, Uniform
from .._meshes.problem import Problem
from .._results import storage
from .._results.record import Record
from .._sampling.devices import leads
from .._sampling.hierarchy import level_cost, level_steps
from .._sampling.sampler import Sampler, Span
from .._sampling.shapes import default_width
from .._schemes.platen import Platen
from .._statistics.bound import Bound
from .._statistics.rates import WINDOW
from .._statistics.request import Failure, OutOfLevels, SampleRequest
from .._statistics.stopping import StoppingRule
from .._statistics.tally import REPLICATES
from .choice import LONG_RUN, first_mesh, should_adapt, should_try_platen
from .fingerprint import fingerprint
from .progress import progress_bar
from .settings import Settings

_SAVE_SECONDS = 5
_FINGERPRINT_LEVEL = 8  # at most
# The last levels start here, if a uniform mesh meets a rough coefficient.
_NON_MONOTONE_STEPS = 1024
_PILOT_COST = 1e7  # of another scheme, in Euler steps


class Run:
    def __init__(
        self, problem: Problem, settings: Settings, call: dict[str, Any], record: Record | None
    ) -> None:
        self.settings, self.saved = settings, time.monotonic()
        if record is None:
            self._start(problem, call, settings.mesh)
            return
        self.record, reached = record, len(record.wanted) - 1
        self.settings = dataclasses.replace(settings, max_level=max(settings.max_level, reached))
        self._use(problem)

    def _start(self, problem: Problem, call: dict[str, Any], mesh: MeshKind | None) -> None:
        """Begin with no samples, on `mesh` or else on the one that the coefficients call for."""
        seen = survey(problem.sde, self.settings.key)
        mesh = mesh or first_mesh(seen)
        problem = dataclasses.replace(problem, mesh=mesh)
        non_monotone = seen.rough and self._may_be_non_monotone(mesh)
        steps = max(seen.steps, _NON_MONOTONE_STEPS * non_monotone)
        seeing = next(level for level in range(64) if level_steps(problem, level) >= steps)
        least = max(seeing + WINDOW - 1, WINDOW)
        shown = min(least, _FINGERPRINT_LEVEL)
        self.record = Record(call, np.zeros(0), shown, mesh, problem.scheme, least, non_monotone)
        self._use(problem)

    def _may_be_non_monotone(self, mesh: MeshKind) -> bool:
        return isinstance(mesh, Uniform) and self.settings.tuning.weak_rate is None

    def _use(self, problem: Problem) -> None:
        """Set up what the record calls for."""
        settings, record = self.settings, self.record
        self.problem = problem = dataclasses.replace(
            problem, mesh=record.mesh, scheme=record.scheme
        )
        model = settings.model(problem, record.least_level, record.non_monotone)
        self.sampler = Sampler(
            problem,
            settings.key,
            model.quasi,
            settings.grad,
            settings.batch_size,
            settings.devices,
            settings.budget.deadline,
        )
        self.stopping = StoppingRule(
            model,
            settings.tolerance,
            functools.cache(functools.partial(can_vary, self.sampler, record)),
            functools.cache(functools.partial(rounding_sensitivity, self.sampler, model.eps)),
        )
        self._rival = functools.cache(self._try_platen)

    def fingerprint(self) -> np.ndarray:
        points = min(default_width(self.problem, "cpu"), 16)  # The same on every platform.
        return fingerprint(self.sampler, Span(self.record.fingerprint_level, 0, points))

    def bound(self) -> Bound:
        return self.stopping.bound(self.record.tallies, self.record.base)

    def finish(self, bar: Any) -> None:
        """Go on until the tolerance is met, or raise `Failure`."""
        while True:
            try:
                if (request := self._round(bar) or self._audit()) is None:
                    return
            except OutOfLevels:
                if not self._should_adapt():
                    raise
                self._start(self.problem, self.record.call, Adaptive())
                continue
            finally:
                self.save()
            if not self._change_scheme(request):
                self.settings.budget.check_request(request, self._cost_of(request), self.sampler)
                self._accept(request, bar)

    def _round(self, bar: Any) -> SampleRequest | None:
        """Draw what is wanted, and say what to draw next; `None` if the bound is met."""
        self._sample(bar)
        tallies = self.record.tallies
        if not tallies:
            return self.stopping.first_request()
        self._check_finite()
        request = self.stopping.decide(tallies, self.record.base)
        if request is None:
            check_clock(self.problem, len(tallies) - 1)
        elif len(request.points) > len(tallies) and self._should_adapt():
            raise OutOfLevels
        return request

    def _accept(self, request: SampleRequest, bar: Any) -> None:
        self.record.base, self.record.wanted = request.base, request.points
        bar.total = bar.n + 1.001 * max(self._cost_of(request), request.remaining)
        bar.set_description_str(f"levels {request.base} to {len(request.points) - 1}")

    def _sample(self, bar: Any) -> None:
        if self.record.wanted and not self.record.fingerprint.size:
            self.record.fingerprint = self.fingerprint()
        tallies = self.record.tallies
        drawn = [tally.points for tally in tallies] + [0] * len(self.record.wanted)
        spans = [
            Span(level, drawn[level], points) for level, points in enumerate(self.record.wanted)
        ]
        for span, tally in self.sampler.sample([span for span in spans if span.stop > span.start]):
            if span.level < len(tallies):
                tallies[span.level] = tallies[span.level].merge(tally)
            else:
                tallies.append(tally)
            bar.update(tally.moments.samples * level_cost(self.problem, span.level))
            if tally.bad is not None and not self.settings.scheme_is_ours:
                self._check_finite()
            self.settings.budget.check_time(self.sampler)
            if time.monotonic() - self.saved > _SAVE_SECONDS:
                self.save()

    def _check_finite(self) -> None:
        settings, model = self.settings, self.stopping.model
        check_finite(
            self.problem, settings.key, model, self.record.tallies, settings.scheme_is_ours
        )

    def _audit(self) -> SampleRequest | None:
        """Look beyond the last level, and ask for the levels that contradict the bound."""
        record, model = self.record, self.stopping.model
        finer = self.sampler.tallies(finer_spans(self.sampler, model, record.tallies))
        if not finer or (level := contradicting_level(self.bound(), model, finer)) is None:
            return None
        record.least_level, record.non_monotone = (
            level + WINDOW - 1,
            self._may_be_non_monotone(record.mesh),
        )
        self._use(self.problem)
        return self.stopping.decide(record.tallies, record.base)

    def _should_adapt(self) -> bool:
        return should_adapt(self.problem, self.settings, len(self.record.tallies) - 1, self.bound)

    def _cost_of(self, request: SampleRequest) -> float:
        """The modelled time of the samples that a request adds."""
        drawn = [tally.points for tally in self.record.tallies]
        counts = itertools.zip_longest(request.points, drawn, fillvalue=0)
        costs = self.stopping.model.costs
        return REPLICATES * sum((a - b) * cost for (a, b), cost in zip(counts, costs, strict=False))

    def _change_scheme(self, request: SampleRequest) -> bool:
        """Go on from Platen's pilot, if its forecast is less than half of this one."""
        if not should_try_platen(self.problem, self.settings, request):
            return False
        record, cost = self._rival()
        if cost > request.remaining / 2:
            return False
        self.record = record
        self._use(self.problem)
        return True

    def _try_platen(self) -> tuple[Record, float]:
        """A short run with the other scheme, and what finishing it should cost."""
        problem = dataclasses.replace(self.problem, scheme=Platen())
        settings = dataclasses.replace(self.settings, mesh=problem.mesh, checkpoint=None)
        rival, spent = Run(problem, settings, self.record.call, None), 0.0
        silent = progress_bar(False)
        try:
            while (request := rival._round(silent)) is not None:
                spent += rival._cost_of(request)
                if spent > _PILOT_COST and request.forecast is not None:
                    return rival.record, request.remaining
                if spent > LONG_RUN or REPLICATES * sum(request.points) > settings.budget.samples:
                    return rival.record, math.inf
                rival._accept(request, silent)
        except Failure:
            return rival.record, math.inf
        return rival.record, 0.0

    def save(self) -> None:
        if self.settings.checkpoint is not None and leads(self.settings.devices):
            storage.write(self.settings.checkpoint, self.record)
        self.saved = time.monotonic()
