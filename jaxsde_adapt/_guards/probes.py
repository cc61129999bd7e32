"""Small experiments on a problem, for what its ordinary samples cannot tell."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._jax.tracing import programs
from .._meshes.problem import Problem
from .._model.flat import FlatSDE
from .._model.structure import near_start, probe_keys
from .._results.record import Record
from .._sampling.sampler import Sampler, Span
from .._statistics.guard import guard
from .._statistics.level_model import LevelModel
from .._statistics.tally import FINE


@guard(
    assumes="Products are as exact as the floats that hold them.",
    on_failure="The rounding bound takes the precision of the products.",
)
def working_precision(problem: Problem, platform: str) -> float:
    """The relative error of one operation: that of TF32 or bfloat16, if a product may use it."""
    eps = float(np.finfo(problem.sde.duration.dtype).eps)
    if platform == "cpu" or not any(program.has_short_products for program in programs(problem)):
        return eps
    return 2.0**-7 if platform == "tpu" else 2.0**-10


@guard(
    assumes="Rounding moves the value about as little as it moves any float.",
    on_failure="The measured movement, times the root of the steps, is added to the bias.",
)
def rounding_sensitivity(
    sampler: Sampler, model: LevelModel, record: Record, level: int, *, epsilons: int = 8
) -> np.ndarray:
    """Perturb a few paths, to see how far one rounding of the state moves each value.

    That is far more than a rounding of the value, if it is a small change in a large state.
    """
    sde, span = sampler.problem.sde, Span(level, 0, 2)
    own_eps = float(np.finfo(sde.duration.dtype).eps)
    # Equal shares would cancel in the difference of two components.
    shares = np.cos(2.4 * np.arange(sde.layout.size)) * np.ones((2, 1))
    if sde.jumps is not None:
        steps = model.steps[level]
        jumps = 2 ** np.ceil(np.log2(max(record.tallies[level].mean_steps - steps, 1)))
        noisy, jumping, counting = map(np.asarray, how_components_move(sde))
        # With no noise between them, equal jumps all round the same way, and on every level alike.
        shares *= np.where(jumping & ~noisy, 1 + jumps / 2 / steps**0.5, (1 + jumps / steps) ** 0.5)
        shares[1, counting] = 0  # Counts are exact, and are often compared.

    def sums(start: int, end: int) -> np.ndarray:
        ends = epsilons * own_eps * np.multiply.outer([start, end], shares)
        problem = dataclasses.replace(sampler.problem, perturbation=ends.astype(sde.duration.dtype))
        tally = sampler.tally(span, problem=problem)
        return tally.sums[:, FINE, : tally.values]

    # A start is often exactly on a step of the drift, so its two moves go to the same side.
    # The median ignores the few paths whose mesh changes, or that cross a jump.
    with np.errstate(all="ignore"):
        moved = np.median((sums(2, 0) - sums(1, 0)) + (sums(0, 1) - sums(0, 0)), axis=0)
    return np.nan_to_num(np.abs(moved), posinf=0) / (span.stop * epsilons) * (model.eps / own_eps)


class Movement(NamedTuple):
    """For each component of an equation with jumps."""

    noisy: Array
    jumping: Array
    counting: Array
    """Whether it moves only by whole numbers."""


@jax.jit
def how_components_move(sde: FlatSDE) -> Movement:
    def at(key: PRNGKeyArray) -> tuple[Array, Array, Array]:
        path, t, x = near_start(sde, key)
        x, dw = jnp.round(x), jnp.sqrt(2.0 + jnp.arange(0.0, sde.noise_size))
        noisy, sizes = path.apply(path.diffusion(t, x), dw) != 0, path.sizes(key, t, x)
        inexact = noisy | (path.drift(t, x) != 0) | jnp.any(sizes != jnp.round(sizes), 0)
        return noisy, jnp.any(sizes != 0, 0), inexact

    noisy, jumping, inexact = jax.vmap(at)(probe_keys(32))
    return Movement(noisy.any(0), jumping.any(0), ~inexact.any(0))
