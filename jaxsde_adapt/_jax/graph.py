"""A traced loop body as a graph, in which nothing is computed twice or in vain.

XLA shares repeated work too, but only after it has moved each copy's constants out of the loop,
and by then the copies look different. A smaller body is also quicker to batch and to compile.
"""

import dataclasses
import enum
import operator
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
from jax import lax

from .._arrays.elementary import BY_PRIMITIVE
from .._arrays.loops import MATERIALISE, materialise_with_slopes
from .._arrays.waves import wave
from .operations import operation, own_root
from .walk import as_function, walk

_LONG = 20  # equations, from which a function of scalars is quicker to batch as a whole
_WAVES = {"sin": lambda x: wave(x, 0), "cos": lambda x: wave(x, 1)}


class Mode(enum.Enum):
    """How a loop may be differentiated. Each mode allows more than the last, and costs more."""

    FROZEN = enum.auto()
    FORWARD = enum.auto()
    REVERSE = enum.auto()


@dataclasses.dataclass(eq=False)
class Node:
    function: Callable[..., Any]
    inputs: tuple["Node", ...] = ()


def _name(equation: Any) -> Hashable:
    """Equal for two equations only if one may stand in for the other on the same inputs."""
    name = (equation.primitive, *sorted(equation.params.items()))
    try:
        hash(name)
    except TypeError:
        return object()
    return object() if equation.effects else name


def _stored_float(words: Any) -> Any:
    """`jax.random` makes its floats so. XLA would repeat the hash for each reader of one."""
    return lax.optimization_barrier(lax.bitcast_convert_type(words, f"f{words.dtype.itemsize}"))


def _faster(equation: Any) -> Callable[..., Any] | None:
    if (name := operation(equation)) == "bitcast_convert_type":
        types = equation.invars[0].aval.dtype, equation.outvars[0].aval.dtype
        return _stored_float if types in (("u4", "f4"), ("u8", "f8")) else None
    if name not in (*_WAVES, *BY_PRIMITIVE):
        return None
    dtype = equation.outvars[0].aval.dtype
    known = _WAVES | BY_PRIMITIVE if dtype == "f8" else _WAVES if dtype == "f4" else {}
    return known.get(name)


class Graph:
    """If it is frozen, it drops derivative rules."""

    def __init__(self, mode: Mode) -> None:
        self.frozen, self.forward = mode is Mode.FROZEN, mode is Mode.FORWARD
        self._nodes: dict[Hashable, Node] = {}
        self._effects: list[Node] = []

    def call(self, name: Hashable, function: Callable[..., Any], *inputs: Node) -> Node:
        """The one node that applies the operation of this name to these inputs."""
        return self._nodes.setdefault((name, inputs), Node(function, inputs))

    def given(self, value: Any) -> Node:
        return self.call(("given", id(value)), lambda: value)

    def _literal(self, literal: Any) -> Node:
        if literal.aval.shape or not isinstance(literal.aval.dtype, np.dtype):
            return self.given(literal.val)
        return self.call((literal.aval, np.asarray(literal.val).tobytes()), lambda: literal.val)

    def add(self, closed: Any, inputs: Sequence[Any]) -> list[Any]:
        """Add a closed jaxpr, and return its outputs."""
        return walk(closed, [*map(self.given, closed.consts), *inputs], self._rule, self._literal)

    def _rule(self, equation: Any, operands: list[Any]) -> list[Any]:
        if self.frozen and operation(equation) == "stop_gradient":
            return operands
        inner = self._inlined(equation)
        return self.apply(equation, operands) if inner is None else self.add(inner, operands)

    def _inlined(self, equation: Any) -> Any:
        if self.frozen and operation(equation) == "custom_jvp_call":
            return equation.params["call_jaxpr"]
        if operation(equation) != "jit" or self.own_function(equation):
            return None
        inner = equation.params["jaxpr"]
        types = [variable.aval for variable in (*equation.invars, *equation.outvars)]
        # A key is an array of words.
        has_arrays = any(kind.shape or not isinstance(kind.dtype, np.dtype) for kind in types)
        return inner if has_arrays or len(inner.eqns) < _LONG else None

    def own_function(self, equation: Any) -> Callable[..., Any] | None:
        """One of the package's that acts entry by entry, and stands for the equation."""
        if self.forward and operation(equation) == "jit":
            return materialise_with_slopes if equation.params["name"] == MATERIALISE else None
        return own_root(equation) or _faster(equation)

    def apply(self, equation: Any, inputs: Sequence[Any]) -> list[Any]:
        """Add one equation as it stands."""
        if (function := self.own_function(equation)) is not None:
            return [self.call(function, function, *inputs)]
        node = self.call(_name(equation), as_function(equation), *inputs)
        if equation.effects:
            self._effects.append(node)
        if not equation.primitive.multiple_results:
            return [node]
        return [self.item(node, i) for i in range(len(equation.outvars))]

    def item(self, node: Node, place: Any) -> Node:
        return self.call(("item", place), operator.itemgetter(place), node)

    def whole(self, value: Any) -> Node:
        """A value as one node."""
        return value

    def evaluate(self, outputs: Sequence[Node]) -> list[Any]:
        """Compute the outputs, and whatever has an effect."""
        needed = {*outputs, *self._effects}
        for node in reversed(self._nodes.values()):
            if node in needed:
                needed.update(node.inputs)
        values: dict[Node, Any] = {}
        for node in filter(needed.__contains__, self._nodes.values()):
            values[node] = node.function(*(values[each] for each in node.inputs))
        return [values[node] for node in outputs]
