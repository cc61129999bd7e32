"""JAX's Threefry generator, written out. On a CPU JAX runs it as a loop, which XLA cannot fuse."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, UInt32

from .unrolled import UNROLL

Word = UInt32[Array, "..."]


@jax.jit
def threefry(first: Word, second: Word, a: Word, b: Word) -> tuple[Word, Word]:
    schedule = (first, second, first ^ second ^ np.uint32(0x1BD11BDA))
    a, b = a + first, b + second
    for block in range(1, 6):
        for turn in (13, 15, 26, 6) if block % 2 else (17, 29, 16, 24):
            a = a + b
            b = a ^ (b << turn | b >> (32 - turn))
        a, b = a + schedule[block % 3], b + schedule[(block + 1) % 3] + block
    return a, b


def _hashed(key: PRNGKeyArray, counters: Any) -> tuple[Word, Word]:
    data = jax.random.key_data(key)
    return threefry(data[0], data[1], jnp.zeros_like(counters), counters)


def _counted(key: PRNGKeyArray, shape: tuple[int, ...]) -> tuple[Word, Word]:
    if not 0 < math.prod(shape) <= UNROLL:
        return _hashed(key, jax.lax.iota("u4", math.prod(shape)).reshape(shape))
    hashes = [_hashed(key, np.uint32(counter)) for counter in range(math.prod(shape))]
    high, low = (jnp.stack(words).reshape(shape) for words in zip(*hashes, strict=True))
    return high, low


def as_key(words: tuple[Word, Word]) -> PRNGKeyArray:
    return jax.random.wrap_key_data(jnp.stack(words, -1), impl="threefry2x32")


def _bits(key: PRNGKeyArray, *, bit_width: int, shape: tuple[int, ...]) -> Array:
    high, low = _counted(key, shape) if shape else _hashed(key, np.uint32(0))
    return high ^ low if bit_width == 32 else high.astype("u8") << 32 | low.astype("u8")


DRAWS: dict[str, Callable[..., Array]] = {
    "random_bits": _bits,
    "random_split": lambda key, shape: as_key(_counted(key, shape)),
    "random_fold_in": lambda key, number: as_key(_hashed(key, number)),
}
"""What JAX's partitionable generator makes of one key, by the name of its primitive."""
