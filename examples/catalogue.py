"""The problems of the coverage study, each with the tighter of its two tolerances."""

from collections.abc import Callable
from typing import Any

import boundary_problems
import jump_problems
import risk_problems


def _relative(
    makers: dict[str, Callable[[], Any]], share: float
) -> dict[str, tuple[Callable[[], Any], float]]:
    return {name: (make, float(f"{share * make().exact:.1g}")) for name, make in makers.items()}


BOUNDARIES = {
    **{name: (make, 2 * tol) for name, (make, tol) in boundary_problems.EXITS.items()},
    **_relative(boundary_problems.WALLS, 0.005),
}
JUMPS = _relative(jump_problems.JUMPS, 0.02)
RISKS = _relative(risk_problems.MEASURES, 0.01) | _relative(risk_problems.RARE, 0.05)
RISKS["a rare bin"] = risk_problems.rare_bin, 0.002
