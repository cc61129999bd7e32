"""Boundaries and jumps with the defaults, beside plain loops in C."""

import json
import subprocess
from typing import Any

from boundary_problems import EXITS, WALLS
from pages import table
from scipy import stats

from .against_c import baseline, yardstick
from .common import time_to_tolerance

CONFIDENCE = 0.99
_QUANTILE = stats.norm.ppf((1 + CONFIDENCE) / 2)


def _loop(program: str, *arguments: Any) -> dict[str, float]:
    return json.loads(subprocess.check_output([program, *map(str, arguments)]))


def _disc_in_c(tol: float) -> tuple[float, float]:
    """The least time over several steps, and that step. The loop is told its bias for free."""
    found = []
    with baseline("plain_loops") as program:
        for step in (0.008, 0.004, 0.002, 0.001):
            long = _loop(program, "disc", 4_000_000, step)
            if (room := tol - abs(long["mean"] - 0.5)) > tol / 10:
                paths = int((_QUANTILE * long["deviation"] / room) ** 2)
                found.append(
                    (min(_loop(program, "disc", paths, step)["seconds"] for _ in range(3)), step)
                )
    return min(found)


def boundaries() -> str:
    unit, rows, warm = yardstick(), [], {}

    def measure(name: str, problem: Any, tol: float) -> None:
        timing = time_to_tolerance(problem, tol, confidence=CONFIDENCE)
        warm[name] = timing.warm
        figures = f"{timing.warm:.2f}", f"**{timing.warm / unit:.2g}**", f"{timing.cold:.1f}"
        rows.append([name, f"{tol:.2g}", *figures, f"{timing.error:.2g}"])

    for name, (make, tol) in EXITS.items():
        measure(name, problem := make(), tol)
        measure(f"{name}, 100 times the horizon", make(100 * problem.sde.t1), tol)
    for name, make in WALLS.items():
        measure(name, problem := make(), 2e-3 * problem.exact)
    seconds, step = _disc_in_c(EXITS["disc"][1])
    header = ["problem", "tol", "warm, s", "yardsticks", "first call, s", "our error"]
    return (
        f"{table(header, rows)}\n\nThe yardstick of this run was {unit:.2f} s. The C loop took "
        f"{seconds:.2f} s for the disc, with a step of {step}; we took "
        f"**{warm['disc'] / seconds:.2g}** times that."
    )
