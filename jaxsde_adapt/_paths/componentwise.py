"""Run a loop with every short array taken apart into scalars.

Under `vmap`, a state of two components is an array of shape `(paths, 2)`. XLA's CPU code runs
along the last axis, so it cannot vectorise that. The same arithmetic on one array a component
is several times faster. The loop's body is traced, and replayed here one component at a time;
any operation that is not known to be safe for that runs whole, as it was written.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from .._model.flat import UNROLL
from .._model.roots import power, root
from .loops import Carry, Index, index, repeat

_ELEMENTWISE = frozenset(
    [
        "abs",
        "add",
        "add_any",
        "and",
        "convert_element_type",
        "cos",
        "div",
        "eq",
        "erf",
        "erfc",
        "exp",
        "expm1",
        "ge",
        "gt",
        "integer_pow",
        "is_finite",
        "le",
        "log",
        "log1p",
        "logistic",
        "lt",
        "max",
        "min",
        "mul",
        "ne",
        "neg",
        "not",
        "or",
        "rsqrt",
        "select_n",
        "sign",
        "sin",
        "square",
        "stop_gradient",
        "sub",
        "tanh",
    ]
)
_ROOTS = {"root": root, "power": power}
_REDUCTIONS = {
    "reduce_sum": lax.add,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}


def _broadcast(ids: np.ndarray, shape: Any, broadcast_dimensions: Any, **_: Any) -> np.ndarray:
    new_axes = tuple(axis for axis in range(len(shape)) if axis not in broadcast_dimensions)
    return np.broadcast_to(np.expand_dims(ids, new_axes), shape)


def _slice(ids: np.ndarray, start_indices: Any, limit_indices: Any, strides: Any) -> np.ndarray:
    return ids[tuple(map(slice, start_indices, limit_indices, strides or (1,) * ids.ndim))]


_MOVES: dict[str, Callable[..., np.ndarray]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *ids, dimension: np.concatenate(ids, dimension),
    "reshape": lambda ids, new_sizes, dimensions, **_: (
        ids if dimensions is None else ids.transpose(dimensions)
    ).reshape(new_sizes),
    "slice": _slice,
    "squeeze": lambda ids, dimensions: ids.squeeze(dimensions),
    "stack": lambda *ids, axis: np.stack(ids, axis),
    "transpose": lambda ids, permutation: ids.transpose(permutation),
}


def _is_short(value: Any) -> bool:
    numeric = not jnp.issubdtype(value.dtype, jax.dtypes.extended)
    return numeric and 0 < math.prod(value.shape) <= UNROLL**2


class _Replay:
    """Evaluates a jaxpr. A value is whole, or `_Apart`: an array of places in `scalars`."""

    def __init__(self) -> None:
        self.scalars: list[Any] = []

    def keep(self, scalars: list[Any], shape: tuple[int, ...]) -> "_Apart":
        self.scalars += scalars
        return _Apart(np.arange(len(self.scalars) - len(scalars), len(self.scalars)).reshape(shape))

    def ids(self, value: Any) -> np.ndarray:
        if isinstance(value, _Apart):
            return value.ids
        shape = np.shape(value)
        return self.keep([value[i] for i in np.ndindex(shape)] if shape else [value], shape).ids

    def parts(self, value: Any) -> list[Any]:
        return [self.scalars[i] for i in self.ids(value).flat]

    def whole(self, value: Any) -> Any:
        if not isinstance(value, _Apart):
            return value
        parts = self.parts(value)
        return jnp.stack(parts).reshape(value.ids.shape) if value.ids.ndim else parts[0]

    def apart(self, equation: Any, inputs: list[Any]) -> "_Apart | None":
        """The result of an equation on short arrays, if there is a rule for it."""
        name, params, shape = (
            equation.primitive.name,
            equation.params,
            equation.outvars[0].aval.shape,
        )
        if name in _MOVES:
            return _Apart(np.asarray(_MOVES[name](*map(self.ids, inputs), **params)))
        if name in _REDUCTIONS:
            axes = params["axes"]
            ids = np.moveaxis(self.ids(inputs[0]), axes, range(-len(axes), 0))
            rows = [[self.scalars[i] for i in row] for row in ids.reshape(math.prod(shape), -1)]
            return self.keep([functools.reduce(_REDUCTIONS[name], row) for row in rows], shape)
        if name in _ELEMENTWISE:
            operation = functools.partial(equation.primitive.bind, **params)
        elif (operation := _own_root(equation)) is None:
            return None
        columns = [np.broadcast_to(self.ids(value), shape).ravel().tolist() for value in inputs]
        operands = list(zip(*columns, strict=True))
        results = {
            ids: operation(*(self.scalars[i] for i in ids)) for ids in dict.fromkeys(operands)
        }
        return self.keep([results[ids] for ids in operands], shape)

    def run(self, closed: Any, inputs: list[Any]) -> list[Any]:
        jaxpr = closed.jaxpr
        values = dict(
            zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *inputs], strict=True)
        )

        def read(variable: Any) -> Any:
            return variable.val if isinstance(variable, core.Literal) else values[variable]

        for equation in jaxpr.eqns:
            values.update(
                zip(
                    equation.outvars,
                    self.step(equation, list(map(read, equation.invars))),
                    strict=True,
                )
            )
        return list(map(read, jaxpr.outvars))

    def step(self, equation: Any, inputs: list[Any]) -> list[Any]:
        types = [variable.aval for variable in (*equation.invars, *equation.outvars)]
        if equation.primitive.name == "jit" and any(kind.shape for kind in types):
            return self.run(equation.params["jaxpr"], inputs)
        short = len(equation.outvars) == 1 and all(map(_is_short, types))
        if short and (result := self.apart(equation, inputs)) is not None:
            return [result]
        primitive = equation.primitive
        results = primitive.bind(
            *map(self.whole, inputs), **primitive.get_bind_params(equation.params)
        )
        return list(results) if primitive.multiple_results else [results]


class _Apart:
    def __init__(self, ids: np.ndarray) -> None:
        self.ids = ids


def _own_root(equation: Any) -> Callable[..., Any] | None:
    """The function behind an equation, if it is one of the safe roots."""
    if equation.primitive.name != "custom_jvp_call":
        return None
    source = equation.params["call_jaxpr"].jaxpr.debug_info
    function = _ROOTS.get(source.func_name)
    ours = function is not None and source.func_filename == function.fun.__code__.co_filename
    return function if ours else None


def repeat_componentwise(
    body: Callable[[Index, Carry], Carry], count: Any, carry: Carry, bound: int | None = None
) -> Carry:
    """`repeat`, for a loop over short arrays."""
    closed = jax.make_jaxpr(body)(index(0), carry)
    leaves, structure = jax.tree.flatten(carry)

    def split(replay: _Replay, values: list[Any]) -> list[Any]:
        pairs = zip(values, leaves, strict=True)
        return [replay.parts(v) if _is_short(leaf) else replay.whole(v) for v, leaf in pairs]

    def join(replay: _Replay, pieces: list[Any]) -> list[Any]:
        pairs = zip(pieces, leaves, strict=True)
        return [replay.keep(p, leaf.shape) if _is_short(leaf) else p for p, leaf in pairs]

    def turn(i: Index, pieces: list[Any]) -> list[Any]:
        replay = _Replay()
        return split(replay, replay.run(closed, [i, *join(replay, pieces)]))

    replay = _Replay()
    pieces = repeat(turn, count, split(replay, leaves), bound)
    return jax.tree.unflatten(structure, map(replay.whole, join(replay, pieces)))
