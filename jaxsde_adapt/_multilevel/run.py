"""The host loop of `expectation`: sample what was asked for, decide, and repeat."""

import dataclasses
import functools
import itertools
import math
import time
from typing import Any

import numpy as np

from .._paths.options import Adaptive, MeshKind, Uniform
from .._paths.problem import Problem
from .._schemes.platen import Platen
from . import storage
from .audit import contradicting_level, finer_spans
from .batch import default_width
from .bound import Bound
from .choice import LONG_RUN, first_mesh, should_adapt, should_try_platen
from .devices import leads
from .faults import check_clock, check_finite
from .hierarchy import level_cost, level_steps
from .identity import witness
from .probes import can_vary, grain
from .progress import progress_bar
from .rates import WINDOW
from .record import Record
from .request import Failure, OutOfLevels, Request
from .sampler import Sampler, Span
from .settings import Settings
from .stopping import Judge
from .survey import survey
from .tally import REPLICATES

_SAVE_SECONDS = 5
_WITNESS_LEVEL = 8  # at most
_ERRATIC_STEPS = 1024  # The last levels start here, if a uniform mesh meets a rough coefficient.
_PILOT_COST = 1e7  # of another scheme, in Euler steps


class Run:
    def __init__(
        self, problem: Problem, settings: Settings, identity: dict[str, Any], record: Record | None
    ) -> None:
        self.settings, self.saved = settings, time.monotonic()
        if record is None:
            self._start(problem, identity, settings.mesh)
            return
        self.record, reached = record, len(record.wanted) - 1
        self.settings = dataclasses.replace(settings, max_level=max(settings.max_level, reached))
        self._use(problem)

    def _start(self, problem: Problem, identity: dict[str, Any], mesh: MeshKind | None) -> None:
        """Begin with no samples, on `mesh` or else on the one that the coefficients call for."""
        seen = survey(problem.sde, self.settings.key)
        mesh = mesh or first_mesh(seen)
        problem = dataclasses.replace(problem, mesh=mesh)
        erratic = seen.rough and self._may_be_erratic(mesh)
        steps = max(seen.steps, _ERRATIC_STEPS * erratic)
        seeing = next(level for level in range(64) if level_steps(problem, level) >= steps)
        least = max(seeing + WINDOW - 1, WINDOW)
        shown = min(least, _WITNESS_LEVEL)
        self.record = Record(identity, np.zeros(0), shown, mesh, problem.scheme, least, erratic)
        self._use(problem)
        self.record.witness = self.witness()

    def _may_be_erratic(self, mesh: MeshKind) -> bool:
        return isinstance(mesh, Uniform) and self.settings.tuning.weak_rate is None

    def _use(self, problem: Problem) -> None:
        """Set up what the record calls for."""
        settings, record = self.settings, self.record
        self.problem = problem = dataclasses.replace(
            problem, mesh=record.mesh, scheme=record.scheme
        )
        rules = settings.rules(problem, record.least_level, record.erratic)
        self.sampler = Sampler(
            problem, settings.key, rules.quasi, settings.grad, settings.batch_size, settings.devices
        )
        self.judge = Judge(
            rules,
            settings.tolerance,
            functools.cache(functools.partial(can_vary, self.sampler, record)),
            functools.cache(functools.partial(grain, self.sampler)),
        )
        self._rival = functools.cache(self._try_platen)

    def witness(self) -> np.ndarray:
        points = min(default_width(self.problem, "cpu"), 16)  # The same on every platform.
        return witness(self.sampler, Span(self.record.witness_level, 0, points))

    def bound(self) -> Bound:
        return self.judge.bound(self.record.tallies, self.record.base)

    def finish(self, bar: Any) -> None:
        """Go on until the tolerance is met, or raise `Failure`."""
        while True:
            try:
                if (request := self._round(bar) or self._audit()) is None:
                    return
            except OutOfLevels:
                if not self._should_adapt():
                    raise
                self._start(self.problem, self.record.identity, Adaptive())
                continue
            finally:
                self.save()
            if not self._change_scheme(request):
                self.settings.budget.check_request(request, self.sampler)
                self._accept(request, bar)

    def _round(self, bar: Any) -> Request | None:
        """Draw what is wanted, and say what to draw next; `None` if the bound is met."""
        self._sample(bar)
        tallies = self.record.tallies
        if not tallies:
            return self.judge.first_request()
        check_finite(self.problem, self.settings, tallies)
        request = self.judge.decide(tallies, self.record.base)
        if request is None:
            check_clock(self.problem, len(tallies) - 1)
        elif len(request.points) > len(tallies) and self._should_adapt():
            raise OutOfLevels
        return request

    def _accept(self, request: Request, bar: Any) -> None:
        self.record.base, self.record.wanted = request.base, request.points
        bar.total = bar.n + 1.001 * max(self._cost_of(request), request.remaining)
        bar.set_description_str(f"levels {request.base} to {len(request.points) - 1}")

    def _sample(self, bar: Any) -> None:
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
                check_finite(self.problem, self.settings, tallies)
            self.settings.budget.check_time(self.sampler)
            if time.monotonic() - self.saved > _SAVE_SECONDS:
                self.save()

    def _audit(self) -> Request | None:
        """Look beyond the last level, and ask for the levels that contradict the bound."""
        record, rules = self.record, self.judge.rules
        finer = self.sampler.tallies(finer_spans(self.sampler, rules, record.tallies))
        if not finer or (level := contradicting_level(self.bound(), rules, finer)) is None:
            return None
        record.least_level, record.erratic = level + WINDOW - 1, self._may_be_erratic(record.mesh)
        self._use(self.problem)
        return self.judge.decide(record.tallies, record.base)

    def _should_adapt(self) -> bool:
        return should_adapt(self.problem, self.settings, len(self.record.tallies) - 1, self.bound)

    def _cost_of(self, request: Request) -> float:
        """The modelled time of the samples that a request adds."""
        drawn = [tally.points for tally in self.record.tallies]
        counts = itertools.zip_longest(request.points, drawn, fillvalue=0)
        costs = self.judge.rules.costs
        return REPLICATES * sum((a - b) * cost for (a, b), cost in zip(counts, costs, strict=False))

    def _change_scheme(self, request: Request) -> bool:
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
        rival, spent = Run(problem, settings, self.record.identity, None), 0.0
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
