"""The checked arguments of a call of `expectation`."""

import dataclasses

import numpy as np

from .._arrays.layout import Layout
from .._facts.timeline import GRADED_LEVELS
from .._guards.probes import working_precision
from .._meshes.options import Adaptive, MeshKind
from .._meshes.problem import Problem
from .._noise.random import Key
from .._results import storage
from .._results.record import Record
from .._results.tuning import Tuning
from .._sampling.deadline import Deadline
from .._sampling.devices import Devices
from .._sampling.hierarchy import level_cost, level_steps, paths_a_sample
from .._sampling.machine import Machine
from .._sampling.shapes import DEEP, is_large, relative_step_cost
from .._statistics.level_model import MOST_STEPS, LevelModel
from .._statistics.rates import WINDOW
from .._statistics.readout import Readout
from .._statistics.tally import REPLICATES
from .._statistics.tolerance import Tolerance
from .budget import Budget

_JUMP_COST = 12  # of a candidate for a jump, in Euler steps


@dataclasses.dataclass(frozen=True)
class Settings:
    """`mesh` is `None` if the library may choose."""

    key: Key
    readout: Readout
    layout: Layout
    """Of the results, as the tolerance is."""
    tolerance: Tolerance
    confidence: float
    mesh: MeshKind | None
    scheme_is_ours: bool
    grad: bool
    tuning: Tuning
    max_level: int
    budget: Budget
    deadline: Deadline
    batch_size: int | None
    devices: Devices
    checkpoint: storage.Path | None

    def model(self, problem: Problem, record: Record) -> LevelModel:
        """The settings as the statistics need them, for this mesh and scheme."""
        top = min(self.max_level, GRADED_LEVELS) if record.most_rate < 1 else self.max_level
        steps, tuning = level_steps(problem, np.arange(top + 1, dtype=object)), self.tuning
        count = max(np.sum(steps <= min(MOST_STEPS, 2**30 // problem.lifetimes)), WINDOW + 1)
        steps = steps[: 1 if problem.is_exact else count].astype(int)
        if tuning.pilot is not None:
            pilots = np.full(len(steps), -(-tuning.pilot // REPLICATES))
        else:
            few = (steps * max(relative_step_cost(problem) / 16, 1) >= DEEP) | isinstance(
                problem.mesh, Adaptive
            )
            pilots = np.where(few, 4, 8 if is_large(problem) else 32)
        # A few paths may last far longer than the rest, and jumps add to the steps of every level.
        lives, extra, top = 1.0, 0.0, len(record.tallies) - 1
        if problem.sde.jumps is not None and record.tallies:
            extra = _JUMP_COST * max(record.tallies[top].mean_steps - steps[top], 0)
        elif problem.observable.stops and record.tallies:
            lives = max(record.tallies[top].mean_steps / steps[top], 1)
        costs = level_cost(problem, np.arange(len(steps))) + extra
        if record.alone is not None:
            costs[record.alone] /= paths_a_sample(problem)
        return LevelModel(
            steps=steps,
            costs=costs,
            lowest=record.alone or 0,
            pilots=pilots,
            quasi=tuning.sampling == "sobol",
            eps=working_precision(problem, Machine.of(self.devices).platform),
            confidence=self.confidence,
            weak_rate=tuning.weak_rate,
            bias_fraction=tuning.bias_fraction,
            base_level=None if problem.is_exact else tuning.base_level,
            non_monotone=record.non_monotone,
            step_cost=relative_step_cost(problem) * lives,
            fixed_pilot=tuning.pilot is not None,
            least_level=record.least_level,
            most_rate=record.most_rate,
            bridged=problem.reads_columns,
        )
