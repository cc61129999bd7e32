"""A plain simulator of a `Spec`, with many small Euler steps. It uses nothing of the package."""

import itertools
from typing import NamedTuple

import numpy as np

from .spec import DATES, Spec

_BATCHES, _BUMP = 20, 0.05


class Reference(NamedTuple):
    value: np.ndarray
    std_error: np.ndarray
    deviation: np.ndarray
    """Of one path's value."""


def _times(spec: Spec, steps: int) -> np.ndarray:
    """Even steps, with the dates and the switching times as nodes, and more across a pulse."""
    pulse = spec.pulse_at + spec.pulse_width * np.linspace(-4, 4, 8 * (steps // 32) + 1)
    times = [np.linspace(0, 1, steps + 1), DATES, [0.5, 0.6], pulse if spec.pulse else []]
    return np.unique(np.concatenate(times).round(12))


def _fast_mode(spec: Spec, random: np.random.Generator, paths: int) -> np.ndarray:
    """By the end it has its stationary law."""
    if spec.fast == "root":
        return random.gamma(4, 1 / 4, paths)
    return random.vonmises(0, 4, paths) if spec.fast == "phase" else random.normal(0, 0.5, paths)


def simulate(spec: Spec, p: float, paths: int, steps: int) -> np.ndarray:
    """A row for each path. The random numbers are the same for every `p`."""
    random, times = np.random.default_rng(7), _times(spec, steps)
    z, uniforms = _fast_mode(spec, random, paths), random.random((2, paths))
    x = 1 + 0.2 * uniforms[0] * spec.random_start
    y, n, area, lived, refund = np.full(paths, 0.8), *np.zeros((4, paths))
    drawn = {
        "uniform": 0.5 + uniforms[1],
        "switch": 2.0 * (uniforms[1] < 0.3 * spec.scale("drift", p)),
    }
    drawn = drawn.get(spec.random_argument or "", 1.0)
    floor, level, side = 1 - spec.wall_gap, spec.level(p), np.sign(spec.barrier)
    watches = spec.observable in ("barrier", "exit")

    def read() -> np.ndarray:
        return z if spec.reads == "z" else x if spec.reads == "x" else y

    def bridge_reach(move: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """How far beyond its mean a Brownian bridge with this move goes, to one side."""
        return np.sqrt(move**2 + 2 * variance * random.standard_exponential(paths)) / 2

    alive = (side * (level - x) > 0) | (not watches)
    refund, highest, dated = ~alive * spec.refund(np, np.zeros(paths), p), x, [read()]
    for t, later in itertools.pairwise(times):
        dt, middle, before, start = later - t, (t + later) / 2, read(), x
        dw = dv = np.sqrt(dt) * random.standard_normal(paths)
        if spec.noise != "scalar" and spec.second_sigma:
            other = np.sqrt(dt * (1 - spec.correlation**2)) * random.standard_normal(paths)
            dv = spec.correlation * dw + other
        a, b = spec.drifts(np, middle, x, y, n, p, drawn)
        deviation = spec.deviation(np, middle, x, p)
        if spec.stratonovich:
            a = a + deviation * (spec.deviation(np, middle, x + 1e-6, p) - deviation) / 2e-6
        move, variance = a * dt + deviation * dw, deviation**2 * dt
        x, y = x + move, y + b * dt + spec.second_sigma * dv
        top = (
            start + move / 2 + bridge_reach(move, variance)
            if watches or spec.observable == "maximum"
            else x
        )
        bottom = start + move / 2 - bridge_reach(move, variance) if spec.wall or side < 0 else x
        if spec.wall:
            depth = np.maximum(floor - bottom, 0)
            x = x + depth if spec.wall == "reflect" else np.where(depth > 0, x - floor + 1.1, x)
            bottom = np.maximum(bottom, floor)
        pulse = spec.bump(np, "integrand", middle, n)
        area += (
            dt * (1 + pulse) * (spec.paid(np, before, p) + spec.paid(np, read(), p)) / 2
            if spec.observable == "integral"
            else 0
        )
        if spec.rate:
            jumps = random.random(paths) < spec.intensity(np, middle, start, n, p) * dt
            x, n = x + jumps * spec.change(np, x, random.standard_normal(paths), p), n + jumps
            if spec.wall:
                x = np.where(x < floor, floor if spec.wall == "reflect" else 1.1, x)
        top, bottom = np.maximum(top, x), np.minimum(bottom, x)
        highest = np.maximum(highest, top)
        if watches:
            leaves = alive & (top >= level if side > 0 else bottom <= level)
            lived += dt * (alive - leaves / 2)
            refund, alive = refund + leaves * spec.refund(np, middle, p), alive & ~leaves
        dated += [read()] * (round(later, 12) in DATES)
    values = {
        "final": lambda: spec.paid(np, read(), p),
        "digital": lambda: 1.0 * (read() > 0.9 * spec.scale("level", p)),
        "barrier": lambda: alive * spec.paid(np, read(), p) + refund,
        "exit": lambda: lived,
        "dates": lambda: spec.paid(np, np.stack(dated, 1), p),
        "integral": lambda: area,
        "maximum": lambda: spec.paid(np, highest, p),
    }
    return values[spec.observable]()


def statistic(spec: Spec, values: np.ndarray) -> np.ndarray:
    if spec.readout in ("mean", "variance"):
        return values.mean(0) if spec.readout == "mean" else values.var(0)
    if spec.readout == "quantile":
        return np.quantile(values, spec.probability, method="inverted_cdf")
    count = round(len(values) * min(spec.probability, 1 - spec.probability))
    return np.sort(values)[slice(-count, None) if spec.probability > 0.5 else slice(count)].mean()


def reference(spec: Spec, paths: int, steps: int, slope: bool = False) -> Reference:
    """The value; or its central difference in `p`."""
    runs = [simulate(spec, p, paths, steps) for p in ((1 + _BUMP, 1 - _BUMP) if slope else (1,))]

    def of(rows: slice) -> np.ndarray:
        found = [statistic(spec, values[rows]) for values in runs]
        return (found[0] - found[1]) / (2 * _BUMP) if slope else found[0]

    batches = [of(slice(first, None, _BATCHES)) for first in range(_BATCHES)]
    return Reference(of(slice(None)), np.std(batches, 0, ddof=1) / _BATCHES**0.5, runs[0].std(0))
