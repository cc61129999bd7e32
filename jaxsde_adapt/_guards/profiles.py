"""The coefficients as functions of time alone, at a few fixed states."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._model.flat import FlatSDE, Scalar, Vector
from .._noise.random import Key, Stream

DRAWS = 8
"""States near the start, and as many along paths."""
_CRUDE_STEPS = 64
_AT_ONCE = 2**18  # components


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
def profiles(
    sde: FlatSDE, key: Key, numbers: Int[Array, " draws"], times: Float[Array, "draws times"]
) -> Float[Array, "draws 2 times"]:
    """A random mixture of each coefficient's entries, at a fixed state for each of `numbers`.

    The states below `DRAWS` are near the start, and the rest are spread along paths.
    """

    def one(draw: tuple[Array, Array]) -> Array:
        number, times = draw
        own = key.child(number, 2**32 - 1)
        path_sde, x0 = sde.realise(own.for_user())
        size, share = len(x0), (number + 1 - DRAWS).astype(float) / DRAWS
        mix, shift, dw = jnp.split(
            0.5 + own.uniforms(Stream.INCREMENT, 0, 2 * size + sde.noise_size), [size, 2 * size]
        )
        near = x0 + shift * jnp.where(x0 == 0, 0.5, x0 / 8)
        x = jnp.where(share > 0, _crude_state(path_sde, x0, own, jnp.abs(share)), near)

        def at(t: Array) -> Array:
            t = path_sde.own_time(sde, t)
            both = path_sde.drift(t, x), path_sde.apply(path_sde.diffusion(t, x), dw)
            drift, noise = (jnp.sum(mix * coefficient) for coefficient in both)
            rates = path_sde.rates(t, x)  # They move the mean, as a drift does.
            return jnp.stack(
                [
                    drift + jnp.sum(rates * np.sqrt(np.arange(len(rates)) + 2).astype(rates.dtype)),
                    noise,
                ]
            )

        if size * len(times) <= 8 * _AT_ONCE:
            return jax.vmap(at, out_axes=1)(times)
        return jax.lax.map(at, times, batch_size=max(_AT_ONCE // size, 1)).T

    return jax.lax.map(one, (numbers, times))


class Profiles(NamedTuple):
    """Values on an even grid, and the cells that are not to be judged."""

    values: np.ndarray
    """Axes: draw, coefficient and point. NaN where a value is not finite."""
    eps: float
    noise: np.ndarray
    """What rounding the values and the times can do to a second difference."""
    known: np.ndarray
    """The known features, as intervals in units of a cell."""

    @classmethod
    def of(cls, sde: FlatSDE, values: np.ndarray, jumps: Any = (), poles: Any = ()) -> "Profiles":
        """The breakpoints of `sde` are known, and so are the times `jumps` and `poles`."""
        eps, duration, cells = np.finfo(values.dtype).eps, float(sde.duration), values.shape[-1] - 1
        values = np.where(np.isfinite(values), values, np.nan).astype(float)
        blur = eps * (1 + abs(float(sde.t0)) / duration) * cells
        slope = np.quantile(np.nan_to_num(np.abs(np.diff(values))), 0.9, axis=-1)
        noise = 16 * (eps * np.median(np.nan_to_num(np.abs(values)), axis=-1) + blur * slope)
        times = (
            np.concatenate([np.asarray(sde.breakpoints, float), jumps, poles]) / duration * cells
        )
        # Close to a pole, a coefficient is as rough as at the pole itself.
        reach = np.where(np.arange(len(times)) < len(times) - len(poles), 0.01, 16)
        return cls(
            values, float(eps), noise, np.stack([np.sort(times - reach), np.sort(times + reach)])
        )

    def is_known(self, centres: np.ndarray, reach: float) -> np.ndarray:
        """Whether a known feature lies within `reach` cells of each of `centres`."""
        begun = np.searchsorted(self.known[0], centres + reach, "right")
        return begun > np.searchsorted(self.known[1], centres - reach, "left")

    def bends(self, stride: int) -> np.ndarray:
        """Second differences, centred on every point, that do not reach across a known feature."""
        values = self.values
        bend = (
            values[..., 2 * stride :] - 2 * values[..., stride:-stride] + values[..., : -2 * stride]
        )
        crossed = self.is_known(np.arange(stride, values.shape[-1] - stride), stride)
        rounded = np.abs(bend) < 16 * self.eps * np.abs(values[..., stride:-stride])
        return np.where(crossed | rounded, 0, np.nan_to_num(np.abs(bend)))

    def rough_points(self) -> np.ndarray:
        """For each draw and point, whether a coefficient has an unknown jump or singularity there.

        Quartering the stride divides a smooth bend by 16, and a kink's by 4 or more. A pole's
        or a jump's falls by less.
        """
        limit = np.maximum(0.26 * self.bends(4).max(-1), self.noise)
        rough = np.pad(self.bends(1) > limit[..., None], ((0, 0), (0, 0), (1, 1)))
        singular = np.isnan(self.values) & ~np.isnan(self.values).all(-1, keepdims=True)
        return np.max(rough | singular & ~self.is_known(np.arange(rough.shape[-1]), 0), axis=1)
