"""The experiments on a problem that the choice of a method may ask for. Each is done once."""

import functools
import math
from collections.abc import Callable

import numpy as np

from .._guards.domain import excursion_depths, stays_in_domain
from .._guards.forgetting import late_nodes
from .._guards.survey import survey
from .._guards.time_scales import Rates, fast_rates
from .._importance.chains import evaluator
from .._importance.routes import find_importance
from .._meshes.options import MeshKind, Uniform
from .._meshes.problem import Problem, with_method
from .._noise.mixture import Importance
from .._noise.random import Key
from .._sampling.hierarchy import skeleton_shape
from .._schemes.base import AbstractScheme

_MOST_COMPONENTS = 8192  # for which the pattern of the Jacobian is looked for unasked


class Diagnosis:
    def __init__(self, problem: Problem, key: Key, check_time: Callable[[], None]) -> None:
        self.problem, self.key, self._check_time = problem, key, check_time
        self.importance = functools.cache(self._importance)
        self.survey = functools.cache(functools.partial(survey, problem.sde, key))
        self.rates = functools.cache(functools.partial(fast_rates, problem, key))
        self.overshoots = functools.cache(self._overshoots)
        self.late_nodes = functools.cache(self._late_nodes)

    @functools.cached_property
    def rates_if_any(self) -> Rates | None:
        """`None` if the drift has no Jacobian to be had."""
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
