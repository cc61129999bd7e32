"""The content of a jaxpr, as a key for compiled code.

Two keys are equal only if the programs give the same values and derivatives. What cannot be
compared by content counts as different.
"""

import dataclasses
import hashlib
import itertools
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

from .operations import Author, author, is_jaxpr, opened, own_root
from .walk import derivative_rule, walk

_DEEPEST_RULE = 4


@dataclasses.dataclass(frozen=True)
class _Identity:
    """A function that compiled code calls at run time, so that it sees what has changed in it."""

    address: int = dataclasses.field(repr=False)
    kept_alive: Any = dataclasses.field(compare=False, repr=False)


def content(jaxpr: Any, rules: tuple[Hashable, ...] | None = ()) -> Hashable:
    """The key of a jaxpr. `rules` are the derivative rules around it; `None` leaves rules out."""
    jaxpr, lines, numbers = opened(jaxpr), [], itertools.count()

    def rule(equation: Any, operands: list[Hashable]) -> list[Hashable]:
        lines.append((equation.primitive, tuple(operands), _parameters(equation, rules)))
        return [next(numbers) for _ in equation.outvars]

    given: list[Hashable] = [next(numbers) for _ in (*jaxpr.constvars, *jaxpr.invars)]
    outputs = walk(jaxpr, given, rule, lambda literal: (literal.aval, _value(literal.val, rules)))
    types = (tuple(v.aval for v in group) for group in (jaxpr.constvars, jaxpr.invars))
    return (*types, tuple(lines), tuple(outputs))


def _parameters(equation: Any, rules: tuple[Hashable, ...] | None) -> Hashable:
    if equation.primitive.name not in ("custom_jvp_call", "custom_vjp_call"):
        return tuple((name, _value(value, rules)) for name, value in equation.params.items())
    if (function := own_root(equation)) is not None:
        return function
    primal = _value(equation.params["call_jaxpr"], None)
    if rules is None:
        return primal
    try:
        rule = derivative_rule(equation)
    except Exception:  # The rule is the user's, and fails only if it is ever needed.
        return object()
    # A rule mostly calls its own function again. Once one repeats, all orders have been seen.
    own = primal, _value(rule, None)
    if own in rules:
        return rules.index(own)
    if len(rules) < _DEEPEST_RULE:
        return primal, _value(rule, (*rules, own))
    # JAX's own rules capture nothing.
    return own if author(equation.params["call_jaxpr"]) is Author.JAX else object()


def _value(value: Any, rules: tuple[Hashable, ...] | None) -> Hashable:
    if is_jaxpr(value):
        return content(value, rules), _value(tuple(getattr(value, "consts", ())), rules)
    if isinstance(value, tuple | list):
        return type(value), *(_value(item, rules) for item in value)
    if isinstance(value, Tracer):
        return object()
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        return value.dtype, _value(jax.random.key_data(value), rules)
    if isinstance(value, float | complex) or hasattr(value, "__array__"):
        array = np.asarray(value)
        return array.dtype, array.shape, hashlib.sha256(array.tobytes()).digest()
    if callable(value) and not isinstance(value, jax.sharding.Mesh):
        function = getattr(value, "callback_func", value)
        return _Identity(id(function), function), getattr(value, "in_tree", None)
    try:
        hash(value)
    except TypeError:
        return object()
    return type(value), value
