"""A function as straight-line code, which is the form that every reader walks.

Calls are opened, short loops are unrolled, and a `cond` becomes a choice between its branches.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from .._arrays.roots import root
from .operations import CALLS, Author, author, called, opened, operation, own_root, parameters
from .walk import as_function, equations, scanned_parts, walk

_MOST_UNROLLED = 2048  # equations
# Functions that are read as one line, with their counts of inputs. All but the hash are JAX's.
_ATOMS = {
    ("_interp", 3): "interp",
    ("searchsorted", 2): "searchsorted",
    ("ndtr", 1): "ndtr",
    ("log_ndtr", 1): "log_ndtr",
    ("threefry", 4): "hash",
}


class Line(NamedTuple):
    """Its inputs and outputs are slots."""

    name: str
    """An `operation`; one of `_ATOMS`; `"row"`; `"declared"` for an opaque function with a
    derivative rule; or `""`."""
    function: Callable[..., Any]
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    parameters: dict[str, Any]
    vouched: bool
    """Whether it lies within one of JAX's own continuous functions."""
    body: "Listing | None" = None
    """Of a loop that was too long to unroll."""

    def __call__(self, *operands: Any) -> list[Any]:
        return jax.tree.leaves(self.function(*operands))


Rule = Callable[[Line, list[Any]], Sequence[Any]]


def evaluate(line: Line, operands: list[Any]) -> list[Any]:
    """The rule that runs the function as it is."""
    return line(*operands)


def _clamps(interp: Any) -> bool:
    """Whether it compares its input with both ends of its table, and so does not extrapolate."""
    floats = (e for e in opened(interp).eqns if any(v.aval.dtype.kind == "f" for v in e.invars))
    return {"lt", "gt"} <= set(map(operation, floats))


def _atom(equation: Any) -> str:
    """A user's function may have the name of one of JAX's."""
    name = _ATOMS.get((equation.params.get("name"), len(equation.invars)), "")
    if name == "interp" and not _clamps(called(equation)):
        return ""
    return "" if author(called(equation)) is Author.USER else name


def _is_opaque(jaxpr: Any) -> bool:
    return any(
        each.effects or operation(each) in ("", "pure_callback") for each in equations(jaxpr)
    )


class Listing:
    """What the function has captured is constant. `inputs` and `outputs` are slots, one a leaf."""

    def __init__(self, closed: Any) -> None:
        self.types: list[Any] = []
        self.constants: dict[int, Any] = {}
        self.lines: list[Line] = []
        self.inputs = [self._slot(variable.aval) for variable in opened(closed).invars]
        self.outputs = self._add(closed, self.inputs, False)
        self.lines = self.leading_to(self.outputs)

    @classmethod
    def of(cls, function: Callable[..., Any], *examples: Any) -> "Listing":
        return cls(jax.make_jaxpr(lambda *x: function(*x))(*examples))

    def leading_to(self, slots: Iterable[int]) -> list[Line]:
        """The lines that these slots need."""
        needed, lines = set(slots), []
        for line in reversed(self.lines):
            if not needed.isdisjoint(line.outputs):
                needed.update(line.inputs)
                lines.append(line)
        return lines[::-1]

    def depending_on(self, slots: Iterable[int]) -> set[int]:
        """These slots, and all that are computed from them."""
        found = set(slots)
        for line in self.lines:
            found.update(() if found.isdisjoint(line.inputs) else line.outputs)
        return found

    def run(self, rule: Rule, inputs: Sequence[Any]) -> dict[int, Any]:
        """The value of every slot, if `rule` gives the outputs of a line from its operands."""
        values = self.constants | dict(zip(self.inputs, inputs, strict=True))
        for line in self.lines:
            outputs = rule(line, [values[slot] for slot in line.inputs])
            values.update(zip(line.outputs, outputs, strict=True))
        return values

    def results(self, values: dict[int, Any]) -> list[Any]:
        return [values[slot] for slot in self.outputs]

    def _slot(self, kind: Any) -> int:
        self.types.append(kind)
        return len(self.types) - 1

    def _constant(self, value: Any, kind: Any) -> int:
        self.constants[slot := self._slot(kind)] = value
        return slot

    def _line(self, name: str, function: Any, inputs: Any, kind: Any, **options: Any) -> int:
        """A line of our own making."""
        self.lines.append(Line(name, function, tuple(inputs), (self._slot(kind),), options, True))
        return len(self.types) - 1

    def _add(self, closed: Any, inputs: Sequence[int], vouched: bool) -> list[int]:
        constants = zip(getattr(closed, "consts", ()), opened(closed).constvars, strict=True)
        given = [*(self._constant(value, v.aval) for value, v in constants), *inputs]
        rule = functools.partial(self._equation, vouched=vouched)
        return walk(closed, given, rule, lambda literal: self._constant(literal.val, literal.aval))

    def _equation(self, equation: Any, inputs: list[int], vouched: bool) -> list[int]:
        name, params, body = operation(equation), equation.params, None
        types = [variable.aval for variable in equation.outvars]
        if function := own_root(equation):
            name = "sqrt" if function is root else "pow"
        elif name == "jit" and (atom := _atom(equation)):
            name = atom
        elif name in ("custom_jvp_call", "custom_vjp_call"):
            if not _is_opaque(called(equation)):
                vouched |= author(called(equation)) is Author.JAX
                return self._add(called(equation), inputs, vouched)
            name = "declared"
        elif name in CALLS:
            return self._add(called(equation), inputs, vouched)
        elif name == "cond" and not any(map(_is_opaque, params["branches"])):
            cases = [self._add(branch, inputs[1:], vouched) for branch in params["branches"]]
            return [
                self._line("select_n", lax.select_n, [inputs[0], *same], kind)
                for kind, *same in zip(types, *cases, strict=True)
            ]
        elif name == "scan":
            if 0 < params["length"] * len(list(equations(params["jaxpr"]))) <= _MOST_UNROLLED:
                return self._unrolled(equation, inputs, vouched)
            body = Listing(params["jaxpr"])
        outputs, function = tuple(map(self._slot, types)), as_function(equation)
        self.lines.append(
            Line(name, function, tuple(inputs), outputs, parameters(equation), vouched, body)
        )
        return list(outputs)

    def _unrolled(self, equation: Any, inputs: list[int], vouched: bool) -> list[int]:
        body, turns = equation.params["jaxpr"], range(equation.params["length"])
        within, types = [v.aval for v in opened(body).invars], [v.aval for v in equation.outvars]
        first, carried = scanned_parts(equation)
        whole = first + carried
        fixed, carry, rows = inputs[:first], inputs[first:whole], {}
        for turn in reversed(turns) if equation.params["reverse"] else turns:
            taken = [
                self._line("row", lambda x, turn=turn: x[turn], [slot], kind, row=turn)
                for slot, kind in zip(inputs[whole:], within[whole:], strict=True)
            ]
            outputs = self._add(body, [*fixed, *carry, *taken], vouched)
            carry, rows[turn] = outputs[:carried], outputs[carried:]
        return carry + [
            self._line("stack", lambda *x: jnp.stack(x), [rows[t][i] for t in turns], kind, axis=0)
            for i, kind in enumerate(types[carried:])
        ]
