"""The problems of the coverage study, each with the tighter of its two tolerances."""

from collections.abc import Callable
from typing import Any

from problems import boundaries, jumps, risks


def _relative(
    makers: dict[str, Callable[[], Any]], share: float
) -> dict[str, tuple[Callable[[], Any], float]]:
    return {name: (make, float(f"{share * make().exact:.1g}")) for name, make in makers.items()}


BOUNDARIES = {
    **{name: (make, 2 * tol) for name, (make, tol) in boundaries.EXITS.items()},
    **_relative(boundaries.WALLS, 0.005),
}
JUMPS = _relative(jumps.JUMPS, 0.02)
RISKS = _relative(risks.MEASURES, 0.01) | _relative(risks.RARE, 0.05)
RISKS["a rare bin"] = risks.rare_bin, 0.002
