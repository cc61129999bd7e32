"""The levels as the statistics see them: their steps, their costs, and what is known of them."""

import dataclasses
from collections.abc import Callable

import numpy as np

from .rates import WINDOW
from .tally import Tally

MOST_STEPS = 2**26
"""Beyond this, the counters of a path would pass 32 bits."""


@dataclasses.dataclass(frozen=True)
class LevelModel:
    """What the statistics need to know besides the samples."""

    steps: np.ndarray
    """Of every level that may be used."""
    costs: np.ndarray
    pilots: np.ndarray
    """The points a replicate that each level starts with."""
    quasi: bool
    eps: float
    confidence: float
    weak_rate: float | None = None
    bias_fraction: float | None = None
    base_level: int | None = None
    non_monotone: bool = False
    """Whether the level means may come and go, as where a uniform mesh meets a jump."""
    step_cost: float = 1.0
    """Of one Euler step, in those of a scalar equation."""
    fixed_pilot: bool = True
    least_level: int = WINDOW
    """Coarser levels do not resolve a feature that is known of, so they bound no bias."""
    least_samples: float = 0
    """Of the base level, to meet a rare event that is known of."""
    most_rate: float = 1.0
    """The fastest fall of the means that is trusted beyond the last level."""
    least_rate: float = 0.5
    """The slowest that is expected, until the means show another."""

    capped: bool = False
    """Whether the levels end before the budget of them does."""
    bridged: bool = False
    """Whether the observable takes the path within a step as a Brownian bridge."""
    cuts: float = 0
    """That events make in the steps of a mean path."""
    dear: bool = False
    """Whether even a path of level 0 takes milliseconds."""
    lowest: int = 0
    """The base may not go below this level, whose differences are not sampled."""
    pathwise: np.ndarray | bool = True
    """Which of a value's derivatives are, and not finite differences."""
    magnified: Callable[..., np.ndarray] = lambda sizes, values, of_paths=False: np.zeros_like(
        sizes
    )
    """What an error in each component becomes in those that are finite differences of it."""

    @property
    def window(self) -> int:
        """The levels above the base that a bound on the bias needs. One level alone is exact."""
        return WINDOW if len(self.steps) > 1 else 0

    @property
    def octaves(self) -> float:
        return 1.0 if not self.window else float(np.log2(self.steps[1] / self.steps[0]))

    def cost_of(self, tallies: list[Tally]) -> float:
        """The modelled time that these samples took."""
        return sum(t.moments.samples * cost for t, cost in zip(tallies, self.costs, strict=False))
