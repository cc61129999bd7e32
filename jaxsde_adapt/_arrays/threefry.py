"""JAX's Threefry generator, written out. On a CPU JAX runs it as a loop, which XLA cannot fuse."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, UInt32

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


def random_bits(key: PRNGKeyArray, *, bit_width: int, shape: tuple[int, ...]) -> Array:
    """What JAX's partitionable generator draws from one key, for 32 or 64 bits."""
    counters = jax.lax.iota("u4", math.prod(shape)).reshape(shape) if shape else np.uint32(0)
    data = jax.random.key_data(key)
    high, low = threefry(data[0], data[1], jnp.zeros_like(counters), counters)
    return high ^ low if bit_width == 32 else high.astype("u8") << 32 | low.astype("u8")
