"""Counter-based random numbers: a draw depends on its key and address, and on nothing else.

`jax.random` has the same generator, but on a CPU runs it as a loop that XLA cannot fuse, and
inverts the normal law in float64. Written out as below, a draw costs a third as much.
"""

import enum
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, UInt32
from scipy.special import erfinv

from .._arrays.elementary import polynomial
from .._arrays.loops import materialise
from .._arrays.threefry import Word, as_key, threefry
from .._arrays.unrolled import each
from .._model.checks import check_key


class Stream(enum.IntEnum):
    """What a number is for. Each use has its own addresses."""

    INCREMENT = 0
    HALVING = 1
    """A shared mesh halves no step, and has here either its areas or its exact roots."""
    SWEEP = 2
    SKELETON = 3
    EXTREME = 4
    ARGUMENTS = 5
    SCRAMBLE = 6
    JUMPS = 7


def word(value: Any) -> Word:
    return jnp.asarray(np.uint32(value) if isinstance(value, int) else value).astype(jnp.uint32)


@jax.jit
def _words(key: PRNGKeyArray) -> tuple[Word, ...]:
    """Two words from a key's data. No setting of JAX changes them, and nor does `vmap`.

    For a Threefry key they are the `jax.random.bits` of JAX's partitionable generator.
    """
    data = list(jax.random.key_data(key))
    first, second, *rest = data + [word(0)] * (len(data) % 2)
    for a, b in zip(rest[::2], rest[1::2], strict=True):
        first, second = threefry(first, second, a, b)
    return tuple(jnp.bitwise_xor(*threefry(first, second, word(0), word(i))) for i in range(2))


class Key(NamedTuple):
    """A Threefry-2x32 key (Salmon, Moraes, Dror and Shaw, 2011)."""

    first: Word
    second: Word

    @classmethod
    def of(cls, key: PRNGKeyArray) -> "Key":
        """Derive a key from a JAX key of any kind."""
        return cls(*_words(check_key(key)))

    @classmethod
    def as_stored(cls, key: PRNGKeyArray, stored: Any) -> "Key":
        """`of(key)`, unless the words of a stored run are those that `jax.random.bits` gives."""
        own = cls.of(key)
        if stored is not None and list(map(int, own)) != stored:
            for partitionable in (True, False):
                with jax.threefry_partitionable(partitionable):
                    words = jax.random.bits(check_key(key), (2,), jnp.uint32)
                if words.tolist() == stored:
                    return cls(*words)
        return own

    def child(self, first: Any, second: Any) -> "Key":
        """The 20-round hash of a two-word counter."""
        return Key(*threefry(self.first, self.second, word(first), word(second)))

    def bits(self, stream: Stream, counter: Any, size: int) -> UInt32[Array, "size ..."]:
        """`size` random words at one address, for each of an array of keys."""
        addresses = 8 * np.arange(size, dtype=np.uint32) + int(stream)
        if not self.first.ndim:
            return self.child(counter, addresses).first
        return jax.vmap(lambda address: self.child(counter, address).first)(addresses)

    def normal(self, stream: Stream, counter: Any, entry: Any) -> Float[Array, "..."]:
        return to_normal(self.child(counter, 8 * entry + int(stream)).first)

    def normals(self, stream: Stream, counter: Any, size: int) -> Float[Array, " size"]:
        return each(functools.partial(self.normal, stream, counter), size)

    def uniforms(self, stream: Stream, counter: Any, size: int) -> Float[Array, " size"]:
        """Uniform numbers strictly between 0 and 1."""
        # Fused into a loop whose every turn repeats it, the hash takes LLVM exponential time.
        return materialise(((self.bits(stream, counter, size) >> 9).astype(float) + 0.5) * 2.0**-23)

    def halves(self) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """The key's two words, as a standard exponential number and a uniform one of 39 bits."""
        first, second = self._once()
        coarse, fine, rest = (
            lax.bitcast_convert_type(bits, jnp.int32)
            for bits in (first >> 9, second >> 9, (second & 511) << 7 | first >> 2 & 127)
        )
        gap = -jnp.log((coarse.astype(jnp.float32) + 0.5) * 2.0**-23)
        share = (fine.astype(float) + (rest.astype(float) + 0.5) * 2.0**-16) * 2.0**-23
        return materialise(gap.astype(float)), materialise(
            jnp.minimum(share, 1 - jnp.finfo(share.dtype).eps)
        )

    def _once(self) -> tuple[Word, Word]:
        """All but two bits of the words, by way of one float, or XLA would hash for each reader."""
        if jnp.result_type(float) != np.float64:
            return self
        high = self.first & np.uint32(2**31) | self.first >> 2 & 2**29 - 1 | 2**29
        whole = lax.bitcast_convert_type(high.astype("i8") << 32 | self.second.astype("i8"), float)
        whole = lax.bitcast_convert_type(materialise(whole), jnp.uint64)
        high = (whole >> 32).astype("u4")
        return high & np.uint32(2**31) | (high & 2**29 - 1) << 2, whole.astype("u4")

    def for_user(self) -> PRNGKeyArray:
        """A JAX key for `sample_args`, a random `x0` or a jump's size."""
        return as_key(self.child(0, int(Stream.ARGUMENTS)))


# As in Giles's erfinv, `x / z` is a smooth function of `w = -log(1 - x^2)`. One polynomial in
# `sqrt(w + 2)` covers the range of 32-bit words.
_LOW, _HIGH = np.sqrt(2.0), np.sqrt(2 + 31.1 * np.log(2))


def _quantile_ratio(y: Any) -> Any:
    x = np.sqrt(-np.expm1(2 - (_LOW + (y + 1) * (_HIGH - _LOW) / 2) ** 2))
    return x / (np.sqrt(2) * erfinv(x))


_POLYNOMIAL = np.polynomial.chebyshev.cheb2poly(
    np.polynomial.chebyshev.chebinterpolate(_quantile_ratio, 16)
).tolist()


@jax.jit
def to_normal(bits: Word) -> Float[Array, "..."]:
    """The normal quantile of `(bits + 1/2) / 2^32`, to single precision, out to 6.3 deviations."""
    upper = bits >= np.uint32(2**31)
    from_edge = lax.bitcast_convert_type(jnp.where(upper, ~bits, bits), jnp.int32)
    tail = (from_edge.astype(jnp.float32) + 0.5) * 2.0**-31
    root = jnp.sqrt(2 - jnp.log(tail * (2 - tail)))
    y = (root - float(_LOW)) * float(2 / (_HIGH - _LOW)) - 1
    # Taken from the bits, and not as `1 - tail`, this keeps its precision near 0 and is never 0.
    centred = lax.bitcast_convert_type(bits ^ np.uint32(2**31), jnp.int32).astype(jnp.float32)
    # It ends in a division, so XLA computes it once.
    return ((centred + 0.5) * 2.0**-31 / polynomial(_POLYNOMIAL, y)).astype(float)
