"""Markov chains on the skeleton, whose law is the one that would sample a value with no variance.

That law is the normal one, weighted by the value's distance from a typical value. The chains need
no derivative, which an indicator would not have. Each starts from amplified noise and stays on the
route that it finds, so together they show the routes to an event.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays.loops import index
from .._jax.graph import Mode
from .._meshes.base import Loops
from .._noise.random import Key
from .._noise.wiener import Wiener
from .._problem.problem import Problem
from .._sampling.batch import couple
from .._sampling.draws import skeleton_shape

CHAINS = 512
_MOVES, _AVERAGED, _TRIES, _LOUDEST = 240, 100, 16, 16

Evaluate = Callable[[np.ndarray, int], np.ndarray]
"""From a row of normals a chain, and a number that picks the rest of the noise, to its values."""


class Chains(NamedTuple):
    """Those that have found a path whose value is not the typical one."""

    targets: np.ndarray
    """The component of the observable that each follows."""
    means: np.ndarray
    last: np.ndarray
    distances: np.ndarray
    """Of the last state's value from the typical one."""


def evaluator(problem: Problem, key: Key, level: int, check_time: Callable[[], None]) -> Evaluate:
    def evaluate(normals: np.ndarray, number: int) -> np.ndarray:
        values = compiled(normals.astype(problem.sde.duration.dtype), np.uint32(number))
        values = np.asarray(values, float)
        check_time()
        return values

    leaves, structure = jax.tree.flatten((problem, key))
    compiled = functools.partial(_values, structure, level, list(map(jnp.asarray, leaves)))
    return evaluate


@functools.partial(jax.jit, static_argnums=(0, 1))
def _values(
    structure: Any, level: int, leaves: list[Array], normals: Array, number: Array
) -> Float[Array, "chains k"]:
    problem, key = structure.unflatten(leaves)
    key, loops = key.child(number, 2**32 - 8), Loops(Mode.FROZEN, 2 * problem.steps(level), True)

    def one(chain: Array, normals: Array) -> Array:
        wiener = Wiener(key.child(chain, 0), normals.reshape(skeleton_shape(problem)))
        # A loop of a traced count heeds the deadline.
        return couple((problem, problem), wiener, index(level), loops).fine

    return jax.vmap(one)(jnp.arange(len(normals), dtype="u4"), normals)


def run_chains(
    evaluate: Evaluate, random: np.random.Generator, size: int, centre: np.ndarray, rare: np.ndarray
) -> Chains:
    """Take preconditioned Crank-Nicolson steps, whose length each chain tunes for itself."""
    rows, targets = np.arange(CHAINS), random.choice(rare, CHAINS)

    def distance(normals: np.ndarray) -> np.ndarray:
        # A path that is not finite is no place to go. The samples will report it if it is real.
        return np.nan_to_num(
            np.abs(evaluate(normals, 0)[rows, targets] - centre[targets]), posinf=0
        )

    scales = np.geomspace(1, _LOUDEST / 2, CHAINS)
    normals, distances = np.zeros((CHAINS, size)), np.zeros(CHAINS)
    for _ in range(_TRIES):
        found = distance(tried := scales[:, None] * random.standard_normal((CHAINS, size)))
        normals[found > distances], distances = (
            tried[found > distances],
            np.maximum(found, distances),
        )
        scales = np.where(distances > 0, scales, np.minimum(1.2 * scales, _LOUDEST))
    lengths, total = np.full(CHAINS, 0.3), np.zeros_like(normals)
    for move in range(_MOVES if distances.any() else 0):
        kicks = lengths[:, None] * random.standard_normal((CHAINS, size), np.float32)
        found = distance(tried := np.sqrt(1 - lengths[:, None] ** 2) * normals + kicks)
        taken = found > random.random(CHAINS) * distances
        normals[taken], distances[taken] = tried[taken], found[taken]
        lengths = np.clip(lengths * np.where(taken, 1.2, 0.93), 0.01, 1)
        total += normals * (move >= _MOVES - _AVERAGED)
    kept = distances > 0
    return Chains(targets[kept], total[kept] / _AVERAGED, normals[kept], distances[kept])
