"""Time to a tolerance, beside the hand-written C baseline."""

import contextlib
import functools
import json
import os
import pathlib
import statistics
import subprocess
import tempfile
from collections.abc import Iterator

import problems
from pages import table

from .common import in_a_new_process

# The exponent (0 for geometric Brownian motion), the tolerance, and the baseline's mesh.
CASES = {
    "blow-up, p = 3/4, tol 0.01": (0.75, 0.01, "adaptive"),
    "blow-up, p = 3/4, tol 0.004": (0.75, 0.004, "adaptive"),
    "blow-up, p = 2/3, tol 0.004": (2 / 3, 0.004, "adaptive"),
    "geometric Brownian motion, tol 0.003": (0, 0.003, "uniform"),
}


@contextlib.contextmanager
def baseline(name: str = "paper_mlmc") -> Iterator[str]:
    """A compiled C program."""
    with tempfile.TemporaryDirectory() as folder:
        program, source = f"{folder}/{name}", pathlib.Path(__file__).with_name(f"{name}.c")
        flags = ["-O3", "-march=native", "-fopenmp"]
        subprocess.run(
            [os.environ.get("CC", "cc"), *flags, source, "-o", program, "-lm"], check=True
        )
        yield program


@functools.cache
def yardstick() -> float:
    """The baseline's time at p = 3/4 and the tolerance 0.01: the median over three seeds."""
    with baseline() as program:
        commands = [[program, "0.75", "adaptive", "0.01", str(seed)] for seed in range(3)]
        return statistics.median(
            json.loads(subprocess.check_output(c))["seconds"] for c in commands
        )


def compare() -> str:
    rows = []
    with baseline() as program:
        for name, (p, tol, mesh) in CASES.items():
            commands = [[program, str(p), mesh, str(tol), str(seed)] for seed in range(2)]
            runs = [json.loads(subprocess.check_output(command)) for command in commands]
            exact = (problems.blow_up(p) if p else problems.gbm()).exact
            theirs = min(run["seconds"] for run in runs)
            error = statistics.mean((run["value"] - exact) ** 2 for run in runs) ** 0.5
            methods = {name: (3, False)}
            if not rows:
                methods["the same, with `paper_settings()`"] = (1, True)
            for label, method in methods.items():
                ours = in_a_new_process("blow_up", p, tol, *method)
                warm = ours["warm"]
                times = (
                    f"{theirs:.2f}",
                    f"{warm:.2f}",
                    f"**{float(f'{theirs / warm:.2g}'):g}**",
                    f"{ours['cold']:.1f}",
                )
                rows.append(
                    [label, *times, f"{error:.4f}", f"{ours['error']:.4f}", f"{ours['memory']:.0f}"]
                )
    header = [
        "work",
        "C, s",
        "ours, s",
        "speed-up",
        "first call, s",
        "C's error",
        "our error",
        "peak MB",
    ]
    return table(header, rows)
