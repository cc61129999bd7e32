"""A convergence test in the manner of Giles: the same number of samples on every level."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from .._meshes.base import AbstractMesh
from .._model.checks import check_count, check_key
from .._noise.random import Key
from .._problem.problem import pose
from .._problem.sde import SDE
from .._results.result import format_table
from .._sampling.sampler import Sampler, Span
from .._schemes.base import AbstractScheme
from .._statistics.rates import falling_rate
from .._statistics.tally import COARSE, DIFFERENCE, FINE, REPLICATES
from .readings import refuse_if_unsolvable

_COLUMNS = (
    "level",
    "steps",
    "mean",
    "variance",
    "fine_mean",
    "fine_variance",
    "kurtosis",
    "check",
    "cost",
)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class ConvergenceTest:
    """Arrays with an entry a level, and rates fitted to the last four levels.

    A rate `r` means a change like `steps^r`.

    Attributes:
        level: The level's number.
        steps: The mean number of steps of a fine path.
        mean: The mean of the level's difference; on level 0, of the value.
        variance: The variance of that difference.
        fine_mean: The mean of the fine value.
        fine_variance: The variance of the fine value.
        kurtosis: The kurtosis of the difference. Above about 100, its variance is unsure.
        check: The gap between this level's coarse mean and the fine mean of the level before, in
            units of three standard errors. Above 1, the sum does not telescope.
        cost: The modelled time of one sample, in Euler steps.
        samples: The samples on each level.
        weak_rate: How fast the means fall.
        variance_rate: How fast the variances fall.
        cost_rate: How fast the cost grows.
    """

    level: np.ndarray
    steps: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    fine_mean: np.ndarray
    fine_variance: np.ndarray
    kurtosis: np.ndarray
    check: np.ndarray
    cost: np.ndarray
    samples: int
    weak_rate: float
    variance_rate: float
    cost_rate: float

    def to_dict(self) -> dict[str, np.ndarray]:
        """A plain dict of the arrays."""
        return {name: getattr(self, name) for name in _COLUMNS}

    def __repr__(self) -> str:
        return (
            f"{format_table(self.to_dict())}\n\n{self.samples:,} samples a level. Rates: weak "
            f"{self.weak_rate:.2f}, variance {self.variance_rate:.2f}, cost {self.cost_rate:.2f}."
        )


def convergence_test(
    sde: SDE,
    observable: Any,
    key: PRNGKeyArray,
    *,
    max_level: int = 6,
    samples: int = 10_000,
    mesh: AbstractMesh | None = None,
    scheme: AbstractScheme | None = None,
) -> ConvergenceTest:
    """Measure how the levels of a problem converge, with plain random samples.

    Args:
        sde: The equation.
        observable: `g(x, args)` or a path observable, returning one real number.
        key: A PRNG key.
        max_level: Levels from 0 to this are sampled.
        samples: The samples on each level, rounded up to a multiple of 32.
        mesh: As for `solve`.
        scheme: As for `solve`.

    Examples:
        >>> sde = jsa.models.geometric_brownian_motion(mu=0.05, sigma=0.2)
        >>> test = jsa.convergence_test(sde, lambda x, args: x, jr.key(0), scheme=jsa.Euler())
        >>> round(test.variance_rate)
        1
    """
    problem = pose(sde, observable, mesh, scheme)
    if problem.observable.layout.size != 1:
        raise ValueError("observable must return one real number here. Test its parts one by one.")
    refuse_if_unsolvable(problem)
    levels = np.arange(check_count("max_level", max_level, 2) + 1)
    points = -(-check_count("samples", samples) // REPLICATES)
    sampler = Sampler(
        problem,
        Key.of(check_key(key)),
        False,
        False,
        None,
        tuple(jax.devices()),
        coarse_moments=True,
    )
    tallies = [sampler.tally(Span(int(level), 0, points)) for level in levels]

    def column(kind: int, name: str) -> np.ndarray:
        return np.array([getattr(tally.of(kind), name)[0] for tally in tallies])

    def rate(values: np.ndarray) -> float:
        octaves = np.log2(problem.steps(1) / problem.steps(0))
        return float(falling_rate(np.abs(values[1:, None]), octaves)[0])

    gap = column(COARSE, "mean")[1:] - column(FINE, "mean")[:-1]
    spread = (column(COARSE, "variance")[1:] + column(FINE, "variance")[:-1]) / (
        points * REPLICATES
    )
    noise = 3 * np.sqrt(spread) + 1e-6 * np.abs(column(FINE, "mean")[1:]) + np.finfo(float).tiny
    cost = np.array([problem.cost(int(level)) for level in levels])
    return ConvergenceTest(
        level=levels,
        steps=np.array([tally.mean_steps for tally in tallies]),
        mean=column(DIFFERENCE, "mean"),
        variance=column(DIFFERENCE, "variance"),
        fine_mean=column(FINE, "mean"),
        fine_variance=column(FINE, "variance"),
        kurtosis=column(DIFFERENCE, "kurtosis"),
        check=np.concatenate([[0], np.abs(gap) / noise]),
        cost=cost,
        samples=points * REPLICATES,
        weak_rate=rate(column(DIFFERENCE, "mean")),
        variance_rate=rate(column(DIFFERENCE, "variance")),
        cost_rate=-rate(cost),
    )
