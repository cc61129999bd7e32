"""`expectation`: a value to a tolerance."""

import dataclasses
import functools
import math
import pathlib
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jaxtyping import PRNGKeyArray, PyTree

from .._arrays.layout import Layout
from .._driver.budget import Budget
from .._driver.conclusion import Conclusion, partial_estimate
from .._driver.diagnosis import Diagnosis
from .._driver.fingerprint import TEXT, check_call, check_fingerprint, describe_call, has_other_text
from .._driver.race import Race
from .._driver.refusals import explain
from .._driver.run import Run
from .._driver.settings import Settings
from .._driver.tolerances import read_tolerance
from .._facts.functions import Model
from .._jax.shards import unplaced
from .._meshes.options import MeshKind
from .._meshes.problem import pose
from .._model.checks import check_between, check_count, check_instance, check_key, is_traced
from .._model.sde import SDE
from .._noise.random import Key
from .._readouts.quantiles import Quantiles
from .._results import storage
from .._results.gradients import gradient_layout
from .._results.record import Record
from .._results.result import ConvergenceError, Estimate
from .._results.tuning import Tuning
from .._sampling.deadline import Deadline
from .._sampling.devices import Devices, check_devices, gather, leads, spans_processes
from .._schemes.base import AbstractScheme
from .._statistics.level_model import MOST_STEPS
from .._statistics.rates import WINDOW
from .._statistics.readout import Readout
from .._statistics.request import Failure, NoGradient
from .host import TRACED, in_host_loop
from .progress import progress_bar
from .transforms import read_transform

_BAR = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"

_EDITED = (
    "was made with functions that have been edited since. They agree on a few paths, but may not "
    "on rare ones, so the run starts afresh."
)


class AskedQuantiles(NamedTuple):
    """What `quantile` and `tail_mean` pass as the observable."""

    observable: Any
    readout: Quantiles
    layout: Layout


@in_host_loop
def expectation(
    sde: SDE,
    observable: Any,
    key: PRNGKeyArray,
    *,
    tol: PyTree = None,
    rtol: PyTree = None,
    transform: Callable[[PyTree], PyTree] | None = None,
    confidence: float = 0.95,
    mesh: MeshKind | None = None,
    scheme: AbstractScheme | None = None,
    grad: bool = False,
    throw: bool = True,
    grad_tol: PyTree = None,
    tuning: Tuning | None = None,
    max_level: int = 16,
    max_samples: float = 1e11,
    max_seconds: float = 3600.0,
    batch_size: int | None = None,
    devices: Sequence[Any] | None = None,
    resume: Estimate | None = None,
    checkpoint: storage.Path | None = None,
    progress: bool | None = None,
) -> Estimate:
    """Estimate `E[observable]` to a tolerance, by multilevel Monte Carlo.

    This is a host loop over compiled batches. Under `jit`, `vmap` or `grad`, use `estimate`.
    After Ctrl-C, the `KeyboardInterrupt` carries the partial estimate as `.result`.

    Args:
        sde: The equation.
        observable: `g(x, args)` of the final state, or a path observable. It may return a pytree.
        key: A PRNG key. The same key gives the same result.
        tol: The absolute tolerance: a number, or a pytree with one for each part.
        rtol: The relative tolerance, likewise. With both, the looser one counts.
        transform: A smooth JAX function of the means, which are shaped like the observable. The
            value, the tolerance, the bound and the gradient are then those of this function.
        confidence: The probability with which each entry's bound should hold.
        mesh: By default the library chooses, from the coefficients and from pilots.
        scheme: Likewise. `result.message` says what was chosen, and why.
        grad: Whether to differentiate with respect to the floats in `sde.args`.
        throw: Whether a failure raises `ConvergenceError`, or returns with `converged=False`.
        grad_tol: An absolute tolerance for the gradient: a number, or a pytree like `sde.args`.
            A dict may leave out the parameters that need none.
        tuning: Choices that are otherwise left to the library.
        max_level: The finest level allowed. No level has more than 2^26 steps.
        max_samples: The most samples allowed, over all levels.
        max_seconds: The longest time allowed, with compilation.
        batch_size: Paths solved together on a device, rounded up to a multiple of 32, as far as
            its memory allows. It changes the result only by rounding.
        devices: The devices to use; by default all, on every process.
        resume: An earlier result of the same call, whose samples are kept.
        checkpoint: A file that the run is saved to as it goes, and resumed from if it exists.
        progress: Whether to show a progress bar; by default only on a terminal or in a notebook.

    Raises:
        ConvergenceError: If the tolerance cannot be met. The message names the cause and the cure.

    Example:
        >>> sde = jsa.models.geometric_brownian_motion(mu=1.0, sigma=0.5)
        >>> result = jsa.expectation(sde, lambda x, args: x, jr.key(0), tol=1e-3)
        >>> print(f"{result.value:.2f}", result.error <= 1e-3)
        2.72 True
    """
    asked = observable if isinstance(observable, AskedQuantiles) else None
    posed = functools.partial(
        pose,
        sde,
        asked.observable if asked else observable,
        mesh,
        scheme,
        quantiles=asked.layout.size if asked else 0,
    )
    problem, own_key = posed(), check_key(key)
    if is_traced(problem):
        raise TypeError(TRACED)
    problem, own_key = unplaced((problem, own_key))
    if grad_tol is not None and not grad:
        raise ValueError("grad_tol is a tolerance on the gradient. Pass grad=True with it.")
    check_instance("tuning", tuning, Tuning | None, "jsa.Tuning(pilot=256)")
    check_instance("resume", resume, Estimate | None, "an earlier result")
    tuning = tuning or Tuning()
    least = (tuning.base_level or 0) + WINDOW
    gradient = gradient_layout(sde) if grad else Layout.of(())
    if isinstance(grad_tol, dict) and isinstance(sde.args, dict):
        grad_tol = dict.fromkeys(sde.args, math.inf) | grad_tol
    devices = check_devices(jax.devices() if devices is None else devices)
    source, record = _earlier_work(resume, checkpoint, devices)
    if record is not None and problem.observable.stops and not record.timed_exits:
        problem = unplaced(posed(midway_exits=True))
    readout, layout = asked[1:] if asked else (Readout(), problem.observable.layout)
    if transform is not None:
        readout, layout = read_transform(transform, layout)
    budget = Budget(
        check_between("max_samples", max_samples, 0, math.inf, 1e9),
        check_between("max_seconds", max_seconds, 0, math.inf, 60),
    )
    settings = Settings(
        readout=readout,
        layout=layout,
        tolerance=read_tolerance(tol, rtol, grad_tol, layout, gradient),
        confidence=check_between("confidence", confidence, 0, 1, 0.95),
        mesh=mesh,
        scheme_is_ours=scheme is None,
        grad=bool(grad),
        tuning=tuning,
        max_level=min(check_count("max_level", max_level, least), MOST_STEPS.bit_length() - 1),
        budget=budget,
        # Several processes compare their clocks between jobs instead.
        deadline=Deadline(math.inf if spans_processes(devices) else budget.seconds),
        batch_size=None if batch_size is None else check_count("batch_size", batch_size),
        devices=devices,
        checkpoint=checkpoint,
        key=Key.as_stored(own_key, record and record.call.get("key")),
    )
    call = describe_call(
        problem, settings.key, settings.grad, mesh=mesh, scheme=scheme, tuning=settings.tuning
    )
    if asked:
        call["side of the quantiles"] = asked.readout.signs.tolist()
    record = record and check_call(source, record, call)
    with settings.deadline:
        problem = dataclasses.replace(problem, halt=settings.deadline.signal)
        model = Model.of(unplaced(posed(quantiles=0)) if asked else problem)
        race = Race(Diagnosis(problem, model, settings.key, settings.deadline), settings, call)
        result = _run(race, source, record, gradient, progress)
    if throw and not result.converged:
        raise ConvergenceError(result)
    return result


def _earlier_work(
    resume: Estimate | None, checkpoint: storage.Path | None, devices: Devices
) -> tuple[str, Record | None]:
    """The record to go on from, and what to call it in an error."""
    if checkpoint is not None:
        path = pathlib.Path(checkpoint)
        if not path.parent.is_dir():
            raise ValueError(
                f"checkpoint is in the folder {path.parent}, which does not exist. Make it first."
            )
        record = storage.read(path) if path.exists() else None
        if not isinstance(record, Record | None):
            raise ValueError(
                f"{path} is a saved result or plan, not a checkpoint. Use another path."
            )
        drawn = sum(tally.points for tally in record.tallies) % 2**31 if record else -1
        if len(set(gather(drawn, devices))) > 1:
            raise ValueError(
                f"The processes see different files at {path}. Put it on a shared disk."
            )
        if record is not None:
            return f"The checkpoint {path}", record
    return "The result passed as resume", resume and resume._record


def _run(
    race: Race, source: str, record: Record | None, gradient: Layout, progress: bool | None
) -> Estimate:
    """Run the race. If it is cut short, say what is known by then."""
    settings = race.settings
    try:
        race.start(record)
        if record is not None and record.fingerprint.size:
            check_fingerprint(source, record, race.leader.fingerprint(), race.leader.sampler)
        if record is not None and has_other_text(record, race.call):
            warnings.warn(f"{source} {_EDITED}", stacklevel=4)
            race.start(None)
        if TEXT in race.leader.record.call:  # So that an edit after an upgrade shows too.
            race.leader.record.call = race.call
        return _finish(race, gradient, progress if leads(settings.devices) else False)
    except TimeoutError:
        failure = settings.budget.ran_out(settings.deadline.sampling, race.leader.sampler.cost > 0)
        return partial_estimate(race.leader, gradient, explain(race.symptoms(None, failure)))
    except KeyboardInterrupt as interrupt:
        settings.deadline.end()
        partial = partial_estimate(race.leader, gradient, "Interrupted.")
        interrupt.result = partial  # pyright: ignore[reportAttributeAccessIssue]
        interrupt.add_note("The partial estimate is this exception's .result; pass it as resume=.")
        raise


def _finish(race: Race, gradient: Layout, progress: bool | None) -> Estimate:
    try:
        with progress_bar(progress, bar_format=_BAR, total=1) as bar:
            race.finish(bar)
    except NoGradient as failure:
        message = Conclusion(race.leader, gradient).explain_nan() or str(failure)
    except Failure as failure:
        message = explain(race.symptoms(None, failure))
    except MemoryError as error:
        message = str(error)
    else:
        return _conclude(race.leader, gradient)
    return partial_estimate(race.leader, gradient, message)


def _conclude(run: Run, gradient: Layout) -> Estimate:
    conclusion = Conclusion(run, gradient)
    notes = conclusion.warnings()
    if run.settings.grad and (doubt := conclusion.check_gradient()):
        if not conclusion.meets_tolerance():
            return conclusion.estimate(False, doubt)
        notes.append(doubt)
    for note in notes if leads(run.settings.devices) else ():
        warnings.warn(note, RuntimeWarning, stacklevel=6)
    summary = conclusion.summary()
    return conclusion.estimate(True, " ".join([summary, *(n for n in notes if n not in summary)]))
