import functools
import sys

import jax
from pages import run_parts
from problems import CATALOGUE, catalogue
from problems.more_jumps import MORE
from problems.orders import ORDERS
from problems.parting import PARTING
from problems.passengers import PASSENGERS
from problems.poles import POLES
from problems.practice_jumps import COVERED
from problems.structured import DEAR, STRUCTURED

from . import barrier_order, coverage, generated, look_ahead, multilevel, single_level
from .common import FAULTS

# Each with the number of its first key, and its count of keys.
COVERAGE = {
    "core": ("blow-ups and option prices", coverage.values(CATALOGUE, 0, 100)),
    "boundaries": ("exits, walls and resets", coverage.values(catalogue.BOUNDARIES, 300, 20)),
    "jumps": ("crashes, claims and reactions", coverage.values(catalogue.JUMPS, 400, 20)),
    "clocks": ("moving, many or tilted rates", coverage.values(COVERED | MORE, 450, 10)),
    "risks": ("variances, quantiles, rare events", coverage.values(catalogue.RISKS, 500, 20)),
    "schemes": ("roots, steps in the noise, norms", coverage.values(STRUCTURED, 600, 20)),
    "dear": ("paths that take milliseconds", coverage.values(DEAR, 650, 10)),
    "orders": ("areas, exact roots, curved barriers", coverage.values(ORDERS, 700, 20)),
    "passengers": ("noise that is integrated out", coverage.values(PASSENGERS, 750, 20)),
    "weights": ("levels that couple poorly", coverage.values(PARTING, 780, 20)),
    "poles": ("singularities at random times", coverage.values(POLES, 800, 10)),
    "narrow": ("narrow features in the state", coverage.narrow()),
    "hard": ("stiff, singular or long problems", coverage.hard()),
    "gradients": ("pathwise derivatives", coverage.gradients()),
    "differences": ("derivatives through steps, Hessians", coverage.differences()),
}

if __name__ == "__main__":  # The workers of a study import this too.
    jax.config.update("jax_enable_x64", True)

    run_parts(
        "validation.md",
        {
            "single-level": single_level.study,
            "rates": multilevel.rates,
            "cost": multilevel.cost,
            "barrier-order": barrier_order.study,
            "look-ahead": look_ahead.study,
            **{name: functools.partial(coverage.row, *own) for name, own in COVERAGE.items()},
            "peers": coverage.with_peers,
            "generated": generated.study,
        },
    )
    sys.exit("\n".join(FAULTS) or None)
