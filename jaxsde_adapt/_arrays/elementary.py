"""Exponentials, logarithms and powers of float64 numbers, in arithmetic that XLA vectorises.

On a CPU, XLA calls a function for each number, and the whole loop around that call then takes one
number at a time. Each of these is right to three roundings, and a power to about as many more as
its logarithm is large.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

# Of log(2). The first is so short that its multiples are exact.
_HIGH, _LOW = 0.6931471803691238, 1.9082149292705877e-10
_ONE, _ROOT_OF_HALF = (int(np.float64(x).view("i8")) for x in (1.0, 0.5**0.5))


def polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """From the lowest power up. By Estrin's scheme, whose terms do not wait for each other."""
    terms: Sequence[Any] = coefficients
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        terms, x = [*(low + high * x for low, high in pairs), *terms[len(terms) & ~1 :]], x * x
    return terms[0]


def _bits(x: Array) -> Array:
    return lax.bitcast_convert_type(x, jnp.int64)


def _float(bits: Array) -> Array:
    return lax.bitcast_convert_type(bits, jnp.float64)


def _growth(x: Array) -> tuple[Array, Array]:
    """`exp(x)`, and `expm1` of what is left of `x` beyond the nearest multiple of log(2)."""
    x = lax.clamp(-750.0, x, 750.0)
    count = lax.round(x * (1 / math.log(2)), lax.RoundingMethod.TO_NEAREST_EVEN)
    rest = x - count * _HIGH - count * _LOW
    small = rest + rest * rest * polynomial([1 / math.factorial(n) for n in range(2, 14)], rest)
    whole = _bits(count + 1.5 * 2**52)  # Its last bits hold the count.
    first, second = (_float((n << 52) + _ONE) for n in (whole >> 1, whole - (whole >> 1)))
    return (first + first * small) * second, small


def _exp(x: Array) -> Array:
    return _growth(x)[0]


def _expm1(x: Array) -> Array:
    grown, small = _growth(x)
    return jnp.where(jnp.abs(x) < 0.345, small, grown - 1)


def _log(x: Array, beyond_one: Array | None = None) -> Array:
    """By the series of `artanh`, for the mantissa nearest to 1."""
    exponent = _bits(x) - _ROOT_OF_HALF >> 52
    f, count = _float(_bits(x) - (exponent << 52)) - 1, exponent.astype("i4").astype(x.dtype)
    f = f if beyond_one is None else jnp.where(exponent == 0, beyond_one, f)
    s, square = f / (2 + f), f * f / 2
    series = s * s * polynomial([2 / n for n in range(3, 23, 2)], s * s)
    found = count * _HIGH + (f - (square - (s * (square + series) + count * _LOW)))
    beyond = jnp.where(x == 0, -np.inf, jnp.where(x < 0, np.nan, x))
    return jnp.where((x > 0) & (x < np.inf), found, beyond)


def _power(x: Array, p: Array) -> Array:
    """A result that is a short binary number is exact, since it may be compared or rounded down."""
    size = _exp(p * _log(jnp.abs(x)))
    short = _float(_bits(size) + 2**15 & -(2**16))
    size = jnp.where(jnp.abs(size - short) < size * 2.0**-46, short, size)
    signed = jnp.where(jnp.floor(p / 2) == p / 2, size, -size)
    below = jnp.where(jnp.floor(p) == p, signed, jnp.where(x == -np.inf, size, np.nan))
    return jnp.where((p == 0) | (x == 1), 1.0, jnp.where(x < 0, below, size))


def _tanh(x: Array) -> Array:
    fall = _expm1(-2 * jnp.abs(x))
    return jnp.where(x < 0, fall, -fall) / (2 + fall)


def _logistic(x: Array) -> Array:
    small = _exp(-jnp.abs(x))
    return jnp.where(x >= 0, 1, small) / (1 + small)


def _once(function: Callable[..., Array], otherwise: Callable[..., Array]) -> Any:
    """XLA repeats cheap work in every loop that reads its result, but never a true division."""

    def divided(*inputs: Array) -> Array:
        found = function(*inputs)
        return found / (found == found).astype(found.dtype)

    own = jax.jit(divided)
    return lambda *inputs: (own if jnp.result_type(*inputs) == "f8" else otherwise)(*inputs)


plain_power = _once(_power, lax.pow)
"""It has no derivative."""
erf_inv = jax.custom_jvp(_once(lax.erf_inv, lax.erf_inv))
exp = jax.custom_jvp(_once(_exp, lax.exp))
expm1 = jax.custom_jvp(_once(_expm1, lax.expm1))
log = jax.custom_jvp(_once(_log, lax.log))
log1p = jax.custom_jvp(_once(lambda x: _log(1 + x, x), lax.log1p))
logistic = jax.custom_jvp(_once(_logistic, lax.logistic))
tanh = jax.custom_jvp(_once(_tanh, lax.tanh))

erf_inv.defjvps(lambda dx, y, x: math.sqrt(math.pi) / 2 * exp(y * y) * dx)
exp.defjvps(lambda dx, y, x: y * dx)
expm1.defjvps(lambda dx, y, x: (y + 1) * dx)
log.defjvps(lambda dx, y, x: dx / x)
log1p.defjvps(lambda dx, y, x: dx / (1 + x))
tanh.defjvps(lambda dx, y, x: (1 + y) * (1 - y) * dx)
logistic.defjvps(lambda dx, y, x: y * (1 - y) * dx)

BY_PRIMITIVE: dict[str, Callable[..., Array]] = {
    "erf_inv": erf_inv,
    "exp": exp,
    "expm1": expm1,
    "log": log,
    "log1p": log1p,
    "logistic": logistic,
    "tanh": tanh,
}
