"""Importance sampling: the skeleton's normals, drawn from a mixture of shifted laws."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import ndtri

_RUNGS = 8  # of the ladder of tilts, on each side


class Importance(NamedTuple):
    """A change of the noise as it is stored. The first shift is zero, which bounds the weights."""

    shares: tuple[float, ...]
    shifts: tuple[tuple[float, ...], ...]
    centre: tuple[float, ...]
    """The value of a typical path."""
    tilts: tuple[float, ...] = ()
    """In place of shifts: factors on the rates of all jumps, of which the first is 1."""
    tilted_jumps: int = 0
    """After so many a path is no longer tilted, or rates that grow with the state would explode."""

    def __repr__(self) -> str:
        return f"Importance({len(self.shares) - 1} {'tilts' if self.tilts else 'shifts'})"

    def half_plain(self) -> "Importance":
        """For an observable that has an ordinary part too."""
        others = np.array(self.shares[1:])
        return self._replace(shares=(0.5, *(others / others.sum() / 2).tolist()))

    @classmethod
    def of_jumps(cls, mean: float, centre: np.ndarray) -> "Importance":
        """A ladder on which a Poisson count of this mean moves 1.5 deviations a rung, both ways."""
        roots = 1 + 0.75 / mean**0.5 * np.array([*range(1, _RUNGS + 1), *range(-_RUNGS, 0)])
        tilts = (roots[roots > 0] ** 2).tolist()
        shares = 0.25, *[0.75 / len(tilts)] * len(tilts)
        return cls(shares, (), tuple(centre.tolist()), (1.0, *tilts), int(2 * mean * max(tilts)))


class Mixture(NamedTuple):
    """The same as arrays, padded to a few sizes so that they share their kernels."""

    edges: Float[np.ndarray, " parts+1"]
    """A standard normal between two of these picks a part."""
    shifts: Float[np.ndarray, "parts dimensions"]
    offsets: Float[np.ndarray, " parts"]

    @classmethod
    def of(cls, importance: Importance, dtype: Any) -> "Mixture":
        shares, shifts = np.array(importance.shares), np.array(importance.shifts)
        spare = next(size for size in (5, 17, len(shares)) if size >= len(shares)) - len(shares)
        edges = np.append(ndtri(np.cumsum([0, *shares[:-1]])), np.full(spare + 1, np.inf))
        offsets = np.pad(
            np.log(shares) - np.sum(shifts**2, 1) / 2, (0, spare), constant_values=-np.inf
        )
        return cls(
            *(
                array.astype(dtype)
                for array in (edges, np.pad(shifts, ((0, spare), (0, 0))), offsets)
            )
        )

    def draw(self, pick: Array, normals: Float[Array, "dimensions ..."]) -> tuple[Array, Array]:
        """The shifted normals, and the plain law's density over the mixture's there."""
        edges, offsets = (
            jnp.reshape(a, (-1,) + (1,) * pick.ndim) for a in (self.edges, self.offsets)
        )
        chosen = (edges[:-1] <= pick[None]) & (pick[None] < edges[1:])
        normals += jnp.tensordot(self.shifts, chosen.astype(float), (0, 0), precision="highest")
        exponents = jnp.tensordot(self.shifts, normals, (1, 0), precision="highest") + offsets
        return normals, 1 / jnp.exp(exponents).sum(0)
