"""Data flow, with cancellation: a function's value when only its algebra is believed.

Sums, products, roots and turns are computed as they are, so `x - x` and `0 * x` vanish. Every other
operation becomes a wave of its operands, which is flat nowhere. A result that is the same for
several generic inputs is then the same for all: no threshold can hide a dependence, however rarely
it is passed. What the intervals decide stays as they say.
"""

import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._jax.listing import Line, Listing
from .intervals import Interval, limits
from .kinds import ELEMENTWISE, INDEXED, MOVES, is_a, is_real

ROUNDINGS = 256
"""By how many two results may differ and be the same."""
_ALGEBRA = MOVES.union(
    ("add", "add_any", "sub", "mul", "neg", "square", "integer_pow", "sin", "cos", "div"),
    ("reduce_sum", "cumsum", "dot_general", "complex", "real", "imag", "conj", "fft"),
)


class Unknown(NamedTuple):
    """A value that is not known: where it lies, and a float that stands in for it."""

    limits: Interval
    generic: Array


def _as_number(value: Any, kind: Any) -> Array:
    if is_real(kind) or is_a(kind, jnp.complexfloating):
        return jnp.asarray(value, float if is_real(kind) else complex)
    return jnp.zeros(kind.shape)  # A key that is known tells no path from another.


def _octaves(x: Array) -> Array:
    """About the logarithm of its size, so that a relative change shows at any scale."""
    kind = jnp.finfo(x.dtype)
    bits, one = (lax.bitcast_convert_type(a, f"int{kind.bits}") for a in (jnp.abs(x), jnp.ones(())))
    return (bits - one).astype(float) * 2.0**-kind.nmant + jnp.where(x < 0, 0.37, 0)


def _wave(line: Line, operands: list[Array], kind: Any) -> Array:
    """The same operation gives the same wave, so that two equal terms can cancel."""
    random, alone = np.random.default_rng(zlib.crc32(line.name.encode())), line.name in ELEMENTWISE
    phase = jnp.full(kind.shape, random.uniform())
    for operand in operands:
        for part in (operand.real, operand.imag) if jnp.iscomplexobj(operand) else (operand,):
            weights = jnp.asarray(random.uniform(0.3, 0.6, () if alone else part.shape), float)
            phase += weights * _octaves(part) if alone else jnp.sum(weights * _octaves(part))
    if not alone:  # Nothing is known of it, so each entry gets its own.
        phase += jnp.asarray(np.random.default_rng(line.outputs).uniform(size=kind.shape), float)
    share = phase - jnp.floor(phase)
    wave = 1 / (4 - 11 * share * (1 - share))  # XLA computes a quotient once.
    return lax.complex(wave, wave**2) if is_a(kind, jnp.complexfloating) else wave


def _generic(listing: Listing, line: Line, known: list[Any], numbers: list[Array]) -> list[Array]:
    name, kind = line.name, listing.types[line.outputs[0]]
    inexact = is_a(kind, jnp.inexact)
    if name in ("add", "sub") and is_a(kind, jnp.floating):
        (total,), (a, b) = line(*numbers), numbers
        least = jnp.minimum(jnp.abs(a), jnp.abs(b))
        lost = (least > 0) & (least < 16 * ROUNDINGS * jnp.finfo(total.dtype).eps * jnp.abs(total))
        # A term that passes for rounding here may be far larger on a path.
        return [jnp.where(lost, total * (1 + _wave(line, numbers, kind) / 16), total)]
    if name in _ALGEBRA and (inexact or name in MOVES or name in ("add", "sub", "mul", "neg")):
        return line(*numbers)
    if name in ("sqrt", "rsqrt") or (name == "abs" and jnp.iscomplexobj(numbers[0])):
        return line(numbers[0] if jnp.iscomplexobj(numbers[0]) else jnp.abs(numbers[0]))
    if name == "exp" and jnp.iscomplexobj(z := numbers[0]):
        size = jnp.where(z.real == 0, 1, _wave(line, [z.real], z.real))
        return [lax.complex(size * jnp.cos(z.imag), size * jnp.sin(z.imag))]
    if name == "convert_element_type" and inexact:
        return [_as_number(numbers[0] if jnp.iscomplexobj(kind) else numbers[0].real, kind)]
    if name == "select_n" and len(numbers) == 3:
        which, first, second = numbers
        between = first + which.astype(first.dtype) * (second - first)
        # An infinite case must not spread.
        between = jnp.where(jnp.isfinite(between), between, _wave(line, numbers, kind))
        return [jnp.where(which == 0, first, jnp.where(which == 1, second, between))]
    if name in INDEXED:
        given = [numbers[i] if i in INDEXED[name] else x for i, x in enumerate(known)]
        if not any(isinstance(operand, Interval) for operand in given):
            return line(*given)
    return [_wave(line, numbers, listing.types[slot]) for slot in line.outputs]


def read(listing: Listing, inputs: Sequence[Any]) -> list[Any]:
    """The outputs, each an array or an `Unknown`, as each of the inputs is."""
    bounds = limits(listing, [x.limits if isinstance(x, Unknown) else x for x in inputs])

    def settled(slot: int, generic: Array) -> Array:
        if not is_real(listing.types[slot]):
            return generic
        return jnp.where(bounds[slot].is_point, bounds[slot].low, generic)

    def rule(line: Line, operands: list[Any]) -> list[Any]:
        known = [bounds[slot] for slot in line.inputs]
        if not any(isinstance(value, Interval) for value in known):
            return [bounds[slot] for slot in line.outputs]
        types = (listing.types[slot] for slot in line.inputs)
        numbers = [
            x if isinstance(bound, Interval) else _as_number(x, kind)
            for x, bound, kind in zip(operands, known, types, strict=True)
        ]
        return list(map(settled, line.outputs, _generic(listing, line, known, numbers)))

    pairs = zip(listing.inputs, inputs, strict=True)
    values = listing.run(
        rule, [settled(i, x.generic) if isinstance(x, Unknown) else x for i, x in pairs]
    )
    return [
        Unknown(bounds[slot], values[slot]) if isinstance(bounds[slot], Interval) else values[slot]
        for slot in listing.outputs
    ]
