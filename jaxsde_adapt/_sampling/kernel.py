"""The compiled work of `expectation`: many batches of a level, reduced to moments on the device."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._arrays.loops import Index, index, put, repeat
from .._jax.lanes import with_paths_last
from .._jax.optimised_loop import FEW_LANES, MANY_LANES
from .._meshes.base import Coupled
from .._model.flat import Scalar
from .._noise.random import Key, word
from .._problem.problem import Problem
from .._statistics.moments import Moments
from .._statistics.tally import REPLICATES, Tally
from .batch import noise, solve_batch
from .draws import BLOCK
from .shapes import Shape

_MANY_COLUMNS = 32
_ALL_FINITE = BLOCK * REPLICATES


def most_batches(problem: Problem) -> int:
    """Of a job. Each has a row of moments, and those should stay in the cache."""
    size = problem.observable.layout.size * (64 if problem.observable.twin_apart else 1)
    return min(max(2**16 // size, 1), 64)


class Job(NamedTuple):
    """The points from `start` to `stop` of a block, for the replicates from `first_replicate`."""

    level: Any
    block: Any
    start: Any
    stop: Any
    first_replicate: Any

    def batches(self, shape: Shape) -> Index:
        return lax.div(self.stop - self.start + shape.width - 1, index(shape.width))


class Summary(NamedTuple):
    batches: Float[Array, "batches 6 columns"]
    """For each batch: the count, the mean, a scale, and three sums of powers of scaled deviations.
    Without the scale, fourth powers would leave the range of float32."""
    sums: Float[Array, "replicates 2 components"]
    peaks: Float[Array, "replicates 2 k"]
    bad: Int[Array, " 1"]
    """The first sample of the block that is not finite."""
    log_sizes: Float[Array, " 1"]
    """Their sum."""


def _moments(column: Float[Array, "replicates width"], counted: Array) -> Float[Array, " 6"]:
    count = len(column) * counted.sum().astype(float)
    shifted = jnp.where(counted, column - column[0, 0], 0)
    shift = shifted.sum() / count
    deviations = jnp.where(counted, shifted - shift, 0)
    scale = jnp.abs(deviations).sum()  # A maximum takes XLA several times as long.
    deviations /= jnp.where(scale > 0, scale, 1)
    powers = [(deviations**power).sum() for power in (2, 3, 4)]
    return jnp.stack([count, column[0, 0] + shift, scale, *powers])


def _all_moments(groups: list[Float[Array, "replicates width k"]], counted: Array) -> Array:
    """XLA vectorises the last axis, which should be the paths unless there are many columns."""
    one = functools.partial(_moments, counted=counted[None])
    if groups[0].shape[-1] > _MANY_COLUMNS:
        return jnp.concatenate([jax.vmap(one, 2, 1)(group) for group in groups], axis=1)
    return jax.vmap(one, 0, 1)(jnp.concatenate([jnp.moveaxis(group, 2, 0) for group in groups]))


def solve_part(
    problem: Problem, key: Key, scale: Scalar, job: Job, shape: Shape, number: Index, work: Any
) -> tuple[Coupled, Array, Array, Array]:
    """One batch: its samples, the sums of their derivatives, its points, and which count."""
    solve = functools.partial(_solve_part, problem, key, scale, job, shape, number, work)
    if shape.paths_last:
        return with_paths_last(solve, shape.paths, (FEW_LANES, MANY_LANES))
    return solve()


def _solve_part(
    problem: Problem, key: Key, scale: Scalar, job: Job, shape: Shape, number: Index, work: Any
) -> tuple[Coupled, Array, Array, Array]:
    level, block, start, stop, first_replicate = job
    level = level if shape.level is None else shape.level
    points = start + number * shape.width + jnp.arange(shape.width, dtype="i4")
    # Spare lanes repeat a counted sample, so that they cannot fail on their own.
    counted, points = points < stop, jnp.minimum(points, stop - 1)
    wieners = noise(problem, key, shape, level, word(block), first_replicate, word(points))
    solve = functools.partial(solve_batch, level=level, shape=shape, scale=scale, work=work)
    if shape.spares_rest:
        wieners = wieners._replace(spare=jnp.broadcast_to(~counted, wieners.key.first.shape))
    samples, derivatives = shape.way.sample(solve, problem, wieners, counted)
    if shape.spares_rest:
        samples = jax.tree.map(lambda leaf: leaf[:, points - points[0]], samples)
    return samples, derivatives, points, counted


def summarise(
    problem: Problem,
    key: Key,
    scale: Scalar,
    job: Job,
    shape: Shape,
    work: Any,
) -> tuple[Summary, Any]:
    """Sample a job's points of `shape.replicates` replicates.

    `work` is from `shared_work`, or from an earlier job.
    """
    inputs = problem, key, scale, job, shape
    replicates = job.first_replicate + jnp.arange(shape.replicates, dtype="i4")

    def body(number: Index, carry: tuple[Summary, Any]) -> tuple[Summary, Any]:
        summary, work = carry
        samples, derivatives, points, counted = solve_part(*inputs, number, work)
        kinds = [samples.fine - samples.coarse, samples.fine, samples.coarse]
        sums = jnp.stack([jnp.where(counted[None, :, None], v, 0).sum(1) for v in kinds[:2]], 1)
        extras = jnp.stack([samples.steps, *samples.floor])
        indices = points[None, :] * REPLICATES + replicates[:, None]
        bad = jnp.where(jnp.isnan((0 * kinds[0]).sum(-1)), indices, _ALL_FINITE).min()
        moments = _all_moments(kinds[: 2 + shape.coarse_moments], counted)
        count, blank = moments[0, 0], jnp.zeros((6, k * (not shape.coarse_moments)))
        means = jnp.where(counted[None, None], extras, 0).sum((1, 2)) / count
        moments = jnp.concatenate([moments, blank, jnp.pad(means[None], ((1, 4), (0, 0)))], axis=1)
        summary = Summary(
            put(summary.batches, number, moments),
            summary.sums + jnp.concatenate([sums, derivatives], axis=-1),
            jnp.maximum(summary.peaks, jnp.stack([samples.fine.max(1), -samples.fine.min(1)], 1)),
            jnp.minimum(summary.bad, bad),
            summary.log_sizes + jnp.where(counted[None], samples.log_size, 0).sum(),
        )
        return summary, samples.work

    k = problem.observable.layout.size
    components = k * (1 + shape.way.size(problem))
    empty = Summary(
        jnp.zeros((most_batches(problem), 6, 3 * k + 3)),
        jnp.zeros((shape.replicates, 2, components)),
        jnp.full((shape.replicates, 2, k), -jnp.inf),
        index([_ALL_FINITE]),
        jnp.zeros(1),
    )
    return repeat(body, job.batches(shape), (empty, work), halt=problem.halt)


def to_tally(parts: list[Summary], block: int) -> Tally:
    """Merge in float64 the summaries of all replicates. Their first axis runs over devices."""
    summaries = Summary._make(np.concatenate(each, axis=1) for each in zip(*parts, strict=True))
    batches = summaries.batches[summaries.batches[..., 0, 0] > 0].astype(float)
    with np.errstate(all="ignore"):
        scale = batches[:, 2:3]
        powers = batches[:, 3:] * scale * np.cumprod(np.repeat(scale, 3, 1), 1)
        groups = np.concatenate([batches[:, 1:2], powers], axis=1)
        moments = Moments.pool([int(count) for count in batches[:, 0, 0]], groups)
        sums = np.asarray(summaries.sums, float).sum(0)
    peaks, bad = np.asarray(summaries.peaks, float).max(0), int(np.min(np.asarray(summaries.bad)))
    bad = None if bad == _ALL_FINITE else block * _ALL_FINITE + bad
    return Tally(moments, sums, peaks, bad, float(np.sum(summaries.log_sizes)) / moments.samples)
