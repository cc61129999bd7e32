"""The kernels of `expectation`: traced where the caller's settings hold, and compiled aside."""

import collections
import contextlib
import functools
import os
import threading
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from .._noise.random import Key
from .._problem.problem import Problem
from .batch import shared_work
from .devices import Devices, on_each
from .kernel import Job, summarise
from .machine import cores
from .rows import collect
from .shapes import Shape

_KEPT_KERNELS = 64
CPU_OPTIONS: dict[str, Any] = {
    # Each thread has a batch of its own, and splitting its small operations only costs time.
    # The second pass would drop the barriers that keep joins and products out of other fusions.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,cse_barrier_expander",
    "xla_cpu_prefer_vector_width": 512,
}

KernelInputs = tuple[Problem, Key]


class Kernel(NamedTuple):
    compiled: Any
    turn: contextlib.AbstractContextManager[Any]
    """To be held until its results are ready."""


_kernels: collections.OrderedDict[Any, Future[Kernel]] = collections.OrderedDict()
_all_but_one_core = threading.Semaphore(max(cores() - 1, 1))


@functools.cache
def thread_pool(purpose: str, threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, f"jaxsde_adapt {purpose}")


if hasattr(os, "register_at_fork"):  # A child has the pools, but not their threads.
    os.register_at_fork(after_in_child=thread_pool.cache_clear)


def lower(inputs: KernelInputs, shape: Shape, devices: Devices) -> Any:
    """A kernel that maps its inputs to summaries and work arrays.

    Those are the leaves of `inputs`, the scale of the noise, a job a device, and the work arrays.

    A single device keeps its work arrays between jobs, since new ones cost more than a short job.
    """
    leaves, structure = jax.tree.flatten(inputs)

    def blank(leaves: list[Any]) -> Any:
        problem, key = structure.unflatten(leaves)
        return shared_work(problem, key, shape)

    def run(leaves: list[Any], scale: Array, job: Array, work: Any) -> Any:
        problem, key = structure.unflatten(leaves)
        sample = collect if problem.observable.twin_apart else summarise
        return sample(problem, key, scale, Job(*job), shape, work)

    def alone(leaves: list[Any], scale: Array, jobs: Array, work: Any) -> Any:
        summary, work = run(leaves, scale, jobs[0], work)
        return jax.tree.map(lambda leaf: leaf[None], summary), work

    def on_one_of_many(rank: Any, leaves: list[Any], scale: Array, jobs: Array, _: None) -> Any:
        return run(leaves, scale, jobs[rank], blank(leaves))[0], None

    scale = np.ones((), inputs[0].sde.duration.dtype)
    jobs = np.zeros((len(devices), len(Job._fields)), np.int32)
    if len(devices) > 1:
        return jax.jit(on_each(on_one_of_many, devices)).lower(leaves, scale, jobs, None)
    return jax.jit(alone, donate_argnums=3).lower(
        leaves, scale, jobs, jax.eval_shape(blank, leaves)
    )


def _compiled(lowered: Any, options: dict[str, Any] | None) -> Kernel:
    """Before JAX 0.12, a batch of LAPACK calls blocks its thread and waits for another of XLA's.

    With such a batch on every core, none would ever end.
    """
    blocks = jax.__version_info__ < (0, 12) and "@lapack_" in lowered.as_text()
    turn = _all_but_one_core if blocks else contextlib.nullcontext()
    return Kernel(lowered.compile(options), turn)


def kernel(inputs: KernelInputs, shape: Shape, devices: Devices) -> Future[Kernel]:
    """The compiled kernel, from the cache or on its way."""
    leaves, structure = jax.tree.flatten(inputs)
    key = (structure, tuple(map(jax.typeof, leaves)), shape, devices)
    found = _kernels.pop(key, None)
    if found is None or (found.done() and found.exception()):
        options = CPU_OPTIONS if devices[0].platform == "cpu" else None
        lowered = lower(inputs, shape, devices)
        found = thread_pool("compiler", cores()).submit(_compiled, lowered, options)
    _kernels[key] = found
    if len(_kernels) > _KEPT_KERNELS:
        _kernels.popitem(last=False)
    return found
