"""Time to a tolerance, beside plain Monte Carlo with the best diffrax set-up of a search.

diffrax is told its own bias for free: it is measured with Sobol points and not charged. Its time
is then extrapolated from the measured cost a sample, with every core busy.
"""

import functools
import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import jax.random as jr
import matplotlib.pyplot as plt
import numpy as np
import problems
from pages import save_figure, table
from scipy.stats import norm, qmc

import jaxsde_adapt as jsa

from .common import QUANTILE, best_of, time_to_tolerance


class ItoMilstein(diffrax.ItoMilstein):
    """The same steps, but it also accepts the given Wiener paths that measure its bias."""

    def order(self, terms: Any) -> int:
        return 1


SOLVERS = {"Euler": diffrax.Euler(), "ItoMilstein": ItoMilstein(), "Heun": diffrax.Heun()}


SAME_PATHS = {"Euler": jsa.Euler(), "ItoMilstein": jsa.Milstein()}


class Case(NamedTuple):
    ours: Callable[[], problems.Problem]
    tol: float
    x0: Any
    drift: Callable[..., Any]
    correction: Callable[..., Any]
    """The Itô drift less the Stratonovich one, which Heun's method needs."""
    diffusion: Callable[..., Any]
    payoff: Callable[..., Any]
    steps: tuple[int, ...]
    noise: tuple[int, ...] = ()
    grid: Callable[..., Any] | None = None


def _heston_diffusion(t: Any, x: Any, xi: Any) -> Any:
    root = jnp.sqrt(jnp.maximum(x[1], 1e-300))
    return root * jnp.array([[x[0], 0], [-0.5, math.sqrt(0.75)]])


def _graded(steps: int, xi: Any) -> Any:
    """Nodes that crowd towards the singularity, which this set-up is told the place of."""
    distance = jnp.linspace(1e-15**0.125, 1, steps // 2) ** 8
    return jnp.concatenate([xi * (1 - distance[::-1]), xi + (1 - xi) * distance])


CASES = {
    "European call": Case(
        problems.european,
        0.01,
        100.0,
        lambda t, x, xi: 0.05 * x,
        lambda x: 0.02 * x,
        lambda t, x, xi: 0.2 * x,
        lambda x: math.exp(-0.05) * jnp.maximum(x - 100, 0),
        (8, 16, 32, 64),
    ),
    "Asian call": Case(
        problems.asian,
        2.5e-4,
        np.array([2.0, 0.0]),
        lambda t, x, xi: jnp.array([0.05 * x[0], x[0]]),
        lambda x: jnp.array([0.125 * x[0], 0]),
        lambda t, x, xi: jnp.array([0.5 * x[0], 0]),
        lambda x: math.exp(-0.05) * jnp.maximum(x[1] - 2, 0),
        (256, 512, 1024),
    ),
    "Heston": Case(
        problems.heston,
        0.016,
        np.array([100.0, 0.04]),
        lambda t, x, xi: jnp.array([-0.01 * x[0], 4 * (0.25 - jnp.maximum(x[1], 0))]),
        lambda x: jnp.array([x[0] * (x[1] / 2 - 0.125), 0.25]) * (x[1] > 0),
        _heston_diffusion,
        lambda x: math.exp(-0.01) * jnp.maximum(x[0] - 100, 0),
        (64, 128, 256),
        (2,),
    ),
    "blow-up, p = 3/4": Case(
        functools.partial(problems.blow_up, 0.75),
        0.004,
        1.0,
        lambda t, x, xi: 0.2 * jnp.abs(t - xi) ** -0.75 * x,
        lambda x: 0.125 * x,
        lambda t, x, xi: 0.5 * x,
        lambda x: x,
        (256, 512, 1024),
        (),
        _graded,
    ),
}


def _payoff(case: Case, solver: str, steps: int, xi: Any, control: Any) -> Any:
    def drift(t: Any, x: Any, xi: Any) -> Any:
        return case.drift(t, x, xi) - (solver == "Heun") * case.correction(x)

    terms = diffrax.MultiTerm(diffrax.ODETerm(drift), diffrax.ControlTerm(case.diffusion, control))
    stepping = {"dt0": 1 / steps}
    if case.grid:
        times = case.grid(steps, xi).at[-1].set(1)
        stepping = {"dt0": None, "stepsize_controller": diffrax.StepTo(times)}
    options = {"args": xi, "adjoint": diffrax.ForwardMode(), "max_steps": None, "throw": False}
    solution = diffrax.diffeqsolve(
        terms, SOLVERS[solver], 0.0, 1.0, y0=jnp.asarray(case.x0), **stepping, **options
    )
    return case.payoff(solution.ys[0])


def _bias_and_variance(case: Case, solver: str, steps: int, exact: float) -> tuple[float, float]:
    """By Sobol points on the principal components. The bias is reduced by its standard error."""
    count = steps - bool(case.grid)
    times = np.asarray(case.grid(steps, 0.5) if case.grid else np.linspace(0, 1, steps + 1))
    root = np.sqrt(np.diff(times))
    axes = np.linalg.svd(np.tril(np.ones((count, count))) * root)[2]

    def one(uniform: Any, normals: Any) -> Any:
        xi = 0.25 + uniform / 2
        ts = case.grid(steps, xi).at[-1].set(1) if case.grid else jnp.asarray(times)
        increments = (axes.T @ normals.reshape(count, -1)) * jnp.sqrt(jnp.diff(ts))[:, None]
        ws = jnp.pad(jnp.cumsum(increments, axis=0), ((1, 0), (0, 0))).reshape(-1, *case.noise)
        return _payoff(case, solver, steps, xi, diffrax.LinearInterpolation(ts, ws))

    batch, values = jax.jit(jax.vmap(one)), []
    for seed in range(8):
        points = qmc.Sobol(1 + count * math.prod(case.noise), rng=seed).random(
            2048 if steps > 128 else 8192
        )
        values.append(batch(points[:, 0], norm.ppf(points[:, 1:] + 2.0**-31)))
    means = np.mean(values, axis=1)
    if solver in SAME_PATHS and not case.grid:  # Far more samples are affordable this way.
        sde = jsa.SDE(
            case.drift, case.diffusion, case.x0, 1.0, noise=None if case.noise else "scalar"
        )
        mesh, samples = jsa.Uniform(initial_steps=steps), min(2**25 // steps, 2**18)
        plan = jsa.Plan([0], [samples], mesh, SAME_PATHS[solver], sampling="sobol")
        value = jax.jit(lambda key: jsa.estimate(sde, lambda x, args: case.payoff(x), key, plan))
        with ThreadPoolExecutor() as pool:
            value(jr.key(0))
            means = np.array(list(pool.map(lambda seed: float(value(jr.key(seed))), range(8))))
    return max(abs(means.mean() - exact) - means.std(ddof=1) / 8**0.5, 0), float(np.var(values))


def _seconds_a_sample(case: Case, solver: str, steps: int) -> float:
    def one(key: Any) -> Any:
        xi = jr.uniform(jr.fold_in(key, 1), minval=0.25, maxval=0.75)
        return _payoff(case, solver, steps, xi, diffrax.UnsafeBrownianPath(case.noise, key))

    batch, cores = jax.jit(jax.vmap(one)), os.cpu_count() or 1
    times = []
    for size in (512, 4096):
        batches = [jr.split(jr.key(0), size)] * (cores * max(2**19 // (size * steps), 1))
        with ThreadPoolExecutor(cores) as pool:

            def run(batches: Any = batches, pool: Any = pool) -> Any:
                return list(pool.map(lambda keys: batch(keys).block_until_ready(), batches))

            times.append(best_of(run, repeats=2)[0] / (size * len(batches)))
    return min(times)


def _set_ups(case: Case, exact: float) -> dict[str, tuple[float, float]]:
    """For each solver and step count that comes near: the bias, and variance times cost."""
    found = {}
    for solver in SOLVERS:
        for steps in reversed(case.steps):
            bias, variance = _bias_and_variance(case, solver, steps, exact)
            if not bias < case.tol:
                break
            found[f"{solver}, {steps} steps"] = (
                bias,
                variance * _seconds_a_sample(case, solver, steps),
            )
    return found


def _best(set_ups: dict[str, tuple[float, float]], tol: float) -> tuple[float, str]:
    times = [
        (effort * (QUANTILE / (tol - bias)) ** 2, name)
        for name, (bias, effort) in set_ups.items()
        if bias < tol
    ]
    return min(times, default=(math.nan, "none"))


def compare() -> str:
    figure, panels = plt.subplots(1, 4, figsize=(13, 3.3), layout="constrained", sharey=True)
    rows = []
    for axes, (name, case) in zip(panels, CASES.items(), strict=True):
        problem, tolerances = case.ours(), [case.tol * factor for factor in (1, 2, 4)]
        ours = [time_to_tolerance(problem, tol, 3) for tol in tolerances]
        set_ups = _set_ups(case, problem.exact)
        theirs = [_best(set_ups, tol) for tol in tolerances]
        print(name, set_ups, flush=True)
        axes.loglog(
            tolerances,
            [time for time, _ in theirs],
            "s-",
            color="C1",
            label="diffrax, extrapolated",
        )
        axes.loglog(
            tolerances,
            [timing.warm for timing in ours],
            "o-",
            color="C0",
            label="jaxsde_adapt, warm",
        )
        axes.set(title=name, xlabel="tolerance")
        axes.set_xticks(tolerances, [f"{tol:g}" for tol in tolerances])
        axes.set_xticks([], minor=True)
        (time, set_up), (_, warm, error) = theirs[0], ours[0]
        figures = f"{time:.1f}", f"{warm:.2f}", f"**{time / warm:.0f}**", f"{error:.2g}"
        rows.append([name, case.tol, set_up, *figures])
    panels[0].set(ylabel="seconds")
    panels[0].legend()
    save_figure(figure, "time_to_tolerance")
    header = ["work", "tol", "best diffrax set-up", "diffrax, s", "ours, s", "speed-up"]
    header.append("our error")
    return table(header, rows) + "\n\n![Time against tolerance](figures/time_to_tolerance.png)"
