"""What can be told about a function from its primitives."""

import collections
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from .operations import CALLS, opened, operation
from .roots import power, root

_ROOTS = {"root": root, "power": power}

# Continuous in real inputs. A quotient is not here: `x / abs(x)` jumps.
_CONTINUOUS = frozenset(
    (
        *("add", "add_any", "sub", "mul", "neg", "abs", "max", "min", "clamp", "square"),
        *("exp", "exp2", "expm1", "log", "log1p", "sqrt", "cbrt", "logistic", "erf", "erfc"),
        *("sin", "cos", "atan", "sinh", "cosh", "tanh", "asinh", "dot_general"),
        *("reduce_sum", "reduce_prod", "reduce_max", "reduce_min", "cumsum", "cumprod"),
        *("broadcast_in_dim", "concatenate", "stack", "unstack", "split", "reshape", "squeeze"),
        *("slice", "transpose", "rev", "pad", "copy", "stop_gradient"),
        *("complex", "real", "imag", "conj", "pvary", "reshard"),
        # These jump only with an index or a condition, and whatever computes that counts already.
        *("select_n", "gather", "scatter", "scatter-add", "dynamic_slice", "dynamic_update_slice"),
    )
)
_KEEP_ZERO = frozenset(
    ("broadcast_in_dim", "concatenate", "stack", "reshape", "convert_element_type", "real", "imag")
)


def equations(jaxpr: Any) -> Iterator[Any]:
    """The equations of a jaxpr and of all that it calls."""
    for equation in opened(jaxpr).eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations(inner)


def uses(jaxpr: Any, *names: str) -> bool:
    return any(equation.primitive.name in names for equation in equations(jaxpr))


def has_bare_roots(jaxpr: Any) -> bool:
    """Whether `sqrt` or `**` is used outside the safe roots."""
    found = collections.Counter(
        "safe" if own_root(equation) else equation.primitive.name for equation in equations(jaxpr)
    )
    return found["sqrt"] + found["pow"] > found["safe"]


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


def may_jump(jaxpr: Any, varied: Iterable[int]) -> bool:
    """Whether the result can be discontinuous in the inputs at the places `varied`.

    A primitive that is not known to be continuous counts as able to jump.
    """
    jaxpr = opened(jaxpr)
    moving = {id(jaxpr.invars[i]) for i in varied}
    for equation in jaxpr.eqns:
        places = [i for i, variable in enumerate(equation.invars) if id(variable) in moving]
        if places and not _is_continuous(equation, places):
            return True
        moving.update(map(id, equation.outvars) if places else ())
    return False


def _is_continuous(equation: Any, varied: list[int]) -> bool:
    name, params = operation(equation), equation.params
    if name in CALLS:
        return not any(may_jump(inner, varied) for inner in core.jaxprs_in_params(params))
    if name == "convert_element_type":
        return jnp.issubdtype(params["new_dtype"], jnp.inexact)
    if name == "div":
        return varied == [0]
    if name == "integer_pow":
        return params["y"] >= 0
    has_cut = name in ("log", "log1p", "sqrt", "atan", "asinh")
    is_complex = jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.complexfloating)
    return name in _CONTINUOUS and not (has_cut and is_complex)


def zero_outputs(jaxpr: Any, zeros: list[bool]) -> list[bool]:
    """Which outputs are sure to be zero, given which constants and inputs are."""
    known = {
        id(v) for v, zero in zip((*jaxpr.constvars, *jaxpr.invars), zeros, strict=True) if zero
    }

    def is_zero(variable: Any) -> bool:
        return (
            not np.any(variable.val)
            if isinstance(variable, core.Literal)
            else id(variable) in known
        )

    for equation in jaxpr.eqns:
        name, given = operation(equation), list(map(is_zero, equation.invars))
        if (name == "mul" and any(given)) or (name in _KEEP_ZERO and all(given)):
            known.update(map(id, equation.outvars))
    return list(map(is_zero, jaxpr.outvars))


def has_short_products(jaxpr: Any) -> bool:
    """Whether a float32 product may be done with fewer bits on an accelerator, as in TF32."""

    def is_short(equation: Any) -> bool:
        precision = equation.params.get("precision")
        exact = precision == (lax.Precision.HIGHEST,) * 2
        return not exact and equation.outvars[0].aval.dtype in (jnp.float32, jnp.complex64)

    products = ("dot_general", "conv_general_dilated")
    return any(is_short(each) for each in equations(jaxpr) if each.primitive.name in products)


def intermediates(jaxpr: Any, varied: Iterable[int]) -> int:
    """How many numbers are computed from the inputs at the places `varied`."""
    jaxpr, count = opened(jaxpr), 0
    moving = {id(jaxpr.invars[i]) for i in varied}
    for equation in jaxpr.eqns:
        places = [i for i, variable in enumerate(equation.invars) if id(variable) in moving]
        if not places:
            continue
        moving.update(map(id, equation.outvars))
        if operation(equation) in CALLS:
            inner = core.jaxprs_in_params(equation.params)
            count += sum(intermediates(each, places) for each in inner)
        else:
            count += sum(math.prod(getattr(v.aval, "shape", ())) for v in equation.outvars)
    return count
