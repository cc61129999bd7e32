"""The one walker over jaxprs. Whatever reads or rewrites a function is a rule for it."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from jax.extend import core

from .operations import opened

Value = TypeVar("Value")


def walk(
    jaxpr: Any,
    given: Sequence[Value],
    rule: Callable[[Any, list[Value]], Sequence[Value]],
    literal: Callable[[Any], Value],
) -> list[Value]:
    """The outputs, from what is `given` for the constants and then the inputs.

    `rule` gives an equation's outputs from its operands, and `literal` the value of a literal.
    """
    jaxpr = opened(jaxpr)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

    def read(variables: Any) -> list[Value]:
        return [literal(v) if isinstance(v, core.Literal) else values[v] for v in variables]

    for equation in jaxpr.eqns:
        values.update(zip(equation.outvars, rule(equation, read(equation.invars)), strict=True))
    return read(jaxpr.outvars)


def with_constants(jaxpr: Any, constant: Value, inputs: Sequence[Value]) -> list[Value]:
    """What to give `walk`, if all the constants are alike."""
    return [*[constant] * len(opened(jaxpr).constvars), *inputs]


def equations(jaxpr: Any) -> Iterator[Any]:
    """The equations of a jaxpr and of all that it calls."""
    for equation in opened(jaxpr).eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations(inner)


def uses(jaxpr: Any, *names: str) -> bool:
    return any(equation.primitive.name in names for equation in equations(jaxpr))
