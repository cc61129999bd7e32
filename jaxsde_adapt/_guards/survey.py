"""A look at the coefficients along time, before any path is solved."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._model.flat import FlatSDE, Scalar, Vector
from .._noise.random import Key, Stream

_CELLS = 4096
_DRAWS = 8
_CRUDE_STEPS = 64
# How far the area must leap: in half the draws, or in any one. A singularity that falls close to
# a node by chance gives the smaller leap often, and the larger hardly ever.
_LEAP, _SURE_LEAP = 8, 1e4


class Survey(NamedTuple):
    rough: bool
    """Whether a coefficient has a singularity, or a jump that is not a breakpoint."""
    steps: int
    """How many equal steps it takes to meet every pulse and oscillation that was seen."""


def _crude_state(sde: FlatSDE, x0: Vector, key: Key, share: Scalar) -> Vector:
    """Where a crude path is after a share of the time. No step can more than double the state."""
    dt = share * sde.duration / _CRUDE_STEPS
    draws = key.uniforms(Stream.SWEEP, 0, _CRUDE_STEPS * sde.noise_size).reshape(_CRUDE_STEPS, -1)

    def step(x: Vector, inputs: tuple[Scalar, Array]) -> tuple[Vector, None]:
        t, dw = inputs
        move = jnp.nan_to_num(sde.drift(t, x) * dt + sde.apply(sde.diffusion(t, x), dw))
        return x + jnp.clip(move, -1 - jnp.abs(x), 1 + jnp.abs(x)), None

    times = (jnp.arange(_CRUDE_STEPS, dtype=float) + 0.5) * dt
    return jax.lax.scan(step, x0, (times, (draws - 0.5) * jnp.sqrt(12 * dt)))[0]


@jax.jit
def _profiles(
    sde: FlatSDE, key: Key, shares: Float[Array, "2*draws times"]
) -> Float[Array, "2*draws 2 times"]:
    """A random mixture of each coefficient's entries, at a fixed state.

    The first half of the states are near the start, and the rest are spread along paths.
    """

    def one(number: Array) -> Array:
        own = key.child(number, 2**32 - 1)
        path_sde, x0 = sde.realise(own.for_user())
        size, share = len(x0), (number + 1 - _DRAWS).astype(float) / _DRAWS
        mix, shift, dw = jnp.split(
            0.5 + own.uniforms(Stream.INCREMENT, 0, 2 * size + sde.noise_size), [size, 2 * size]
        )
        near = x0 + shift * jnp.where(x0 == 0, 0.5, x0 / 8)
        x = jnp.where(share > 0, _crude_state(path_sde, x0, own, jnp.abs(share)), near)

        def at(t: Array) -> Array:
            both = path_sde.drift(t, x), path_sde.apply(path_sde.diffusion(t, x), dw)
            return jnp.stack([jnp.sum(mix * coefficient) for coefficient in both])

        return jax.vmap(at, out_axes=1)(sde.duration * shares[number])

    return jax.lax.map(one, jnp.arange(2 * _DRAWS))


@functools.cache
def _places() -> tuple[np.ndarray, np.ndarray]:
    """A random place within each cell; and the times of the nodes and then of those places."""
    within = np.random.default_rng(0).random((2 * _DRAWS, _CELLS))
    nodes = np.tile(np.arange(_CELLS + 1), (2 * _DRAWS, 1))
    return within[:, None], np.concatenate([nodes, nodes[:, :-1] + within], axis=1) / _CELLS


def survey(sde: FlatSDE, key: Key) -> Survey:
    """Compare second differences in time at several scales."""
    if not sde.reads_time:
        return Survey(False, 1)
    within, shares = _places()
    profiles = np.asarray(_profiles(sde, key, shares))
    eps, duration = np.finfo(profiles.dtype).eps, float(sde.duration)
    singular = ~np.isfinite(profiles)
    profiles = np.where(singular, np.nan, profiles).astype(float)
    profiles, between = np.split(profiles, [_CELLS + 1], axis=-1)
    breakpoints = np.asarray(sde.breakpoints, float) / duration * _CELLS

    def declared(centres: np.ndarray, reach: float) -> np.ndarray:
        return np.any(np.abs(centres[:, None] - breakpoints) <= reach + 0.01, axis=1)

    def bends(stride: int) -> np.ndarray:
        """Second differences, centred on every point, that do not reach across a breakpoint."""
        bend = (
            profiles[..., 2 * stride :]
            - 2 * profiles[..., stride:-stride]
            + profiles[..., : -2 * stride]
        )
        crossed = declared(np.arange(stride, _CELLS + 1 - stride), stride)
        return np.where(crossed, 0, np.nan_to_num(np.abs(bend)))

    # What rounding the values and the times can do to a second difference.
    blur = eps * (1 + abs(float(sde.t0)) / duration) * _CELLS
    derivative = np.quantile(np.nan_to_num(np.abs(np.diff(profiles))), 0.9, axis=-1)
    noise = 16 * (eps * np.median(np.nan_to_num(np.abs(profiles)), axis=-1) + blur * derivative)
    # Quartering the stride divides a smooth bend by 16, that of a kink by 4, and a jump's by 1.
    finest = bends(1).max(-1)
    rough = np.any((finest > 0.4 * bends(4).max(-1)) & (finest > noise))
    rough |= np.any(singular.any(-1) & ~singular.all(-1))

    # A feature shows when the area between successive interpolants stops falling, and leaps.
    # The random places of all draws together are the last and finest of them.
    strides = _CELLS >> np.arange(1, _CELLS.bit_length())
    missed = np.nan_to_num(np.abs(between - profiles[..., :-1] - within * np.diff(profiles)))
    missed = np.where(declared(np.arange(_CELLS) + 0.5, 0.5), 0, missed)
    areas = [bends(stride)[..., :: 2 * stride].mean(-1) for stride in strides]
    areas, counts = np.array([*areas, missed.mean(-1)]), np.append(_CELLS // strides, within.size)

    def steps(leap: float) -> np.ndarray:
        leaps = (areas[2:] > leap * np.maximum(areas[1:-1], areas[:-2])) & (areas[2:] > noise)
        return np.where(leaps, counts[2:, None, None], 1).max((0, 2))

    usual = np.median(steps(_LEAP).reshape(2, _DRAWS), axis=1).max()
    return Survey(bool(rough), int(max(usual, steps(_SURE_LEAP).max())))
