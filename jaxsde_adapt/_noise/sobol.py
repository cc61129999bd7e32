"""Scrambled Sobol points, computed from their index so that any batch can start anywhere."""

import functools

import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .random import Key, Stream, Word, to_normal

BITS = 20
"""One scramble serves `2^BITS` points. Later points begin the sequence again with another."""


@functools.cache
def _directions(size: int) -> np.ndarray:
    """SciPy's direction numbers, with their bits in reverse order."""
    from scipy.stats import qmc  # Importing scipy.stats takes half a second.

    engine = qmc.Sobol(size, scramble=False, bits=32)
    rows = []
    for bit in range(BITS):
        # SciPy walks in Gray-code order, where this point is the direction number alone.
        engine.fast_forward(2 ** (bit + 1) - 1 - engine.num_generated)
        rows.append([int(f"{int(u * 2**32):032b}"[::-1], 2) for u in engine.random(1)[0]])
    return np.array(rows, np.uint32)


def _reverse(x: Word) -> Word:
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        x = (x >> shift) & mask | (x & mask) << shift
    return x >> 16 | x << 16


def sobol_normals(key: Key, index: Word, size: int) -> Float[Array, " size"]:
    """The normal quantiles of point `index`, under a nested scramble drawn from `key`.

    With the bits reversed, adding and multiplying change a digit only by the digits before it,
    as Owen's scramble does (Laine and Karras's construction). The random sum comes first, and
    the rest is a bijection, so every point is exactly uniform.
    """
    digits = (index >> np.arange(BITS, dtype=np.uint32)) & 1
    point = lax.reduce(digits[:, None] * _directions(size), np.uint32(0), lax.bitwise_xor, (0,))

    def coordinate(inputs: tuple[Word, Word]) -> Float[Array, ""]:
        x, (shift, first, second, third) = inputs
        x += shift
        x ^= x * (first << 1)
        x *= second | 1
        x ^= x * (third << 1)
        return to_normal(_reverse(x))

    # A loop over dimensions leaves the batch as the inner axis, which XLA vectorises.
    return lax.map(coordinate, (point, key.bits(Stream.SCRAMBLE, 0, 4 * size).reshape(size, 4)))
