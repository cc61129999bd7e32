"""The one walker over jaxprs, and single equations as functions for its rules.

Whatever reads or rewrites a function is a rule for it.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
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


def as_function(equation: Any) -> Callable[..., Any]:
    """What an equation does to its inputs."""
    primitive = equation.primitive
    return lambda *inputs: primitive.bind(*inputs, **primitive.get_bind_params(equation.params))


def derivative_rule(equation: Any) -> Any:
    """The closed jaxpr of a custom derivative: of the inputs, and then of (co)tangents."""
    types = [variable.aval for variable in equation.invars]
    free, forward = free_inputs(equation), equation.primitive.name == "custom_jvp_call"
    seeds = [types[i] for i in free] if forward else [v.aval for v in equation.outvars]

    def rule(inputs: list[Any], seeds: list[Any]) -> Any:
        def call(*moved: Any) -> list[Any]:
            changed = dict(zip(free, moved, strict=True))
            return as_function(equation)(*(changed.get(i, x) for i, x in enumerate(inputs)))

        point = [inputs[i] for i in free]
        if forward:
            return jax.jvp(call, point, seeds)
        outputs, transpose = jax.vjp(call, *point)
        return outputs, transpose(seeds)

    with equation.ctx.manager:
        return jax.make_jaxpr(rule)(types, seeds)


def free_inputs(equation: Any) -> list[int]:
    """The places of the inputs in which a custom derivative can be taken."""
    inputs = list(enumerate(equation.invars))[equation.params["num_consts"] :]
    return [i for i, variable in inputs if jnp.issubdtype(variable.aval.dtype, jnp.inexact)]


def scanned_parts(equation: Any) -> tuple[int, int]:
    """How many inputs of a `scan` are fixed, and how many are carried.

    What is scanned over or stacked has one more axis outside the body than within it.
    """
    body = opened(equation.params["jaxpr"])
    whole, carried = (
        sum(a.aval.shape == b.aval.shape for a, b in zip(outside, within, strict=True))
        for outside, within in ((equation.invars, body.invars), (equation.outvars, body.outvars))
    )
    return whole - carried, carried
