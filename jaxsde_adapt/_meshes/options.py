"""The two kinds of mesh that a user can ask for."""

import math
from collections.abc import Iterable
from typing import Literal

import equinox as eqx

from .._model.checks import check_between, check_choice, check_count


def _power_of_two(name: str, value: int) -> int:
    if (count := check_count(name, value)).bit_count() != 1:
        raise ValueError(f"{name} must be a power of two, but got {value}.")
    return count


class Uniform(eqx.Module):
    """Equal steps, bent only to pass through breakpoints and dates.

    Args:
        initial_steps: The steps on level 0. Each breakpoint or date adds one.
        factor: How many times more steps each level has than the last: 2, 4 or 8.
        nodes: Further breakpoints, measured from `t0`. Every level cuts each gap between them into
            equal steps, so they can also grade the mesh. `expectation` lists here the jumps and
            singularities that it finds.
        lifetimes: For paths that end early, at a `Barrier` or an `ExitTime`: about how many of
            their lives fit into the horizon; a power of two. Every step of every level is cut into
            that many, and Sobol points drive the first life. `expectation` measures it, if it
            chooses the mesh.
    """

    initial_steps: int = eqx.field(static=True)
    factor: int = eqx.field(static=True)
    nodes: tuple[float, ...] = eqx.field(static=True, default=())
    lifetimes: int = eqx.field(static=True, default=1)

    def __init__(
        self,
        *,
        initial_steps: int = 4,
        factor: int = 2,
        nodes: Iterable[float] = (),
        lifetimes: int = 1,
    ) -> None:
        self.lifetimes = _power_of_two("lifetimes", lifetimes)
        self.nodes = tuple(sorted(check_between("nodes", t, 0, math.inf, [0.5]) for t in nodes))
        self.initial_steps = check_count("initial_steps", initial_steps)
        self.factor = check_count("factor", factor)
        if factor not in (2, 4, 8):
            raise ValueError(f"factor must be 2, 4 or 8, but got {factor}.")


class Adaptive(eqx.Module):
    """A mesh for each path, refined where the observable's mean square error arises.

    Level `l` has from `N = initial_steps * 2^l` to fewer than `2 N` steps. It is made from the
    mesh of the level before by halving the step with the largest error indicator `N / 2` times,
    and then halving every step that is longer than the largest allowed. Each breakpoint or date
    adds two to `initial_steps`, and the largest step follows the grid that is bent through them.

    Args:
        initial_steps: `N` on level 0; an even number. Refinement starts from half as many.
        density: `"full"` for every local error term of the scheme. The paper's densities for
            Euler's scheme are `"diffusion"`, which is `(dual b_x b)^2 / 2`, and
            `"diffusion+drift"`, which adds `N (dual (a_t + a_x a) dt)^2 / 2`.
        recomputations: How often a level solves for the path and the dual afresh; in between,
            indicators are updated locally. `"log"` is the paper's `floor(log2(l + 2))`.
        max_step_ratio: The largest step allowed, in units of `(t1 - t0) / N`; a power of two.
            Above 1, a path whose indicators are zero has fewer than `N` steps.
        min_step: Steps this short are not chosen for halving. By default the floor is the
            spacing of floats at the step's time, and it is never lower than that.
    """

    initial_steps: int = eqx.field(static=True)
    density: str = eqx.field(static=True)
    recomputations: int | str = eqx.field(static=True)
    max_step_ratio: int = eqx.field(static=True)
    min_step: float | None = eqx.field(static=True)

    def __init__(
        self,
        *,
        initial_steps: int = 4,
        density: Literal["full", "diffusion", "diffusion+drift"] = "full",
        recomputations: int | Literal["log"] = 1,
        max_step_ratio: int = 1,
        min_step: float | None = None,
    ) -> None:
        self.initial_steps = check_count("initial_steps", initial_steps, 2)
        if initial_steps % 2:
            raise ValueError(f"initial_steps must be even for Adaptive, but got {initial_steps}.")
        check_choice("density", density, ("full", "diffusion", "diffusion+drift"))
        self.density = density
        self.recomputations = (
            "log" if recomputations == "log" else check_count("recomputations", recomputations)
        )
        self.max_step_ratio = _power_of_two("max_step_ratio", max_step_ratio)
        self.min_step = (
            None if min_step is None else check_between("min_step", min_step, 0, math.inf, 1e-9)
        )


MeshKind = Uniform | Adaptive
