"""The rounds of one mesh and scheme: sample what was asked for, and decide what to ask for next."""

import copy
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._differences.bias import better_bumps, with_bump_bias
from .._differences.sampler import Differencer
from .._differences.stencil import Differences
from .._guards.audit import audit
from .._guards.faults import non_finite_paths
from .._guards.finite_differences import finite_differences, span_to_check
from .._guards.rounding import clock_resolution, rounding_sensitivity
from .._planning.allocation import Allocation
from .._planning.request import Failure, NoVariance, SampleRequest
from .._planning.sample_sizes import uneven_tilts
from .._planning.stopping import StoppingRule
from .._results.record import Record
from .._sampling.directions import with_directions, with_room_for_directions
from .._sampling.draws import with_importance
from .._sampling.parameters import flat_parameters
from .._sampling.sampler import Sampler, Span
from .._sampling.shapes import default_width
from .._statistics.bound import Bound
from .._statistics.rates import WINDOW
from .._statistics.tally import REPLICATES
from .bumps import moved_nodes, stencil_of, with_moved_nodes
from .centres import best_centre
from .levels import level_model
from .resuming import TEXT, fingerprint
from .start import may_be_non_monotone
from .task import Task
from .unresolved import unresolved_feature, unresolved_mode

_FIRM = 3  # times the likely forecast, at most, for the worst one
_MOST_RESTARTS = 200
_RESTARTS_TO_DOUBLE = 20
_WORTH_A_KERNEL = 1e9  # Euler steps of one component, ahead on the base. Compiling takes seconds.
_UNEVEN = (
    "The observable depends on an event too rare to sample, and tilting all rates alike leads to "
    "it only on a few paths. Change the rates towards that event and weight the paths."
)


class Run:
    """Goes on from a record, and keeps it up to date."""

    def __init__(self, task: Task, record: Record) -> None:
        self.task, self.record = task, record
        self._pose()
        self._set_up()

    def _pose(self) -> None:
        task, record = self.task, self.record
        problem = task.problem.with_method(record.mesh, record.scheme)
        problem = dataclasses.replace(problem, busy=record.busy)
        problem = problem.used(
            old_file=TEXT not in record.call, stream=record.stream, many=record.many_cuts
        )
        if record.conditional:
            problem = problem.without_noise_of(task.facts.passenger())
        self.problem = with_importance(problem, record.importance)

    def _set_up(self) -> None:
        task, record, dtype = self.task, self.record, self.problem.sde.duration.dtype
        observable = self.problem.observable
        self.readout = task.readout.with_cuts(
            record.cuts, record.importance, task.facts.may_have_density
        )
        if record.centre is not None:
            centre = np.asarray(record.centre or np.zeros(observable.layout.size), dtype)
            self.problem = dataclasses.replace(self.problem, centre=centre)
        if (settings := self.readout.settings) is not None:
            observable = dataclasses.replace(observable, settings=settings.astype(dtype))
            self.problem = dataclasses.replace(self.problem, observable=observable)
        quasi, grad = task.tuning.sampling == "sobol", task.gradient is not None
        if quasi:
            turned = with_directions if record.rotated else with_room_for_directions
            self.problem = turned(self.problem)
        self.problem = self.problem.with_damping(record.damping)
        machine = task.batch_size, task.devices, task.deadline
        self.stencil = record.differences and stencil_of(task, record.differences)
        if self.stencil is None:
            inputs = self.problem, task.key, quasi, grad, *machine
            self.sampler = Sampler(*inputs, reduce=self.readout.tally)
        else:
            self.sampler = Differencer(self.stencil, self.problem, task.key, quasi, *machine)
        self.disagreements = functools.cache(self._disagreements)
        self._sensitivity = functools.cache(self._rounding)
        self._update_model()

    def _ranges(self) -> np.ndarray:
        """How far apart two samples of each mean can be, with their weights."""
        importance = self.record.importance
        widths = self.readout.widths(self.task.facts.limits)
        return widths / (importance.shares[0] if importance else 1)

    def _rounding(self, level: int) -> np.ndarray:
        tally = self.record.tallies[level]
        return rounding_sensitivity(self.sampler, self.model, self.task.facts, tally, level)

    def _disagreements(self) -> np.ndarray:
        spared = self.record.differences.replaced if self.record.differences else []
        is_ours = not self.problem.scheme.is_custom  # The facts have not read the steps of another.
        is_large = self.problem.is_large  # Then checking its fronts would cost too much.
        if self.task.gradient is not None and is_ours and self.task.facts.is_smooth(is_large):
            spared = range(self.task.gradient.size)
        span = span_to_check(self.problem, self.model, self.record.tallies, self.bound())
        return finite_differences(self.sampler, span, spared)

    def _update_model(self) -> None:
        self.model = level_model(self.task, self.problem, self.record, self.sampler.effort)
        self.sampler.costs, reported = self.model.costs, []
        if self.stencil is not None:
            self.model = dataclasses.replace(
                self.model, pathwise=self.stencil.pathwise, magnified=self.stencil.magnified
            )
            reported = [functools.partial(with_bump_bias, self.stencil)]
        rule = self.model, self.task.tolerance, self._sensitivity, self._ranges, self.readout
        self.stopping = StoppingRule(*rule, *reported)

    def unprobed(self) -> "Run":
        """A view of the samples that starts no experiment, and whose bounds are not to be used."""
        run = copy.copy(self)
        run.stopping = self.stopping.unprobed(self.record.tallies[0].values)
        return run

    @property
    def spent(self) -> float:
        """The modelled time of the samples so far."""
        return self.model.cost_of(self.record.tallies)

    def fingerprint(self) -> np.ndarray:
        points = min(default_width(self.problem, "cpu"), 16)  # The same on every platform.
        points = self.record.fingerprint_points or points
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

    def cost_at_best(self) -> float:
        """What is still ahead, if the level means are a standard error smaller than they seem."""
        best = self.stopping.plan(self.record.tallies, self.record.base, -1)
        return math.inf if best is None else best.cost

    def forecast_is_final(self) -> bool:
        """Whether more samples could neither raise nor lower it by much."""
        likely = self.stopping.plan(self.record.tallies, self.record.base)
        may_fall = likely is not None and _FIRM * self.cost_at_best() < likely.cost
        return not may_fall and self.forecast_is_firm()

    def prepare(self) -> None:
        """Start to compile for the first round."""
        points = self.stopping.first_request().points
        self.sampler.prepare([Span(level, 0, count) for level, count in enumerate(points)])

    def advance(self, report: Callable[[float], None] = lambda cost: None) -> SampleRequest | None:
        """Draw what is wanted, and say what to draw next; `None` if the bound is met and audited.

        `report` is told the cost of each piece of the samples, once the record has it.
        """
        self._sample(report)
        record = self.record
        if not record.tallies:
            return self.stopping.first_request()
        self._update_model()
        self._check_finite()
        if record.centre == () and record.tallies[-1].bad is None:
            finest = len(record.tallies) - 1, record.tallies[-1]
            return self._restart(centre=best_centre(self.sampler, *finest))
        if (request := self._with_better_cuts() or self._with_better_bumps()) is not None:
            return request
        if (request := self.stopping.decide(record.tallies, record.base)) is not None:
            return self._restart(rotated=True) if self._should_rotate(request) else request
        clock_resolution(self.problem, len(record.tallies) - 1)
        known, tilts = self.bound(), record.importance and record.importance.tilts
        if tilts and uneven_tilts(record.tallies[known.base], known.tails.needed):
            raise NoVariance(_UNEVEN)
        level = audit(self.sampler, self.model, record.tallies, known, self.readout)
        seen = self.task, self.problem, record, self.stopping
        if not (level := level or unresolved_mode(*seen) or unresolved_feature(*seen)):
            return None
        return self._reach(level)

    def before_long(self, request: SampleRequest) -> SampleRequest:
        """If so much is ahead, look for narrow features now: they could make it all useless."""
        if max(request.remaining, self.cost_of(request)) * self.model.step_cost < _WORTH_A_KERNEL:
            return request
        tallies = self.record.tallies
        if not tallies or len(tallies) <= self.bound().first + self.model.window:
            return request  # No level is known to be stable yet.
        level = unresolved_feature(self.task, self.problem, self.record, self.stopping)
        return (level and self._reach(level)) or request

    def _reach(self, level: int) -> SampleRequest | None:
        """Start the last levels there."""
        record = self.record
        record.least_level = level + WINDOW - 1
        record.non_monotone |= may_be_non_monotone(record.mesh, self.task)
        self._update_model()
        return self.stopping.decide(record.tallies, record.base)

    def _with_better_cuts(self) -> SampleRequest | None:
        """Windows move before the samples grow, so that only the fewer are given up."""
        record, model = self.record, self.model
        new = self.readout.better_cuts(self.bound, record.tallies, self.task.tolerance, model.eps)
        if new is None:
            return None
        request = self.stopping.decide(record.tallies, record.base) if new.grow else None
        if request is None:
            return self._restart(cuts=new.cuts)
        points, unused = request.points, min(request.base, len(request.points) - model.window)
        fewer = np.minimum(points[:unused], model.pilots[:unused])
        return request._replace(points=[*map(int, fewer), *points[unused:]], cuts=new.cuts)

    def _with_better_bumps(self) -> SampleRequest | None:
        record, stencil = self.record, self.stencil
        if stencil is None or not np.isfinite((known := self.bound()).extrapolated[0]):
            return None
        allowed, point = self.task.tolerance.at(known.value), flat_parameters(self.problem)
        seen = known, record.tallies[known.base], allowed, point, self.model.eps
        new = stencil.differences._replace(bumps=better_bumps(stencil, *seen))
        return None if new == stencil.differences else self.with_differences(new)

    def with_differences(self, new: Differences | None) -> SampleRequest:
        """Start again, with fewer samples, since these have other variances."""
        record, pilots = self.record, self.model.pilots
        mesh = with_moved_nodes(self.task, record.mesh, new, record.differences)
        if mesh != record.mesh:
            record.mesh, record.importance = mesh, None
            self._pose()
        if not moved_nodes(self.task, new) <= set(mesh.own_nodes):
            record.non_monotone |= may_be_non_monotone(mesh, self.task)
        record.wanted = [
            int(max(n // 4, least)) for n, least in zip(record.wanted, pilots, strict=False)
        ]
        return self._restart(differences=new)

    def _should_rotate(self, request: SampleRequest) -> bool:
        """Whether so much of the base is ahead that it pays to find directions, and start again."""
        if (
            self.problem.mirrors is None
            or self.record.rotated
            or (plan := request.forecast) is None
        ):
            return False
        ahead = REPLICATES * plan.points[plan.base] * self.model.costs[plan.base]
        is_long = ahead * self.model.step_cost >= _WORTH_A_KERNEL
        return is_long and ahead >= max(plan.cost / 2, 8 * self.spent) and self._has_directions

    @functools.cached_property
    def _has_directions(self) -> bool:
        try:
            return bool(np.any(with_directions(self.problem).mirrors))
        except (NotImplementedError, TypeError, ValueError):  # It has no reverse derivative.
            return False

    def _restart(self, **changes: Any) -> SampleRequest:
        if self.record.restarts >= _MOST_RESTARTS:
            if self.readout.ranks:
                raise Failure("The quantile could not be bracketed. Loosen the tolerance.")
            raise Failure("The finite differences did not settle. Loosen grad_tol.")
        measured = self.model.costs / self.sampler.effort
        self.record.restart(**changes)
        self._set_up()
        if len(measured) == len(self.model.costs):
            self.sampler.costs = measured * self.sampler.effort
        # Windows that keep moving follow the noise, and on the same samples may go in a circle.
        growth = 1 if self.record.restarts % _RESTARTS_TO_DOUBLE else 2
        return SampleRequest(self.record.base, [growth * n for n in self.record.wanted])

    def accept(self, request: SampleRequest) -> None:
        self.record.base, self.record.wanted = request.base, request.points
        if request.cuts is not None:
            self._restart(cuts=request.cuts)
        elif self._can_settle(request):
            self.record.alone = request.base
            self._update_model()

    def _can_settle(self, request: SampleRequest) -> bool:
        """Whether the base has so much ahead that a kernel for its fine path alone should pay.

        `estimate` gives the same value only if no twin is left out, and never gives that of
        weighted paths.
        """
        record, problem, base = self.record, self.problem, request.base
        if request.forecast is None or len(record.tallies) <= base + WINDOW:
            return False
        if record.alone is not None or record.non_monotone or not self.sampler.way.solves_alone:
            return False
        has_twin = problem.is_antithetic and base > 0
        if problem.mesh.per_path or (has_twin and not problem.sde.is_weighted):
            return False
        ahead = REPLICATES * (request.points[base] - record.tallies[base].points)
        is_long = ahead * self.model.costs[base] * self.model.step_cost > _WORTH_A_KERNEL
        return is_long and self.stopping.can_spare_differences(record.tallies, base)

    def cost_of(self, request: SampleRequest) -> float:
        """The modelled time of the samples that a request adds."""
        drawn = [] if request.cuts else [tally.points for tally in self.record.tallies]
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
        for span, tally in self.sampler.draw([span for span in spans if span.stop > span.start]):
            if span.level < len(tallies):
                tallies[span.level] = tallies[span.level].merge(tally)
            else:
                tallies.append(tally)
            if tally.bad is not None and not self.task.scheme_is_ours:
                self._check_finite()
            self.task.budget.check_time(self.sampler)
            report(tally.moments.samples * self.model.costs[span.level])

    def _check_finite(self) -> None:
        task, tallies = self.task, self.record.tallies
        non_finite_paths(self.problem, task.key, self.model, tallies, task.scheme_is_ours)
