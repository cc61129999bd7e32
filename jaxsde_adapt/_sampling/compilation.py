"""The kernels of `expectation`: traced where the caller's settings hold, and compiled aside."""

import collections
import functools
import os
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from .._meshes.problem import Problem
from .._meshes.refine import Work
from .._noise.random import Key
from .batch import shared_work
from .devices import Devices, on_each
from .kernel import Job, Summary, summarise
from .machine import cores
from .shapes import Shape

_KEPT_KERNELS = 64
# Each thread has a batch of its own, and splitting its small operations further only costs time.
CPU_OPTIONS: dict[str, Any] = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}

Inputs = tuple[Problem, Key, jax.Array]
"""With the scale of the noise."""

_kernels: collections.OrderedDict[Any, Future[Any]] = collections.OrderedDict()


@functools.cache
def thread_pool(purpose: str, threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, f"jaxsde_adapt {purpose}")


if hasattr(os, "register_at_fork"):  # A child has the pools, but not their threads.
    os.register_at_fork(after_in_child=thread_pool.cache_clear)


def lower(inputs: Inputs, shape: Shape, devices: Devices) -> Any:
    """A kernel that maps the inputs, a job a device and work arrays to summaries and those arrays.

    A single device keeps its work arrays between jobs, since new ones cost more than a short job.
    """

    def blank(inputs: Inputs) -> Work | None:
        return shared_work(*inputs[:2], shape)

    def alone(inputs: Inputs, jobs: jax.Array, work: Work | None) -> tuple[Summary, Work | None]:
        summary, work = summarise(*inputs, Job(*jobs[0]), shape, work)
        return jax.tree.map(lambda leaf: leaf[None], summary), work

    def on_one_of_many(rank: Any, inputs: Inputs, jobs: jax.Array, _: None) -> tuple[Summary, None]:
        return summarise(*inputs, Job(*jobs[rank]), shape, blank(inputs))[0], None

    jobs = np.zeros((len(devices), len(Job._fields)), np.int32)
    if len(devices) > 1:
        return jax.jit(on_each(on_one_of_many, devices)).lower(inputs, jobs, None)
    return jax.jit(alone, donate_argnums=2).lower(inputs, jobs, jax.eval_shape(blank, inputs))


def kernel(inputs: Inputs, shape: Shape, devices: Devices) -> Future[Any]:
    """The compiled kernel, from the cache or on its way."""
    leaves, structure = jax.tree.flatten(inputs)
    key = (structure, tuple(map(jax.typeof, leaves)), shape, devices)
    found = _kernels.pop(key, None)
    if found is None or (found.done() and found.exception()):
        options = CPU_OPTIONS if devices[0].platform == "cpu" else None
        found = thread_pool("compiler", cores()).submit(
            lower(inputs, shape, devices).compile, options
        )
    _kernels[key] = found
    if len(_kernels) > _KEPT_KERNELS:
        _kernels.popitem(last=False)
    return found
