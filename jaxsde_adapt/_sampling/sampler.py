"""Turns requests for samples into tallies. Batches, compilation, threads and devices end here."""

import collections
import contextlib
import dataclasses
import itertools
import os
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._jax.optimised_loop import Mode
from .._meshes.options import Adaptive
from .._meshes.problem import Problem
from .._meshes.refine import Work
from .._noise.random import Key
from .._statistics.tally import REPLICATES, Tally
from .batch import Shape, default_width, is_large, shared_work
from .derivatives import best_mode, parameters
from .devices import Devices, on_each, replicate, spans_processes
from .hierarchy import BLOCK, level_cost, level_steps
from .kernel import MOST_BATCHES, Summary, summarise, to_tally

DEEP = 8192
"""From this many steps a level gets few samples, and so a narrower batch."""
_JOB_COST = 1.5e7  # in Euler steps: long enough to hide the dispatch, short enough for Ctrl-C
_ROOMY, _TIGHT, _MANY_POINTS = 4096, 128, 2048
_WIDE = 64  # points, from which a large model takes its replicates one at a time
_KEPT_KERNELS = 64
# Each thread has a batch of its own, and splitting its small operations further only costs time.
_CPU_OPTIONS: dict[str, Any] = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}

Inputs = tuple[Problem, Key, jax.Array]
"""With the scale of the noise."""

_kernels: collections.OrderedDict[Any, Future[Any]] = collections.OrderedDict()


class Span(NamedTuple):
    """The points from `start` to `stop` of every replicate of a level."""

    level: int
    start: int
    stop: int


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _room(steps: int, least: int, growth: int = 8) -> int:
    return least if steps <= least else _room(steps, growth * least, growth)


def _lower(inputs: Inputs, shape: Shape, level: int | None, devices: Devices) -> Any:
    """A kernel that maps the inputs, a job a device and work arrays to summaries and those arrays.

    A single device keeps its work arrays between jobs, since new ones cost more than a short job.
    """

    def blank(inputs: Inputs) -> Work | None:
        return shared_work(*inputs[:2], shape)

    def alone(inputs: Inputs, jobs: jax.Array, work: Work | None) -> tuple[Summary, Work | None]:
        summary, work = summarise(*inputs, jobs[0], shape, level, work)
        return jax.tree.map(lambda leaf: leaf[None], summary), work

    def on_one_of_many(rank: Any, inputs: Inputs, jobs: jax.Array, _: None) -> tuple[Summary, None]:
        return summarise(*inputs, jobs[rank], shape, level, blank(inputs))[0], None

    jobs = np.zeros((len(devices), 4), np.int32)
    if len(devices) > 1:
        return jax.jit(on_each(on_one_of_many, devices)).lower(inputs, jobs, None)
    return jax.jit(alone, donate_argnums=2).lower(inputs, jobs, jax.eval_shape(blank, inputs))


class Sampler:
    """The tallies depend on the problem and the key, and to rounding on nothing else."""

    def __init__(
        self,
        problem: Problem,
        key: Key,
        quasi: bool,
        grad: bool,
        batch_size: int | None,
        devices: Devices,
    ) -> None:
        self.problem = dataclasses.replace(problem, perturbation=jnp.asarray(np.zeros(()), float))
        self.key, self.quasi = key, quasi
        self.mode = best_mode(problem, parameters(problem)[0]) if grad else Mode.FROZEN
        self.batch_size, self.devices = batch_size, devices
        self.on_cpu = devices[0].platform == "cpu"
        # Several devices work in step, so their jobs must be sent in one order.
        self.threads = _cores() if self.on_cpu and len(devices) == 1 else 1
        # Between jobs the processes compare clocks, and that must not overlap a job's collective.
        self.queued = 0 if spans_processes(devices) else 4 * self.threads
        self.seconds, self.cost = 0.0, 0.0
        self.x64 = problem.sde.duration.dtype == np.float64
        self._idle: dict[Any, list[Work | None]] = {}

    def shares_kernel(self, span: Span, other: Span) -> bool:
        """Whether one compilation serves both spans, at any batch size."""
        return self._specialise(span, None) == self._specialise(other, None)

    def _specialise(self, span: Span, batch_size: int | None) -> tuple[Shape, int | None]:
        """The kernel for a span: its shape, and its level if that must be static."""
        problem, steps = self.problem, level_steps(self.problem, span.level)
        adaptive = isinstance(problem.mesh, Adaptive)
        width, level = default_width(problem, self.devices[0].platform), None
        capacity = _room(2 * steps, _ROOMY, 4) if adaptive else 0
        if steps >= DEEP and not adaptive:
            width = max(width // 8, 4)
        # In reverse, spare room takes time. Levels share a kernel all the same, unless so many
        # samples are drawn that this would take longer than compiling another.
        if self.mode is Mode.REVERSE and adaptive:
            capacity = _room(2 * steps, _ROOMY // 2)
            if span.stop > _MANY_POINTS // 8 and 2 * steps <= _TIGHT:
                capacity, width = _TIGHT, 2 * width
        elif self.mode is Mode.REVERSE:
            if span.stop > _MANY_POINTS or is_large(problem):
                level = span.level
            else:
                capacity = _room(steps, 2 * _TIGHT)
            if is_large(problem) and span.stop - span.start >= _WIDE:
                width = _WIDE
        if batch_size is not None:
            width = -(-batch_size // REPLICATES)
        return Shape(self.quasi, width, capacity, self.mode), level

    def _kernel(self, pool: ThreadPoolExecutor, inputs: Inputs, span: Span) -> Future[Any]:
        """Trace here, where the caller's JAX settings hold, and compile in the background."""
        (shape, level), devices = self._specialise(span, self.batch_size), self.devices
        leaves, structure = jax.tree.flatten(inputs)
        identity = (structure, tuple(map(jax.typeof, leaves)), shape, level, devices)
        cached = _kernels.get(identity)
        if cached is None or cached.cancelled() or (cached.done() and cached.exception()):
            lowered = _lower(inputs, shape, level, devices)
            _kernels[identity] = pool.submit(lowered.compile, _CPU_OPTIONS if self.on_cpu else None)
        _kernels.move_to_end(identity)
        if len(_kernels) > _KEPT_KERNELS:
            _kernels.popitem(last=False)
        return _kernels[identity]

    def _jobs(self, span: Span) -> Iterator[tuple[Span, np.ndarray]]:
        """Cut a span into jobs, each with a row (level, block, start, stop) a device."""
        width, count = self._specialise(span, self.batch_size)[0].width, len(self.devices)
        batch_cost = REPLICATES * width * level_cost(self.problem, span.level)
        shared = -(-(span.stop - span.start) // (width * count * self.threads))
        affordable = int(_JOB_COST * (1 if self.on_cpu else 64) / batch_cost)
        size, start = width * max(min(affordable, shared, MOST_BATCHES), 1), span.start
        while start < span.stop:
            block, first = divmod(start, BLOCK)
            stop = min(start + size * count, span.stop, (block + 1) * BLOCK)
            edges = np.minimum(first + size * np.arange(count + 1), first + stop - start)
            rows = [(span.level, block, a, b) for a, b in itertools.pairwise(edges)]
            yield Span(span.level, start, stop), np.array(rows, np.int32)
            start = stop

    def sample(
        self, spans: Sequence[Span], scale: float = 1.0, problem: Problem | None = None
    ) -> Iterator[tuple[Span, Tally]]:
        """Tally the spans piece by piece, in order. `problem` may have other values."""
        inputs = replicate(
            (problem or self.problem, self.key, jnp.asarray(scale, float)), self.devices
        )

        def run(kernel: Future[Any], jobs: np.ndarray) -> tuple[Tally, float]:
            compiled, started = kernel.result(), time.perf_counter()
            summaries, work = compiled(inputs, jobs, self._take_work(compiled))
            tally = to_tally(jax.device_get(summaries), int(jobs[0, 1]))
            self._idle[compiled].append(work)
            return tally, time.perf_counter() - started

        with contextlib.ExitStack() as stack:
            compilers, workers = ThreadPoolExecutor(_cores()), ThreadPoolExecutor(self.threads)
            for pool in (compilers, workers):
                stack.callback(pool.shutdown, cancel_futures=True)
            kernels = [self._kernel(compilers, inputs, span) for span in spans]
            running: collections.deque[tuple[Span, Future[Any]]] = collections.deque()
            for span, kernel in zip(spans, kernels, strict=True):
                for piece, jobs in self._jobs(span):
                    running.append((piece, workers.submit(run, kernel, jobs)))
                    if len(running) > self.queued:
                        yield self._finish(*running.popleft())
            while running:
                yield self._finish(*running.popleft())

    def _take_work(self, compiled: Any) -> Work | None:
        """Work arrays that no other thread is using."""
        with contextlib.suppress(IndexError):
            return self._idle.setdefault(compiled, []).pop()
        zeros = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), compiled.args_info[0][2])
        with jax.enable_x64(self.x64):  # This thread has not the caller's settings.
            return jax.device_put(zeros, self.devices[0], may_alias=False)

    def _finish(self, span: Span, job: Future[Any]) -> tuple[Span, Tally]:
        tally, seconds = job.result()
        self.seconds += seconds / self.threads
        self.cost += tally.moments.samples * level_cost(self.problem, span.level)
        return span, tally

    def tallies(
        self, spans: Sequence[Span], scale: float = 1.0, problem: Problem | None = None
    ) -> dict[int, Tally]:
        """Spans of different levels, each whole, by level."""
        found: dict[int, Tally] = {}
        for (level, *_), tally in self.sample(spans, scale, problem):
            found[level] = found[level].merge(tally) if level in found else tally
        return found

    def tally(self, span: Span, scale: float = 1.0, problem: Problem | None = None) -> Tally:
        """One span, whole."""
        return self.tallies([span], scale, problem)[span.level]
