"""The record that a run starts from: its first mesh, and the levels that it must reach."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._guards.survey import Survey
from .._guards.time_scales import Rates, time_scales
from .._meshes.options import Adaptive, MeshKind, Uniform
from .._meshes.problem import Problem, can_adapt
from .._results.record import Record
from .._sampling.hierarchy import first_steps, level_steps
from .._statistics.rates import WINDOW
from .settings import Settings

_MOST_ADAPTIVE_STEPS = 4096  # just to meet a feature, beyond which equal steps are cheaper
_NON_MONOTONE_STEPS = 1024  # The last levels start here, if equal steps meet a rough coefficient.
_FINGERPRINT_LEVEL = 8  # at most


def first_mesh(problem: Problem, seen: Survey, lifetimes: int = 1) -> tuple[MeshKind, list[str]]:
    """The mesh that the survey calls for, and why."""
    sde = problem.sde
    if seen.rough and seen.steps <= _MOST_ADAPTIVE_STEPS and can_adapt(sde):
        return Adaptive(), ["A coefficient is rough in time, so each path has its own mesh."]
    if problem.is_exact:
        return Uniform(initial_steps=1), []
    jumps, poles = (
        sum(0 < t < float(sde.duration) for t in seen.shared.jumps),
        len(seen.shared.poles),
    )
    reasons = [
        *[f"Jumps in time were found and made nodes ({jumps})."] * (jumps > 0),
        *[f"The mesh is graded towards the singular times ({poles})."] * (poles > 0),
    ]
    return Uniform(nodes=seen.shared.nodes(sde), lifetimes=lifetimes), reasons


def may_be_non_monotone(mesh: MeshKind, settings: Settings) -> bool:
    return isinstance(mesh, Uniform) and settings.tuning.weak_rate is None


def _switches_unseen(problem: Problem) -> bool:
    """Whether a function that the survey does not read may jump in time between the nodes."""
    boundary = problem.sde.boundary
    moves = boundary is not None and boundary.distance.may_jump((0,))
    return (moves or problem.observable.may_jump_in_time) and not problem.sde.breakpoints.size


def first_record(
    problem: Problem,
    settings: Settings,
    call: dict[str, Any],
    seen: Survey,
    rates: Callable[..., Rates],
    reasons: list[str],
) -> Record:
    """A record with no samples, for the mesh and the scheme of `problem`."""
    mesh, scheme = problem.mesh, problem.scheme
    rough = seen.rough or _switches_unseen(problem)
    non_monotone = rough and may_be_non_monotone(mesh, settings)
    steps = max(seen.steps, _NON_MONOTONE_STEPS * non_monotone)
    if scheme.needs_jacobian:
        steps = max(steps, time_scales(problem, rates))
    if steps > 1 and problem.nodes.size:  # The longest step counts, and nodes make steps unequal.
        gaps = np.diff(np.asarray(problem.nodes), prepend=0, append=float(problem.sde.duration))
        cells = first_steps(problem)
        steps *= max(cells * gaps.max() / float(problem.sde.duration) / (cells - len(gaps) + 1), 1)
    steps /= problem.lifetimes
    seeing = next((level for level in range(63) if level_steps(problem, level) >= steps), 63)
    least = 0 if problem.is_exact else max(seeing + WINDOW - 1, WINDOW)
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
        most_rate=1 - seen.shared.exponent if isinstance(mesh, Uniform) else 1.0,
        reasons=reasons,
        centre=() if problem.sde.jumps is not None and not ramped else None,
        timed_exits=problem.observable.stops and not problem.goes_on,
    )
