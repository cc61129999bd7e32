"""How many numbers one path holds in memory. These are models, good to a small factor."""

import math

from .._jax.optimised_loop import Mode
from .options import Adaptive
from .problem import Problem

_MOST_STORED = 2**20  # numbers a path, beyond which reverse mode recomputes its steps
MOST_DUALS = 3
"""A mesh is refined for at most this many mixtures of the observable's components."""


def _state(problem: Problem) -> int:
    return problem.sde.layout.size + problem.observable.memory_size


def step_numbers(problem: Problem) -> int:
    """The intermediates of one step."""
    sde = problem.sde
    columns = sde.noise_size * sde.layout.size * problem.reads_columns
    return 2 * (sde.intermediates + _state(problem) + sde.noise_size + columns)


def should_recompute(problem: Problem, steps: int) -> bool:
    return steps * step_numbers(problem) > _MOST_STORED


def refinement_numbers(problem: Problem, capacity: int) -> int:
    """The tables of a refinement, and the terms of one indicator for each Wiener process."""
    duals, processes = min(problem.observable.layout.size, MOST_DUALS), problem.sde.noise_size
    row = 13 + (1 + duals) * _state(problem) + 3 * processes
    return capacity * row + duals * processes * step_numbers(problem)


def sample_numbers(problem: Problem, steps: int, capacity: int, mode: Mode) -> int:
    """One coupled sample of a level, for one direction of a derivative."""
    adaptive = isinstance(problem.mesh, Adaptive)
    dates = (problem.node_count + problem.observable.dates.size) * problem.observable.snapshot_size
    numbers = 4 * (step_numbers(problem) + dates + problem.observable.layout.size)
    if mode is Mode.REVERSE and capacity:
        numbers += 2 * capacity * _state(problem)
    elif mode is Mode.REVERSE:
        recomputes = should_recompute(problem, steps)
        numbers += (
            8 * math.isqrt(steps) * _state(problem) if recomputes else steps * step_numbers(problem)
        )
    return numbers + adaptive * refinement_numbers(problem, capacity)


def solve_numbers(problem: Problem, steps: int) -> int:
    """What `solve` needs even if only its final state is used."""
    if isinstance(problem.mesh, Adaptive):
        return refinement_numbers(problem, 2 * steps)
    return step_numbers(problem)
