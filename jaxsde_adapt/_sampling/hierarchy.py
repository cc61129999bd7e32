"""The levels of a problem: their steps, their cost, and the noise of each sample."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import lax

from .._meshes.options import Adaptive, Uniform
from .._meshes.problem import Problem
from .._noise.random import Key, Stream, Word, word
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
    return first_steps(problem) * (2 << level if isinstance(mesh, Adaptive) else mesh.factor**level)


def is_antithetic(problem: Problem) -> bool:
    """Whether each fine path has a twin, with the increments of each coarse step reversed."""
    return isinstance(problem.mesh, Uniform) and problem.scheme.is_antithetic(problem.sde)


def level_cost(problem: Problem, level: Any) -> Any:
    """The modelled time of one sample, in Euler steps. It never reads a clock."""
    mesh = problem.mesh
    paths = 20 if isinstance(mesh, Adaptive) else 1 + is_antithetic(problem) + 1 / mesh.factor
    return 24 + problem.scheme.cost(problem.sde) * paths * level_steps(problem, level)


def _needed_dimensions(problem: Problem, level: Any, dimensions: int) -> Any:
    """The bridge fixes the nodes of a coarse level first, if its halving meets them."""
    mesh, cells = problem.mesh, first_steps(problem)
    if isinstance(mesh, Adaptive) or cells.bit_count() != 1:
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
    size = problem.sde.noise_size
    steps = skeleton_steps(first_steps(problem), size) if quasi and not problem.sde.still else 0
    early = EARLY if quasi and problem.sde.jumps and problem.sde.has_steady_rates else 0
    if not steps + early:
        return Wiener(path_key, None)
    dimensions = min(steps * size, MOST_SOBOL_DIMENSIONS - early)
    needed = early + _needed_dimensions(problem, level, dimensions)
    normals = sobol_normals(replicate_key, point, early + dimensions, needed)
    gaps, normals = jnp.moveaxis(normals[:early], 0, -1) if early else None, normals[early:]
    if rest := steps * size - dimensions:
        further = lax.map(functools.partial(path_key.normal, Stream.SKELETON, 0), jnp.arange(rest))
        normals = jnp.concatenate([normals, further])
    skeleton = jnp.moveaxis(normals, 0, -1).reshape(*normals.shape[1:], steps, size)
    return Wiener(path_key, skeleton if steps else None, gaps=gaps)
