"""The meshes and schemes that can take over a run, and the symptoms that call for each.

A new candidate is one entry of `CANDIDATES`. It gets a pilot, and takes over only if that is cheap.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._meshes.options import Adaptive, MeshKind, Uniform
from .._meshes.problem import can_adapt
from .._schemes.base import AbstractScheme
from .._schemes.euler import GuardedEuler
from .._schemes.linearised import Exponential, Implicit
from .._schemes.platen import Platen
from .._statistics.request import NoVariance
from .symptoms import Symptoms

_MOST_PROCESSES = 64  # for which Platen's scheme gets a pilot
_LONG_RUN = 4e7  # the forecast, in Euler steps, that pays for compiling it
_MOST_DENSE = 16  # components for the exponential scheme
_LEAST_LONG_STEPS = 512  # on the base level, from which a horizon may be long
_STIFF = 256  # rate times horizon
_EVEN_STEPS, _GRADING = 16, 4.0  # of a mesh that is graded towards the end


class Method(NamedTuple):
    mesh: MeshKind
    scheme: AbstractScheme


class Candidate(NamedTuple):
    applies: Callable[[Symptoms], bool]
    reason: str
    scheme: AbstractScheme | None = None
    """`None` keeps the scheme. Any scheme clips its roots if its paths overshoot them."""
    mesh: Callable[[Symptoms], MeshKind] | None = None
    """`None` keeps the mesh. A mesh that the user gave must be kept too."""


def _many_processes_and_long(seen: Symptoms) -> bool:
    sde, request = seen.run.problem.sde, seen.request
    long = request is not None and request.remaining > _LONG_RUN
    return (
        long
        and isinstance(seen.run.problem.scheme, GuardedEuler)
        and sde.noise_size <= _MOST_PROCESSES
    )


def _slow_bias(seen: Symptoms) -> bool:
    if seen.run.settings.mesh or not (can_adapt(seen.run.problem.sde) and seen.converges_slowly):
        return False
    # Just after a blow-up, any bias is large. A stable scheme is tried first.
    return (
        not (seen.run.settings.scheme_is_ours and seen.blew_up and seen.fastest_rate > 16)
        or seen.run.problem.scheme.needs_jacobian
    )


def _not_finite(seen: Symptoms) -> bool:
    return seen.not_finite and seen.in_trouble and seen.fastest_rate < _STIFF


def _stiff_or_steep(seen: Symptoms) -> bool:
    if not seen.in_trouble or seen.run.problem.scheme.needs_jacobian:
        return False
    if isinstance(seen.failure, NoVariance):
        return seen.stiff
    # Without a rate in the drift, the fault lies elsewhere.
    return (seen.blew_up or seen.heavy) and seen.fastest_rate > 0


def _oscillating(seen: Symptoms) -> bool:
    small = seen.run.problem.sde.layout.size <= _MOST_DENSE
    return small and _stiff_or_steep(seen) and seen.oscillates


def _resolved(seen: Symptoms) -> bool:
    """Whether the accuracy takes such short steps that explicit ones would be stable too."""
    if not seen.run.problem.scheme.needs_jacobian or seen.request is None or not seen.in_trouble:
        return False
    problem, steps = seen.run.problem, seen.run.model.steps[seen.request.base]
    dear = problem.scheme.cost(problem.sde) > 3 * Platen().cost(problem.sde)
    return dear and not (seen.unstable or seen.oscillates) and seen.fastest_rate < steps


def _late_nodes(seen: Symptoms) -> list[float]:
    run = seen.run
    steps = 1 << int(run.model.steps[seen.bound.first + 1]).bit_length() - 1
    return seen.diagnosis.late_nodes(run.problem.scheme, max(steps, _LEAST_LONG_STEPS))


def _forgets(seen: Symptoms) -> bool:
    run = seen.run
    if (
        run.settings.mesh
        or not seen.in_trouble
        or run.record.mesh != Uniform()
        or seen.request is None
        or seen.unstable
    ):
        return False
    return run.model.steps[seen.request.base] >= _LEAST_LONG_STEPS and bool(_late_nodes(seen))


def _graded(seen: Symptoms) -> MeshKind:
    return Uniform(nodes=_late_nodes(seen))


def _resolving_the_end(seen: Symptoms) -> MeshKind:
    """Steps that shrink towards the end, and each date, until they resolve the fastest mode.

    A fast mode's value is made just before it is read, so coarse and fine paths then agree on it.
    """
    problem, rate = seen.run.problem, seen.fastest_rate
    if (
        seen.run.settings.mesh
        or not isinstance(problem.mesh, Uniform)
        or rate < _STIFF
        or seen.oscillates
    ):
        return problem.mesh
    duration = float(problem.sde.duration)
    gaps = (
        _GRADING ** -np.arange(1, 1 + np.log(rate / _EVEN_STEPS) / np.log(_GRADING)) / _EVEN_STEPS
    )
    gaps = duration * gaps[gaps > 2**12 * np.finfo(problem.sde.duration.dtype).eps]
    ends = np.unique(np.append(problem.observable.dates, duration))
    before = np.diff(ends, prepend=0)[:, None] > 2 * gaps
    nodes = (ends[:, None] - gaps)[before]
    return Uniform(initial_steps=max(_EVEN_STEPS, len(nodes)), nodes={*problem.mesh.nodes, *nodes})


_FORGETS = "The observable forgets the start, so early steps are longer."
_STEEP = "The drift is too stiff or steep for explicit steps."
# A pilot is cut short by the forecasts of those before it, so the likeliest come first.
CANDIDATES = (
    Candidate(_many_processes_and_long, "Its pilot was cheaper than GuardedEuler's.", Platen()),
    Candidate(_not_finite, ""),
    Candidate(_oscillating, "The drift oscillates too fast for explicit steps.", Exponential()),
    Candidate(lambda seen: _stiff_or_steep(seen) and _forgets(seen), _FORGETS, Implicit(), _graded),
    Candidate(_stiff_or_steep, _STEEP, Implicit(), _resolving_the_end),
    Candidate(lambda seen: _forgets(seen) and not _stiff_or_steep(seen), _FORGETS, mesh=_graded),
    Candidate(_resolved, "Explicit steps are stable at the lengths that are needed.", Platen()),
    Candidate(_slow_bias, "The bias fell too slowly on a shared mesh.", mesh=lambda _: Adaptive()),
)


def proposals(seen: Symptoms) -> dict[Method, str]:
    """The methods that the symptoms call for and that the user has left open, with the reasons."""
    settings, record, found = seen.run.settings, seen.run.record, {}
    for applies, reason, scheme, mesh in CANDIDATES:
        keeps_scheme = mesh is not None and scheme is None
        if not (keeps_scheme or settings.scheme_is_ours) or not applies(seen):
            continue
        scheme = scheme or record.scheme
        clipped = dataclasses.replace(scheme, clip_roots=True)
        if record.scheme.clip_roots or (
            not keeps_scheme and seen.not_finite and seen.diagnosis.overshoots(clipped)
        ):
            scheme = clipped
        found[Method(mesh(seen) if mesh else record.mesh, scheme)] = reason
    found.pop(Method(record.mesh, record.scheme), None)
    # A method may have been left before it had a forecast, so it gets a second turn, and no more.
    return {
        method: reason for method, reason in found.items() if record.abandoned.count(method) < 2
    }
