"""From a task to an estimate, in one line: facts, rounds, candidates, pilots, conclusion.

Choices depend on the samples alone, so a resumed run makes those of an unbroken one.
"""

import contextlib
import time
import warnings
from collections.abc import Iterator
from typing import Any

from .._facts.steps import STRATONOVICH
from .._facts.trials import Verdict
from .._planning.request import Failure, MethodFailure, NoGradient
from .._results import storage
from .._results.record import Record
from .._results.result import Estimate
from .._runs.resuming import TEXT, Earlier, check_fingerprint, has_other_text
from .._runs.run import Run
from .._runs.start import blank_record, first_record
from .._runs.task import Task
from .._sampling.devices import leads
from .choice import candidates
from .conclusion import conclude, partial_estimate
from .gradient_checks import mend_gradient
from .pilots import Pilots
from .refusals import explain
from .symptoms import Symptoms

_SAVE_SECONDS = 5
_EDITED = (
    "was made with functions that have been edited since. They agree on a few paths, but may not "
    "on rare ones, so the run starts afresh."
)


def drive(task: Task, earlier: Earlier | None, bar: Any) -> tuple[Estimate, list[str]]:
    """The estimate, converged or not, and its warnings."""
    leader = None

    def partial(failure: Exception) -> Estimate:
        run = leader or Run(task, blank_record(task))
        return partial_estimate(run, explain(run, failure))

    try:
        try:
            for run in _leaders(task, earlier, bar):
                leader = run
        except (Failure, MemoryError) as failure:
            return partial(failure), []
        assert leader is not None
        return conclude(leader)
    except TimeoutError:
        finished = leader is not None and leader.sampler.cost > 0
        jumps = task.problem.sde.cuts_steps
        return partial(task.budget.ran_out(task.deadline.sampling, finished, jumps)), []
    except KeyboardInterrupt as interrupt:
        task.deadline.end()
        result = partial(Failure("Interrupted."))
        interrupt.result = result  # pyright: ignore[reportAttributeAccessIssue]
        interrupt.add_note("The partial estimate is this exception's .result; pass it as resume=.")
        raise


def _leaders(task: Task, earlier: Earlier | None, bar: Any) -> Iterator[Run]:
    """Each run as it takes the lead. The last one meets the tolerance, or raises `Failure`."""
    resumes = earlier is not None and bool(earlier.record.wanted)
    yield (run := Run(task, earlier.record if earlier and resumes else first_record(task)))
    if earlier is not None:
        check_fingerprint(earlier, run.fingerprint, run.sampler)
        if has_other_text(earlier.record, task.call):
            warnings.warn(f"{earlier.name} {_EDITED}", stacklevel=6)
            yield (run := Run(task, first_record(task)))
        if TEXT in run.record.call:  # So that an edit after an upgrade shows too.
            run.record.call = task.call
    if task.facts.stratonovich_step() is not Verdict.CONTINUOUS:
        raise Failure(STRATONOVICH)

    pilots = Pilots(task)
    while (seen := _round(run, bar)) is not None:
        rivals = (pilots.overtaking(methods, seen) for methods in candidates(seen))
        if (rival := next(filter(None, rivals), None)) is not None:
            yield (run := Run(task, rival))
        elif seen.request is not None:
            cost = run.cost_of(request := run.before_long(seen.request))
            task.budget.check_request(
                request, cost, run.sampler, run.forecast_is_final, run.cost_at_best
            )
            run.accept(request)
            bar.total = bar.n + 1.001 * max(cost, request.remaining)
            bar.set_description_str(f"levels {request.base} to {len(request.points) - 1}")
        elif seen.failure is not None:
            raise seen.failure


def _round(run: Run, bar: Any) -> Symptoms | None:
    """How one more round ends; `None` if the tolerance is met."""
    with _checkpoints(run.task, run.record) as save_if_due:

        def report(cost: float) -> None:
            bar.update(cost)
            save_if_due()

        try:
            request = run.advance(report) or mend_gradient(run)
        except NoGradient:
            if (request := mend_gradient(run)) is None:
                raise
        except MethodFailure as failure:
            return Symptoms(run, None, failure)
    return request and Symptoms(run, request, None)


@contextlib.contextmanager
def _checkpoints(task: Task, record: Record) -> Iterator[Any]:
    """Save the record on the way out. It gives a function that does so every few seconds."""
    saved = time.monotonic()

    def save(after: float) -> None:
        nonlocal saved
        if task.checkpoint and leads(task.devices) and time.monotonic() - saved >= after:
            storage.write(task.checkpoint, record)
            saved = time.monotonic()

    try:
        yield lambda: save(_SAVE_SECONDS)
    finally:
        save(0)
