"""The levels of a problem: their steps, their cost, and the noise of each sample."""

import dataclasses
import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._jax.threefry import Word
from .._meshes.options import Adaptive, Uniform
from .._meshes.problem import Problem
from .._model.checks import is_traced
from .._noise.mixture import Importance, Mixture
from .._noise.random import Key, Stream, word
from .._noise.sobol import BITS, sobol_normals
from .._noise.wiener import MOST_SOBOL_DIMENSIONS, Wiener, skeleton_steps
from .._steps.arrivals import EARLY

BLOCK = 2**BITS
"""Sample `i` is point `i // REPLICATES` of replicate `i % REPLICATES`. Points come in blocks of
this size, so that 32-bit words can number 2^57 samples."""


def first_steps(problem: Problem) -> int:
    """The steps of the grid that the hierarchy refines: one more for each required node."""
    mesh = problem.mesh
    return mesh.initial_steps // (2 if isinstance(mesh, Adaptive) else 1) + problem.node_count


def level_steps(problem: Problem, level: Any) -> Any:
    """The nominal number of steps of a level's fine mesh: within one of the mesh's `lifetimes`."""
    mesh = problem.mesh
    return first_steps(problem) * (
        2 * 2**level if isinstance(mesh, Adaptive) else mesh.factor**level
    )


def is_antithetic(problem: Problem) -> bool:
    """Whether each fine path has a twin, with the increments of each coarse step reversed."""
    return isinstance(problem.mesh, Uniform) and problem.scheme.is_antithetic(problem.sde)


def paths_a_sample(problem: Problem) -> float:
    """In units of one uniform fine path."""
    mesh = problem.mesh
    return 20 if isinstance(mesh, Adaptive) else 1 + is_antithetic(problem) + 1 / mesh.factor


def level_cost(problem: Problem, level: Any) -> Any:
    """The modelled time of one sample, in Euler steps. It never reads a clock."""
    paths = paths_a_sample(problem)
    return 24 + problem.scheme.cost(problem.sde) * paths * level_steps(problem, level)


def skeleton_shape(problem: Problem) -> tuple[int, int]:
    """The steps that the skeleton fixes, which may be none, and the Wiener processes."""
    size = problem.sde.noise_size
    return 0 if problem.sde.still else skeleton_steps(first_steps(problem), size), size


def with_nodes_of(problem: Problem, importance: Importance) -> Problem:
    """Traced times all count as nodes. Drop repeats and ends, as when the shifts were found.

    If too many are left, the shifts are those of other dates, and the paths are NaN.
    """
    nodes, duration = problem.nodes, problem.sde.duration
    if not is_traced(nodes):
        return problem
    for count in range(nodes.size, -1, -1):
        fewer = dataclasses.replace(problem, nodes=nodes[:count])
        if math.prod(skeleton_shape(fewer)) == len(importance.shifts[0]):
            ends = (nodes <= 0) | (nodes >= duration * (1 - 4 * np.finfo(float).eps))
            repeats = jnp.diff(nodes, prepend=0.0) == 0
            kept = jnp.sort(jnp.where(ends | repeats, duration, nodes))
            fits = jnp.all(kept[count:] == duration)
            return dataclasses.replace(problem, nodes=jnp.where(fits, kept[:count], jnp.nan))
    return problem


def with_importance(problem: Problem, importance: Importance | None) -> Problem:
    if importance is None:
        return problem
    sizes = math.prod(skeleton_shape(problem)), problem.observable.layout.size
    if (len(importance.shifts[0]), len(importance.centre)) != sizes:
        raise ValueError(
            "The importance sampling was found for other noise, dates or outputs. Take the plan "
            "from an expectation of this problem."
        )
    dtype = problem.sde.duration.dtype
    centre = np.asarray(importance.centre, dtype)
    return dataclasses.replace(problem, mixture=Mixture.of(importance, dtype), centre=centre)


def _needed_dimensions(problem: Problem, level: Any, dimensions: int) -> Any:
    """The bridge fixes the nodes of a coarse level first, if its halving meets them."""
    mesh, cells = problem.mesh, first_steps(problem)
    if isinstance(mesh, Adaptive) or cells.bit_count() != 1 or problem.mixture is not None:
        return dimensions
    least = min if isinstance(level, int) else jnp.minimum
    halvings = least(level * (mesh.factor.bit_length() - 1), dimensions.bit_length())
    return least(cells * problem.sde.noise_size << halvings, dimensions)


def draw(
    problem: Problem, key: Key, quasi: bool, level: Any, replicate: Any, block: Word, point: Word
) -> Wiener:
    """The noise of samples, whose `replicate` and `point` are broadcast together.

    Each replicate of a level has a Sobol sequence of its own.
    """
    replicate_key = key.child(level, replicate).child(block, 0)
    path_key = replicate_key.child(point, word(2**31 - 1))
    mixture, (steps, size) = problem.mixture, skeleton_shape(problem)
    steps *= quasi or mixture is not None
    early = EARLY if quasi and problem.sde.jumps and problem.sde.has_steady_rates else 0
    # The first coordinates pick the part of a mixture, and time the first jumps.
    leading = early + (mixture is not None)
    if not (count := leading + steps * size):
        return Wiener(path_key, None)
    dimensions, parts = min(count, MOST_SOBOL_DIMENSIONS) * quasi, []
    if dimensions:
        needed = leading + _needed_dimensions(problem, level, dimensions - leading)
        parts.append(sobol_normals(replicate_key, point, dimensions, needed))
    if rest := count - dimensions:
        normal = functools.partial(path_key.normal, Stream.SKELETON, 0)
        parts.append(lax.map(normal, jnp.arange(rest)))
    first, normals = jnp.split(jnp.concatenate(parts), [leading])
    normals, weight = (normals, None) if mixture is None else mixture.draw(first[-1], normals)
    skeleton = jnp.moveaxis(normals, 0, -1).reshape(*normals.shape[1:], steps, size)
    gaps = jnp.moveaxis(first[:early], 0, -1) if early else None
    return Wiener(path_key, skeleton if steps else None, gaps=gaps, weight=weight)
