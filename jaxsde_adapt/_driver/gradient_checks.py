"""Which derivatives of a finished run cannot be trusted, and why."""

import numpy as np

from .._experiments.nan_gradients import explain_nan_gradient
from .._guards.finite_differences import finite_differences
from .._results.gradients import name_leaves
from .._sampling.derivatives import AbstractGradient
from .._sampling.sampler import Span
from .._statistics.bound import Bound
from .._statistics.rates import SLOWEST
from .._statistics.tally import REPLICATES
from .run import Run

_CHECK_COST, _CHECK_SHARE = 2e6, 1 / 200  # of each finite difference: at least, and of the run
_ATOM = (
    "The law has an atom at the quantile, or takes only separate values, so there is no density to "
    "take the derivative from."
)
_DISTRUST = (
    "The pathwise gradient for {} cannot be trusted, as grad_error shows: its levels do not "
    "converge, it misses a jump, or it disagrees with a finite difference. Write a discontinuous "
    "payoff with jsa.Digital or jsa.Barrier, if the noise moves it directly. Otherwise use finite "
    "differences of the value."
)


def _differences(run: Run, known: Bound) -> np.ndarray:
    large, model, tallies = run.problem.is_large, run.model, run.record.tallies
    level = max(known.base, min(known.first + (1 if large else 3), len(tallies) - 1))
    share = _CHECK_SHARE * model.cost_of(tallies)
    affordable = max(0 if large else _CHECK_COST, share) / model.costs[level]
    points = int(np.clip(affordable / REPLICATES, 4, 4 * tallies[known.base].points))
    return finite_differences(run.sampler, Span(level, 0, 1 << points.bit_length() - 1))


def _doubts(run: Run, known: Bound) -> tuple[np.ndarray, list[str]]:
    """For each result and each real parameter, whether the derivative is wrong; and the causes."""
    facts = run.task.facts
    steps, wrong = facts.missed_steps(), _differences(run, known)
    for spoilt in steps.values():
        wrong = wrong | run.readout.by_mean(spoilt)
    if known.means is None or (linear := run.readout.linear(known.means)) is None:
        return wrong, list(steps)
    atoms = run.readout.atoms(known.means, facts.may_have_density)
    causes = [*steps, _ATOM] if atoms.any() else list(steps)
    return (linear.derivatives != 0) @ wrong | atoms[..., None], causes


def _names(run: Run, which: np.ndarray) -> str:
    assert run.task.gradient is not None
    return name_leaves("args", run.task.gradient.magnitudes(which.astype(float)))


def _nan_parameters(run: Run, known: Bound) -> np.ndarray:
    values, derivatives = np.split(known.value, [run.readout.layout.size])
    found = np.isnan(derivatives).reshape(len(values), -1).any(0)
    return np.asarray(found & np.isfinite(values).all())


def explain_nan(run: Run, known: Bound) -> str:
    """Why the gradient is NaN, if it is and the value is not."""
    if not (which := _nan_parameters(run, known)).any():
        return ""
    way = run.sampler.way
    assert isinstance(way, AbstractGradient)
    return explain_nan_gradient(run.problem, run.task.key, _names(run, which), way)


def check_gradient(run: Run, known: Bound, error: np.ndarray) -> tuple[np.ndarray, str]:
    """The errors, infinite for every derivative that cannot be trusted; and which those are."""
    k, (wrong, causes) = run.readout.layout.size, _doubts(run, known)
    own = np.where(wrong.ravel(), np.inf, error[k:])
    stuck = (known.decay.weak[k:] <= SLOWEST) & (own > np.abs(known.value[k:]).max())
    failed = (stuck | (own == np.inf)).reshape(k, -1).any(0) & ~_nan_parameters(run, known)
    notes = [_DISTRUST.format(_names(run, failed)), *causes] if failed.any() else []
    return np.append(error[:k], own), " ".join(filter(None, [explain_nan(run, known), *notes]))
