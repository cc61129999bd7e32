"""The cause behind a refusal, where the budget or the statistics can only give its effect."""

import contextlib

import numpy as np

from .._guards.narrow_features import NARROW
from .._planning.request import NoGradient, NoVariance, OverBudget
from .._runs.run import Run
from .._sampling.budget import DIFFUSION_LIMIT, OverTime
from .._statistics.rates import WINDOW
from .._statistics.tally import FINE, REPLICATES
from .gradient_checks import check_gradient
from .symptoms import Symptoms

_MANY_JUMPS = 1e4  # on a path
_SLOW_RATE, _LARGE_SHARE = 0.75, 1 / 3  # of the level variances, and of the work ahead


def explain(run: Run, failure: Exception) -> str:
    """The message of a failure, with what the samples show of its cause."""
    message, constant = str(failure), isinstance(failure, NoVariance)
    if isinstance(failure, NoGradient):
        with contextlib.suppress(TimeoutError):
            return check_gradient(run, run.bound(), run.bound().error)[1] or message
    if run.record.tallies and isinstance(failure, NoVariance | OverBudget):
        seen = Symptoms(run, None, failure)
        with contextlib.suppress(TimeoutError):  # Some causes take an experiment.
            if isinstance(failure, OverTime):
                message = f"{_forecast(seen, failure)} {message}"
            if not constant:
                message += _where_the_work_goes(seen)
            message = _with_cause(seen, message, constant)
    if NARROW in run.record.reasons:
        return f"{message} {NARROW} Widen it, or write its net effect into the coefficients."
    return message


def _duration(seconds: float) -> str:
    return f"{float(f'{seconds:.2g}'):,.0f} s" if seconds >= 10 else f"{seconds:.2g} s"


def _forecast(seen: Symptoms, failure: OverTime) -> str:
    likely, worst = seen.run.outlook()
    seconds = _duration(max(failure.seconds_for(likely.cost if likely else 0), failure.least))
    if likely is None:
        return f"The bias is still too large to foresee its end, so this needs over {seconds}."
    text = f"The tolerance is forecast to need about {seconds}"
    if seen.run.forecast_is_firm():
        return f"{text}."
    most = "far more" if worst is None else _duration(failure.seconds_for(worst.cost))
    return f"{text}, or {most} if the bias is as large as the samples so far allow."


def _work_ahead(seen: Symptoms) -> tuple[int, np.ndarray, np.ndarray] | None:
    """The base that is planned, and each level's samples and share of the cost."""
    run, plan = seen.run, seen.run.outlook()[0]
    if plan is None or not plan.cost > 0:
        return None
    drawn = [tally.points for tally in run.record.tallies]
    ahead = np.maximum(plan.points - np.pad(drawn, (0, len(plan.points) - len(drawn))), 0)
    costs = ahead * run.model.costs[: len(ahead)]
    return plan.base, REPLICATES * plan.points, costs / costs.sum()


def _where_the_work_goes(seen: Symptoms) -> str:
    if (work := _work_ahead(seen)) is None:
        return ""
    (base, samples, shares), run = work, seen.run
    level = int(shares.argmax())
    path = "up to " * (run.problem.mesh.lives > 1) + f"{run.problem.most_steps(level):,} steps"
    path += f" and {run.model.cuts:,.0f} candidates for jumps" * bool(run.model.cuts >= 1)
    why = "the value's own variance" if level == base else "the differences between levels"
    return (
        f" Of the work ahead, {shares[level]:.0%} is on level {level}, where {why} "
        f"take{'s' * (level == base)} {samples[level]:.2g} paths of {path}."
    )


def _couples_slowly(seen: Symptoms) -> bool:
    """Whether the differences take much of the work, and their variance hardly falls."""
    if not np.any(seen.bound.variance_rate[: seen.run.readout.layout.size] < _SLOW_RATE):
        return False
    if (work := _work_ahead(seen)) is None:
        return True
    base, _, shares = work
    # A base among the last levels is what such differences lead to.
    return base + WINDOW > len(shares) or bool(shares[base + 1 :].sum() > _LARGE_SHARE)


def _with_cause(seen: Symptoms, message: str, constant: bool) -> str:
    run, tallies = seen.run, seen.run.record.tallies
    if seen.blew_up:
        steps = run.model.steps[min(seen.bound.first, len(tallies) - 1)]
        left_out = f"Levels below {steps} steps blew up, so the cheap ones are of no use."
        left_out = "The levels so far blow up." if seen.unstable else left_out
        message = message if constant else f"{message} {left_out}"
    with contextlib.suppress(TimeoutError):
        explicit = not run.problem.scheme.needs_jacobian
        if (constant or seen.few_paths or seen.blew_up) and explicit and seen.stiff:
            cause = (
                "The drift is stiff: explicit steps are unstable until there are about "
                f"{seen.fastest_rate / 2:.2g}. Leave the scheme to the library, or pass "
                "jsa.Implicit()."
            )
            return cause if constant else f"{message} {cause}"
    if seen.unstable:
        return message
    if not constant and (rate := run.task.facts.rate_at_zeros()) < 1:
        return (
            f"{message} The observable has a step or a pole close to a zero of the noise, so its "
            f"bias may fall as slowly as steps^-{rate:.2g}. Smooth it, or move it from the zero."
        )
    if not constant and run.model.cuts > _MANY_JUMPS:
        return f"{message} {DIFFUSION_LIMIT}"
    if seen.bound.tails.on_range.any():
        return (
            f"{message} A part of the observable depends on an event too rare to sample, so only "
            "its range limits what it may add."
        )
    if seen.few_paths:
        kurtosis = tallies[seen.bound.base].of(FINE).kurtosis[seen.bound.tails.needed]
        return (
            f"{message} Level {seen.bound.base} has kurtosis {np.nanmax(kurtosis):.0f}: a few "
            "paths make up its variance, so the observable may be too heavy-tailed to sample."
        )
    if not constant and _couples_slowly(seen):
        return (
            f"{message} Coarse and fine paths come together only slowly, so fine levels need many "
            "samples. That happens at a jump in the state, at a root's zero, and in chaos."
        )
    return message
