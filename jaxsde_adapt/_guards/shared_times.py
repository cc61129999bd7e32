"""Locating the jumps and the poles in time that all paths share, to the spacing of floats."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._model.flat import FlatSDE
from .._noise.random import Key
from .profiles import DRAWS, Profiles, profiles

_CELLS, _AT_ONCE, _ZOOM = 2**16, 4096, 16
_NUMBERS = np.array([0, 1, DRAWS + 3, 2 * DRAWS - 1])
_MOST_JUMPS, _MOST_POLES = 4096, 8
_STRONGEST = 0.85  # exponent of a pole for which a graded mesh leaves little enough
_GRADING = 4.0
GRADED_LEVELS = 10
"""The halvings that the shortest steps beside a pole have room for."""

Reader = Callable[[np.ndarray], np.ndarray]
"""From times to values, with two more axes in front: the draw and the coefficient."""


class SharedTimes(NamedTuple):
    """Times are measured from `t0`."""

    jumps: tuple[float, ...] = ()
    poles: tuple[float, ...] = ()
    exponent: float = 0.0
    """The drift, or the square of the diffusion, grows like `|t - pole|^-exponent` at most."""

    def nodes(self, sde: FlatSDE) -> list[float]:
        """The jumps, the poles, and nodes whose gaps shrink geometrically towards each pole."""
        duration, nodes = float(sde.duration), [*self.jumps, *self.poles]
        for pole in self.poles:
            shortest = _spacing(sde, max(pole, duration / 16)) * 2 ** (GRADED_LEVELS + 3)
            gaps = duration / _GRADING ** np.arange(
                1, np.log(duration / shortest) / np.log(_GRADING)
            )
            nodes += [*(pole - gaps), *(pole + gaps)]
        return sorted({float(node) for node in nodes if 0 < node < duration})


def _spacing(sde: FlatSDE, t: Any) -> Any:
    eps = float(np.finfo(sde.duration.dtype).eps)
    return eps * np.maximum(np.maximum(t, np.abs(float(sde.t0) + t)), float(sde.duration) / _CELLS)


def locate(sde: FlatSDE, key: Key) -> SharedTimes | None:
    """The shared times, or `None` if a coefficient is rough elsewhere too."""
    dtype, duration = sde.duration.dtype, float(sde.duration)

    def read(times: np.ndarray) -> np.ndarray:
        flat = np.clip(times, 0, duration).astype(dtype).ravel()
        rows = np.resize(flat, (-(-len(flat) // _AT_ONCE), 1, _AT_ONCE))
        found = [profiles(sde, key, _NUMBERS, np.repeat(row, len(_NUMBERS), 0)) for row in rows]
        return np.concatenate(found, axis=-1)[..., : len(flat)].reshape(-1, 2, *times.shape)

    grid = np.linspace(0, duration, _CELLS + 1)
    values = read(grid)
    with np.errstate(all="ignore"):
        seen = Profiles.of(sde, values)
        cells = _suspect_cells(seen)
        if len(cells) > 4 * _MOST_JUMPS:
            return None
        poles, exponent = _poles(sde, read, grid, seen, cells)
        cells = (
            cells[~Profiles.of(sde, values, (), poles).is_known(cells + 0.5, 0.4)]
            if poles
            else cells
        )
        jumps = _jumps(sde, read, grid[cells], grid[cells + 1], seen.noise)
    gradable = dtype == np.float64 and exponent <= _STRONGEST and len(poles) <= _MOST_POLES
    if (poles and not gradable) or len(jumps) > _MOST_JUMPS:
        return None
    return (
        None
        if Profiles.of(sde, values, jumps, poles).rough_points().any()
        else SharedTimes(jumps, poles, exponent)
    )


def _off_trend(values: np.ndarray) -> np.ndarray:
    """How far each cell's rise is from the median of five around it. Not finite counts as far."""
    rises = np.nan_to_num(np.diff(values), nan=1e300, posinf=1e300, neginf=-1e300)
    around = np.pad(rises, [(0, 0)] * (rises.ndim - 1) + [(2, 2)], "reflect")
    return np.abs(rises - np.sort(np.lib.stride_tricks.sliding_window_view(around, 5, -1))[..., 2])


def _suspect_cells(seen: Profiles) -> np.ndarray:
    """The cells that stand out from their neighbours on two draws."""
    bends = np.pad(seen.bends(1), ((0, 0), (0, 0), (5, 4)), "reflect")
    nearby = np.minimum(bends[..., :-8], bends[..., 8:])
    varies = ~np.isnan(seen.values).all(-1, keepdims=True)
    stands_out = varies & (_off_trend(seen.values) > np.maximum(2 * nearby, seen.noise[..., None]))
    return np.flatnonzero(stands_out.any(1).sum(0) >= 2)


def _jumps(
    sde: FlatSDE, read: Reader, left: np.ndarray, right: np.ndarray, noise: np.ndarray
) -> tuple[float, ...]:
    """Zoom in on each cell, and keep those across which a change remains."""
    if not len(left):
        return ()
    every, shares = np.arange(len(left)), np.linspace(0, 1, _ZOOM + 1)

    def change() -> np.ndarray:
        return np.abs(np.diff(read(np.stack([left, right], -1)).astype(float)))[..., 0]

    while np.any(right - left > _spacing(sde, right)):
        times = left[:, None] + (right - left)[:, None] * shares
        times[:, -1] = right
        rises = np.diff(read(times).astype(float))
        scores = np.abs(rises - np.median(rises, -1, keepdims=True)) / (
            noise[..., None, None] + 1e-300
        )
        best = np.nansum(np.log1p(scores), axis=(0, 1)).argmax(-1)
        left, right = times[every, best], times[every, best + 1]
    # A smooth change, or one across a cusp, is far larger over a wider interval.
    narrow, middle = change(), (left + right) / 2
    left, right = middle - 16 * _spacing(sde, middle), middle + 16 * _spacing(sde, middle)
    rounding = 100 * np.finfo(sde.duration.dtype).eps * np.abs(read(middle))
    stays = (narrow > 0.8 * change()) & (narrow > noise[..., None] + rounding)
    times = middle[stays.any(1).sum(0) >= 2]
    for end in (0.0, float(sde.duration)):
        times = np.where(np.abs(times - end) <= 4 * _spacing(sde, times), end, times)
    gaps = np.abs(times[:, None] - np.asarray(sde.breakpoints, float)).min(1, initial=np.inf)
    is_new = np.minimum(gaps, np.diff(times, prepend=-np.inf)) > 4 * _spacing(sde, times)
    return tuple(times[is_new].tolist())


def _poles(
    sde: FlatSDE, read: Reader, grid: np.ndarray, seen: Profiles, cells: np.ndarray
) -> tuple[tuple[float, ...], float]:
    """Zoom in on the peaks among the cells, and keep those that grow like a power."""
    duration, width = grid[-1], grid[1]
    usual = np.median(np.nan_to_num(seen.values), -1)[..., None]
    scale = (
        np.median(np.nan_to_num(np.abs(seen.values)), -1)[..., None]
        + seen.noise[..., None]
        + 1e-300
    )

    def heights(values: np.ndarray) -> np.ndarray:
        shape = (*usual.shape[:2], *(1,) * (values.ndim - 2))
        away = np.abs(values - usual.reshape(shape)) / scale.reshape(shape)
        return np.log1p(np.nan_to_num(away, nan=1e300, posinf=1e300)).sum((0, 1))

    high = np.pad(heights(seen.values), 3, constant_values=-np.inf)
    points = np.unique([0, _CELLS, *cells, *(cells + 1)])
    neighbours = high[points[:, None] + np.arange(7)]
    is_peak = (neighbours.argmax(1) == 3) & (
        neighbours[:, 3] > np.maximum(neighbours[:, 1], neighbours[:, 5])
    )
    centres = grid[points[is_peak]]
    if not len(centres):
        return (), 0.0
    while width > _spacing(sde, centres).min() / 2:
        times = np.clip(centres[:, None] + width * np.linspace(-1, 1, _ZOOM + 1), 0, duration)
        centres, width = (
            times[np.arange(len(times)), heights(read(times)).argmax(-1)],
            width / (_ZOOM / 2),
        )

    # So close to the pole, the power law hides all else. Either side may have it.
    gaps = (
        _spacing(sde, centres)[:, None, None]
        * np.array([[2.0**8, 2.0**14]])
        * np.array([[-1], [1]])
    )
    times = centres[:, None, None] + gaps
    sizes = np.where((times > 0) & (times < duration), np.abs(read(times).astype(float)), np.nan)
    powers = np.nan_to_num(np.log2(sizes[..., 0] / sizes[..., 1]) / 6, posinf=0).max(-1)
    powers = (powers * np.array([1, 2])[:, None]).max(1)
    shared = np.sort(powers, axis=0)[-2] > 0.02
    return tuple(centres[shared].tolist()), float(powers[:, shared].max(initial=0))
