"""One path's Wiener processes, built from coarse to fine with Brownian bridges."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arrays.loops import batch_axes, materialise
from .._arrays.roots import root
from .._model.flat import Increment, Scalar
from .._schemes.step import Step
from .random import Key, Stream

SOBOL_DIMENSIONS = 32
_MOST_SKELETON_STEPS = 512
MOST_SOBOL_DIMENSIONS = 128


class Wiener(NamedTuple):
    """The randomness of one path.

    The skeleton holds the normals that fix the path on a coarse grid, the most important first.
    They can be quasi-random. Everything finer is pseudo-random, drawn from the key.
    """

    key: Key
    skeleton: Float[Array, "steps m"] | None
    scale: Any = 1.0
    """Amplifies the noise, to find out whether an observable can vary at all."""
    early: Float[Array, " early"] | None = None
    """The quasi-random normals that the events have asked for."""
    last: Any = None
    """A quasi-random normal for noise that is added at the end."""
    weight: Scalar | None = None
    """The likelihood ratio, if the skeleton was drawn from another law."""
    spare: Bool[Array, ""] | None = None
    """Whether the path only fills a batch, and so may end at once."""

    def normals(self, stream: Stream, counter: Any, size: int) -> Increment:
        return self.scale * self.key.normals(stream, counter, size)


def skeleton_steps(first_steps: int, noise_size: int, dimensions: int) -> int:
    """How many steps of a refinement of the first grid take quasi-random numbers."""
    steps = first_steps
    while 2 * steps * noise_size <= dimensions:
        steps *= 2
    return steps if steps <= _MOST_SKELETON_STEPS else 0


def halve(step: Step, normals: Increment) -> tuple[Step, Step]:
    """Split a step at its middle, where `W` is the mean of its ends plus `sqrt(dt) / 2` normals."""
    dt, first = step.dt / 2, step.dw / 2 + normals * root(step.dt) / 2
    return Step(step.t, dt, first), Step(step.t + dt, dt, step.dw - first)


def _gaps(steps: int) -> np.ndarray:
    """For each round of halving and each node: the gap around it, its middle, and its normal.

    The gap of a node that is fixed already has no length.
    """
    gaps, rounds, number = [(0, steps)], [], 0
    while gaps := [(left, right) for left, right in gaps if right - left > 1]:
        rounds.append(around := np.zeros((4, steps + 1), "i4"))
        for left, right in gaps:
            around[:, left:right] = np.c_[[left, (left + right) // 2, right, number := number + 1]]
        gaps = [half for a, b in gaps for half in ((a, (a + b) // 2), ((a + b) // 2, b))]
    return np.array(rounds, "i4").reshape(-1, 4, steps + 1).swapaxes(0, 1)


def _rows(array: Array, places: np.ndarray) -> Array:
    return array.at[places].get(mode="promise_in_bounds")


def _sum_of_hats(weights: Array, normals: Array) -> Array:
    """A node lies under one hat of each round. The normals may have any axes after the first."""
    weights = weights.reshape(weights.shape + (1,) * (normals.ndim - 1))
    pairs = zip(weights[1:], _gaps(len(normals))[3], strict=True)
    return sum((w * _rows(normals, own) for w, own in pairs), weights[0] * normals[:1])


_batch_last = jax.custom_batching.custom_vmap(_sum_of_hats)
_summed = jax.custom_jvp(_batch_last)
_summed.defjvp(lambda point, moves: (_summed(*point), jax.jvp(_sum_of_hats, point, moves)[1]))


@_batch_last.def_vmap
def _(size: int, batched: list[bool], weights: Array, normals: Array) -> tuple[Array, bool]:
    if batched[0]:
        return jax.vmap(_sum_of_hats, batch_axes(batched))(weights, normals), True
    # The paths keep an axis of their own, since XLA copies what is reshaped on its way into a loop.
    return jnp.moveaxis(_batch_last(weights, jnp.moveaxis(normals, 0, -1)), -1, 0), True


def bridge_path(
    times: Float[Array, " n+1"], normals: Float[Array, "n m"], scale: Any
) -> Float[Array, "n+1 m"]:
    """`W` at `times`: first at the last one, and then at the middle of each gap in turn."""

    def ratio(top: Array, bottom: Array) -> Array:
        return top / jnp.where(bottom > 0, bottom, 1)

    t, (left, middle, right) = times[None], _rows(times, _gaps(len(times) - 1)[:3])
    hats = jnp.minimum(ratio(t - left, middle - left), ratio(right - t, right - middle))
    heights = root(ratio((middle - left) * (right - middle), right - left))
    weights = materialise(scale * jnp.concatenate([t / jnp.sqrt(times[-1]), hats * heights]))
    return _summed(weights, normals)
