"""The meshes and schemes that can take over a run, and the symptoms that call for each.

A new candidate is one entry of `CANDIDATES`. It gets a pilot, and takes over only if that is cheap.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

from .._guards.domain import excursion_depths, stays_in_domain
from .._meshes.options import Adaptive, MeshKind, Uniform
from .._meshes.problem import Problem, can_adapt, with_method
from .._noise.random import Key
from .._schemes.base import AbstractScheme
from .._schemes.euler import GuardedEuler
from .._schemes.linearised import Exponential, Implicit
from .._schemes.platen import Platen
from .._statistics.request import NoVariance
from .symptoms import Symptoms

_MOST_PROCESSES = 64  # for which Platen's scheme gets a pilot
_LONG_RUN = 4e7  # the forecast, in Euler steps, that pays for compiling it
_MOST_DENSE = 16  # components for the exponential scheme
_ROUGH_RATE = 1.2  # of the level variances, below which Platen's secants do not pay


class Candidate(NamedTuple):
    choice: MeshKind | AbstractScheme | None
    """`None` keeps the scheme, and clips its roots."""
    applies: Callable[[Symptoms], bool]
    reason: str


def _many_processes_and_long(seen: Symptoms) -> bool:
    sde, request = seen.run.problem.sde, seen.request
    long = request is not None and request.remaining > _LONG_RUN
    return (
        long
        and isinstance(seen.run.problem.scheme, GuardedEuler)
        and sde.noise_size <= _MOST_PROCESSES
    )


def _slow_bias(seen: Symptoms) -> bool:
    return can_adapt(seen.run.problem.sde) and seen.converges_slowly


def _not_finite(seen: Symptoms) -> bool:
    return seen.not_finite and seen.in_trouble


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


def _rough_diffusion(seen: Symptoms) -> bool:
    problem = seen.run.problem
    if not isinstance(problem.scheme, Platen) or problem.sde.additive or not seen.in_trouble:
        return False
    k = problem.observable.layout.size
    return not seen.unstable and bool((seen.bound.variance_rate[:k] < _ROUGH_RATE).any())


CANDIDATES = (
    Candidate(Platen(), _many_processes_and_long, "Its pilot was cheaper than GuardedEuler's."),
    Candidate(Adaptive(), _slow_bias, "The bias fell too slowly on meshes that all paths share."),
    Candidate(None, _not_finite, ""),
    Candidate(Implicit(), _stiff_or_steep, "The drift is too stiff or steep for explicit steps."),
    Candidate(Exponential(), _oscillating, "The drift oscillates too fast for explicit steps."),
    Candidate(
        GuardedEuler(), _rough_diffusion, "The model is too rough for a higher order to pay."
    ),
)


class Method(NamedTuple):
    mesh: MeshKind
    scheme: AbstractScheme


def proposals(seen: Symptoms, overshoots: Callable[[Method], bool]) -> dict[Method, str]:
    """The methods that the symptoms call for and that the user has left open, with the reasons."""
    settings, record, found = seen.run.settings, seen.run.record, {}
    for choice, applies, reason in CANDIDATES:
        is_mesh = isinstance(choice, MeshKind)
        if not (settings.mesh is None if is_mesh else settings.scheme_is_ours) or not applies(seen):
            continue
        if isinstance(choice, MeshKind):
            found[Method(choice, record.scheme)] = reason
            continue
        scheme = choice or record.scheme
        clipped = Method(record.mesh, dataclasses.replace(scheme, clip_roots=True))
        clips = record.scheme.clip_roots or (seen.not_finite and overshoots(clipped))
        found[clipped if clips else Method(record.mesh, scheme)] = reason
    past = [Method(record.mesh, record.scheme), *record.abandoned]
    return {method: reason for method, reason in found.items() if method not in past}


def overshoots(problem: Problem, key: Key, method: Method) -> bool:
    """Whether the scheme steps outside the domain of a root, where the solution does not go."""
    if not problem.sde.has_roots:
        return False
    depths = excursion_depths(with_method(problem, Uniform(), method.scheme), key)
    return bool((depths > 0).any()) and stays_in_domain(depths)
