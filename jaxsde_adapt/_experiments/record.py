"""The record of the experiments on a problem. Each is done when it is first asked for."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._meshes.base import AbstractMesh
from .._meshes.uniform import Uniform
from .._noise.mixture import Importance
from .._noise.random import Key
from .._observables.flat import FlatObservable
from .._problem.problem import Problem
from .._sampling.deadline import Deadline
from .._sampling.draws import skeleton_shape
from .._schemes.base import AbstractScheme
from .._statistics.readout import Tail
from .chains import evaluator
from .domain import excursion_depths, stays_in_domain
from .excursions import Excursions, excursions
from .far_tails import find_tails
from .forgetting import late_nodes
from .lifetime import lifetimes
from .lines import KEPT, may_have_narrow_features
from .modes import Rates, fast_rates
from .resets import reset_times
from .routes import find_importance

_MOST_COMPONENTS = 8192  # for which the pattern of the Jacobian is looked for unasked


class Experiments:
    def __init__(
        self, problem: Problem, given: FlatObservable, key: Key, deadline: Deadline
    ) -> None:
        """The observable is `given` as the user did, whatever the problem samples of it."""
        self._given = given
        self.problem, self.key, self._check_time = problem, key, deadline.check
        self.lives = deadline.once(lifetimes, problem)
        self.reset_steps = deadline.once(reset_times, problem, key)
        self.rates = deadline.once(fast_rates, problem, key)
        self.overshoots = deadline.once(self._overshoots)
        self.importance = deadline.once(self._importance)
        self.far_tails = deadline.once(self._far_tails)
        self.late_nodes = deadline.once(self._late_nodes)
        self.excursions = deadline.once(self._excursions)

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
        depths = excursion_depths(self.problem.with_method(Uniform(), clipped), self.key)
        return bool((depths > 0).any()) and stays_in_domain(depths)

    def _search(self, find: Callable[..., Any], problem: Problem, level: int, aims: Any) -> Any:
        if not (size := math.prod(skeleton_shape(problem))):
            return None
        evaluate = evaluator(problem, self.key, level, self._check_time)
        with np.errstate(all="ignore"):
            return find(evaluate, np.random.default_rng(list(map(int, self.key))), size, aims)

    def _importance(
        self, mesh: AbstractMesh, scheme: AbstractScheme, level: int, rare: tuple[int, ...]
    ) -> Importance | None:
        problem = self.problem.with_method(mesh, scheme)
        return self._search(find_importance, problem, level, np.array(rare))

    def _far_tails(
        self, mesh: AbstractMesh, scheme: AbstractScheme, level: int, tails: tuple[Tail, ...]
    ) -> Any:
        problem = dataclasses.replace(self.problem, observable=self._given)
        return self._search(find_tails, problem.with_method(mesh, scheme), level, tails)

    def _late_nodes(self, scheme: AbstractScheme, steps: int) -> list[float]:
        return late_nodes(self.problem.with_method(Uniform(), scheme), self.key, steps)

    def _excursions(
        self, mesh: AbstractMesh, scheme: AbstractScheme, level: int
    ) -> Excursions | None:
        """On a `level` that is stable. `None` if the text has no room for narrow features."""
        problem = dataclasses.replace(self.problem, observable=self._given)
        if not may_have_narrow_features(problem.model, self.key):
            return None
        problem = problem.with_method(Uniform() if mesh.per_path else mesh, scheme)
        while problem.steps(level) < KEPT:
            level += 1
        return excursions(problem, self.key, int(problem.steps(level)) // problem.cells)
