"""Quantiles and rare events with the defaults."""

from pages import table
from problems import risks

from .against_c import yardstick
from .common import time_to_tolerance


def measures() -> str:
    unit, rows = yardstick(), []
    works = {
        name: (risks.MEASURES[name](), 0.05, None) for name in ("GBM, quantile", "GBM, tail mean")
    }
    works |= {name: (make(), None, 0.05) for name, make in risks.RARE.items()}
    works |= {f"a chance of {p:.0e}": (risks.tail_of_chance(p), None, 0.05) for p in (1e-3, 1e-9)}
    for name, (problem, tol, rtol) in works.items():
        timing = time_to_tolerance(problem, tol, rtol=rtol, confidence=0.99)
        times = f"{timing.warm:.2f}", f"**{timing.warm / unit:.2g}**", f"{timing.cold:.1f}"
        rows.append([name, tol or f"{rtol:.0%}", *times, f"{timing.error / problem.exact:.2%}"])
    return table(["problem", "tol", "warm, s", "yardsticks", "first call, s", "our error"], rows)
