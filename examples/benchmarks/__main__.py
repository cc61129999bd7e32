import jax
from pages import run_parts
from problems.practice_jumps import WITH_JUMPS

from . import (
    against_c,
    against_diffrax,
    against_qmcpy,
    against_specialists,
    derivatives,
    events,
    hard,
    risk,
)

jax.config.update("jax_enable_x64", True)

run_parts(
    "performance.md",
    {
        "baseline": against_c.compare,
        "qmcpy": against_qmcpy.compare,
        "hard": hard.problems,
        "practice": hard.practice,
        "jump-practice": lambda: hard.practice(WITH_JUMPS),
        "specialists": against_specialists.compare,
        "boundaries": events.boundaries,
        "jumps": events.jumps,
        "clocks": events.clocks,
        "risk": risk.measures,
        "diffrax": against_diffrax.compare,
        "gradients": derivatives.against_values,
        "gradient-practice": derivatives.practice,
        "hessians": derivatives.hessians,
    },
)
