"""Large states, many outputs, many parameter sets, and the start of a process."""

import functools
import os
import subprocess
import sys
import tempfile
from typing import Any

import jax
import jax.numpy as jnp
import jax.random as jr
import problems
from pages import table

import jaxsde_adapt as jsa

from .against_c import yardstick
from .commits import ROOT, unpack
from .common import best_of, seconds, time_to_tolerance

FIRST_RELEASE = "c52c44b"


def _parameter_sets() -> tuple[float, float]:
    def model(sigma: Any) -> jsa.SDE:
        return jsa.models.geometric_brownian_motion(x0=100.0, mu=0.05, sigma=sigma)

    def calls(x: Any, args: Any) -> Any:
        return jnp.maximum(x - jnp.array([90.0, 100.0, 110.0]), 0)

    plan = jsa.expectation(model(0.3), calls, jr.key(0), tol=0.05).plan
    prices = jax.jit(jax.vmap(lambda sigma: jsa.estimate(model(sigma), calls, jr.key(0), plan)))
    work = functools.partial(prices, jnp.linspace(0.1, 0.3, 1000))
    return seconds(work), seconds(work)


def _many_leaves() -> str:
    x0 = {f"x{i:03}": 1.0 for i in range(200)}

    def scaled(factor: Any, x: Any) -> Any:
        return jax.tree.map(lambda leaf: factor * leaf, x)

    def ours(scheme: Any, rate: Any) -> Any:
        sde = jsa.SDE(
            lambda t, x, a: scaled(-a, x),
            lambda t, x, a: scaled(0.3, x),
            x0,
            1.0,
            args=rate,
            noise="diagonal",
        )
        return sum(jsa.solve(sde, jr.key(0), steps=100, scheme=scheme, throw=False).x1.values())

    def plain(rate: Any) -> Any:
        def step(x: Any, dw: Any) -> Any:
            parts = x, scaled(-rate, x), scaled(0.3, x), dict(zip(x, dw, strict=True))
            return jax.tree.map(lambda x, a, b, dw: x + a / 100 + b * dw, *parts), None

        return sum(jax.lax.scan(step, x0, jr.normal(jr.key(0), (100, 200)) / 10)[0].values())

    solvers = plain, functools.partial(ours, jsa.Euler()), functools.partial(ours, None)
    works = [functools.partial(jax.jit(jax.value_and_grad(solver)), 0.5) for solver in solvers]
    cold, warm = list(map(seconds, works)), best_of(*works)
    first, later = ([f"**{time / times[0]:.1f}**" for time in times[1:]] for times in (cold, warm))
    return (
        f"The value and gradient of one path with 200 scalar leaves, against a plain Euler `scan`: "
        f"{first[0]} times its first call and {later[0]} times its warm one with `Euler()`, and "
        f"{first[1]} and {later[1]} times with the default scheme."
    )


def large() -> str:
    unit, times = yardstick(), {}
    for name, make in {
        "a basket of 50 assets": problems.basket,
        "a qubit at 401 dates": problems.qubit,
    }.items():
        times[f"{name}, tol 0.01, confidence 0.99"] = time_to_tolerance(
            make(), 0.01, 3, confidence=0.99
        )[:2]
    times["3 strikes for 1,000 volatilities, tol 0.05"] = _parameter_sets()
    rows = [
        [name, f"{warm:.2f}", f"**{warm / unit:.2g}**", f"{cold:.1f}"]
        for name, (cold, warm) in times.items()
    ]
    return f"{table(['work', 'warm, s', 'yardsticks', 'first call, s'], rows)}\n\n{_many_leaves()}"


def new_process() -> str:
    with tempfile.TemporaryDirectory() as folder:
        unpack(FIRST_RELEASE, folder)
        cache = {
            "JAX_COMPILATION_CACHE_DIR": f"{folder}/cache",
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        settings = {
            f"commit {FIRST_RELEASE}": {"PYTHONPATH": folder},
            "now": {},
            "now, with a filled cache": cache,
        }
        command = [sys.executable, ROOT / "examples/blow_up.py"]

        def run(extra: dict[str, str]) -> None:
            subprocess.check_output(command, env=os.environ | extra)

        times = best_of(*(functools.partial(run, extra) for extra in settings.values()), repeats=2)
    rows = [
        [name, f"{time:.1f}", f"**{time / times[0]:.2f}**"]
        for name, time in zip(settings, times, strict=True)
    ]
    return table(["code", "seconds", "ratio"], rows)
