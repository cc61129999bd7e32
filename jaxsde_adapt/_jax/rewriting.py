"""Tracing a user's function again, with the changes that it needs wherever in it they apply.

- `sqrt` and `**` get a finite derivative at 0, so that `sqrt(maximum(v, 0))` has one too.
  On request they are also extended to negative numbers.
- Random bits are drawn in a form that XLA can fuse.
- On request a `custom_vjp` gets a forward derivative.
- Complex arithmetic is done in real numbers.
- Products with a constant matrix skip its empty diagonals.
- Callbacks keep their precision on any thread.
- Its types lose their place on a mesh, so that it can be called under any other.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays.layout import Layout
from .._arrays.roots import Extension, power, root
from .._arrays.threefry import DRAWS
from .bands import Offsets, with_bands
from .callbacks import callback_on_words
from .operations import Author, author, is_jaxpr, opened, operation, own_root, parameters
from .pairs import in_pairs
from .shards import is_placed, on_host, plain_type
from .walk import as_function, derivative_rule, free_inputs, uses, walk

_SAFE = {"sqrt": root, "pow": power}


class Changes(NamedTuple):
    """Those that are made on request."""

    negative: Extension = Extension.NAN
    forward: bool = False
    bands: tuple[Offsets, ...] = ()
    """Of each constant."""


_PLAIN = Changes()


def rewritten(jaxpr: Any, changes: Changes) -> Any:
    """A closed jaxpr of the constants and the inputs of `jaxpr`, with the changes."""
    types = [plain_type(variable.aval) for variable in (*jaxpr.constvars, *jaxpr.invars)]
    closed = in_pairs(jax.make_jaxpr(lambda *values: _evaluate(jaxpr, values, changes))(*types))
    return with_bands(closed, changes.bands) if any(changes.bands) else closed


def _as_function(closed: Any, changes: Changes = _PLAIN) -> Callable[..., list[Any]]:
    constants = [on_host(x, jax.typeof(x)) for x in getattr(closed, "consts", ())]
    return lambda *inputs: _evaluate(opened(closed), [*constants, *inputs], changes)


def _evaluate(jaxpr: Any, inputs: Any, changes: Changes) -> list[Any]:
    def rule(equation: Any, operands: list[Any]) -> list[Any]:
        return jax.tree.leaves(_replacement(equation, changes)(*operands))

    return walk(jaxpr, inputs, rule, lambda literal: on_host(literal.val, literal.aval))


def _replacement(equation: Any, changes: Changes) -> Callable[..., Any]:
    name, types = operation(equation), [variable.aval for variable in equation.invars]
    placed = any(is_placed(variable.aval) for variable in (*equation.invars, *equation.outvars))
    if name in _SAFE and all(jnp.issubdtype(kind.dtype, jnp.floating) for kind in types):
        return changes.negative.of(_SAFE[name])
    if name in DRAWS and _is_plain_threefry(types, equation.params.get("bit_width", 32)):
        return functools.partial(DRAWS[name], **parameters(equation))
    if name == "pure_callback":
        return callback_on_words(
            types, sharding=equation.params.get("sharding"), **parameters(equation)
        )
    if name in ("pvary", "reshard"):
        return lambda x: x
    if name == "jit" and placed:
        return _as_function(equation.params["jaxpr"], changes)
    if name == "custom_vjp_call" and changes.forward:
        return _with_forward_rule(equation)
    if name in ("custom_jvp_call", "custom_vjp_call"):
        anew = placed or _calls_back(equation)
        return own_root(equation) or (_with_rule(equation) if anew else as_function(equation))
    if not name and not placed:
        return as_function(equation)
    params = {key: _parameter(value, changes) for key, value in equation.params.items()}
    if name == "jit" and author(equation.params["jaxpr"]) is Author.USER:
        params["name"] = f"own_{params.get('name')}"  # The new trace does not show whose it is.
    return as_function(equation.replace(params=params))


def _is_plain_threefry(types: list[Any], bits: int) -> bool:
    partitionable = getattr(jax.config, "jax_threefry_partitionable", True)
    one_key = str(types[0].dtype) == "key<fry>" and not any(kind.shape for kind in types)
    return partitionable and one_key and bits >= 32


def _parameter(value: Any, changes: Changes) -> Any:
    if isinstance(value, tuple) and any(map(is_jaxpr, value)):  # such as the branches of a cond
        return getattr(value, "_make", tuple)(_parameter(item, changes) for item in value)
    if is_jaxpr(value):
        types = [plain_type(variable.aval) for variable in opened(value).invars]
        closed = jax.make_jaxpr(_as_function(value, changes))(*types)
        return closed.jaxpr if opened(value) is value and not closed.consts else closed
    return None if isinstance(value, jax.sharding.NamedSharding) else value


def _calls_back(equation: Any) -> bool:
    try:
        both = equation.params["call_jaxpr"], derivative_rule(equation)
    except Exception:  # The rule is the user's, and fails only if it is ever needed.
        return False
    return any(uses(jaxpr, "pure_callback") for jaxpr in both)


def _with_rule(equation: Any) -> Callable[..., Any]:
    """A function with a custom derivative, with the changes made in both."""
    primal, free = _as_function(equation.params["call_jaxpr"]), free_inputs(equation)

    def rule(inputs: Any, seeds: Any) -> list[Any]:
        return _as_function(derivative_rule(equation))(*inputs, *seeds)

    def forward(inputs: Any, tangents: Any) -> tuple[list[Any], list[Any]]:
        both = rule(inputs, [tangents[i] for i in free])
        return both[: len(both) // 2], both[len(both) // 2 :]

    def backward(inputs: Any, cotangents: Any) -> tuple[Any, ...]:
        found = dict(zip(free, rule(inputs, cotangents)[len(cotangents) :], strict=True))
        return tuple(map(found.get, range(len(inputs))))

    if equation.primitive.name == "custom_jvp_call":
        (function := jax.custom_jvp(primal)).defjvp(forward)
    else:
        (function := jax.custom_vjp(primal)).defvjp(lambda *x: (function(*x), x), backward)
    return function


def _with_forward_rule(equation: Any) -> Callable[..., Any]:
    """A `custom_vjp` as a `custom_jvp`, whose Jacobian takes one backward pass for each output."""
    reverse = _with_rule(equation)
    function = jax.custom_jvp(_as_function(equation.params["call_jaxpr"]))
    free = free_inputs(equation)

    @function.defjvp
    def _(inputs: Any, tangents: Any) -> tuple[list[Any], list[Any]]:
        outputs, point = function(*inputs), {i: inputs[i] for i in free}
        floats = {i: y for i, y in enumerate(outputs) if jnp.issubdtype(y.dtype, jnp.inexact)}
        before, after = Layout.of(point), Layout.of(floats)

        def flat(vector: Any) -> Any:
            moved = before.unflatten(vector)
            given = (moved[i].astype(x.dtype) if i in moved else x for i, x in enumerate(inputs))
            found = reverse(*given)
            return after.flatten({i: found[i] for i in floats})

        jacobian = jax.jacrev(flat)(before.flatten(point))
        way = before.flatten({i: tangents[i] for i in free})
        moves = after.unflatten(jnp.sum(jacobian * way[None], 1))
        return outputs, [
            moves[i].astype(y.dtype) if i in moves else np.zeros(y.shape, jax.dtypes.float0)
            for i, y in enumerate(outputs)
        ]

    return function
