"""The record that a run starts from: its first mesh, and the levels that it must reach."""

from typing import Any

import numpy as np

from .._facts.timeline import Survey, survey
from .._guards.time_scales import time_scales
from .._meshes.options import Adaptive, MeshKind, Uniform
from .._meshes.problem import Problem, can_adapt
from .._results.record import Record
from .._sampling.hierarchy import first_steps, level_steps
from .._statistics.rates import WINDOW
from .diagnosis import Diagnosis
from .settings import Settings

_MOST_ADAPTIVE_STEPS = 4096  # just to meet a feature, beyond which equal steps are cheaper
_NON_MONOTONE_STEPS = 1024  # The last levels start here, if equal steps meet a rough coefficient.
_FINGERPRINT_LEVEL = 8  # at most


def first_mesh(diagnosis: Diagnosis, lifetimes: int = 1) -> tuple[MeshKind, list[str]]:
    """The mesh that the model's structure in time calls for, and why."""
    problem, timeline = diagnosis.problem, diagnosis.timeline()
    shared = timeline.shared
    nodes = timeline.nodes(shared)
    rough = survey(timeline, nodes).rough and can_adapt(problem.sde)
    if rough and survey(timeline).steps <= _MOST_ADAPTIVE_STEPS:
        return Adaptive(), ["A coefficient is rough in time, so each path has its own mesh."]
    if problem.is_exact:
        return Uniform(initial_steps=1), []
    jumps, poles = len(timeline.inner(shared.jumps)), len(shared.poles)
    reasons = [
        *[f"Jumps in time were found and made nodes ({jumps})."] * (jumps > 0),
        *[f"The mesh is graded towards the singular times ({poles})."] * (poles > 0),
        *[f"Pulses in time were found and given nodes ({len(shared.pulses)})."]
        * bool(shared.pulses),
    ]
    return Uniform(nodes=nodes, lifetimes=lifetimes), reasons


def may_be_non_monotone(mesh: MeshKind, settings: Settings) -> bool:
    return isinstance(mesh, Uniform) and settings.tuning.weak_rate is None


def level_with(problem: Problem, steps: float) -> int:
    """The first level whose longest step is no longer than one of so many equal ones."""
    if steps > 1 and problem.nodes.size:
        gaps = np.diff(np.asarray(problem.nodes), prepend=0, append=float(problem.sde.duration))
        cells = first_steps(problem)
        steps *= max(cells * gaps.max() / float(problem.sde.duration) / (cells - len(gaps) + 1), 1)
    steps /= problem.lifetimes
    return next((level for level in range(63) if level_steps(problem, level) >= steps), 63)


def _steps_to_resolve(problem: Problem, diagnosis: Diagnosis, seen: Survey) -> float:
    """The equal steps that the last levels start from, for the shortest time that matters."""
    resets = diagnosis.reset_steps() if problem.sde.resets else 0
    modes = time_scales(problem, diagnosis.rates) if problem.scheme.needs_jacobian else 0
    return max(seen.steps, resets, modes)


def first_record(
    problem: Problem,
    settings: Settings,
    call: dict[str, Any],
    diagnosis: Diagnosis,
    reasons: list[str],
) -> Record:
    """A record with no samples, for the mesh and the scheme of `problem`."""
    mesh, scheme = problem.mesh, problem.scheme
    seen = survey(diagnosis.timeline(), mesh.nodes if isinstance(mesh, Uniform) else ())
    non_monotone = seen.rough and may_be_non_monotone(mesh, settings)
    non_monotone |= seen.hidden and settings.tuning.weak_rate is None
    steps = max(_steps_to_resolve(problem, diagnosis, seen), _NON_MONOTONE_STEPS * non_monotone)
    least = 0 if problem.is_exact else max(level_with(problem, steps) + WINDOW - 1, WINDOW)
    ramped = problem.observable.windows is not None
    return Record(
        call,
        fingerprint=np.zeros(0),
        fingerprint_level=min(least, _FINGERPRINT_LEVEL),
        mesh=mesh,
        scheme=scheme,
        least_level=least,
        # Where a quantile of an exit time falls within a step changes from level to level.
        non_monotone=non_monotone or (ramped and problem.observable.stops and not problem.is_exact),
        most_rate=1 - seen.exponent,
        reasons=reasons,
        centre=() if problem.sde.jumps is not None and not ramped else None,
        timed_exits=problem.observable.stops and not problem.goes_on,
    )
