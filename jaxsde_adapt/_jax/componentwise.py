"""A graph in which every short array is taken apart into scalars.

Under `vmap`, a state of two components is an array of shape `(paths, 2)`. XLA's CPU code runs
along the last axis, so it cannot vectorise that. The same arithmetic on one array a component
is several times faster. An operation that is not known to be safe for that runs whole.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._arrays.unrolled import UNROLL
from .graph import Graph, Mode, Node
from .operations import CALLS, called, operation, parameters, sealed_operation
from .walk import walk, with_constants

Parts = np.ndarray
"""An array of nodes, each of them a scalar."""

ELEMENTWISE = frozenset(
    (
        *("add", "add_any", "sub", "mul", "div", "neg", "abs", "sign", "max", "min"),
        *("square", "integer_pow", "pow", "sqrt", "rsqrt", "exp", "expm1", "log", "log1p"),
        *("sin", "cos", "tanh", "logistic", "erf", "erfc"),
        *("eq", "ne", "lt", "le", "gt", "ge", "is_finite", "and", "or", "not", "select_n"),
        *("convert_element_type", "stop_gradient"),
    )
)
_REDUCTIONS = {
    "reduce_sum": lax.add,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}


def _broadcast(parts: Parts, shape: Any, broadcast_dimensions: Any) -> Parts:
    new_axes = tuple(axis for axis in range(len(shape)) if axis not in broadcast_dimensions)
    return np.broadcast_to(np.expand_dims(parts, new_axes), shape)


def _slice(parts: Parts, start_indices: Any, limit_indices: Any, strides: Any) -> Parts:
    return parts[tuple(map(slice, start_indices, limit_indices, strides or (1,) * parts.ndim))]


def _reshape(parts: Parts, new_sizes: Any, dimensions: Any) -> Parts:
    return (parts if dimensions is None else parts.transpose(dimensions)).reshape(new_sizes)


MOVES_IN_NUMPY: dict[str, Callable[..., Parts]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "reshape": _reshape,
    "slice": _slice,
    "squeeze": lambda parts, dimensions: parts.squeeze(dimensions),
    "stack": lambda *parts, axis: np.stack(parts, axis),
    "transpose": lambda parts, permutation: parts.transpose(permutation),
}


def acts_on_each_alone(jaxpr: Any, position: int) -> bool:
    """Whether each entry of the output reads only the same entry of the input at `position`."""
    shape, mixes = jaxpr.invars[position].aval.shape, False
    own = np.arange(math.prod(shape)).reshape(shape)

    def sources(jaxpr: Any, inputs: list[Any]) -> list[Any]:
        """For each entry of each output, the one that it reads, or -1; `None` if all are -1."""
        return walk(jaxpr, with_constants(jaxpr, None, inputs), rule, lambda _: None)

    def rule(equation: Any, given: list[Any]) -> list[Any]:
        nonlocal mixes
        if mixes or all(source is None for source in given):
            return [None] * len(equation.outvars)
        name, pairs = operation(equation), zip(given, equation.invars, strict=True)
        filled = [np.full(v.aval.shape, -1) if source is None else source for source, v in pairs]
        if name in CALLS:
            return sources(called(equation), given)
        if name in MOVES_IN_NUMPY:
            return [MOVES_IN_NUMPY[name](*filled, **parameters(equation))]
        if mixes := name not in ELEMENTWISE:
            return [None] * len(equation.outvars)
        stacked = np.stack(np.broadcast_arrays(*filled))
        mixes = bool(np.any((stacked != stacked.max(0)) & (stacked != -1)))
        return [stacked.max(0)]

    (found,) = sources(jaxpr, [own if i == position else None for i in range(len(jaxpr.invars))])
    alike = found is None or (found.shape == shape and np.all((found == own) | (found == -1)))
    return bool(alike) and not mixes


def is_short(value: Any) -> bool:
    numeric = not jnp.issubdtype(value.dtype, jax.dtypes.extended)
    return numeric and 0 < math.prod(value.shape) <= UNROLL**2


def as_parts(nodes: Sequence[Node], shape: tuple[int, ...]) -> Parts:
    return np.array(nodes, object).reshape(shape)


class ComponentwiseGraph(Graph):
    """A value is a `Node`, or `Parts`."""

    def __init__(self, mode: Mode) -> None:
        super().__init__(mode)
        self._words: dict[Node, Parts] = {}

    def parts(self, value: Node | Parts, shape: tuple[int, ...]) -> Parts:
        if not isinstance(value, Node):
            return value
        nodes = [self.item(value, place) for place in np.ndindex(shape)] if shape else [value]
        return as_parts(nodes, shape)

    def whole(self, value: Node | Parts) -> Node:
        if isinstance(value, Node):
            return value
        if not value.ndim:
            return value.item()
        shape = value.shape
        return self.call(("join", shape), lambda *x: jnp.stack(x).reshape(shape), *value.flat)

    def _of_keys(self, equation: Any, given: Node | Parts) -> Parts | None:
        """A key that is made here keeps its words apart. XLA vectorises no hash within a join."""
        name = operation(equation) or sealed_operation(equation)
        source, shape = equation.invars[0].aval, equation.outvars[0].aval.shape
        if name == "random_wrap" and is_short(source):
            rows = self.parts(given, source.shape).reshape(-1, source.shape[-1])
            keys = [Graph.apply(self, equation, [self.whole(row)])[0] for row in rows]
            self._words.update(zip(keys, rows, strict=True))
            return as_parts(keys, shape)
        if isinstance(given, Node) or not all(key in self._words for key in given.flat):
            return None
        if name == "random_unwrap":
            return np.stack([self._words[key] for key in given.flat]).reshape(shape)
        if name in MOVES_IN_NUMPY:
            return np.asarray(MOVES_IN_NUMPY[name](given, **parameters(equation)), object)
        return None

    def apply(self, equation: Any, inputs: Sequence[Any]) -> list[Any]:
        is_unary = len(inputs) == len(equation.outvars) == 1
        if is_unary and (found := self._of_keys(equation, inputs[0])) is not None:
            return [found]
        name, types = operation(equation), [variable.aval for variable in equation.invars]
        known = (
            name in MOVES_IN_NUMPY
            or name in _REDUCTIONS
            or name in ELEMENTWISE
            or self.own_function(equation)
        )
        if not known or not all(map(is_short, [*types, equation.outvars[0].aval])):
            return super().apply(equation, list(map(self.whole, inputs)))
        operands = [self.parts(x, kind.shape) for x, kind in zip(inputs, types, strict=True)]
        shape = equation.outvars[0].aval.shape
        if name in MOVES_IN_NUMPY:
            return [np.asarray(MOVES_IN_NUMPY[name](*operands, **parameters(equation)), object)]
        if name in _REDUCTIONS:
            axes = equation.params["axes"]
            rows = np.moveaxis(operands[0], axes, range(-len(axes), 0))
            merge = functools.partial(self.call, name, _REDUCTIONS[name])
            nodes = [functools.reduce(merge, row) for row in rows.reshape(math.prod(shape), -1)]
        else:
            columns = [np.broadcast_to(parts, shape).flat for parts in operands]
            nodes = [Graph.apply(self, equation, row)[0] for row in zip(*columns, strict=True)]
        return [as_parts(nodes, shape)]
