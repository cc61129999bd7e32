"""Whether a root of a negative number is the scheme's overshoot, or the equation's own fault."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays.loops import Index, index
from .._arrays.roots import Extension
from .._noise.random import Key
from .._noise.wiener import Wiener
from .._problem.problem import Problem
from .._schemes.step import Step
from .._statistics.guard import guard
from .._steps.state import State
from .._steps.stepper import AbstractStepper
from .pilot_paths import on_paths, visit_path

_STEPS = 64, 256, 4096


def excursion_depths(problem: Problem, key: Key) -> np.ndarray:
    """For each count of steps, how far paths with clipped roots go outside the roots' domain.

    That is the mean square of what mirroring the roots, in place of clipping them, would change.
    """
    parts = [max(count // problem.cells, count // _STEPS[0]) for count in _STEPS]
    return np.array([_depth(problem, key, index(each)) for each in parts], float)


@guard(
    assumes="The solution stays where the roots in its coefficients are real.",
    on_failure="The roots are not clipped, so the run is refused as not finite.",
)
def stays_in_domain(depths: np.ndarray, *, fall: float = 3) -> bool:
    """An overshoot shrinks with the steps, at least by `fall`, and a true excursion does not."""
    *coarser, finest = depths
    return bool(finest <= [0, *filter(np.isfinite, coarser)][-1] / fall)


@eqx.filter_jit
def _depth(problem: Problem, key: Key, parts: Index) -> Float[Array, ""]:
    def visit(total: Array, path: AbstractStepper, step: Step, state: State) -> Array:
        t, mirrored = step.t + step.dt / 2, path.sde.with_roots(Extension.MIRROR)
        drift = mirrored.drift(t, state.x) - path.sde.drift(t, state.x)
        diffusion = mirrored.diffusion(t, state.x) - path.sde.diffusion(t, state.x)
        return total + (jnp.sum(drift**2) * path.sde.duration + jnp.sum(diffusion**2)) * step.dt

    def depth(wiener: Wiener) -> Array:
        return visit_path(problem, wiener, parts, visit, jnp.zeros(()))[2]

    return on_paths(depth, key, 5, 32 if problem.is_large else 512).mean()
