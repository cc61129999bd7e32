"""What `expectation`, `quantile` and `tail_mean` share: from their arguments to a task."""

import contextlib
import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray, PyTree

from .._arrays.layout import Layout
from .._driver.driver import drive
from .._experiments.record import Experiments
from .._facts.record import Facts
from .._facts.surfaces import has_smooth_distances
from .._jax.shards import unplaced
from .._meshes.base import AbstractMesh
from .._model.checks import check_between, check_count, check_instance, check_key, is_traced
from .._noise.random import Key
from .._observables.base import Exits
from .._problem.problem import pose
from .._problem.sde import SDE
from .._results import storage
from .._results.gradients import Hessian, asked_hessian, gradient_layout
from .._results.result import ConvergenceError, Estimate
from .._results.tuning import Tuning
from .._runs.resuming import check_call, describe_call, earlier_work
from .._runs.task import Task
from .._sampling.budget import Budget
from .._sampling.deadline import Deadline
from .._sampling.devices import check_devices, leads, spans_processes, without_nan_checks
from .._schemes.base import AbstractScheme
from .._statistics.level_model import MOST_STEPS
from .._statistics.rates import WINDOW
from .._statistics.readout import Readout
from .progress import progress_bar
from .tolerances import read_tolerance

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_BAR = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
TRACED = (
    "expectation decides on the host how much to sample, so it cannot run under jit, vmap or "
    "grad. Call it once outside, and jsa.estimate(sde, observable, key, result.plan) inside."
)


def _in_host_loop(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a function that places its own work on devices, and bounds its rounding.

    Unless the user has chosen a precision, float32 products keep all their bits on a GPU too.
    """

    @functools.wraps(function)
    def run(*args: Arguments.args, **options: Arguments.kwargs) -> Result:
        if is_traced((args, list(options.values()), jnp.zeros(()))):
            raise TypeError(TRACED)
        precision = getattr(jax.config, "jax_default_matmul_precision", None)
        if jax.default_backend() != "cpu":
            precision = precision or "highest"
        has_mesh = not jax.sharding.get_abstract_mesh().empty
        no_mesh = jax.set_mesh(None) if has_mesh else contextlib.nullcontext()
        with no_mesh, without_nan_checks(), jax.default_matmul_precision(precision):
            return function(*args, **options)

    return run


@_in_host_loop
def to_tolerance(
    readout: Readout,
    sde: SDE,
    observable: Any,
    key: PRNGKeyArray,
    *,
    tol: PyTree,
    rtol: PyTree,
    confidence: float,
    mesh: AbstractMesh | None,
    scheme: AbstractScheme | None,
    grad: bool,
    throw: bool,
    grad_tol: PyTree,
    hessian: Any,
    hessian_tol: PyTree,
    tuning: Tuning | None,
    max_level: int,
    max_samples: float,
    max_seconds: float,
    batch_size: int | None,
    devices: Sequence[Any] | None,
    resume: Estimate | None,
    checkpoint: storage.Path | None,
    progress: bool | None,
) -> Estimate:
    if hessian_tol is not None and not hessian:
        raise ValueError("hessian_tol is a tolerance on the Hessian. Pass hessian=True with it.")
    if hessian and type(readout) is not Readout:
        raise ValueError("A quantile, a tail mean or a transform has no Hessian. Use grad=True.")
    grad = grad or bool(hessian)
    if grad and isinstance(scheme, AbstractScheme):
        scheme = scheme.without_draws()
    posed = functools.partial(pose, sde, observable, mesh, scheme)
    given, key = posed(), check_key(key)
    readout = readout.for_values(given.observable.layout, bool(grad))
    problem = given if readout.settings is None else posed(sampled=readout.sampled)
    if is_traced(problem):
        raise TypeError(TRACED)
    if grad_tol is not None and not grad:
        raise ValueError("grad_tol is a tolerance on the gradient. Pass grad=True with it.")
    check_instance("tuning", tuning, Tuning | None, "jsa.Tuning(pilot=256)")
    check_instance("resume", resume, Estimate | None, "an earlier result")
    tuning, gradient = tuning or Tuning(), gradient_layout(sde) if grad else None
    second = Hessian()
    if gradient is not None and hessian:
        second = asked_hessian(hessian, gradient, problem.observable.layout.size)
    devices = check_devices(jax.devices() if devices is None else devices)
    earlier = earlier_work(resume, checkpoint, devices)
    exits = Exits.CURVED
    if earlier and earlier.record.wanted and problem.observable.stops:
        exits = earlier.record.exits
    if exits is Exits.CURVED and has_smooth_distances(unplaced(problem).model):
        exits = Exits.SMOOTH
    if exits is not Exits.CURVED:
        problem = posed(sampled=readout.sampled, exits=exits)
    problem, readout = unplaced(problem), readout.of(problem.observable.layout)
    own_key = Key.as_stored(unplaced(key), earlier and earlier.record.call.get("key"))
    call = describe_call(problem, own_key, bool(grad), mesh=mesh, scheme=scheme, tuning=tuning)
    budget = Budget(
        check_between("max_samples", max_samples, 0, math.inf, 1e9),
        check_between("max_seconds", max_seconds, 0, math.inf, 60),
    )
    # Several processes compare their clocks between jobs instead.
    deadline = Deadline(math.inf if spans_processes(devices) else budget.seconds)
    problem = dataclasses.replace(problem, halt=deadline.signal)
    max_level = check_count("max_level", max_level, (tuning.base_level or 0) + WINDOW)
    max_level = max(max_level, len(earlier.record.wanted) - 1 if earlier else 0)
    given = problem if readout.settings is None else unplaced(given)
    task = Task(
        problem=problem,
        facts=Facts(given.model, own_key, deadline),
        experiments=Experiments(problem, given.observable, own_key, deadline),
        exits=exits,
        call=call | readout.describe() | {"hessian": second.parameters or None},
        key=own_key,
        readout=readout,
        gradient=gradient,
        hessian=second,
        tolerance=read_tolerance(
            tol, rtol, grad_tol, hessian_tol, readout.layout, gradient or Layout.of(()), second
        ),
        confidence=check_between("confidence", confidence, 0, 1, 0.95),
        mesh=mesh,
        scheme_is_ours=scheme is None,
        tuning=tuning,
        max_level=min(max_level, MOST_STEPS.bit_length() - 1),
        budget=budget,
        deadline=deadline,
        batch_size=None if batch_size is None else check_count("batch_size", batch_size),
        devices=devices,
        checkpoint=checkpoint,
    )
    if earlier is not None:
        check_call(earlier, task.call)
    shown = progress if leads(devices) else False
    with deadline, progress_bar(shown, bar_format=_BAR, total=1) as bar:
        result, notes = drive(task, earlier, bar)
    for note in notes if leads(devices) else ():
        warnings.warn(note, RuntimeWarning, stacklevel=4)
    if throw and not result.converged:
        raise ConvergenceError(result)
    return result
