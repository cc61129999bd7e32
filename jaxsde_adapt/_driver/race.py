"""The host loop of `expectation`: one method leads, and the pilots of others may overtake it."""

import dataclasses
import itertools
import math
import time
from typing import Any, NamedTuple

from .._meshes.problem import Problem, with_method
from .._results import storage
from .._results.record import Record
from .._sampling.devices import leads
from .._statistics.request import Failure, MethodFailure, SampleRequest
from .._statistics.tally import REPLICATES
from .choice import Method, proposals
from .diagnosis import Diagnosis
from .run import Run
from .settings import Settings
from .start import first_mesh, first_record
from .symptoms import Symptoms

_SAVE_SECONDS = 5
_LEAST_PILOT, _PILOT_SHARE = 1e7, 1 / 8  # in Euler steps of one component, and of the forecast
_FAR_BEHIND = 8  # times the best forecast, at which a pilot is given up


class _Stage(NamedTuple):
    """A pilot after one of its rounds."""

    record: Record
    spent: float
    """With the next round; infinite if there is none."""
    forecast: float | None
    """`None` until the levels give one."""
    failure: Failure | None = None

    def is_last(self, budget: float, limit: float) -> bool:
        if self.forecast is None:
            return self.spent >= limit
        return self.spent > budget or self.forecast > _FAR_BEHIND * limit


class _Pilot:
    """A rival's first rounds. What it reports depends on the budget, and not on earlier calls."""

    def __init__(self, run: Run, diagnosis: Diagnosis) -> None:
        self.run, self.diagnosis, self.stages = run, diagnosis, []

    def within(self, budget: float, limit: float) -> _Stage:
        """Go on within `budget`, or until there is a forecast, while it may yet beat `limit`."""
        stages = itertools.chain(self.stages[:], iter(self._next, None))
        return next(stage for stage in stages if stage.is_last(budget, limit))

    def _next(self) -> _Stage:
        self.stages.append(self._advance())
        return self.stages[-1]
        raise AssertionError

    def _advance(self) -> _Stage:
        run = self.run
        try:
            request = run.advance()
        except (Failure, MemoryError) as error:
            return _Stage(
                run.record.copy(),
                math.inf,
                None,
                Failure(error) if isinstance(error, MemoryError) else error,
            )
        record = run.record.copy()
        if request is None:
            return _Stage(record, math.inf, 0.0)
        if REPLICATES * sum(request.points) > run.settings.budget.samples:
            return _Stage(record, math.inf, None)
        forecast = request.forecast and Symptoms(run, request, None, self.diagnosis).forecast
        run.accept(request)
        return _Stage(record, run.spent + run.cost_of(request), forecast)


class Race:
    """Choices depend on the samples alone, so a resumed run makes those of an unbroken one."""

    def __init__(
        self, problem: Problem, settings: Settings, call: dict[str, Any], record: Record | None
    ) -> None:
        if record is not None:
            reached = len(record.wanted) - 1
            settings = dataclasses.replace(settings, max_level=max(settings.max_level, reached))
        self.problem, self.settings, self.call = problem, settings, call
        self.saved, self._pilots = time.monotonic(), {}
        self.diagnosis = Diagnosis(problem, settings.key)
        if record is None:
            mesh = settings.mesh or first_mesh(problem.sde, self.diagnosis.survey(True))[0]
            record = self._first_record(Method(mesh, problem.scheme))
        self.leader = Run(problem, settings, record)

    def finish(self, bar: Any) -> None:
        """Go on until the tolerance is met, or raise `Failure`."""

        def report(cost: float) -> None:
            bar.update(cost)
            if time.monotonic() - self.saved > _SAVE_SECONDS:
                self._save()

        while True:
            run = self.leader
            try:
                if (request := run.advance(report)) is None:
                    return
            except MethodFailure as failure:
                if self._overtaken(self.symptoms(None, failure)):
                    continue
                raise
            finally:
                self._save()
            if not self._overtaken(self.symptoms(request, None)):
                self.settings.budget.check_request(request, run.cost_of(request), run.sampler)
                run.accept(request)
                bar.total = bar.n + 1.001 * max(run.cost_of(request), request.remaining)
                bar.set_description_str(f"levels {request.base} to {len(request.points) - 1}")

    def symptoms(self, request: SampleRequest | None, failure: Failure | None) -> Symptoms:
        return Symptoms(self.leader, request, failure, self.diagnosis)

    def _first_record(self, method: Method) -> Record:
        """A record with no samples. It gives the survey's reasons too, if its mesh follows them."""
        seen = self.diagnosis.survey(self.settings.mesh is None)
        mesh, reasons = first_mesh(self.problem.sde, seen)
        if self.settings.mesh or type(mesh) is not type(method.mesh):
            reasons = []
            seen = self.diagnosis.survey(False) if any(seen.shared) else seen  # It lacks the nodes.
        problem = with_method(self.problem, *method)
        return first_record(problem, self.settings, self.call, seen, self.diagnosis.rates, reasons)

    def _pilot(self, method: Method) -> _Pilot:
        if method not in self._pilots:
            run = Run(self.problem, self.settings, self._first_record(method))
            self._pilots[method] = _Pilot(run, self.diagnosis)
        return self._pilots[method]

    def _overtaken(self, seen: Symptoms) -> bool:
        """Hand the lead to the cheapest rival whose forecast is well below the leader's.

        An explicit leader whose coarse levels blew up gets no such margin: one bad path on its
        base level would still cost it all those samples.
        """
        if not (rivals := proposals(seen)):
            return False
        run, past = self.leader, self.leader.record
        budget = max(
            min(2 * seen.committed, _PILOT_SHARE * seen.forecast),
            _LEAST_PILOT / run.model.step_cost,
        )
        best, cost, failure = (
            None,
            seen.forecast * (1 if seen.blew_up and not past.scheme.needs_jacobian else 1 / 2),
            None,
        )
        for method, reason in rivals.items():
            stage = self._pilot(method).within(budget, cost)
            if stage.forecast is not None and (stage.forecast < cost or cost == math.inf):
                best, cost = (stage.record, reason), stage.forecast
            elif not isinstance(stage.failure, MethodFailure | None):
                failure = stage.record, reason  # It has reached a limit that no method can pass.
        if (winner := best or (failure if seen.forecast == math.inf else None)) is None:
            return False
        record, reason = winner
        abandoned = [*past.abandoned, (past.mesh, past.scheme)]
        record = dataclasses.replace(
            record.copy(), reasons=[*record.reasons, reason], abandoned=abandoned
        )
        self.leader = Run(self.problem, self.settings, record)
        return True

    def _save(self) -> None:
        if self.settings.checkpoint is not None and leads(self.settings.devices):
            storage.write(self.settings.checkpoint, self.leader.record)
        self.saved = time.monotonic()
