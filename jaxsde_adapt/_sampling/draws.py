"""The noise of each sample of a level, plain or under importance sampling."""

import dataclasses
import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._arrays.threefry import Word
from .._model.checks import is_traced
from .._noise.mixture import Importance, Mixture
from .._noise.random import Key, Stream, word
from .._noise.rotation import rotated
from .._noise.sobol import BITS, sobol_normals
from .._noise.wiener import MOST_SOBOL_DIMENSIONS, SOBOL_DIMENSIONS, Wiener, skeleton_steps
from .._problem.problem import Problem

BLOCK = 2**BITS
"""Sample `i` is point `i // REPLICATES` of replicate `i % REPLICATES`. Points come in blocks of
this size, so that 32-bit words can number 2^57 samples."""


def skeleton_shape(problem: Problem) -> tuple[int, int]:
    """The steps that the skeleton fixes, which may be none, and the Wiener processes."""
    size = problem.sde.noise_size
    # Conditioning leaves a smooth function of few processes, which gains from more coordinates.
    is_smooth = problem.is_conditional and not problem.sde.events and problem.scheme.is_pathwise
    dimensions = MOST_SOBOL_DIMENSIONS if is_smooth else SOBOL_DIMENSIONS
    return 0 if problem.sde.still else skeleton_steps(problem.cells, size, dimensions), size


def _early_dimensions(problem: Problem) -> int:
    return sum(event.sobol_dimensions(problem.sde) for event in problem.sde.events)


def takes_sobol_points(problem: Problem) -> bool:
    """If not, its samples are independent, and their variance is known far more sharply."""
    return bool(_early_dimensions(problem) or skeleton_shape(problem)[0])


def sampling_of(problem: Problem, quasi: bool) -> Any:
    """The name that a plan has for it."""
    if problem.mirrors is not None and np.any(problem.mirrors):
        return "dual"
    return "conditional" if problem.is_conditional else "sobol" if quasi else "random"


def with_nodes_of(problem: Problem, importance: Importance | None) -> Problem:
    """Traced times all count as nodes. Drop repeats and ends, as when the shifts were found.

    If too many are left, the shifts are those of other dates, and the paths are NaN.
    """
    nodes, duration = problem.nodes, problem.sde.duration
    if importance is None or importance.tilts or not is_traced(nodes):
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
    if importance.tilts:
        fits = problem.sde.can_tilt
    else:
        fits = len(importance.shifts[0]) == math.prod(skeleton_shape(problem))
    if not fits or len(importance.centre) != problem.observable.layout.size:
        raise ValueError(
            "The importance sampling was found for other noise, dates or outputs. Take the plan "
            "from an expectation of this problem."
        )
    dtype = problem.sde.duration.dtype
    centre = np.asarray(importance.centre, dtype)
    if importance.tilts:
        tilted = importance._replace(centre=())  # That is no part of the compiled code.
        return dataclasses.replace(problem.used(tilted=tilted), centre=centre)
    return dataclasses.replace(problem, mixture=Mixture.of(importance, dtype), centre=centre)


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
    early = quasi * _early_dimensions(problem)
    # The first coordinates are the events'. One more picks a mixture's part, or is the `last`.
    leading = early + (mixture is not None or problem.is_conditional)
    if not (count := leading + steps * size):
        return Wiener(path_key, None)
    dimensions, parts = min(count, MOST_SOBOL_DIMENSIONS) * quasi, []
    if dimensions:
        needed = dimensions - leading
        if mixture is None and problem.mirrors is None:
            needed = problem.mesh.skeleton_needed(problem.node_count, level, size, needed)
        parts.append(sobol_normals(replicate_key, point, dimensions, leading + needed))
    if rest := count - dimensions:
        normal = functools.partial(path_key.normal, Stream.SKELETON, 0)
        parts.append(lax.map(normal, jnp.arange(rest)))
    first, normals = jnp.split(jnp.concatenate(parts), [leading])
    normals = normals if problem.mirrors is None else rotated(problem.mirrors, normals)
    normals, weight = (normals, None) if mixture is None else mixture.draw(first[-1], normals)
    skeleton = jnp.moveaxis(normals, 0, -1).reshape(*normals.shape[1:], steps, size)
    of_events = jnp.moveaxis(first[:early], 0, -1) if early else None
    last = first[-1] if problem.is_conditional else None
    return Wiener(path_key, skeleton if steps else None, early=of_events, last=last, weight=weight)
