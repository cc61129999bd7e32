"""Turns requests for samples into tallies. Batches, threads and devices end here."""

import collections
import contextlib
import dataclasses
import functools
import itertools
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax
import numpy as np

from .._arrays.loops import chunk_for
from .._noise.random import Key
from .._problem.problem import Problem
from .._statistics.readout import Readout
from .._statistics.tally import REPLICATES, Tally
from .._steps.wrappers import Perturbation
from .compilation import Kernel, KernelInputs, kernel, thread_pool
from .deadline import Deadline
from .derivatives import Differentiation, best_way
from .devices import Devices, replicate, spans_processes, without_nan_checks
from .draws import BLOCK
from .kernel import Job, most_batches, to_tally
from .machine import Machine
from .parameters import parameters
from .rows import rows_to_tally
from .shapes import WIDER, Shape, fitted, streaming_shape

_JOB_COST = 1.5e7  # in Euler steps: long enough to hide the dispatch, short enough for Ctrl-C


class Span(NamedTuple):
    """The points from `start` to `stop` of every replicate of a level."""

    level: int
    start: int
    stop: int
    alone: bool = False
    """Whether only the fine values are wanted."""


class Variant(NamedTuple):
    """A change to the paths that needs no other kernel."""

    problem: Problem | None = None
    """With other values."""
    scale: float = 1.0
    """Of the noise."""


class Sampler:
    """The tallies depend on the problem and the key, and to rounding on nothing else.

    After the `deadline` it raises `TimeoutError`.
    """

    effort = 1.0
    """How many times longer a sample of `draw` takes than is usual for the call."""

    def __init__(
        self,
        problem: Problem,
        key: Key,
        quasi: bool,
        grad: bool,
        batch_size: int | None,
        devices: Devices,
        deadline: Deadline | None = None,
        coarse_moments: bool = False,
        reduce: Callable[[list[np.ndarray]], Tally] | None = None,
        way: Differentiation | None = None,
    ) -> None:
        self.machine = Machine.of(devices)
        errors = np.zeros((2, problem.sde.layout.size), problem.sde.duration.dtype)
        self.problem = dataclasses.replace(
            problem.used(differentiated=grad),
            perturbation=Perturbation(errors, errors),
            chunk=chunk_for(self.machine.platform),
        )
        self.key, self.quasi, self.batch_size, self.devices = key, quasi, batch_size, devices
        self.way = way or (best_way(problem, parameters(problem)[0]) if grad else Differentiation())
        # Processes compare their clocks between jobs, and that must not overlap a job's collective.
        self.queued = 0 if spans_processes(devices) else 4 * self.machine.threads
        self.deadline, self._reduce = deadline or Deadline(), reduce or Readout().tally
        self.seconds, self.cost, self._coarse_moments = 0.0, 0.0, coarse_moments
        self.costs = problem.cost(np.arange(32.0))
        """Of a sample on each level. A run corrects them by what it has measured."""
        self._idle: dict[Any, list[Any]] = {}
        self._dtype, self._step_cost = problem.sde.duration.dtype, problem.step_cost
        self._inputs: KernelInputs = replicate((self.problem, key), devices)
        self._leaves = jax.tree.leaves(self._inputs)
        self._on_host = jax.tree.leaves((self.problem, key))
        self._kernels: dict[Shape, Future[Any]] = {}
        self._preferred = functools.cache(functools.partial(streaming_shape, self.problem))
        self._fitted = functools.cache(
            functools.partial(
                fitted,
                problem=self.problem,
                machine=self.machine,
                directions=self.way.directions(problem),
                batch_size=batch_size,
            )
        )

    def shares_kernel(self, span: Span, other: Span) -> bool:
        """Whether one compilation serves both spans on a CPU. No platform changes the answer."""
        return self._preferred_shape(span, "cpu") == self._preferred_shape(other, "cpu")

    def _preferred_shape(self, span: Span, platform: str) -> Shape:
        return self._preferred(span.level, span.stop, self.quasi, self.way, platform)

    def shape(self, span: Span) -> Shape:
        shape = self._preferred_shape(span, self.machine.platform)
        shape = shape._replace(coarse_moments=self._coarse_moments)
        if span.alone:
            shape = shape._replace(level=span.level, alone=True)
        return self._fitted(shape, level=span.level)

    def _pieces(self, span: Span, shape: Shape) -> Iterator[tuple[Span, list[np.ndarray]]]:
        """Cut a span into pieces. A piece has a job a device, for each group of replicates."""
        count, on_cpu = len(self.devices), self.machine.platform == "cpu"
        unit = -(-shape.width // (WIDER if shape.spares_rest else 1))
        cost = shape.replicates * unit * self.costs[span.level] * self._step_cost
        shared = -(-(span.stop - span.start) // (unit * count * self.machine.threads))
        if shape.spares_rest:  # A full batch is the cheapest, if that leaves each thread one.
            cost = min(cost, _JOB_COST / WIDER)
        affordable = int(_JOB_COST * (1 if on_cpu else 64) / cost)
        size, start = unit * max(min(affordable, shared, most_batches(self.problem)), 1), span.start
        while start < span.stop:
            block, first = divmod(start, BLOCK)
            stop = min(start + size * count, span.stop, (block + 1) * BLOCK)
            edges = np.minimum(first + size * np.arange(count + 1), first + stop - start)
            groups = [
                np.array(
                    [Job(span.level, block, *ends, group) for ends in itertools.pairwise(edges)],
                    np.int32,
                )
                for group in range(0, REPLICATES, shape.replicates)
            ]
            yield Span(span.level, start, stop), groups
            start = stop

    def draw(self, spans: Sequence[Span]) -> Iterator[tuple[Span, Tally]]:
        """The samples that a run keeps, piece by piece and in order."""
        return (found[1:] for found in self._sample(spans, [Variant()]))

    def prepare(self, spans: Sequence[Span]) -> None:
        """Start to compile what they need."""
        for span in spans:
            self._kernel(self.shape(span))

    def _inputs_of(self, variant: Variant) -> tuple[list[Any], np.ndarray]:
        leaves = self._leaves
        if variant.problem is not None:
            own = jax.tree.leaves((variant.problem, self.key))
            moved = {i: leaf for i, leaf in enumerate(own) if leaf is not self._on_host[i]}
            moved = replicate(moved, self.devices)
            leaves = [moved.get(i, leaf) for i, leaf in enumerate(leaves)]
        return leaves, np.asarray(variant.scale, self._dtype)

    def _sample(
        self, spans: Sequence[Span], variants: Sequence[Variant]
    ) -> Iterator[tuple[int, Span, Tally]]:
        """Each piece of each variant, with the number of that. Later ones run meanwhile."""
        shapes, workers = list(map(self.shape, spans)), thread_pool("worker", self.machine.threads)
        kernels = {shape: self._kernel(shape) for shape in dict.fromkeys(shapes)}
        running: collections.deque[tuple[int, Span, list[Future[Any]]]] = collections.deque()

        def finish_first() -> tuple[int, Span, Tally]:
            tally = self._finish(*running[0][1:])
            return *running.popleft()[:2], tally

        try:
            for number, inputs in enumerate(map(self._inputs_of, variants)):
                for span, shape in zip(spans, shapes, strict=True):
                    run = functools.partial(self._run, self._wait(kernels[shape]), inputs)
                    for piece, groups in self._pieces(span, shape):
                        running.append((number, piece, [workers.submit(run, g) for g in groups]))
                        if len(running) > self.queued:
                            yield finish_first()
            while running:
                yield finish_first()
        finally:
            for job in itertools.chain.from_iterable(jobs for *_, jobs in running):
                job.cancel()

    def check_time(self) -> None:
        self.deadline.check()

    def _kernel(self, shape: Shape) -> Future[Any]:
        self.check_time()
        if shape not in self._kernels:
            self._kernels[shape] = kernel(self._inputs, shape, self.devices)
        return self._kernels[shape]

    def _wait(self, future: Future[Any]) -> Any:
        result = future.result(self.deadline.left)
        self.deadline.check()
        return result

    def _run(self, kernel: Kernel, inputs: Any, jobs: np.ndarray) -> tuple[Any, float]:
        compiled, started = kernel.compiled, time.perf_counter()
        # This thread has not the caller's settings. A path that is not finite is counted.
        with jax.enable_x64(self._dtype == np.float64), without_nan_checks(), kernel.turn:
            summary, work = compiled(*inputs, jobs, self._take_work(compiled))
            summary = jax.tree.map(np.asarray, summary)
        self._idle[compiled].append(work)
        return summary, time.perf_counter() - started

    def _take_work(self, compiled: Any) -> Any:
        """Work arrays that no other thread is using."""
        with contextlib.suppress(IndexError):
            return self._idle.setdefault(compiled, []).pop()
        zeros = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), compiled.args_info[0][3])
        return jax.device_put(zeros, self.devices[0], may_alias=False)

    def _finish(self, span: Span, jobs: list[Future[Any]]) -> Tally:
        started = time.monotonic()
        try:
            summaries, seconds = zip(*map(self._wait, jobs), strict=True)
        finally:
            self.deadline.sampling += time.monotonic() - started
        started = time.monotonic()
        if self.problem.observable.twin_apart:
            tally = rows_to_tally(list(summaries), span.start, self._reduce)
        else:
            tally = to_tally(list(summaries), span.start // BLOCK)
        self.seconds += max(sum(seconds) / self.machine.threads, time.monotonic() - started)
        self.cost += tally.moments.samples * self.costs[span.level]
        return tally

    def tallies(
        self, spans: Sequence[Span], variants: Sequence[Variant] = (Variant(),)
    ) -> list[dict[int, Tally]]:
        """For each variant: spans of different levels, each whole, by level."""
        found: list[dict[int, Tally]] = [{} for _ in variants]
        for number, (level, *_), tally in self._sample(spans, variants):
            own = found[number]
            own[level] = own[level].merge(tally) if level in own else tally
        return found

    def varied(self, span: Span, variants: Sequence[Variant]) -> list[Tally]:
        """One span, whole, in each variant."""
        return [own[span.level] for own in self.tallies([span], variants)]

    def tally(self, span: Span, problem: Problem | None = None) -> Tally:
        return self.varied(span, [Variant(problem)])[0]
