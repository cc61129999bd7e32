"""Which mesh and scheme a run takes, if the user left them open."""

from collections.abc import Callable

import numpy as np

from .._guards.survey import Survey
from .._meshes.options import Adaptive, MeshKind, Uniform
from .._meshes.problem import Problem
from .._sampling.hierarchy import level_steps
from .._schemes.platen import Platen
from .._statistics.bound import Bound
from .._statistics.rates import WINDOW
from .._statistics.request import SampleRequest
from .settings import Settings

# Uniform meshes give way to adaptive ones if, at this many steps, the bias is too large and falls
# more slowly than this rate, or is this many times too large.
_SLOW_STEPS, _SLOW_RATE, _FAR = 4096, 0.6, 64
_MOST_PROCESSES = 64  # for which Platen's scheme gets a pilot
LONG_RUN = 4e7
"""The forecast, in Euler steps, that pays for compiling another scheme."""


def first_mesh(seen: Survey) -> MeshKind:
    """Adaptive for a rough coefficient, unless so many steps are needed just to meet it."""
    return Adaptive() if seen.rough and seen.steps <= _SLOW_STEPS else Uniform()


def should_adapt(
    problem: Problem, settings: Settings, top: int, bound: Callable[[], Bound]
) -> bool:
    """Whether uniform meshes up to level `top` have shown that they converge too slowly."""
    free = settings.mesh is None and isinstance(problem.mesh, Uniform)
    if not free or top < WINDOW or level_steps(problem, top) < _SLOW_STEPS:
        return False
    known = bound()
    allowed = settings.tolerance.at(known.value) * np.where(known.decay.weak < _SLOW_RATE, 1, _FAR)
    return bool(np.any((known.extrapolated > allowed) & np.isfinite(known.extrapolated)))


def should_try_platen(problem: Problem, settings: Settings, request: SampleRequest) -> bool:
    free = settings.scheme_is_ours and not isinstance(problem.scheme, Platen)
    return free and problem.sde.noise_size <= _MOST_PROCESSES and request.remaining > LONG_RUN
