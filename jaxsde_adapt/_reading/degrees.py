"""How each entry of a function's outputs scales when some inputs do, by a positive factor.

An entry's marks are the kinds of term that it is a sum of. One with no marks is 0.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.core import Tracer

from .._jax.listing import Line, Listing
from .kinds import MOVES
from .marks import Marks, marks, passed_on

STEADY, SCALED, ROOT, BENT = (np.uint64(bit) for bit in (1, 2, 4, 8))
"""It stays as it is, is in proportion to the factor or its root, or changes in any other way."""

# With these, a result is a sum of its operands' terms.
_KEEPING = MOVES - {"pad", "tile", "optimization_barrier"} | {
    *("add", "add_any", "sub", "neg", "reduce_sum"),
}


def _of_constant(value: Any, kind: Any) -> Marks:
    try:
        return marks(kind.shape, STEADY * (np.asarray(value) != 0))
    except TypeError:  # It is traced, or a key.
        return marks(kind.shape, STEADY)


def _unless_steady(found: Marks) -> Marks:
    return np.where(found & ~STEADY, BENT, STEADY)


def _product(left: Marks, right: Marks) -> Marks:
    either = np.where(left == STEADY, right, np.where(right == STEADY, left, BENT))
    return np.where((left == 0) | (right == 0), np.uint64(0), either)


def _is_square_root(listing: Listing, line: Line) -> bool:
    if line.name != "pow" or isinstance(exponent := listing.constants.get(line.inputs[1]), Tracer):
        return line.name == "sqrt"
    return bool(np.all(np.asarray(exponent) == 0.5))


def _rule(listing: Listing, line: Line, operands: list[Any]) -> list[Marks]:
    operands = [
        _of_constant(x, listing.types[slot]) if slot in listing.constants else x
        for slot, x in zip(line.inputs, operands, strict=True)
    ]
    types = [listing.types[slot] for slot in line.outputs]
    shapes = [kind.shape for kind in types]
    if line.name in ("mul", "div"):
        other = operands[1] if line.name == "mul" else _unless_steady(operands[1])
        return [marks(shapes[0], _product(operands[0], other))]
    if line.name == "select_n":
        cases = functools.reduce(np.bitwise_or, operands[1:])
        return [marks(shapes[0], _product(_unless_steady(operands[0]), cases))]
    found = passed_on(line, operands, shapes)
    if line.name in ("abs", "max", "min"):  # It has a kink, unless all its terms scale alike.
        return [np.where(found[0] & (found[0] - (found[0] > 0)), BENT, found[0])]
    if _is_square_root(listing, line):
        return [np.where(operands[0] == SCALED, ROOT, _unless_steady(found[0]))]
    widens = line.name == "convert_element_type" and np.dtype(types[0].dtype).kind == "f"
    if line.name in _KEEPING or widens:
        return found
    return list(map(_unless_steady, found))


def degrees(listing: Listing, inputs: Sequence[Marks]) -> list[Marks]:
    """The marks of the outputs."""
    values = listing.run(functools.partial(_rule, listing), inputs)
    return [
        _of_constant(values[slot], listing.types[slot])
        if slot in listing.constants
        else values[slot]
        for slot in listing.outputs
    ]
