"""A batch of level samples: the same few points of every replicate."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, UInt32

from .._jax.optimised_loop import Mode
from .._meshes.options import Adaptive
from .._meshes.problem import Problem
from .._meshes.refine import Work
from .._noise.random import Key, Word
from .._noise.wiener import Wiener
from .._statistics.tally import REPLICATES
from .hierarchy import draw
from .level import Coupled, couple

_MOST_BYTES = 2**28  # of adaptive working memory in one batch


class Shape(NamedTuple):
    """What a compiled batch is specialised to."""

    quasi: bool
    width: int
    """Points a replicate."""
    capacity: int
    mode: Mode
    replicates: int = REPLICATES


def relative_step_cost(problem: Problem) -> float:
    """About how many steps of a scalar equation take as long as one step of this."""
    return problem.sde.layout.size + sum(leaf.size for leaf in jax.tree.leaves(problem.sde)) / 100


def is_large(problem: Problem) -> bool:
    """Whether a small batch already fills the cache."""
    return relative_step_cost(problem) > 16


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


def _most_paths(problem: Problem, shape: Shape) -> int:
    """How many paths' working memory may be held at once."""
    row = 8 * (13 + 4 * problem.sde.layout.size + 3 * problem.sde.noise_size)
    return 1 << max(_MOST_BYTES // max(row * shape.capacity, 1), 1).bit_length() - 1


def shared_work(problem: Problem, key: Key, shape: Shape) -> Work | None:
    """Arrays for one batch after another to refine in, if a whole batch's fit in memory."""
    paths = shape.replicates * shape.width
    refines = isinstance(problem.mesh, Adaptive) and shape.mode is not Mode.REVERSE
    if not refines or paths > _most_paths(problem, shape):
        return None
    work = Work.blank(*problem.realise(key), shape.capacity)
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (paths, *leaf.shape)), work)


def couple_all(
    problems: tuple[Problem, Problem],
    wieners: Wiener,
    level: Any,
    shape: Shape,
    scale: Any = 1.0,
    work: Work | None = None,
) -> Coupled:
    """Solve a batch whose noise has one leading axis."""

    def one(wiener: Wiener, work: Work | None = None) -> Coupled:
        wiener = wiener._replace(scale=scale)
        return couple(problems, wiener, level, shape.capacity, shape.mode, work)

    if (together := _most_paths(problems[0], shape)) < len(wieners.key.first):
        return lax.map(one, wieners, batch_size=together)
    return jax.vmap(one)(wieners, work)


def solve_batch(
    problem: Problem,
    wieners: Wiener,
    level: Any,
    shape: Shape,
    scale: Any = 1.0,
    work: Work | None = None,
) -> Coupled:
    """Solve a batch from `noise`. The samples have the same two leading axes."""
    flat = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), wieners)
    found = couple_all((problem, problem), flat, level, shape, scale, work)
    axes = shape.replicates, shape.width
    samples = jax.tree.map(lambda a: a.reshape(axes + a.shape[1:]), found._replace(work=None))
    return samples._replace(work=found.work)


def with_args(problem: Problem, args: list[Any]) -> Problem:
    return dataclasses.replace(problem, sde=dataclasses.replace(problem.sde, args=args))
