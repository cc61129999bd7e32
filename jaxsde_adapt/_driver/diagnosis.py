"""The experiments on a problem that the choice of a method may ask for. Each is done once."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._facts.constants import limits_of
from .._facts.functions import Model
from .._facts.timeline import Timeline, size_pulses
from .._guards.domain import excursion_depths, stays_in_domain
from .._guards.forgetting import late_nodes
from .._guards.lifetime import lifetimes
from .._guards.resets import reset_times
from .._guards.time_scales import Rates, fast_rates
from .._importance.chains import evaluator
from .._importance.routes import find_importance
from .._meshes.options import MeshKind, Uniform
from .._meshes.problem import Problem, with_method
from .._noise.mixture import Importance
from .._noise.random import Key
from .._sampling.deadline import Deadline
from .._sampling.hierarchy import skeleton_shape
from .._schemes.base import AbstractScheme

_MOST_COMPONENTS = 8192  # for which the pattern of the Jacobian is looked for unasked


class Diagnosis:
    def __init__(self, problem: Problem, model: Model, key: Key, deadline: Deadline) -> None:
        """The model has the observable as it was given, also where the problem has its ramps."""
        self.problem, self.model, self.key, self._check_time = problem, model, key, deadline.check
        self.importance = self._once(self._importance)
        self.timeline = self._once(functools.partial(Timeline, model, key))
        self.least_jumps = self._once(functools.partial(size_pulses, model, key))
        self.limits = self._once(functools.partial(limits_of, model))
        self.reset_steps = self._once(functools.partial(reset_times, problem, key))
        self.rates = self._once(functools.partial(fast_rates, problem, key))
        self.overshoots = self._once(self._overshoots)
        self.late_nodes = self._once(self._late_nodes)

    def _once(self, experiment: Callable[..., Any]) -> Callable[..., Any]:
        """An experiment that the deadline has cut short has no result."""

        def run(*inputs: Any, **options: Any) -> Any:
            self._check_time()
            result = experiment(*inputs, **options)
            self._check_time()
            return result

        return functools.cache(run)

    @functools.cached_property
    def lives(self) -> int:
        return self._once(lambda: lifetimes(self.problem))()

    @functools.cached_property
    def rates_if_any(self) -> Rates | None:
        """`None` if the drift has no Jacobian to be had, or if that is 0."""
        if not self.problem.sde.drift_reads_state:
            return None
        try:
            return self.rates() if self.problem.sde.layout.size <= _MOST_COMPONENTS else None
        except TypeError:
            return None

    def _overshoots(self, clipped: AbstractScheme) -> bool:
        """Whether the scheme steps outside the domain of a root, where the solution does not go."""
        if not self.problem.sde.has_roots:
            return False
        depths = excursion_depths(with_method(self.problem, Uniform(), clipped), self.key)
        return bool((depths > 0).any()) and stays_in_domain(depths)

    def _importance(
        self, mesh: MeshKind, scheme: AbstractScheme, level: int, rare: tuple[int, ...]
    ) -> Importance | None:
        problem = with_method(self.problem, mesh, scheme)
        if not (size := math.prod(skeleton_shape(problem))):
            return None
        evaluate = evaluator(problem, self.key, level, self._check_time)
        with np.errstate(all="ignore"):
            return find_importance(
                evaluate, np.random.default_rng(list(map(int, self.key))), size, np.array(rare)
            )

    def _late_nodes(self, scheme: AbstractScheme, steps: int) -> list[float]:
        return late_nodes(with_method(self.problem, Uniform(), scheme), self.key, steps)
