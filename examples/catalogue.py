"""The problems of the coverage study, each with the tighter of its two tolerances."""

from collections.abc import Callable

import boundary_problems
import problems


def _relative(
    makers: dict[str, Callable[[], problems.Problem]], share: float
) -> dict[str, tuple[Callable[[], problems.Problem], float]]:
    return {name: (make, float(f"{share * make().exact:.1g}")) for name, make in makers.items()}


BOUNDARIES = {
    **{name: (make, 2 * tol) for name, (make, tol) in boundary_problems.EXITS.items()},
    **_relative(boundary_problems.WALLS, 0.005),
}
