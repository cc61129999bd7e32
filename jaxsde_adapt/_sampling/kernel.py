"""The compiled work of `expectation`: many batches of a level, reduced to moments on the device."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._jax.layout import Layout
from .._jax.loops import Index, index, put, repeat
from .._jax.optimised_loop import Mode
from .._meshes.problem import Problem
from .._meshes.refine import Work
from .._model.flat import Scalar
from .._noise.random import Key, word
from .._statistics.moments import Moments
from .._statistics.tally import REPLICATES, Tally
from .batch import noise
from .derivatives import parameters, with_derivatives
from .hierarchy import BLOCK
from .shapes import Shape

MOST_BATCHES = 64
_ALL_FINITE = BLOCK * REPLICATES


class Job(NamedTuple):
    """The points from `start` to `stop` of a block, for the replicates from `first_replicate`."""

    level: Any
    block: Any
    start: Any
    stop: Any
    first_replicate: Any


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


def _moments(columns: Float[Array, "columns replicates width"], counted: Array) -> Array:
    counted = counted[None, None, :]
    count = columns.shape[1] * counted.sum().astype(float)
    shifted = jnp.where(counted, columns - columns[:, :1, :1], 0)
    shift = shifted.sum((1, 2), keepdims=True) / count
    deviations = jnp.where(counted, shifted - shift, 0)
    scale = jnp.abs(deviations).max((1, 2))
    deviations /= jnp.where(scale > 0, scale, 1)[:, None, None]
    powers = [(deviations**power).sum((1, 2)) for power in (2, 3, 4)]
    return jnp.stack(
        [jnp.full_like(scale, count), columns[:, 0, 0] + shift[:, 0, 0], scale, *powers]
    )


def summarise(
    problem: Problem,
    key: Key,
    scale: Scalar,
    job: Job,
    shape: Shape,
    work: Work | None,
) -> tuple[Summary, Work | None]:
    """Sample a job's points of `shape.replicates` replicates.

    `work` is from `shared_work`, or from an earlier job.
    """
    level, block, start, stop, first_replicate = job
    level = level if shape.level is None else shape.level
    replicates = first_replicate + jnp.arange(shape.replicates, dtype="i4")

    def body(number: Index, carry: tuple[Summary, Work | None]) -> tuple[Summary, Work | None]:
        summary, work = carry
        points = start + number * shape.width + jnp.arange(shape.width, dtype="i4")
        # Spare lanes repeat a counted sample, so that they cannot fail on their own.
        counted, points = points < stop, jnp.minimum(points, stop - 1)
        wieners = noise(problem, key, shape, level, word(block), first_replicate, word(points))
        samples, derivatives = with_derivatives(
            problem, wieners, counted, level, shape, scale, work
        )
        values = jnp.stack([samples.fine - samples.coarse, samples.fine, samples.coarse])
        values = jnp.moveaxis(values, -1, 1)  # kind, component, replicate, point
        sums = jnp.where(counted[None, None, None, :], values[:2], 0).sum(-1).transpose(2, 0, 1)
        extras = jnp.stack([samples.steps, *samples.floor])
        columns = jnp.concatenate([values.reshape(-1, shape.replicates, shape.width), extras])
        indices = points[None, :] * REPLICATES + replicates[:, None]
        bad = jnp.where(jnp.isfinite(values[0]).all(0), _ALL_FINITE, indices).min()
        summary = Summary(
            put(summary.batches, number, _moments(columns, counted)),
            summary.sums + jnp.concatenate([sums, derivatives], axis=-1),
            jnp.maximum(summary.peaks, jnp.stack([samples.fine, -samples.fine], 2).max(1)),
            jnp.minimum(summary.bad, bad),
            summary.log_sizes + jnp.where(counted[None], samples.log_size, 0).sum(),
        )
        return summary, samples.work

    k = problem.observable.layout.size
    components = k * (1 + (shape.mode is not Mode.FROZEN) * Layout.of(parameters(problem)[0]).size)
    empty = Summary(
        jnp.zeros((MOST_BATCHES, 6, 3 * k + 3)),
        jnp.zeros((shape.replicates, 2, components)),
        jnp.full((shape.replicates, 2, k), -jnp.inf),
        index([_ALL_FINITE]),
        jnp.zeros(1),
    )
    batches = lax.div(stop - start + shape.width - 1, index(shape.width))
    return repeat(body, batches, (empty, work))


def to_tally(parts: list[Summary], block: int) -> Tally:
    """Merge in float64 the summaries of all replicates. Their first axis runs over devices."""
    summaries = jax.tree.map(lambda *each: np.concatenate(each, axis=1), *parts)
    batches = np.asarray(summaries.batches, float).reshape(-1, *summaries.batches.shape[2:])
    batches = batches[batches[:, 0, 0] > 0]
    with np.errstate(all="ignore"):
        powers = batches[:, 3:] * batches[:, 2:3] ** np.arange(2, 5)[:, None]
        groups = np.concatenate([batches[:, 1:2], powers], axis=1)
        moments = Moments.pool([int(count) for count in batches[:, 0, 0]], groups)
        sums = np.asarray(summaries.sums, float).sum(0)
    peaks, bad = np.asarray(summaries.peaks, float).max(0), int(np.min(np.asarray(summaries.bad)))
    bad = None if bad == _ALL_FINITE else block * _ALL_FINITE + bad
    return Tally(moments, sums, peaks, bad, float(np.sum(summaries.log_sizes)) / moments.samples)
