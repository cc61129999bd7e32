"""What the studies share."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.random as jr
import numpy as np

import jaxsde_adapt as jsa
from jaxsde_adapt._sampling.compilation import CPU_OPTIONS

FAULTS: list[str] = []
"""Checks that failed. They are reported after the page has been written."""


def path_sampler(
    sde: jsa.SDE, pick: Callable[[jsa.Solution], Any], **options: Any
) -> Callable[[int, int], Any]:
    """A function of a seed and a count that gives `pick(solution)` for at least that many paths."""

    def one(key: jax.Array) -> Any:
        return pick(jsa.solve(sde, key, throw=False, **options))

    # Each thread takes a chunk of its own, so XLA need not split the operations.
    @functools.partial(jax.jit, compiler_options=CPU_OPTIONS)
    def chunk(key: jax.Array) -> Any:
        return jax.lax.map(one, jr.split(key, 1024), batch_size=64)

    def sample(seed: int, count: int) -> Any:
        keys = list(jr.split(jr.key(seed), -(-count // 1024)))
        first = jax.device_get(chunk(keys[0]))
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            rest = list(pool.map(lambda key: jax.device_get(chunk(key)), keys[1:]))
        return jax.tree.map(lambda *parts: np.concatenate(parts), first, *rest)

    return sample


def with_error(samples: np.ndarray, digits: int) -> str:
    return f"{samples.mean():.{digits}f} ± {samples.std() / np.sqrt(len(samples)):.{digits}f}"
