"""The scheme that a model's facts call for, before any path is drawn."""

import numpy as np

from .._facts.trials import Verdict
from .._schemes.base import AbstractScheme
from .._schemes.linearised import Exponential
from .._schemes.moment_matching import MomentMatching
from .._schemes.skew import Skew
from .task import Task

_MANY_TURNS = 32  # radians over the horizon, from which the first explicit levels all blow up


def _oscillates(task: Task) -> bool:
    if not task.problem.sde.additive or not (rates := task.facts.linear_rates()).size:
        return False
    return np.abs(rates.imag).max() > max(_MANY_TURNS, np.abs(rates.real).max())


def _has_zeros(task: Task) -> bool:
    # On a zero, the derivative that turns Stratonovich's drift into Itô's is not defined.
    return not task.problem.sde.stratonovich and bool(task.facts.zeros().levels)


def _has_step(task: Task) -> bool:
    return not task.problem.sde.only_reverses and task.facts.diffusion_step() is Verdict.STEP


_SCHEMES = (
    (_oscillates, Exponential(), "The drift is linear, and oscillates."),
    (_has_zeros, MomentMatching(), "The noise vanishes like a root."),
    (_has_step, Skew(), "The diffusion jumps across a surface."),
)


def first_scheme(task: Task) -> tuple[AbstractScheme, list[str]]:
    """With the reason, if it is not the usual one."""
    if task.scheme_is_ours and not task.problem.sde.events:
        for applies, scheme, reason in _SCHEMES:
            if applies(task):
                return scheme, [reason]
    return task.problem.scheme, []
