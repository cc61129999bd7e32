"""A look at the coefficients along time, before any path is solved."""

import functools
from typing import NamedTuple

import numpy as np

from .._model.flat import FlatSDE
from .._noise.random import Key
from .._statistics.guard import guard
from .profiles import DRAWS, Profiles, profiles
from .shared_times import SharedTimes, locate

_CELLS = 4096
_LARGE = 1024  # components, from which fewer states are looked at and nothing is located


class Survey(NamedTuple):
    rough: bool = False
    """Whether a coefficient has a singularity or a jump that is no breakpoint and not `shared`."""
    steps: int = 1
    """How many equal steps it takes to meet every pulse and oscillation that was seen."""
    shared: SharedTimes = SharedTimes()


@functools.cache
def _places() -> tuple[np.ndarray, np.ndarray]:
    """A random place within each cell; and the times of the nodes and then of those places."""
    within = np.random.default_rng(0).random((2 * DRAWS, _CELLS))
    nodes = np.tile(np.arange(_CELLS + 1), (2 * DRAWS, 1))
    return within[:, None], np.concatenate([nodes, nodes[:, :-1] + within], axis=1) / _CELLS


@guard(
    assumes="The coarse levels meet every feature that the coefficients have in time.",
    on_failure="The mesh gets nodes there or is adaptive, and the last levels start finer.",
)
def survey(
    sde: FlatSDE, key: Key, may_add_nodes: bool = False, *, leap: float = 8, sure_leap: float = 1e4
) -> Survey:
    """Compare second differences in time at several scales.

    A feature shows when the area between successive interpolants stops falling, and leaps: by
    `leap` in half the draws, or by `sure_leap` in any one. A singularity that falls close to a
    node by chance gives the smaller leap often, and the larger hardly ever.
    """
    if not sde.reads_time:
        return Survey()
    large, dtype = sde.layout.size > _LARGE, sde.duration.dtype
    numbers = np.array([0, 2 * DRAWS - 1]) if large else np.arange(2 * DRAWS)
    within, shares = (array[numbers] for array in _places())
    times = np.asarray(sde.duration) * shares.astype(dtype)
    values, between = np.split(
        np.asarray(profiles(sde, key, numbers, times)), [_CELLS + 1], axis=-1
    )

    def steps(seen: Profiles) -> int:
        # The random places of all draws together are the last and finest of the interpolants.
        strides = _CELLS >> np.arange(1, _CELLS.bit_length())
        missed = np.abs(between - seen.values[..., :-1] - within * np.diff(seen.values))
        missed = np.where(
            seen.is_known(np.arange(_CELLS) + 0.5, 0.5) | ~np.isfinite(missed), 0, missed
        )
        areas = [seen.bends(stride)[..., :: 2 * stride].mean(-1) for stride in strides]
        areas, counts = (
            np.array([*areas, missed.mean(-1)]),
            np.append(_CELLS // strides, within.size),
        )

        def at_last_leap(by: float) -> np.ndarray:
            leaps = (areas[2:] > by * np.maximum(areas[1:-1], areas[:-2])) & (
                areas[2:] > seen.noise
            )
            return np.where(leaps, counts[2:, None, None], 1).max((0, 2))

        usual = np.median(at_last_leap(leap).reshape(2, -1), axis=1).max()
        return int(max(usual, at_last_leap(sure_leap).max()))

    seen = Profiles.of(sde, values)
    rough = seen.rough_points()
    plain = Survey(bool(rough.any()), steps(seen))
    promising = rough.sum(0).max() >= DRAWS // 2 or plain.steps >= _CELLS
    if not may_add_nodes or large or sde.moving or not promising:
        return plain
    if (shared := locate(sde, key)) is None:
        return plain
    seen = Profiles.of(sde, values, shared.jumps, shared.poles)
    # What is rough here on many draws, but was smooth on the finer grid, is a fast oscillation.
    rough = seen.rough_points()
    return (
        plain
        if rough.any() and rough.sum(0).max() < DRAWS // 2
        else Survey(False, steps(seen), shared)
    )
