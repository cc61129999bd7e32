"""The meshes and schemes that can take over a run, and the symptoms that call for each.

A new candidate is one entry of `CANDIDATES`. It gets a pilot, and takes over only if that is cheap.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .._facts.linear import MOST_DENSE, STIFF
from .._guards.narrow_features import NARROW
from .._meshes.adaptive import Adaptive
from .._meshes.base import AbstractMesh
from .._meshes.uniform import Uniform
from .._noise.mixture import Importance
from .._planning.request import NoVariance
from .._planning.sample_sizes import rare_jumps
from .._problem.problem import can_adapt
from .._readouts.ramps import CELLS
from .._runs.task import Method
from .._schemes.base import AbstractScheme
from .._schemes.euler import GuardedEuler
from .._schemes.linearised import Exponential, Implicit
from .._schemes.moment_matching import MomentMatching
from .._schemes.platen import Platen
from .._statistics.tally import REPLICATES
from .derivative_choice import other_derivatives
from .grading import forgets_the_start, long_early_steps, short_late_steps
from .symptoms import Symptoms

_MOST_PROCESSES = 64  # for which Platen's scheme gets a pilot
_LONG_RUN = 4e7  # the forecast, in Euler steps, that pays for compiling it
_LONG_AT_ROOTS = 4e8  # the same for exact draws
_MOSTLY_ZERO = 1 / 8  # Feller's ratio, below which a zero parts more paths than a barrier does
_FAST = 16  # rate times horizon, from which the drift can be what blows a level up
_FAR_BEHIND = 2  # times the leader's cost. Sobol points gain more on a coarser level.
_SEARCH_STEPS = 32  # at least, of the paths on which rare ones are looked for


class Candidate(NamedTuple):
    applies: Callable[[Symptoms], bool]
    reason: str
    scheme: AbstractScheme | None = None
    """`None` keeps the scheme. Any scheme clips its roots if its paths overshoot them."""
    mesh: Callable[[Symptoms], AbstractMesh] | None = None
    """`None` keeps the mesh. A mesh that the user gave must be kept too."""


def _many_processes_and_long(seen: Symptoms) -> bool:
    problem = seen.run.problem
    long = seen.request is not None and seen.request.remaining > _LONG_RUN
    return long and problem.scheme == GuardedEuler() and problem.sde.noise_size <= _MOST_PROCESSES


def _parts_at_a_zero(seen: Symptoms) -> bool:
    """Whether a long run's paths reach a zero, where only exact draws keep the levels coupled."""
    task, record = seen.run.task, seen.run.record
    if not isinstance(record.scheme, MomentMatching) or record.scheme.exact or record.mesh.per_path:
        return False
    long = seen.request is not None and seen.request.remaining > _LONG_AT_ROOTS
    if task.gradient is not None or record.importance or not (long or seen.in_trouble):
        return False
    ratio = _MOSTLY_ZERO if seen.run.problem.observable.stops else 1
    return task.facts.reaches_a_zero(ratio) and task.facts.roots_can_be_drawn()


def _steps_may_overshoot(seen: Symptoms) -> bool:
    """Whether rare, large values are more likely the scheme's than the model's."""
    return not seen.run.problem.scheme.needs_jacobian and seen.fastest_rate > _FAST


def _slow_bias(seen: Symptoms) -> bool:
    task, problem = seen.run.task, seen.run.problem
    if task.mesh or not (can_adapt(problem.sde) and seen.converges_slowly):
        return False
    # Just after a blow-up, any bias is large. A stable scheme is tried first.
    return not (task.scheme_is_ours and seen.blew_up and _steps_may_overshoot(seen))


def _not_finite(seen: Symptoms) -> bool:
    return seen.not_finite and seen.in_trouble and seen.fastest_rate < STIFF


def _stiff_or_steep(seen: Symptoms) -> bool:
    if not seen.in_trouble or seen.run.problem.scheme.needs_jacobian:
        return False
    # Either has a cause of its own, so it takes a measured rate to blame the drift.
    if isinstance(seen.failure, NoVariance) or seen.run.task.facts.noise_is_superlinear():
        return seen.stiff
    # Without a rate in the drift, the fault lies elsewhere.
    return (seen.blew_up or seen.heavy) and seen.fastest_rate > 0


def _oscillating(seen: Symptoms) -> bool:
    small = seen.run.problem.sde.layout.size <= MOST_DENSE
    return small and _stiff_or_steep(seen) and seen.oscillates


def _resolved(seen: Symptoms) -> bool:
    """Whether the accuracy takes such short steps that explicit ones would be stable too."""
    if not seen.run.problem.scheme.needs_jacobian or seen.request is None or not seen.in_trouble:
        return False
    problem, steps = seen.run.problem, seen.run.model.steps[seen.request.base]
    dear = problem.scheme.cost(problem.sde) > 3 * Platen().cost(problem.sde)
    return dear and not (seen.unstable or seen.oscillates) and seen.fastest_rate < steps


def _stable_but_ungraded(seen: Symptoms) -> bool:
    stable = seen.run.problem.scheme.needs_jacobian
    return stable and seen.run.record.mesh == Uniform() and seen.in_trouble


def _steep_and_forgets(seen: Symptoms) -> bool:
    return _stiff_or_steep(seen) and forgets_the_start(seen)


def _only_forgets(seen: Symptoms) -> bool:
    return not _stiff_or_steep(seen) and forgets_the_start(seen)


_FORGETS = "The observable forgets the start, so early steps are longer."
_STEEP = "The drift is too stiff or steep for explicit steps."
_RUNS = "Rare paths carry the value, so importance sampling is used, with tilted rates."
_RARE = "Rare paths carry the value, so importance sampling is used, with shifts of the noise ({})."
# A pilot is cut short by the forecasts of those before it, so the likeliest come first.
CANDIDATES = (
    Candidate(_many_processes_and_long, "Its pilot was cheaper than GuardedEuler's.", Platen()),
    Candidate(_parts_at_a_zero, "Its roots are drawn exactly.", MomentMatching(exact=True)),
    Candidate(_not_finite, ""),
    Candidate(_oscillating, "The drift oscillates too fast for explicit steps.", Exponential()),
    Candidate(_steep_and_forgets, _FORGETS, Implicit(), long_early_steps),
    Candidate(_stiff_or_steep, _STEEP, Implicit(), short_late_steps),
    Candidate(_stable_but_ungraded, "Late steps resolve the fast modes.", mesh=short_late_steps),
    Candidate(_only_forgets, _FORGETS, mesh=long_early_steps),
    Candidate(_resolved, "Explicit steps are stable at the lengths that are needed.", Platen()),
    Candidate(_slow_bias, "The bias fell too slowly on a shared mesh.", mesh=lambda _: Adaptive()),
)


def _search_level(seen: Symptoms) -> int:
    least = int(np.sum(seen.run.model.steps < _SEARCH_STEPS))
    return max(seen.bound.first + 1, seen.run.record.least_level - 1, least)


def _far_tails(seen: Symptoms) -> dict[Method, str]:
    """Shifts towards far quantiles. They could hide a route through any other randomness."""
    run, record, sde = seen.run, seen.run.record, seen.run.problem.sde
    if sde.is_weighted or sde.has_random_start or not (record.cuts and record.tallies):
        return {}
    if not (seen.in_trouble or seen.out_of_reach) or seen.unstable:
        return {}
    method, tails = (record.mesh, record.scheme.without_draws()), run.readout.far_tails
    if (found := run.task.experiments.far_tails(*method, _search_level(seen), tails)) is None:
        return {}
    shifts, cuts = found[0], list(record.cuts)
    for window, (edge, spread) in found[1].items():
        cuts[window] = edge - 2 * spread, 4 * spread / CELLS
    shifts = shifts._replace(centre=(0.0,) * record.tallies[0].values)
    if len(tails) < len(cuts):
        shifts = shifts.half_plain()
    return {Method(*method, shifts, tuple(cuts)): _RARE.format(len(shifts.shares) - 1)}


def _rare_paths(seen: Symptoms) -> dict[Method, str]:
    """Changes of the leader's noise or rates, if rare paths carry the value."""
    run, record, found = seen.run, seen.run.record, {}
    if not run.task.tuning.importance_sampling or record.importance:
        return found
    if run.readout.ranks:
        return _far_tails(seen) if run.readout.far_tails else found
    if not (seen.in_trouble or (seen.waits_for_rare_paths and not _steps_may_overshoot(seen))):
        return found
    if seen.unstable or not (rare := seen.rare):
        return found
    level, scheme = _search_level(seen), record.scheme.without_draws()
    if shifts := run.task.experiments.importance(record.mesh, scheme, level, rare):
        found[Method(record.mesh, scheme, shifts)] = _RARE.format(len(shifts.shares) - 1)
    if run.problem.sde.can_tilt:
        # The nearest power of two, so that the pilot is not compiled again in every round.
        mean = 2 ** np.round(np.log2(max(run.model.cuts, rare_jumps(1))))
        tilts = Importance.of_jumps(
            float(mean), np.array(record.centre or [0.0] * record.tallies[0].values)
        )
        found[Method(record.mesh, record.scheme, tilts)] = _RUNS
    return found


def _with_areas(seen: Symptoms) -> dict[Method, str]:
    """The leader's scheme at a higher order, if a slow run has no other fault."""
    run = seen.run
    mesh, scheme, sde = run.record.mesh, run.record.scheme, run.problem.sde
    if getattr(scheme, "areas", True) or mesh.per_path or sde.events or not run.task.scheme_is_ours:
        return {}
    scheme = dataclasses.replace(scheme, areas=True)
    gains = scheme.reads_areas(sde) if sde.additive else scheme.needs_jacobian or sde.may_have_areas
    if not (gains and sde.is_analytic and seen.in_trouble) or seen.unstable:
        return {}
    shifts = run.record.importance
    method = Method(mesh, scheme, shifts, shifts and run.record.cuts)
    return {method: "Its steps are of a higher order."}


def _too_dear(seen: Symptoms, scheme: AbstractScheme) -> bool:
    """Whether the paths that the value's own variance takes would cost more even on its level 0."""
    run, plan = seen.run, seen.request and seen.request.forecast
    if plan is None or seen.rare or scheme == run.record.scheme:
        return False
    own = (
        run.problem.with_method(run.record.mesh, scheme).cost(np.arange(1))[0] * run.sampler.effort
    )
    return REPLICATES * plan.points[plan.base] * own > _FAR_BEHIND * (seen.forecast + run.spent)


def _methods(seen: Symptoms) -> dict[Method, str]:
    task, record, found = seen.run.task, seen.run.record, {}
    for applies, reason, scheme, mesh in CANDIDATES:
        keeps_scheme = mesh is not None and scheme is None
        if not (keeps_scheme or task.scheme_is_ours) or not applies(seen):
            continue
        if _too_dear(seen, scheme := scheme or record.scheme):
            continue
        clipped = dataclasses.replace(scheme, clip_roots=True)
        may_clip = not keeps_scheme and seen.not_finite
        if record.scheme.clip_roots or (may_clip and seen.run.task.experiments.overshoots(clipped)):
            scheme = clipped
        found[Method(mesh(seen) if mesh else record.mesh, scheme)] = reason
    found.pop(Method(record.mesh, record.scheme), None)
    # A method may have been left before it had a forecast, so it gets a second turn, and no more.
    return {method: why for method, why in found.items() if record.abandoned.count(method[:2]) < 2}


def candidates(seen: Symptoms) -> Iterator[dict[Method, str]]:
    """The methods that the symptoms call for and that the user has left open, with the reasons.

    A later group is worked out only if no method of an earlier one has taken over.
    """
    record = seen.run.record
    if NARROW in record.reasons:  # A rival would look cheap only until it had met that too.
        return
    yield from filter(None, other_derivatives(seen))
    for methods in _other_paths(seen):
        yield {
            m._replace(
                differences=record.differences, damping=record.damping * (not m.mesh.per_path)
            ): why
            for m, why in methods.items()
        }


def _other_paths(seen: Symptoms) -> Iterator[dict[Method, str]]:
    found = {} if seen.run.problem.is_exact else _methods(seen)
    if any(method.scheme.needs_jacobian for method in found) and _steps_may_overshoot(seen):
        yield found
        found = {}
    if found := _rare_paths(seen) | found:
        yield found
    if found := _with_areas(seen):
        yield found
