"""The scheme that a model's facts call for, before any path is drawn."""

import dataclasses

import numpy as np

from .._arrays.unrolled import UNROLL
from .._facts.linear import STIFF, noisy_rates
from .._facts.timeline import survey
from .._facts.trials import Verdict
from .._model.event import Role
from .._schemes.base import AbstractMidpointScheme, AbstractScheme
from .._schemes.gillespie import Gillespie
from .._schemes.linearised import Exponential
from .._schemes.lognormal import Lognormal
from .._schemes.moment_matching import MomentMatching
from .._schemes.platen import Platen
from .._schemes.runge_kutta import RungeKutta
from .._schemes.skew import Skew
from .bumps import first_differences
from .task import Task

_MANY_DATES = 64
_SQUARED = 256  # times the drift's time scale: the longest step whose exponential is accurate
_LONG_WAIT = 32  # times that the drift takes to relax, within a life
_MANY_TURNS = 32  # radians over the horizon, from which the first explicit levels all blow up


def _oscillates(task: Task) -> bool:
    sde = task.problem.sde
    if not sde.additive or sde.layout.size == 1 or not (rates := task.facts.linear_rates()).size:
        return False
    return np.abs(np.imag(rates)).max() > max(_MANY_TURNS, np.abs(np.real(rates)).max())


def _has_zeros(task: Task) -> bool:
    # On a zero, the derivative that turns Stratonovich's drift into Itô's is not defined.
    if task.problem.sde.stratonovich or not task.facts.zeros().levels:
        return False
    # The others read a root at a step's ends alone, which misleads the levels if it is fast.
    return task.problem.sde.layout.size == 1 or task.facts.quickest_pull() < STIFF


def _has_step(task: Task) -> bool:
    return not task.problem.sde.only_reverses and task.facts.diffusion_step() is Verdict.STEP


def _is_stratonovich(task: Task) -> bool:
    sde = task.problem.sde
    return sde.stratonovich and not sde.additive and sde.layout.size > 1


def _may_be_thrown_out(task: Task) -> bool:
    """Whether only an invariant set can keep the noise bounded. A step of low order leaves that."""
    sde = task.problem.sde
    few = sde.noise_size == 1 or (sde.noise_size <= UNROLL and any(sde.layout.complex))
    return few and sde.layout.size > 1 and task.facts.noise_is_superlinear()


def _is_a_large_wave(task: Task) -> bool:
    """Whether a large complex state has so many steps that noise stays in bounds."""
    problem = task.problem
    large = problem.is_large and problem.cells >= _MANY_DATES
    return large and any(problem.sde.layout.complex) and problem.sde.noise_size <= UNROLL


def gains_from_exact_steps(task: Task) -> bool:
    """If the model is geometric. A quantile's slope gets a wide bound from levels that agree."""
    sde = task.problem.sde
    return not (sde.reads_time or task.readout.ranks) and sde.layout.size <= UNROLL


def _is_geometric(task: Task) -> bool:
    """Finite differences magnify whatever coarse and fine paths differ by, so those always gain."""
    gains = gains_from_exact_steps(task) or first_differences(task) is not None
    return gains and task.facts.is_geometric()


_AT_ROOTS = MomentMatching(), "The noise vanishes like a root."
_SCHEMES = (
    (_is_geometric, Lognormal(), "The model is geometric."),
    (_oscillates, Exponential(), "The drift is linear, and oscillates."),
    (_has_zeros, *_AT_ROOTS),
    (_has_step, Skew(), "The diffusion jumps across a surface."),
    (_is_stratonovich, RungeKutta(), "It takes Stratonovich's equation as it is."),
    (_is_a_large_wave, RungeKutta(secants=True), "The state is complex and large."),
    (_may_be_thrown_out, RungeKutta(), "The noise grows faster than linearly."),
)


def _is_tame_in_time(task: Task) -> bool:
    """Whether the coefficients read the time, and are bounded and smooth between the nodes."""
    if not task.problem.sde.reads_time or task.mesh is not None:
        return False
    shared = (timeline := task.facts.timeline()).shared
    seen = survey(timeline, timeline.nodes(shared))
    return not (shared.poles or shared.pulses or seen.rough or seen.hidden)


def _gains_from_a_twin(task: Task, scheme: AbstractScheme, is_tame: bool) -> bool:
    sde = task.problem.sde
    if isinstance(scheme, MomentMatching):
        return sde.may_have_areas and not task.facts.reaches_a_zero()
    return isinstance(scheme, Platen) and is_tame and sde.diffusion_reads_time


def _gains_from_areas(task: Task, scheme: AbstractScheme) -> bool:
    """Whether coarse and fine paths must agree for very many steps.

    A barrier couples less well with areas. That counts for little if the wait is for an escape.
    """
    problem = task.problem
    if isinstance(scheme, Exponential):
        return not problem.model.reads_columns
    smooth = problem.sde.additive and problem.sde.is_analytic and isinstance(scheme, Platen)
    if not (smooth and problem.observable.stops) or task.facts.linear_rates().size:
        return False
    return task.facts.quickest_pull() / task.experiments.lives() > _LONG_WAIT


def _is_a_flow(task: Task) -> bool:
    return task.problem.sde.quiet and task.problem.sde.drift_reads_state


def spikes_alone(task: Task) -> float | None:
    """The steps that `Exponential` needs, if only jumps excite the fast modes of a linear drift.

    It follows those exactly between jumps. That is enough if nothing reads them in between.
    """
    sde, observable = task.problem.model
    if len(sde.events) != 1 or observable.has_memory or sde.reads_time or sde.has_random_start:
        return None
    if not (sde.additive and sde.cuts_steps) or (movement := task.facts.movement()) is None:
        return None
    if sde.event_functions(Role.RATES)[0].reads(1):
        return None
    if (fastest := np.abs(task.facts.linear_rates()).max(initial=0)) < _MANY_TURNS:
        return None
    noisy = np.abs(noisy_rates(sde, movement.noisy)).max(initial=0)
    return max(noisy / 2, fastest / _SQUARED) if noisy < _MANY_TURNS else None


_WITH_EVENTS = (
    (lambda task: task.facts.rates_have_ceilings(), Gillespie(), ""),
    (lambda task: spikes_alone(task) is not None, Exponential(areas=True), "Spikes decay fast."),
    (_is_a_flow, RungeKutta(), "Between jumps there is no noise."),
    (lambda task: not task.problem.sde.faces and _has_zeros(task), *_AT_ROOTS),
)


def first_scheme(task: Task) -> tuple[AbstractScheme, list[str]]:
    """With the reason, if it is not the usual one."""
    if not task.scheme_is_ours:
        return task.problem.scheme, []
    rules = _WITH_EVENTS if task.problem.sde.events else _SCHEMES
    found = ((scheme, [reason]) for applies, scheme, reason in rules if applies(task))
    scheme, reasons = next(found, (task.problem.scheme, []))
    if task.problem.sde.events and not isinstance(scheme, MomentMatching):
        return scheme, reasons
    if is_tame := isinstance(scheme, AbstractMidpointScheme) and _is_tame_in_time(task):
        scheme = dataclasses.replace(scheme, guarded=False)
    if _gains_from_a_twin(task, scheme, is_tame):
        scheme = dataclasses.replace(scheme, antithetic=True)
    if _gains_from_areas(task, scheme):
        scheme = dataclasses.replace(scheme, areas=True)
    return scheme, reasons
