"""A batch of level samples: the same few points of every replicate."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, UInt32

from .._arrays.loops import Index
from .._jax.optimised_loop import Mode
from .._jax.threefry import Word
from .._meshes.options import Adaptive
from .._meshes.problem import Problem
from .._meshes.refine import Work
from .._noise.random import Key, word
from .._noise.wiener import Wiener
from .hierarchy import draw
from .level import Coupled, couple
from .shapes import Shape


def noise(
    problem: Problem,
    key: Key,
    shape: Shape,
    level: Any,
    block: Word,
    first_replicate: Index,
    points: UInt32[Array, " width"],
) -> Wiener:
    """The noise of a batch, with axes for the replicate and the point."""
    replicates = first_replicate + jnp.arange(shape.replicates, dtype="i4")
    drawn = functools.partial(draw, problem, key, shape.quasi, level)
    if shape.width >= shape.replicates:  # The longer axis goes last, where XLA vectorises.
        wieners = drawn(replicates[:, None], block, points[None])
    else:
        wieners = drawn(replicates[None], block, points[:, None])._replace(scale=None)
        wieners = jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), wieners)
    return wieners._replace(scale=jnp.ones(wieners.key.first.shape))


def shared_work(problem: Problem, key: Key, shape: Shape) -> Work | None:
    """Arrays for one batch after another to refine in."""
    if not isinstance(problem.mesh, Adaptive) or shape.mode is Mode.REVERSE:
        return None
    wiener = draw(problem, key, shape.quasi, 0, 0, word(0), word(0))
    work = Work.blank(*problem.realise(wiener), shape.capacity)
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (shape.paths, *leaf.shape)), work)


def couple_all(
    problems: tuple[Problem, Problem],
    wieners: Wiener,
    level: Any,
    shape: Shape,
    scale: Any = 1.0,
    work: Work | None = None,
) -> Coupled:
    """Solve a batch whose noise has one leading axis."""

    def one(wiener: Wiener, work: Work | None) -> Coupled:
        wiener = wiener._replace(scale=scale)
        return couple(problems, wiener, level, shape.capacity, shape.mode, work, shape.alone)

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
