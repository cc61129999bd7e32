"""Hard problems, and problems from published practice, with the defaults."""

import functools
from typing import Any

from pages import table
from problems.hard import HARD
from problems.practice import PRACTICE

from .against_c import yardstick
from .common import in_a_new_process, span

KEYS, SECONDS = 3, 120
DIFFUSION_KEYS, JUMP_KEYS, PRACTICE_SECONDS = 6, 2, 30


def problems() -> str:
    unit, rows, memory = yardstick(), [], 0.0
    for name, (_, tol) in HARD.items():
        if name in PRACTICE:
            continue
        found = in_a_new_process("hard", name, KEYS, SECONDS)
        warm = span([time / unit for time in found["warm"]]) if found["warm"] else "not timed"
        outcome = found["refusal"] or f"**{warm}**"
        rows.append([name, tol, found["method"], outcome, f"{found['cold']:.0f}"])
        memory = max(memory, found["memory"])
        print(rows[-1], flush=True)
    header = ["problem", "tol", "chosen", "warm, yardsticks", "first call, s"]
    return (
        f"{table(header, rows)}\n\nThe yardstick was {unit:.2f} s, and the peak memory "
        f"{memory:.0f} MB."
    )


@functools.cache
def timed(name: str) -> dict[str, Any]:
    """A problem from practice, which several tables show."""
    return in_a_new_process("practice", name, _keys(name), PRACTICE_SECONDS)


def _keys(name: str) -> int:
    return DIFFUSION_KEYS if name in PRACTICE else JUMP_KEYS


def practice(catalogue: dict = PRACTICE) -> str:
    rows = []
    for name, (_, tolerance) in catalogue.items():
        found = timed(name)
        warm, figures = found["warm"], [""] * 4
        if warm:
            times = span(warm), f"{max(warm) / min(warm):.1f}"
            figures = [f"{found['first']:.0f}", *times, f"{max(found['used']):.2f}"]
        asked = ", ".join(f"`{kind}={size:g}`" for kind, size in tolerance.items())
        rows.append(
            [name, asked, f"`{found['scheme']}`", f"{len(warm)} of {_keys(name)}", *figures]
        )
        print(rows[-1], flush=True)
    header = ["problem", "tolerance", "chosen", "solved", "first, s", "warm, s", "spread"]
    return table([*header, "error over bound"], rows)
