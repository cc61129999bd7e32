"""The host loop of `expectation`: sample what was asked for, decide, and repeat."""

import dataclasses
import functools
import itertools
import math
import time
from typing import Any

import numpy as np

from .._paths.options import Adaptive, Uniform
from .._paths.problem import Problem
from .._schemes.platen import Platen
from . import storage
from .bound import Bound
from .devices import leads
from .hierarchy import level_cost, level_steps
from .identity import witness
from .progress import progress_bar
from .rates import WINDOW
from .record import Record
from .request import Failure, OutOfLevels, Request
from .sample import describe_fault, replay
from .sampler import Sampler, Span
from .settings import Settings
from .stopping import ENABLE_X64, Judge
from .survey import survey
from .tally import FINE, REPLICATES

_SAVE_SECONDS = 5
_ERRATIC_STEPS = 1024  # The last levels start here, if a uniform mesh meets a rough coefficient.
_STABLE_STEPS = 4096  # Levels that blow up are skipped up to here, if the scheme is our choice.
# Uniform meshes give way to adaptive ones if, at this many steps, the bias is too large and falls
# more slowly than this rate, or is this many times too large.
_SLOW_STEPS, _SLOW_RATE, _FAR = 4096, 0.6, 64
# Platen's scheme gets a pilot if it has up to this many Wiener processes, and the forecast is long
# enough to pay for compiling it. Costs are in Euler steps.
_MOST_PROCESSES, _LONG_RUN, _PILOT_COST = 64, 4e7, 1e7


class Run:
    def __init__(
        self, problem: Problem, settings: Settings, identity: dict[str, Any], record: Record | None
    ) -> None:
        self.settings, self.saved = settings, time.monotonic()
        self.survey = survey(problem.sde, settings.key)
        if record is None:
            mesh = settings.mesh or (Adaptive() if self.survey.rough else Uniform())
            self._start(dataclasses.replace(problem, mesh=mesh), identity)
            return
        self.record, reached = record, len(record.wanted) - 1
        self.settings = dataclasses.replace(settings, max_level=max(settings.max_level, reached))
        self._use(
            dataclasses.replace(problem, mesh=record.mesh, scheme=record.scheme), record.least_level
        )

    def _is_erratic(self, problem: Problem) -> bool:
        uniform = isinstance(problem.mesh, Uniform)
        return uniform and self.survey.rough and self.settings.tuning.weak_rate is None

    def _start(self, problem: Problem, identity: dict[str, Any]) -> None:
        steps = max(self.survey.steps, _ERRATIC_STEPS * self._is_erratic(problem))
        seeing = next(level for level in range(64) if level_steps(problem, level) >= steps)
        least = max(seeing + WINDOW - 1, WINDOW)
        self._use(problem, least)
        self.record = Record(
            identity, self.witness(), problem.mesh, problem.scheme, least, 0, [], []
        )

    def _use(self, problem: Problem, least_level: int) -> None:
        settings, self.problem = self.settings, problem
        rules = settings.rules(problem, self._is_erratic(problem))
        self.sampler = Sampler(
            problem, settings.key, rules.quasi, settings.grad, settings.batch_size, settings.devices
        )
        self.judge = Judge(rules, settings.tolerance, least_level, functools.cache(self._can_vary))
        self._rival = functools.cache(self._try_platen)

    def witness(self) -> np.ndarray:
        points = 2 if isinstance(self.problem.mesh, Adaptive) else 16
        return witness(self.sampler, Span(self.judge.least_level, 0, points))

    def _can_vary(self) -> np.ndarray:
        """Whether each value changes under stronger noise, or with rare random arguments."""
        top = len(self.record.tallies) - 1
        usual = self.record.tallies[top].of(FINE).mean
        trials = [(Span(top, 0, 4), scale) for scale in (2.0, 4.0, 16.0, 256.0)]
        varies = np.zeros(len(usual), bool)
        for span, scale in trials:
            moments = self.sampler.tally(span, scale).of(FINE)
            varies |= (moments.m2 > 0) | (np.abs(moments.mean - usual) > 0)
        if self.problem.sde.has_random_start:
            varies |= self.sampler.tally(Span(self.record.base, 0, 2**11)).of(FINE).m2 > 0
        return varies | np.any(
            [tally.of(FINE).m2 > 0 for tally in self.record.tallies[self.record.base :]], axis=0
        )

    def bound(self) -> Bound:
        return self.judge.bound(self.record.tallies, self.record.base)

    def finish(self, bar: Any) -> None:
        """Go on until the tolerance is met, or raise `Failure`."""
        while True:
            try:
                self._sample(bar)
                if (request := self._decide()) is None:
                    return
            except OutOfLevels:
                if not self._may_adapt():
                    raise
                self._start(
                    dataclasses.replace(self.problem, mesh=Adaptive()), self.record.identity
                )
                continue
            finally:
                self.save()
            if not self._change_scheme(request):
                self.settings.budget.check_plan(request, self.sampler)
                self.record.base, self.record.wanted = request.base, request.points
                self._forecast(bar, request)

    def _cost_of(self, request: Request) -> float:
        """The modelled time of the samples that a request adds."""
        drawn = [tally.points for tally in self.record.tallies]
        counts = itertools.zip_longest(request.points, drawn, fillvalue=0)
        costs = self.judge.rules.costs
        return REPLICATES * sum((a - b) * cost for (a, b), cost in zip(counts, costs, strict=False))

    def _change_scheme(self, request: Request) -> bool:
        """Go on from Platen's pilot, if its forecast is less than half of this one."""
        free = self.settings.scheme_is_ours and not isinstance(self.problem.scheme, Platen)
        affordable = self.problem.sde.noise_size <= _MOST_PROCESSES
        if not (free and affordable and request.remaining > _LONG_RUN):
            return False
        rival, cost = self._rival()
        if cost > request.remaining / 2:
            return False
        self.record = rival.record
        self._use(rival.problem, rival.record.least_level)
        return True

    def _try_platen(self) -> tuple["Run", float]:
        """A short run with the other scheme, and what finishing it should cost."""
        problem = dataclasses.replace(self.problem, scheme=Platen())
        settings = dataclasses.replace(self.settings, mesh=problem.mesh, checkpoint=None)
        rival, spent = Run(problem, settings, self.record.identity, None), 0.0
        try:
            while (request := rival._decide()) is not None:
                spent += rival._cost_of(request)
                if spent > _PILOT_COST and request.forecast is not None:
                    return rival, request.remaining
                if spent > _LONG_RUN or REPLICATES * sum(request.points) > settings.budget.samples:
                    return rival, math.inf
                rival.record.base, rival.record.wanted = request.base, request.points
                rival._sample(progress_bar(False))
        except Failure:
            return rival, math.inf
        return rival, 0.0

    def _may_adapt(self) -> bool:
        free = self.settings.mesh is None and isinstance(self.problem.mesh, Uniform)
        deep = len(self.record.tallies) > WINDOW and self._steps() >= _SLOW_STEPS
        return free and deep and bool(np.any(self._slow()))

    def _steps(self) -> int:
        return level_steps(self.problem, len(self.record.tallies) - 1)

    def _slow(self) -> np.ndarray:
        known = self.bound()
        allowed = self.settings.tolerance.at(known.value) * np.where(
            known.decay.weak < _SLOW_RATE, 1, _FAR
        )
        return (known.extrapolated > allowed) & np.isfinite(known.extrapolated)

    def _decide(self) -> Request | None:
        record = self.record
        if not record.tallies:
            return self.judge.first_request()
        self._check_finite()
        request = self.judge.decide(record.tallies, record.base)
        if request is not None and len(request.points) > len(record.tallies) and self._may_adapt():
            raise OutOfLevels
        if request is None:
            self._check_clock()
        return request

    def _check_finite(self) -> None:
        failed = [level for level, tally in enumerate(self.record.tallies) if tally.bad is not None]
        failed = [level for level in failed if level >= (self.settings.tuning.base_level or 0)]
        if not failed:
            return
        may_skip = self.settings.scheme_is_ours and self.settings.tuning.base_level is None
        room = failed[-1] + 1 + WINDOW <= self.settings.max_level
        if may_skip and room and level_steps(self.problem, failed[-1]) < _STABLE_STEPS:
            return
        level = failed[-1] if may_skip else failed[0]
        index, sampling = self.record.tallies[level].bad, self.settings.tuning.sampling
        fault = describe_fault(
            replay(self.problem, self.settings.key, level, index, sampling == "sobol")
        )
        raise Failure(
            f"The sample with index {index} on level {level} is non-finite: {fault}. Replay it "
            f"with jsa.sample_level(sde, observable, key, {level}, {index}, mesh=result.mesh, "
            f'scheme=result.scheme, sampling="{sampling}").'
        )

    def _check_clock(self) -> None:
        """Uniform steps below the spacing of floats would all read the same time."""
        sde = self.problem.sde
        if sde.reads_time and isinstance(self.problem.mesh, Uniform):
            latest = max(abs(float(sde.t0)), abs(float(sde.t0) + float(sde.duration)))
            spacing = float(np.spacing(np.asarray(latest, sde.duration.dtype)))
            if spacing > float(sde.duration) / self._steps():
                raise Failure(
                    f"The steps are below the step floor: floats near t = {latest:g} are "
                    f"{spacing:.2g} apart. {ENABLE_X64}, or measure time from t0."
                )

    def _sample(self, bar: Any) -> None:
        tallies = self.record.tallies
        drawn = [tally.points for tally in tallies] + [0] * len(self.record.wanted)
        spans = [
            Span(level, drawn[level], points) for level, points in enumerate(self.record.wanted)
        ]
        spans = [span for span in spans if span.stop > span.start]
        for span, tally in self.sampler.sample(spans) if spans else ():
            with np.errstate(all="ignore"):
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

    def _forecast(self, bar: Any, request: Request) -> None:
        bar.total = bar.n + 1.001 * max(self._cost_of(request), request.remaining)
        bar.set_description_str(f"levels {request.base} to {len(request.points) - 1}")

    def save(self) -> None:
        if self.settings.checkpoint is not None and leads(self.settings.devices):
            storage.write(self.settings.checkpoint, self.record)
        self.saved = time.monotonic()
