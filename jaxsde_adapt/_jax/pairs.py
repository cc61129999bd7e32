"""Complex arithmetic on pairs of real arrays, which XLA vectorises as it does no complex one.

A part that is known to be zero costs nothing, as when a real matrix meets a complex state.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .operations import opened, operation
from .walk import as_function, walk

_LARGE = 64  # entries, below which twice as many operations cost more than they save
# Each of these acts on the two parts alike.
_LINEAR = frozenset(
    (
        *("add", "add_any", "sub", "neg", "reduce_sum", "concatenate", "stack", "pad"),
        *("broadcast_in_dim", "reshape", "rev", "slice", "squeeze", "transpose"),
    )
)


class _Pair(NamedTuple):
    """One of the parts may be `None`, for zero."""

    real: Any
    imag: Any

    def filled(self) -> list[Any]:
        some = self.imag if self.real is None else self.real
        return [jnp.zeros_like(some) if part is None else part for part in self]


def _is_complex(variable: Any) -> bool:
    return jnp.issubdtype(variable.aval.dtype, jnp.complexfloating)


def _pair(value: Any) -> _Pair:
    if isinstance(value, _Pair):
        return value
    return _Pair(jnp.real(value), jnp.imag(value) if jnp.iscomplexobj(value) else None)


def _whole(value: Any) -> Any:
    return lax.complex(*value.filled()) if isinstance(value, _Pair) else value


def _literal(literal: Any) -> Any:
    if not _is_complex(literal) or literal.aval.shape:
        return literal.val
    number: Any = np.asarray(literal.val, literal.aval.dtype)
    return _Pair(None if number.imag and not number.real else number.real, number.imag or None)


def _product(times: Callable[[Any, Any], Any], left: _Pair, right: _Pair) -> _Pair:
    def total(*terms: tuple[int, Any, Any]) -> Any:
        there = [(sign, times(a, b)) for sign, a, b in terms if a is not None and b is not None]
        signed = [term if sign > 0 else -term for sign, term in there]
        return functools.reduce(operator.add, signed) if signed else None

    (a, b), (c, d) = left, right
    return _Pair(total((1, a, c), (-1, b, d)), total((1, a, d), (1, b, c)))


def _on_pairs(equation: Any, operands: list[Any]) -> Any:
    """The one result, or `None` if the operation must run as it is."""
    name, result = operation(equation), equation.outvars[0]
    if name in ("real", "imag"):
        return _pair(operands[0]).filled()[name == "imag"]
    if not _is_complex(result):
        return None
    real = jnp.finfo(result.aval.dtype).dtype

    def pairs() -> list[_Pair]:
        return jax.tree.map(lambda part: jnp.asarray(part, real), list(map(_pair, operands)))

    if name == "complex":
        return _Pair(*(jnp.broadcast_to(part, result.aval.shape) for part in operands))
    if name == "convert_element_type":
        return pairs()[0]
    if name == "conj":
        return (own := pairs()[0])._replace(imag=jax.tree.map(jnp.negative, own.imag))
    if name == "mul":
        return _product(lax.mul, *pairs())
    if name == "div" and (both := pairs())[1].imag is None:
        return jax.tree.map(lambda part: lax.div(part, both[1].real), both[0])
    if name == "dot_general":
        options = equation.params | {"preferred_element_type": real}
        return _product(as_function(equation.replace(params=options)), *pairs())
    if name in _LINEAR:
        given, function = pairs(), as_function(equation)
        return _Pair._make(
            function(*(each.filled()[i] for each in given))
            if any(each[i] is not None for each in given)
            else None
            for i in range(2)
        )
    return None


def _evaluate(closed: Any, inputs: Any) -> list[Any]:
    return walk(closed, [*closed.consts, *inputs], _rule, _literal)


def _rule(equation: Any, operands: list[Any]) -> list[Any]:
    if any(map(_is_complex, (*equation.invars, *equation.outvars))):
        if operation(equation) == "jit":
            return _evaluate(equation.params["jaxpr"], operands)
        if len(equation.outvars) == 1 and (found := _on_pairs(equation, operands)) is not None:
            return [found]
    return jax.tree.leaves(as_function(equation)(*map(_whole, operands)))


def in_pairs(closed: Any) -> Any:
    """The closed jaxpr, with the same inputs and outputs."""
    jaxpr = opened(closed)
    made = (variable for equation in jaxpr.eqns for variable in equation.outvars)
    if not any(_is_complex(each) and each.aval.size >= _LARGE for each in made):
        return closed
    run = jax.make_jaxpr(lambda *inputs: list(map(_whole, _evaluate(closed, inputs))))
    return run(*(variable.aval for variable in jaxpr.invars))
