"""Interval arithmetic on a jaxpr: limits that a function's outputs cannot pass.

A value is an array, if it is known, or an `Interval`. A primitive without a rule may give anything.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend import core
from jaxtyping import Array, Float

from .operations import CALLS, called, opened, operation
from .primitives import as_function

# No output falls when an input rises.
_RISING = frozenset(
    (
        *("add", "max", "min", "clamp", "exp", "exp2", "expm1", "log", "log1p", "sqrt", "sign"),
        *("tanh", "atan", "logistic", "erf", "reduce_sum", "reduce_max", "reduce_min", "cumsum"),
        *("broadcast_in_dim", "concatenate", "stack", "unstack", "split", "reshape", "squeeze"),
        *("slice", "transpose", "rev", "pad", "copy", "stop_gradient"),
    )
)


class Interval(NamedTuple):
    low: Float[Array, "..."]
    high: Float[Array, "..."]

    @classmethod
    def of(cls, value: Any) -> "Interval":
        if isinstance(value, Interval):
            return value
        return cls(jnp.asarray(value, float), jnp.asarray(value, float))

    @classmethod
    def anything(cls, shape: tuple[int, ...]) -> "Interval":
        return cls(jnp.full(shape, -jnp.inf), jnp.full(shape, jnp.inf))


def limits(jaxpr: Any, inputs: Sequence[Any]) -> list[Any]:
    """The outputs of a jaxpr, for its constants and its inputs."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, core.Literal) else values[variable]

    for equation in jaxpr.eqns:
        outputs = _apply(equation, list(map(read, equation.invars)))
        values.update(zip(equation.outvars, outputs, strict=True))
    return list(map(read, jaxpr.outvars))


def _apply(equation: Any, inputs: list[Any]) -> list[Any]:
    name, function = operation(equation), as_function(equation)
    if not any(isinstance(value, Interval) for value in inputs):
        return jax.tree.leaves(function(*inputs))
    if name in CALLS:
        inner = called(equation)
        return limits(opened(inner), [*getattr(inner, "consts", ()), *inputs])
    given, types = ([v.aval for v in group] for group in (equation.invars, equation.outvars))
    if all(kind.dtype == bool for kind in types):
        return [Interval(jnp.zeros(kind.shape), jnp.ones(kind.shape)) for kind in types]
    found = None
    # Narrow and unsigned integers wrap around. Others are trusted not to.
    wraps = any(str(kind.dtype).startswith(("uint", "int8", "int16")) for kind in types)
    if all(map(_is_real, given + types)) and not wraps:
        operands = list(map(Interval.of, inputs))
        if name in _RISING:
            lows, highs = (jax.tree.leaves(function(*ends)) for ends in zip(*operands, strict=True))
            found = list(zip(lows, highs, strict=True))
        elif (ends := _rule(equation, operands)) is not None:
            found = [ends]
    if found is None:
        return [Interval.anything(kind.shape) for kind in types]
    return [_filled(*ends, kind.shape) for ends, kind in zip(found, types, strict=True)]


def _is_real(kind: Any) -> bool:
    return any(jnp.issubdtype(kind.dtype, real) for real in (jnp.floating, jnp.integer, bool))


def _filled(low: Any, high: Any, shape: tuple[int, ...]) -> Interval:
    """An end that is NaN is not known."""
    low, high = (jnp.broadcast_to(end, shape) for end in (low, high))
    return Interval(
        jnp.where(jnp.isnan(low), -jnp.inf, low), jnp.where(jnp.isnan(high), jnp.inf, high)
    )


def _hull(ends: Sequence[Any]) -> tuple[Any, Any]:
    return functools.reduce(jnp.minimum, ends), functools.reduce(jnp.maximum, ends)


def _product(left: Sequence[Any], right: Sequence[Any]) -> tuple[Any, Any]:
    return _hull([jnp.where((a == 0) | (b == 0), 0, a * b) for a in left for b in right])


def _rule(equation: Any, operands: list[Interval]) -> tuple[Any, Any] | None:
    """The ends of the one output of a primitive that does not simply rise."""
    x, last = operands[0], operands[-1]
    size = jnp.maximum(jnp.maximum(x.low, -x.high), 0), jnp.maximum(-x.low, x.high)
    inexact = jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.inexact)
    match operation(equation), equation.params.get("y"):
        case "convert_element_type", _:
            return x if inexact else (jnp.floor(x.low), jnp.ceil(x.high))
        case "neg", _:
            return -x.high, -x.low
        case "sub", _:
            return x.low - last.high, x.high - last.low
        case "mul", _:
            return _product(x, last)
        case "div", _ if inexact:
            apart = (last.low > 0) | (last.high < 0)
            low, high = _product(x, [1 / end for end in last])
            return jnp.where(apart, low, -jnp.inf), jnp.where(apart, high, jnp.inf)
        case "abs", _:
            return size
        case ("square", _) | ("integer_pow", 2):
            return size[0] ** 2, size[1] ** 2
        case "sin" | "cos", _:
            return -1.0, 1.0
        case "erfc", _:
            return 0.0, 2.0
        case "select_n", _:
            return _hull([end for branch in operands[1:] for end in branch])
        case "scatter", _:
            return _hull([*x, last.low.min(initial=jnp.inf), last.high.max(initial=-jnp.inf)])
        case "scatter-add", _:
            return x.low + last.low.clip(max=0).sum(), x.high + last.high.clip(min=0).sum()
    return None
