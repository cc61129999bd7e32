"""The record that a run starts from: its first mesh, and the levels that it must reach."""

import dataclasses

import numpy as np

from .._facts.timeline import Survey, survey
from .._guards.time_scales import time_scales
from .._meshes.adaptive import Adaptive
from .._meshes.base import AbstractMesh
from .._meshes.graded import Graded
from .._meshes.uniform import Uniform
from .._model.event import STREAM
from .._observables.base import Exits
from .._problem.problem import Problem, can_adapt
from .._results.record import Record
from .._schemes.base import AbstractScheme
from .._schemes.linearised import Exponential
from .._schemes.lognormal import Lognormal
from .._statistics.rates import WINDOW
from .bumps import first_differences, moved_nodes, with_moved_nodes
from .first_scheme import first_scheme, gains_from_exact_steps, spikes_alone
from .task import Method, Task

_MOST_ADAPTIVE_STEPS = 4096  # just to meet a feature, beyond which equal steps are cheaper
_NON_MONOTONE_STEPS = 1024  # The last levels start here, if equal steps meet a rough coefficient.
_MANY, _BUSY = 32, 2e5  # jumps on a path
_DEEP = 12  # levels
_FINGERPRINT_LEVEL = 8  # at most


def _takes_one_step(task: Task, scheme: AbstractScheme) -> bool:
    """Whether any step is exact, and no level that the user has named would become coarser."""
    is_free = task.scheme_is_ours and task.tuning.base_level is None and task.max_level >= _DEEP
    return is_free and isinstance(scheme, Lognormal) and gains_from_exact_steps(task)


def _first_mesh(task: Task, scheme: AbstractScheme) -> tuple[AbstractMesh, list[str]]:
    """The mesh that the model's structure in time calls for, and why."""
    if (problem := task.problem.with_method(Uniform(), scheme)).is_exact:
        return Uniform(initial_steps=1), []
    shared = (timeline := task.facts.timeline()).shared
    nodes = timeline.nodes(shared)
    rough = survey(timeline, nodes).rough and can_adapt(problem.sde)
    if rough and not problem.sde.events and timeline.own_pole and survey(timeline).steps == 1:
        reason = "Each path's mesh is graded towards its own singular time."
        return Graded(exponent=round(timeline.own_pole, 2)), [reason]
    if rough and survey(timeline).steps <= _MOST_ADAPTIVE_STEPS:
        return Adaptive(), ["A coefficient is rough in time, so each path has its own mesh."]
    jumps, poles = len(timeline.inner(shared.jumps)), len(shared.poles)
    reasons = [
        *[f"Jumps in time were found and made nodes ({jumps})."] * (jumps > 0),
        *[f"The mesh is graded towards the singular times ({poles})."] * (poles > 0),
        *[f"Pulses in time were found and given nodes ({len(shared.pulses)})."]
        * bool(shared.pulses),
    ]
    lifetimes = 1 if task.mesh else task.experiments.lives()
    mesh = Uniform(nodes=nodes, lifetimes=lifetimes)
    if _takes_one_step(task, scheme):
        mesh = dataclasses.replace(mesh, initial_steps=1)
    return mesh, reasons


def may_be_non_monotone(mesh: AbstractMesh, task: Task) -> bool:
    return not mesh.per_path and task.tuning.weak_rate is None


def level_with(problem: Problem, steps: float) -> int:
    """The first level whose longest step is no longer than one of so many equal ones."""
    if steps > 1 and problem.nodes.size:
        gaps = np.diff(np.asarray(problem.nodes), prepend=0, append=float(problem.sde.duration))
        cells = problem.cells
        steps *= max(cells * gaps.max() / float(problem.sde.duration) / (cells - len(gaps) + 1), 1)
    return next((level for level in range(63) if problem.most_steps(level) >= steps), 63)


def blank_record(task: Task) -> Record:
    """Of a run that has not looked at the model yet."""
    return Record(task.call, np.zeros(0), 0, task.problem.mesh, task.problem.scheme, 0, False)


def first_record(task: Task, method: Method | None = None) -> Record:
    """A record with no samples; by default, for the method that the model's facts call for."""
    why = []
    if method is None:
        scheme, why = first_scheme(task)
        method = Method(task.mesh or _first_mesh(task, scheme)[0], scheme)
    mesh, scheme, importance, cuts, differences, damping = method
    if differences is None:
        differences = first_differences(task)
        mesh = with_moved_nodes(task, mesh, differences)
    surveyed, reasons = _first_mesh(task, scheme)
    follows = type(mesh) is type(surveyed) and set(mesh.own_nodes) >= set(surveyed.own_nodes)
    busy = (movement := task.facts.movement()) is not None and movement.jumps > _BUSY
    problem = dataclasses.replace(task.problem.with_method(mesh, scheme), busy=busy)
    seen = Survey(False, False, 1, 0.0)
    if not problem.is_exact:
        seen = survey(task.facts.timeline(), mesh.own_nodes)
    if seen.rough and mesh.follows_pole(task.facts.timeline().own_pole):
        seen = Survey(False, False, seen.steps, 0.0)
    rough = seen.rough or not moved_nodes(task, differences) <= set(mesh.own_nodes)
    non_monotone = rough and may_be_non_monotone(mesh, task)
    non_monotone |= seen.hidden and task.tuning.weak_rate is None
    # The last levels start from the equal steps that resolve the shortest time that matters.
    resets = 0 if problem.is_exact else task.experiments.reset_steps()
    modes = 0.0
    if isinstance(scheme, Exponential) and (spikes := spikes_alone(task)) is not None:
        modes = spikes
    elif scheme.needs_jacobian:
        modes = time_scales(problem, task.experiments.rates)
    steps = max(seen.steps, resets, modes, _NON_MONOTONE_STEPS * non_monotone)
    least = 0 if problem.is_exact else max(level_with(problem, steps) + WINDOW - 1, WINDOW)
    ranks, stops = task.readout.ranks, problem.observable.stops
    plain = not (ranks or importance or mesh.per_path) and task.tuning.sampling == "sobol"
    return Record(
        task.call,
        conditional=plain and task.scheme_is_ours and task.facts.passenger() is not None,
        fingerprint=np.zeros(0),
        fingerprint_level=0 if problem.is_dear else min(least, _FINGERPRINT_LEVEL),
        fingerprint_points=1 if problem.is_dear else None,
        mesh=mesh,
        scheme=scheme,
        least_level=least,
        # Where a quantile of an exit time falls within a step changes from level to level.
        non_monotone=non_monotone or (ranks and stops and not problem.is_exact),
        most_rate=min(1 - seen.exponent, task.facts.rate_at_zeros()),
        reasons=(reasons if follows and not task.mesh else []) + why,
        centre=() if (problem.sde.is_weighted or damping) and not (ranks or importance) else None,
        timed_exits=stops and task.exits >= Exits.TIMED,
        curved_exits=stops and task.exits >= Exits.CURVED,
        cuts=cuts,
        importance=importance,
        differences=differences,
        damping=damping,
        busy=busy,
        stream=STREAM,
        many_cuts=problem.is_exact and movement is not None and movement.jumps > _MANY,
    )
