"""Single equations as functions, and their derivative rules."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from .._arrays.roots import power, root
from .operations import opened, operation

_ROOTS = {"root": root, "power": power}


def as_function(equation: Any) -> Callable[..., Any]:
    """What an equation does to its inputs."""
    primitive = equation.primitive
    return lambda *inputs: primitive.bind(*inputs, **primitive.get_bind_params(equation.params))


def own_root(equation: Any) -> Callable[..., Any] | None:
    """The function behind an equation, if it is one of the safe roots."""
    if operation(equation) != "custom_jvp_call":
        return None
    source = opened(equation.params["call_jaxpr"]).debug_info
    function = _ROOTS.get(source.func_name)
    ours = function is not None and source.func_filename == function.fun.__code__.co_filename
    return function if ours else None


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
