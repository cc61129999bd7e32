"""Ways to time things."""

import json
import pathlib
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.random as jr
import numpy as np

import jaxsde_adapt as jsa

CONFIDENCE = 0.9
QUANTILE = 1.6448536269514722


def seconds(work: Callable[[], Any]) -> float:
    started = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - started


def best_of(*works: Callable[[], Any], repeats: int = 5) -> list[float]:
    """The least warm time of each, run in turn so that they meet the same disturbances."""
    rounds = [[seconds(work) for work in works] for _ in range(repeats + 1)][1:]
    return [min(times) for times in zip(*rounds, strict=True)]


def span(values: Sequence[float]) -> str:
    """The least and the most, or one figure if they round alike."""
    return " to ".join(dict.fromkeys(f"{value:.2g}" for value in (min(values), max(values))))


def compile_times() -> list[float]:
    """A list that gains the seconds of each compilation from now on."""
    found: list[float] = []

    def listen(event: str, duration_secs: float, **_: Any) -> None:
        if event.endswith("backend_compile_duration"):
            found.append(duration_secs)

    jax.monitoring.register_event_duration_secs_listener(listen)
    return found


class Timing(NamedTuple):
    cold: float
    warm: float
    """The median over other keys."""
    error: float
    """The root mean square of the true errors."""


def time_to_tolerance(problem: Any, tol: float | None, keys: int = 5, **options: Any) -> Timing:
    times, squares = [], []
    for number in range(keys + 1):
        started = time.perf_counter()
        result = getattr(problem, "solve", jsa.expectation)(
            *problem[:2], jr.key(number), tol=tol, **{"confidence": CONFIDENCE, **options}
        )
        times.append(time.perf_counter() - started)
        squares.append((result.value - problem.exact) ** 2)
    return Timing(times[0], statistics.median(times[1:]), float(np.mean(squares)) ** 0.5)


def in_a_new_process(job: str, *arguments: Any) -> dict[str, Any]:
    """Run a function of `jobs.py` with nothing compiled, and add its peak memory in MB."""
    command = [sys.executable, "-m", "benchmarks.jobs", job, json.dumps(arguments)]
    folder = pathlib.Path(__file__).parents[1]
    return json.loads(
        subprocess.run(command, cwd=folder, check=True, stdout=subprocess.PIPE).stdout
    )
