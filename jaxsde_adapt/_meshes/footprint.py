"""How many numbers one path holds in memory. These are models, good to a small factor."""

import math

from .._observables.flat import Model

_MOST_STORED = 2**20  # numbers a path, beyond which reverse mode recomputes its steps
MOST_DUALS = 3
"""A mesh is refined for at most this many mixtures of the observable's components."""


def _state(model: Model) -> int:
    return model.sde.layout.size + model.observable.memory_size


def step_numbers(model: Model) -> int:
    """The intermediates of one step."""
    sde = model.sde
    columns = sde.noise_size * sde.layout.size * model.reads_columns
    return 2 * (sde.intermediates + _state(model) + sde.noise_size + columns)


def should_recompute(model: Model, steps: int) -> bool:
    return steps * step_numbers(model) > _MOST_STORED


def refinement_numbers(model: Model, capacity: int) -> int:
    """The tables of a refinement, and the terms of one indicator for each Wiener process."""
    duals, processes = min(model.observable.layout.size, MOST_DUALS), model.sde.noise_size
    row = 13 + (1 + duals) * _state(model) + 3 * processes
    return capacity * row + duals * processes * step_numbers(model)


def path_numbers(model: Model, nodes: int) -> int:
    """The paths of one sample, with their dates and their values."""
    observable = model.observable
    dates = (nodes + observable.dates.size) * observable.snapshot_size
    return 4 * (step_numbers(model) + dates + observable.layout.size)


def tape_numbers(model: Model, steps: int, capacity: int) -> int:
    """What reverse mode stores of one sample."""
    if capacity:
        return 2 * capacity * _state(model)
    if should_recompute(model, steps):
        return 8 * math.isqrt(steps) * _state(model)
    return steps * step_numbers(model)
