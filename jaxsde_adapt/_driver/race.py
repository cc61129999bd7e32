"""The host loop of `expectation`: one method leads, and the pilots of others may overtake it."""

import dataclasses
import functools
import math
import time
from typing import Any

import numpy as np

from .._facts.steps import STRATONOVICH, stratonovich_step
from .._facts.trials import Verdict
from .._meshes.options import MeshKind, Uniform
from .._meshes.problem import with_method
from .._results import storage
from .._results.record import Record
from .._sampling.devices import leads
from .._statistics.request import Failure, MethodFailure, SampleRequest
from .choice import Method, proposals
from .diagnosis import Diagnosis
from .pilot import Pilot
from .run import Run
from .settings import Settings
from .start import first_mesh, first_record
from .symptoms import Symptoms

_SAVE_SECONDS = 5
_LEAST_PILOT, _PILOT_SHARE = 1e7, 1 / 8  # in Euler steps of one component, and of the forecast


def _refines(mesh: MeshKind, other: MeshKind) -> bool:
    """Whether a mesh is of the other's kind, and has all of its nodes."""
    if isinstance(mesh, Uniform) and isinstance(other, Uniform):
        return set(mesh.nodes) >= set(other.nodes)
    return type(mesh) is type(other)


class Race:
    """Choices depend on the samples alone, so a resumed run makes those of an unbroken one."""

    def __init__(self, diagnosis: Diagnosis, settings: Settings, call: dict[str, Any]) -> None:
        self.problem, self.diagnosis = diagnosis.problem, diagnosis
        self.settings, self.call, self.saved, self._pilots = settings, call, time.monotonic(), {}

    @functools.cached_property
    def leader(self) -> Run:
        """Until `start` has named one, it has no samples."""
        mesh, scheme = self.problem.mesh, self.problem.scheme
        blank = Record(self.call, np.zeros(0), 0, mesh, scheme, least_level=0, non_monotone=False)
        return Run(self.diagnosis, self.settings, blank)

    def start(self, record: Record | None) -> None:
        """Go on from a record, unless it was made before the model had been looked at."""
        if record is None or not record.wanted:
            mesh = self.settings.mesh or first_mesh(self.diagnosis, self.diagnosis.lives)[0]
            record = self._first_record(Method(mesh, self.problem.scheme))
        most = max(self.settings.max_level, len(record.wanted) - 1)
        self.settings = dataclasses.replace(self.settings, max_level=most)
        self.leader = Run(self.diagnosis, self.settings, record)

    def finish(self, bar: Any) -> None:
        """Go on until the tolerance is met, or raise `Failure`."""

        def report(cost: float) -> None:
            bar.update(cost)
            if time.monotonic() - self.saved > _SAVE_SECONDS:
                self._save()

        if stratonovich_step(self.diagnosis.model) is not Verdict.CONTINUOUS:
            raise Failure(STRATONOVICH)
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
                self.settings.budget.check_request(
                    request, run.cost_of(request), run.sampler, run.forecast_is_firm
                )
                run.accept(request)
                bar.total = bar.n + 1.001 * max(run.cost_of(request), request.remaining)
                bar.set_description_str(f"levels {request.base} to {len(request.points) - 1}")

    def symptoms(self, request: SampleRequest | None, failure: Failure | None) -> Symptoms:
        return Symptoms(self.leader, request, failure)

    def _first_record(self, method: Method) -> Record:
        """A record with no samples. It gives the survey's reasons too, if its mesh follows them."""
        mesh, reasons = first_mesh(self.diagnosis)
        if self.settings.mesh or not _refines(method.mesh, mesh):
            reasons = []
        problem = with_method(self.problem, method.mesh, method.scheme)
        record = first_record(problem, self.settings, self.call, self.diagnosis, reasons)
        if method.importance is not None:
            record.importance, record.centre = method.importance, None
        return record

    def _pilot(self, method: Method) -> Pilot:
        if method not in self._pilots:
            run = Run(self.diagnosis, self.settings, self._first_record(method))
            self._pilots[method] = Pilot(run)
        return self._pilots[method]

    def _overtaken(self, seen: Symptoms) -> bool:
        groups = () if self.problem.is_exact else filter(None, proposals(seen))
        return any(self._overtaken_by(rivals, seen) for rivals in groups)

    def _overtaken_by(self, rivals: dict[Method, str], seen: Symptoms) -> bool:
        """Hand the lead to the cheapest rival whose forecast is well below the leader's.

        An explicit leader whose coarse levels blew up gets no such margin: one bad path on its
        base level would still cost it all those samples.
        """
        run, past = self.leader, self.leader.record
        budget = min(2 * seen.committed, _PILOT_SHARE * seen.forecast)
        budget = max(budget, _LEAST_PILOT / run.model.step_cost)
        fragile = seen.blew_up and not past.scheme.needs_jacobian
        winner, cost = None, seen.forecast if fragile else seen.forecast / 2
        for method, reason in rivals.items():
            stage = self._pilot(method).within(budget, cost)
            cheaper = stage.forecast is not None and (stage.forecast < cost or cost == math.inf)
            # If nothing works, the refusal is that of the method which got furthest.
            if cheaper or (stage.at_a_limit and cost == math.inf):
                winner, cost = (
                    (stage.record, reason),
                    cost if stage.forecast is None else stage.forecast,
                )
        if winner is None:
            return False
        record, reason = winner
        abandoned = [*past.abandoned, (past.mesh, past.scheme)]
        record = dataclasses.replace(
            record.copy(), reasons=[*record.reasons, reason], abandoned=abandoned
        )
        self.leader = Run(self.diagnosis, self.settings, record)
        return True

    def _save(self) -> None:
        if self.settings.checkpoint is not None and leads(self.settings.devices):
            storage.write(self.settings.checkpoint, self.leader.record)
        self.saved = time.monotonic()
