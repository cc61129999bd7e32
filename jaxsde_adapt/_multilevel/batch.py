"""A batch of level samples: the same few points of every replicate."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, UInt32

from .._paths.options import Adaptive
from .._paths.problem import Problem
from .._paths.random import Key, Word
from .._paths.wiener import Wiener
from .hierarchy import draw
from .level import Coupled, couple
from .tally import REPLICATES

_MOST_BYTES = 2**27  # of adaptive working memory in one batch


class Shape(NamedTuple):
    """What a compiled batch is specialised to."""

    quasi: bool
    width: int
    """Points a replicate."""
    capacity: int
    reversible: bool
    replicates: int = REPLICATES


def is_large(problem: Problem) -> bool:
    """Whether a small batch already fills the cache."""
    parameters = sum(leaf.size for leaf in jax.tree.leaves(problem.sde))
    return problem.sde.layout.size + parameters / 100 > 16


def default_width(problem: Problem, platform: str) -> int:
    """On a CPU, enough paths to hide the cost of dispatch, and few enough to stay in cache."""
    width = 2 if isinstance(problem.mesh, Adaptive) else 4 if is_large(problem) else 32
    return width if platform == "cpu" else 64 * width


def noise(
    problem: Problem,
    key: Key,
    shape: Shape,
    level: Any,
    block: Word,
    points: UInt32[Array, " width"],
) -> Wiener:
    """The noise of a batch, with axes for the replicate and the point."""

    def one(replicate: Array, point: Array) -> Wiener:
        return draw(problem, key, shape.quasi, level, replicate, block, point)

    return jax.vmap(jax.vmap(one, (None, 0)), (0, None))(jnp.arange(shape.replicates), points)


def couple_all(
    problems: tuple[Problem, Problem], wieners: Wiener, level: Any, shape: Shape, scale: Any = 1.0
) -> Coupled:
    """Solve a batch whose noise has one leading axis."""

    def one(wiener: Wiener) -> Coupled:
        wiener = wiener._replace(scale=scale)
        return couple(problems, wiener, level, shape.capacity, shape.reversible)

    sde, paths = problems[0].sde, len(wieners.key.first)
    row = 8 * (13 + 4 * sde.layout.size + 3 * sde.noise_size)
    together = 1 << max(_MOST_BYTES // max(row * shape.capacity, 1), 1).bit_length() - 1
    if together >= paths:
        return jax.vmap(one)(wieners)
    return lax.map(one, wieners, batch_size=together)


def solve_batch(
    problem: Problem, wieners: Wiener, level: Any, shape: Shape, scale: Any = 1.0
) -> Coupled:
    """Solve a batch from `noise`. The result has the same two leading axes."""
    flat = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), wieners)
    samples = couple_all((problem, problem), flat, level, shape, scale)
    return jax.tree.map(lambda a: a.reshape(shape.replicates, shape.width, *a.shape[1:]), samples)


def with_args(problem: Problem, args: list[Any]) -> Problem:
    return dataclasses.replace(problem, sde=dataclasses.replace(problem.sde, args=args))
