"""Hard problems with the defaults, and problems that strain memory or a budget of time."""

import jax
from pages import table
from problems.hard import HARD
from problems.practice import PRACTICE

from .against_c import yardstick
from .common import in_a_new_process

KEYS, SECONDS = 5, 120
PRACTICE_KEYS, PRACTICE_SECONDS = 3, 30


def problems() -> str:
    unit, rows = yardstick(), []
    for name, (_, tol) in HARD.items():
        if name in PRACTICE:
            continue
        found = in_a_new_process("hard", name, KEYS, SECONDS)
        warm = (
            f"{min(found['warm']) / unit:.2g} to {max(found['warm']) / unit:.2g}"
            if found["warm"]
            else ""
        )
        outcome = found["refusal"] or f"**{warm}**"
        rows.append(
            [name, tol, found["method"], outcome, f"{found['cold']:.0f}", f"{found['memory']:.0f}"]
        )
        print(rows[-1], flush=True)
    header = ["problem", "tol", "chosen", "warm, yardsticks", "first call, s", "peak MB"]
    return f"{table(header, rows)}\n\nThe yardstick of this run was {unit:.2f} s."


def practice(catalogue: dict = PRACTICE) -> str:
    unit, rows = yardstick(), []
    for name, (_, tolerance) in catalogue.items():
        found = in_a_new_process("practice", name, PRACTICE_KEYS, PRACTICE_SECONDS)
        (first, *warm), used = found["times"] or [None], found["used"]
        rows.append(
            [
                name,
                ", ".join(f"`{kind}={size:g}`" for kind, size in tolerance.items()),
                f"`{found['scheme']}`",
                f"{len(used)} of {PRACTICE_KEYS}",
                "" if first is None else f"{first:.0f}",
                f"{min(warm):.2g} to {max(warm):.2g}" if warm else "",
                f"{max(used):.2f}" if used else "",
            ]
        )
        print(rows[-1], flush=True)
    header = ["problem", "tolerance", "chosen", "solved", "first, s", "warm, s", "error over bound"]
    return f"{table(header, rows)}\n\nThe yardstick of this run was {unit:.2f} s."


def resources() -> str:
    works = {
        "two moments at 200 dates, `rtol=1e-3`": "many_dates",
        "the gradient of `solve`: 256 by 256 components, 1,000 steps": "large_solve",
        "`expectation` of that, with `grad=True` and `max_seconds=60`": "large_budget",
    }
    found = {name: in_a_new_process(job) for name, job in works.items()}
    rows = [
        [name, f"{each['seconds']:.0f}", f"{each['memory']:.0f}"] for name, each in found.items()
    ]
    return table(["work", "first call, s", "peak MB"], rows)


def loop_optimiser() -> str:
    parts = (
        "a plain loop",
        "with the graph",
        "and batching it once",
        "and short arrays as scalars",
    )
    works, rows = ("blow-up, adaptive", "Heston, uniform"), []
    for count, name in enumerate(parts):
        found = [in_a_new_process("loops", count, work) for work in works]
        rows.append(
            [
                name,
                *(f"{each[key]:.{n}f}" for each in found for key, n in (("cold", 1), ("warm", 2))),
            ]
        )
    header = [f"{work}: {what}, s" for work in works for what in ("first", "warm")]
    return table([f"jax {jax.__version__}", *header], rows)
