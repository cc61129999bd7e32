"""First and warm calls of two commits, side by side. Usage: commits.py OLD NEW [WORK...].

`.` stands for the files as they are. Every time is the least of several new processes, which take
turns, so that both commits meet the same disturbances. `REPEATS=5` asks for more of them. A warm
time is the median over the keys, since Python collects its garbage during one call in many.
"""

import compileall
import json
import os
import pathlib
import subprocess
import sys
import tempfile
from typing import Any

import numpy as np
from pages import table

from .calls import WORKS

ROOT = pathlib.Path(__file__).parents[2]
_PROGRAM = """
import runpy, time, jax
started = time.perf_counter()
import jaxsde_adapt
print(time.perf_counter() - started)
runpy.run_module("benchmarks.calls", run_name="__main__")
"""


def unpack(commit: str, folder: str) -> None:
    """Put a commit's package into a folder."""
    archive = subprocess.check_output(["git", "archive", commit, "jaxsde_adapt"], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)


def _measure(folder: str, work: str) -> dict[str, Any]:
    environment = os.environ | {"PYTHONPATH": folder, "JAX_ENABLE_COMPILATION_CACHE": "0"}
    output = subprocess.check_output(
        [sys.executable, "-c", _PROGRAM, work], cwd=ROOT / "examples", env=environment
    )
    importing, found = map(json.loads, output.splitlines())
    return found | {"importing": importing}


def _row(work: str, folders: list[str], repeats: int) -> list[str]:
    runs = [[_measure(folder, work) for folder in folders] for _ in range(repeats)]
    least = np.min([[run["seconds"] for run in pair] for pair in runs], axis=0)
    first, warm = least[:, 0], np.median(least[:, 1:], 1)
    same = np.allclose(*(run["values"] for run in runs[0]), rtol=1e-6, atol=0)
    cells = [(f"{old:.3g}", f"{new:.3g}", f"**{new / old:.2f}**") for old, new in (first, warm)]
    old, new = first + np.min([[run["importing"] for run in pair] for pair in runs], axis=0)
    compiling = np.min([[sum(run["compiled"]) for run in pair] for pair in runs], axis=0)
    spent = [
        f"{s:.2g} in {len(run['compiled'])}" for s, run in zip(compiling, runs[0], strict=True)
    ]
    row = [work, *cells[0], f"{new / old:.2f}", *cells[1], *spent, "yes" if same else "no"]
    print(row, file=sys.stderr)
    return row


def compare(old: str, new: str, *works: str) -> str:
    with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
        folders = [str(ROOT) if old == "." else first, str(ROOT) if new == "." else second]
        for commit, folder in zip((old, new), folders, strict=True):
            if commit != ".":
                unpack(commit, folder)
            compileall.compile_dir(pathlib.Path(folder, "jaxsde_adapt"), quiet=1)  # as pip does
        rows = [_row(work, folders, int(os.environ.get("REPEATS", 3))) for work in works or WORKS]
    header = [f"first, {old}", new, "ratio", "with the import", f"warm, {old}", new, "ratio"]
    header += [f"compiling, {old}", new]
    return table(["work, in seconds", *header, "same values"], rows)


if __name__ == "__main__":
    if len(sys.argv) < 3 or not set(sys.argv[3:]) <= set(WORKS):
        sys.exit(f"Name two commits, and then any of: {', '.join(WORKS)}.")
    print(compare(*sys.argv[1:]))
