"""Whether a function's text leaves room for a narrow feature in an input.

A narrow feature needs a length of its own. A polynomial has none that does not show from afar, and
nor has a kink, a root or a pole at 0.
"""

import enum
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

from .._jax.listing import Line, Listing
from .kinds import COMPARISONS, INDEXED, KINKS, MOVES, SWITCHES, is_a


class Form(enum.IntEnum):
    """Each includes those before it."""

    STEADY = 0
    PROPORTIONAL = 1
    POWER = 2
    """A product of powers, on each side of 0."""
    BROAD = 3
    """Sums, products and roots of those, of their logarithms, and of `exp` in proportion."""
    ANY = 4


_CONVERT = "convert_element_type"
_KEEPING = MOVES | {"neg", "real", "imag", "conj", "complex"}
_SUMS = (
    "add",
    "add_any",
    "sub",
    "reduce_sum",
    "cumsum",
    "dot_general",
    "conv_general_dilated",
    "fft",
)
_PRODUCTS = "square", "reduce_prod", "cumprod", "sqrt", "select_n"


def _is_zero(listing: Listing, slot: int) -> bool:
    value = listing.constants.get(slot, 1)
    return not isinstance(value, Tracer) and not np.any(np.asarray(value))


def _form(listing: Listing, line: Line, forms: list[Form]) -> Form:
    name, most = line.name, max(forms, default=Form.STEADY)

    def if_at_most(limit: Form, operand: Form, result: Form) -> Form:
        return max(result, most) if operand <= limit else Form.ANY

    widens = name == _CONVERT and is_a(listing.types[line.outputs[0]], jnp.inexact)
    if most is Form.STEADY or name in _KEEPING or widens:
        return most
    if name in INDEXED:
        indices = max(form for i, form in enumerate(forms) if i not in INDEXED[name])
        return if_at_most(Form.STEADY, indices, Form.BROAD if name == "scatter-add" else most)
    if name == "mul" or (name == "div" and forms[1] is Form.STEADY):
        return most if Form.STEADY in forms else max(Form.POWER, most)
    if name in _SUMS:
        return max(Form.BROAD, most)
    if name in _PRODUCTS or (name == "integer_pow" and line.parameters["y"] >= 0):
        return max(Form.POWER, most)
    if name in ("div", "integer_pow", "rsqrt", "abs", "sign"):
        return if_at_most(Form.POWER, forms[-1], Form.POWER)
    at_zero = name in {"max", "min", *COMPARISONS} and any(
        _is_zero(listing, s) for s in line.inputs
    )
    if at_zero or (name == "pow" and forms[1] is Form.STEADY):
        return if_at_most(Form.POWER, most, Form.POWER)
    if name in ("exp", "log"):
        return if_at_most(Form.PROPORTIONAL if name == "exp" else Form.POWER, most, Form.BROAD)
    return Form.ANY


def may_be_narrow(listing: Listing, has_edges: bool) -> bool:
    """In its one input, which `has_edges` if a boundary confines it.

    An exponential that an edge or a switch cuts off may be a thin layer.
    """
    varying = listing.depending_on(listing.inputs)
    names = {line.name for line in listing.lines if not varying.isdisjoint(line.inputs)}
    if "exp" in names and (has_edges or not names.isdisjoint(KINKS | SWITCHES - {_CONVERT})):
        return True

    def rule(line: Line, operands: list[Any]) -> list[Form]:
        forms = [x if isinstance(x, Form) else Form.STEADY for x in operands]
        return [_form(listing, line, forms)] * len(line.outputs)

    results = listing.results(listing.run(rule, [Form.PROPORTIONAL]))
    return any(form is Form.ANY for form in results)
