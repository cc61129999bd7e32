"""The driver's choices that can be fixed by hand, and the paper's values for them."""

import dataclasses
import math
from typing import Any, Literal

from .._meshes.adaptive import Adaptive
from .._meshes.uniform import Uniform
from .._model.checks import check_between, check_choice, check_count, check_instance
from .._schemes.euler import GuardedEuler


@dataclasses.dataclass(frozen=True, kw_only=True)
class Tuning:
    """How `expectation` samples. `None` leaves a choice to the library.

    Attributes:
        sampling: `"sobol"` drives the coarse shape of each path by scrambled Sobol points.
            `"random"` is plain Monte Carlo.
        pilot: The samples that a level starts with, rounded up to a multiple of 32.
        weak_rate: The rate at which the level means fall, if it is known. A rate above the true
            one makes the bound too small.
        bias_fraction: The share of the tolerance that goes to the bias.
        base_level: The coarsest level in the sum.
        importance_sampling: Whether the noise or the rates of jumps may be changed, to meet rare
            paths that matter.
    """

    sampling: Literal["random", "sobol"] = "sobol"
    pilot: int | None = None
    weak_rate: float | None = None
    bias_fraction: float | None = None
    base_level: int | None = None
    importance_sampling: bool = True

    def __post_init__(self) -> None:
        check_choice("sampling", self.sampling, ("random", "sobol"))
        check_instance("importance_sampling", self.importance_sampling, bool, "False")
        checks = {
            "pilot": check_count,
            "weak_rate": lambda name, rate: check_between(name, rate, 0, math.inf, 1.0),
            "bias_fraction": lambda name, share: check_between(name, share, 0, 1, 0.5),
            "base_level": lambda name, level: check_count(name, level, 0),
        }
        for name, check in checks.items():
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, check(name, value))


def paper_settings(
    *, adaptive: bool = True, weak_rate: float = 1.0, pilot: int = 20
) -> dict[str, Any]:
    """The settings of Hoel, Häppölä and Tempone, as keyword arguments for `expectation`.

    The ranking of steps, the floor's share of the bias and the stopping rule stay the library's,
    because the paper's can report a wrong value. Importance sampling stays on.

    Args:
        adaptive: Whether the meshes are adaptive or uniform.
        weak_rate: The paper takes 1, but `1 - p` for its blow-up problem on uniform meshes.
        pilot: The paper takes 20 for its blow-up problem, and 100 for geometric Brownian motion.

    Examples:
        >>> sde = jsa.models.geometric_brownian_motion(mu=1.0, sigma=1.0)
        >>> settings = jsa.paper_settings(adaptive=False, pilot=100)
        >>> jsa.expectation(sde, lambda x, args: x, jr.key(0), tol=0.1, **settings).plan.levels[0]
        0
    """
    mesh = Adaptive(density="diffusion+drift", recomputations="log", min_step=2.0**-51)
    return {
        "mesh": mesh if adaptive else Uniform(),
        "scheme": GuardedEuler(),
        "confidence": 0.9,
        "tuning": Tuning(
            sampling="random", pilot=pilot, weak_rate=weak_rate, bias_fraction=0.5, base_level=0
        ),
    }
