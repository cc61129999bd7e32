"""The compiled work of `expectation`: many batches of a level, reduced to moments on the device."""

from typing import NamedTuple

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
from .batch import Shape, noise
from .derivatives import parameters, with_derivatives
from .hierarchy import BLOCK

MOST_BATCHES = 64
_ALL_FINITE = BLOCK * REPLICATES


class Summary(NamedTuple):
    batches: Float[Array, "batches 6 columns"]
    """For each batch: the count, the mean, a scale, and three sums of powers of scaled deviations.
    Without the scale, fourth powers would leave the range of float32."""
    sums: Float[Array, "replicates 2 components"]
    peaks: Float[Array, "replicates 2 k"]
    bad: Int[Array, ""]
    """The first sample of the block that is not finite."""


def _moments(columns: Float[Array, "columns replicates width"], counted: Array) -> Array:
    counted = counted[None, None, :]
    count = REPLICATES * counted.sum().astype(float)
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
    job: Int[Array, " 4"],
    shape: Shape,
    level: int | None,
    work: Work | None,
) -> tuple[Summary, Work | None]:
    """Sample the points from `start` to `stop` of a block; `job` is (level, block, start, stop).

    `work` is from `shared_work`, or from an earlier job.
    """
    block, start, stop = word(job[1]), job[2], job[3]
    which = job[0] if level is None else level

    def body(number: Index, carry: tuple[Summary, Work | None]) -> tuple[Summary, Work | None]:
        summary, work = carry
        points = start + number * shape.width + jnp.arange(shape.width, dtype="i4")
        # Spare lanes repeat a counted sample, so that they cannot fail on their own.
        counted, points = points < stop, jnp.minimum(points, stop - 1)
        wieners = noise(problem, key, shape, which, block, word(points))
        samples, derivatives = with_derivatives(
            problem, wieners, counted, which, shape, scale, work
        )
        values = jnp.stack([samples.fine - samples.coarse, samples.fine, samples.coarse])
        values = jnp.moveaxis(values, -1, 1)  # kind, component, replicate, point
        sums = jnp.where(counted[None, None, None, :], values[:2], 0).sum(-1).transpose(2, 0, 1)
        extras = jnp.stack([samples.steps, *samples.floor])
        columns = jnp.concatenate([values.reshape(-1, REPLICATES, shape.width), extras])
        indices = points[None, :] * REPLICATES + jnp.arange(REPLICATES, dtype="i4")[:, None]
        bad = jnp.where(jnp.isfinite(values[0]).all(0), _ALL_FINITE, indices).min()
        summary = Summary(
            put(summary.batches, number, _moments(columns, counted)),
            summary.sums + jnp.concatenate([sums, derivatives], axis=-1),
            jnp.maximum(summary.peaks, jnp.stack([samples.fine, -samples.fine], 2).max(1)),
            jnp.minimum(summary.bad, bad),
        )
        return summary, samples.work

    k = problem.observable.layout.size
    components = k * (1 + (shape.mode is not Mode.FROZEN) * Layout.of(parameters(problem)[0]).size)
    empty = Summary(
        jnp.zeros((MOST_BATCHES, 6, 3 * k + 3)),
        jnp.zeros((REPLICATES, 2, components)),
        jnp.full((REPLICATES, 2, k), -jnp.inf),
        index(_ALL_FINITE),
    )
    batches = lax.div(stop - start + shape.width - 1, index(shape.width))
    return repeat(body, batches, (empty, work))


def to_tally(summaries: Summary, block: int) -> Tally:
    """Merge in float64 the summaries of the devices, which run along the first axis."""
    batches = np.asarray(summaries.batches, float).reshape(-1, *summaries.batches.shape[2:])
    batches = batches[batches[:, 0, 0] > 0]
    with np.errstate(all="ignore"):
        powers = batches[:, 3:] * batches[:, 2:3] ** np.arange(2, 5)[:, None]
        groups = np.concatenate([batches[:, 1:2], powers], axis=1)
        moments = Moments.pool([int(count) for count in batches[:, 0, 0]], groups)
        sums = np.asarray(summaries.sums, float).sum(0)
    peaks, bad = np.asarray(summaries.peaks, float).max(0), int(np.min(np.asarray(summaries.bad)))
    return Tally(moments, sums, peaks, None if bad == _ALL_FINITE else block * _ALL_FINITE + bad)
