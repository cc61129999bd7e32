"""Small experiments on a problem, for what its ordinary samples cannot tell."""

import dataclasses

import jax
import numpy as np

from .._jax.tracing import programs
from .._meshes.problem import Problem
from .._noise.mixture import Importance
from .._observables.flat import FlatObservable
from .._results.record import Record
from .._sampling.sampler import Sampler, Span
from .._statistics.guard import guard
from .._statistics.tally import FINE


@guard(
    assumes="An observable that has not varied is constant.",
    on_failure="More samples are drawn; if it still has not varied, the run is refused.",
)
def can_vary(
    sampler: Sampler, record: Record, *, scales: tuple[float, ...] = (2, 4, 16, 256)
) -> np.ndarray:
    """Whether each value changes under stronger noise, or with rare random arguments."""
    top = len(record.tallies) - 1
    usual = record.tallies[top].of(FINE).mean
    varies = np.any([tally.of(FINE).m2 > 0 for tally in record.tallies[record.base :]], axis=0)
    for scale in scales:
        moments = sampler.tally(Span(top, 0, 4), scale).of(FINE)
        varies |= (moments.m2 > 0) | (np.abs(moments.mean - usual) > 0)
    if sampler.problem.sde.has_random_start or sampler.problem.sde.jumps is not None:
        varies |= sampler.tally(Span(record.base, 0, 2**11)).of(FINE).m2 > 0
    return varies


@guard(
    assumes="Products are as exact as the floats that hold them.",
    on_failure="The rounding bound takes the precision of the products.",
)
def working_precision(problem: Problem, platform: str) -> float:
    """The relative error of one operation: that of TF32 or bfloat16, if a product may use it."""
    eps = float(np.finfo(problem.sde.duration.dtype).eps)
    if platform == "cpu" or not any(program.has_short_products for program in programs(problem)):
        return eps
    return 2.0**-7 if platform == "tpu" else 2.0**-10


@guard(
    assumes="Rounding moves the value about as little as it moves any float.",
    on_failure="The measured movement, times the root of the steps, is added to the bias.",
)
def rounding_sensitivity(
    sampler: Sampler, eps: float, level: int, *, epsilons: int = 8
) -> np.ndarray:
    """Perturb a few paths, to see how far a relative error `eps` in the state moves each value.

    That is far more than a rounding of the value, if it is a small change in a large state.
    """
    dtype, span = sampler.problem.sde.duration.dtype, Span(level, 0, 2)
    own_eps = float(np.finfo(dtype).eps)
    perturbation = np.asarray(epsilons * own_eps, dtype)
    plain = sampler.tally(span)
    perturbed = sampler.tally(
        span, problem=dataclasses.replace(sampler.problem, perturbation=perturbation)
    )
    # The median ignores the few paths whose mesh changes, or that cross a jump.
    with np.errstate(all="ignore"):
        moved = np.median((perturbed.sums - plain.sums)[:, FINE, : plain.values], axis=0)
    return np.nan_to_num(np.abs(moved), posinf=0) / (span.stop * epsilons) * (eps / own_eps)


_ranges = jax.jit(FlatObservable.ranges)


def value_ranges(problem: Problem, importance: Importance | None) -> np.ndarray:
    """How far apart two samples of each value can be, with their weights."""
    if problem.observable.windows is not None:  # A quantile's bracket allows for unseen paths.
        return np.array(np.inf)
    ranges = np.asarray(_ranges(problem.observable, problem.sde), float)
    return np.where(np.isnan(ranges), np.inf, ranges) / (importance.shares[0] if importance else 1)
