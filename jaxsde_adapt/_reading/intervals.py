"""Interval arithmetic: limits that a function's values cannot pass, to rounding.

A value is an array, if it is known, or an `Interval`. A line without a rule may give anything.
Values that are NaN do not count, since a path that meets one is reported.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._jax.listing import Line, Listing
from .kinds import COMPARISONS, INDEXED, MOVES, RISING, is_a, is_real

_SUMS = "reduce_sum", "reduce_max", "reduce_min", "cumsum", "cummax", "cummin"
_LEAST = {"sqrt": 0.0, "rsqrt": 0.0, "log": 0.0, "log2": 0.0, "log1p": -1.0}  # of the domain
Ends = tuple[Any, Any]


class Interval(NamedTuple):
    low: Float[Array, "..."]
    high: Float[Array, "..."]

    @classmethod
    def of(cls, value: Any) -> "Interval":
        if isinstance(value, Interval):
            return value
        return cls(*[jnp.asarray(value, float)] * 2)

    @classmethod
    def anything(cls, shape: tuple[int, ...]) -> "Interval":
        return cls(jnp.full(shape, -jnp.inf), jnp.full(shape, jnp.inf))

    @property
    def is_point(self) -> Array:
        return self.low == self.high

    @property
    def width(self) -> Array:
        return jnp.where(self.is_point, 0, self.high - self.low)


def limits(listing: Listing, inputs: Sequence[Any]) -> dict[int, Any]:
    """Of every slot."""

    def rule(line: Line, operands: list[Any]) -> list[Any]:
        if not any(isinstance(value, Interval) for value in operands):
            return line(*operands)
        types = [listing.types[slot] for slot in line.outputs]
        found = _ends(line, operands, types[0]) if has_rule(listing, line) else None
        if found is None:
            found = [(0.0, 1.0) if kind.dtype == bool else (-np.inf, np.inf) for kind in types]
        return [_filled(*ends, kind.shape) for ends, kind in zip(found, types, strict=True)]

    return listing.run(rule, inputs)


def has_rule(listing: Listing, line: Line) -> bool:
    types = [listing.types[slot] for slot in (*line.inputs, *line.outputs)]
    # Narrow and unsigned integers wrap around. Others are trusted not to.
    made = types[len(line.inputs) :]
    wraps = any(str(kind.dtype).startswith(("uint", "int8", "int16")) for kind in made)
    bitwise = line.name in _LOGIC and made[0].dtype != bool
    return line.name in _KNOWN and all(map(is_real, types)) and not (wraps or bitwise)


def _filled(low: Any, high: Any, shape: tuple[int, ...]) -> Interval:
    """An end that is NaN is not known."""
    low, high = (jnp.broadcast_to(jnp.asarray(end, float), shape) for end in (low, high))
    return Interval(
        jnp.where(jnp.isnan(low), -jnp.inf, low), jnp.where(jnp.isnan(high), jnp.inf, high)
    )


def _ends(line: Line, given: list[Any], kind: Any) -> list[Ends] | None:
    name = line.name
    if name in INDEXED:
        return [_indexed(line, given)]
    operands = list(map(Interval.of, given))
    if name in _LEAST:
        operands = [Interval(*(jnp.maximum(end, _LEAST[name]) for end in operands[0]))]
    if name in RISING or name in MOVES or name in _SUMS:
        lows, highs = (line(*ends) for ends in zip(*operands, strict=True))
        return list(zip(lows, highs, strict=True))
    if name in COMPARISONS:
        return [_compared(line, *operands)]
    if name in ("interp", "searchsorted"):
        return _looked_up(line, given)
    return [(_LOGIC | _RULES)[name](line, is_a(kind, jnp.floating), *operands)]


def _hull(ends: Sequence[Any]) -> Ends:
    return functools.reduce(jnp.minimum, ends), functools.reduce(jnp.maximum, ends)


def _either(condition: Array, chosen: Ends, otherwise: Ends) -> Ends:
    low, high = (jnp.where(condition, a, b) for a, b in zip(chosen, otherwise, strict=True))
    return low, high


def _size(x: Interval) -> Ends:
    return jnp.maximum(jnp.maximum(x.low, -x.high), 0), jnp.maximum(-x.low, x.high)


def _product(left: Sequence[Any], right: Sequence[Any]) -> Ends:
    return _hull([jnp.where((a == 0) | (b == 0), 0, a * b) for a in left for b in right])


def _quotient(_: Any, inexact: bool, x: Interval, y: Interval) -> Ends:
    quotients = [jnp.where(a == 0, 0, a / b) for a in x for b in y]
    # Two infinite ends give NaN, and the other corners then span all that there is.
    low, high = _hull([jnp.where(jnp.isnan(q), 0, q) for q in quotients])
    known = (y.low > 0) | (y.high < 0) | (x.is_point & (x.low == 0))
    low, high = _either(known, (low, high), (-np.inf, np.inf))
    return (low, high) if inexact else (jnp.trunc(low), jnp.trunc(high))


def _remainder(_: Any, inexact: bool, x: Interval, y: Interval) -> Ends:
    first, last = jnp.fmod(x.low, y.low), jnp.fmod(x.high, y.low)
    unbroken = y.is_point & (x.width < jnp.abs(y.low)) & (first <= last)
    most = _size(y)[1]
    wide = jnp.where(x.low < 0, -most, 0), jnp.where(x.high > 0, most, 0)
    return _either(unbroken, (first, last), wide)


def _power(x: Interval, p: Interval) -> Ends:
    """It is monotone in the exponent, and in the base on each side of zero."""
    whole = p.is_point & (p.low % 1 == 0)
    low, high = _either(whole, x, (jnp.maximum(x.low, 0), jnp.maximum(x.high, 0)))
    crosses = (low < 0) & (high >= 0)
    bases = low, high, jnp.where(crosses, 0.0, low), jnp.where(crosses, -0.0, low)
    if p.low is p.high:
        return _hull([base**p.low for base in bases])
    # A negative base has a power, of either sign, at each whole exponent.
    most = _hull([base**exponent for base in _size(x) for exponent in p])[1]
    signed = ~p.is_point & (x.low < 0) & (jnp.floor(p.high) >= p.low)
    return _either(signed, (-most, most), _hull([base**end for base in bases for end in p]))


def _integer_power(line: Line, _: bool, x: Interval) -> Ends:
    power = line.parameters.get("y", 2)
    if power % 2 == 0:
        return _hull([end**power for end in _size(x)])
    pole = (x.low <= 0) & (x.high >= 0) & (power < 0)
    return _either(pole, (-np.inf, np.inf), _hull([end**power for end in x]))


def _passes(x: Interval, place: float, period: float) -> Array:
    first, last = (jnp.floor((end - place) / period) for end in x)
    return ~(first == last)


def _wave(line: Line, _: bool, x: Interval) -> Ends:
    low, high = _hull([line(end)[0] for end in x])
    if line.name == "tan":
        return _either(_passes(x, np.pi / 2, np.pi), (-np.inf, np.inf), (low, high))
    peak = np.pi / 2 if line.name == "sin" else 0.0
    troughs, peaks = (_passes(x, peak + turn, 2 * np.pi) for turn in (np.pi, 0.0))
    return jnp.where(troughs, -1.0, low), jnp.where(peaks, 1.0, high)


def _compared(line: Line, x: Interval, y: Interval) -> Ends:
    """Whether it surely holds, and whether it may."""
    if line.name in ("eq", "ne"):
        # A test of NaN compares a value with itself.
        surely = (x.is_point & y.is_point & (x.low == y.low)) | (len(set(line.inputs)) == 1)
        maybe = (x.low <= y.high) & (y.low <= x.high)
        return (surely, maybe) if line.name == "eq" else (~maybe, ~surely)
    x, y = (x, y) if line.name in ("lt", "le") else (y, x)
    holds = jnp.less if line.name in ("lt", "gt") else jnp.less_equal
    return holds(x.high, y.low), holds(x.low, y.high)


def _converted(line: Line, inexact: bool, x: Interval) -> Ends:
    if line.parameters["new_dtype"] == np.dtype(bool):
        return _size(x)[0] > 0, _size(x)[1] > 0
    return x if inexact else (jnp.trunc(x.low), jnp.trunc(x.high))


def _selected(_: Line, inexact: bool, which: Interval, *cases: Interval) -> Ends:
    possible = [(which.low <= n) & (n <= which.high) for n in range(len(cases))]
    ends = [
        _either(may, case, (np.inf, -np.inf)) for may, case in zip(possible, cases, strict=True)
    ]
    lows, highs = zip(*ends, strict=True)
    return _hull(lows)[0], _hull(highs)[1]


def _contracted(line: Line, _: bool, x: Interval, y: Interval) -> Ends:
    """By midpoints and radii. An unbounded entry counts unless it meets a zero."""

    def dot(a: Array, b: Array) -> Array:
        numbers = line.parameters["dimension_numbers"]
        return lax.dot_general(a.astype(float), b.astype(float), numbers, "highest")

    def parts(z: Interval) -> tuple[Array, ...]:
        wild = ~jnp.isfinite(z.high - z.low)
        middle, radius = (jnp.where(wild, 0, part / 2) for part in (z.low + z.high, z.width))
        return middle, radius, wild, _size(z)[1] > 0

    (a, r, wild_x, some_x), (b, s, wild_y, some_y) = parts(x), parts(y)
    radius = dot(jnp.abs(a), s) + dot(r, jnp.abs(b) + s)
    radius = jnp.where(dot(wild_x, some_y) + dot(some_x, wild_y) > 0, np.inf, radius)
    return dot(a, b) - radius, dot(a, b) + radius


def _indexed(line: Line, given: list[Any]) -> Ends:
    """Exact where the indices are known, and else the hull of all that they may pick."""
    placed = INDEXED[line.name]
    data = [Interval.of(given[i]) for i in placed]
    indices = [x for i, x in enumerate(given) if i not in placed and isinstance(x, Interval)]

    def at(end: int) -> Array:
        known = [x.low.astype(int) if isinstance(x, Interval) else x for x in given]
        for i, operand in zip(placed, data, strict=True):
            known[i] = operand[end]
        if line.name.startswith("dynamic"):
            known[len(placed) :] = [jnp.asarray(x, int) for x in known[len(placed) :]]
        return line(*known)[0]

    x, last = data[0], data[-1]
    low, high = last.low.min(initial=np.inf), last.high.max(initial=-np.inf)
    if line.name == "scatter-add":
        low, high = x.low + last.low.clip(max=0).sum(), x.high + last.high.clip(min=0).sum()
    elif len(data) > 1:
        low, high = jnp.minimum(x.low, low), jnp.maximum(x.high, high)
    elif (fill := line.parameters.get("fill_value")) is not None:
        low, high = jnp.fmin(low, float(fill)), jnp.fmax(high, float(fill))
    decided = jnp.array([index.is_point.all() for index in indices], bool).all()
    return _either(decided, (at(0), at(1)), (low, high))


def _looked_up(line: Line, given: list[Any]) -> list[Ends] | None:
    place = int(line.name == "searchsorted")
    x, tables = given[place], [*given[:place], *given[place + 1 :]]
    if any(isinstance(table, Interval) for table in tables):
        return None
    if place:
        low, high = (
            jnp.searchsorted(tables[0].astype(float), e, s) for e, s in zip(x, _SIDES, strict=True)
        )
        return [(low, high)]
    knots, heights = (jnp.asarray(table, float) for table in tables)
    first, last = (jnp.searchsorted(knots, e, s) for e, s in zip(x, _SIDES, strict=True))
    ends = [jnp.interp(end, knots, heights) for end in x]
    one = jnp.where(first < last, heights[jnp.minimum(first, len(knots) - 1)], ends[0])
    return [_either(last - first > 1, (heights.min(), heights.max()), _hull([*ends, one]))]


def _falling(line: Line, _: bool, x: Interval) -> Ends:
    return line(x.high)[0], line(x.low)[0]


def _reduced(reduce: Callable[..., Array]) -> Callable[..., Ends]:
    def rule(line: Line, _: bool, x: Interval) -> Ends:
        axes = line.parameters["axes"]
        return reduce(x.low > 0, axes), reduce(x.high > 0, axes)

    return rule


_SIDES = "left", "right"
_LOGIC: dict[str, Callable[..., Any]] = {
    "and": lambda _, __, x, y: (x.low * y.low, x.high * y.high),
    "or": lambda _, __, x, y: (jnp.maximum(x.low, y.low), jnp.maximum(x.high, y.high)),
    "not": lambda _, __, x: (1 - x.high, 1 - x.low),
    "reduce_and": _reduced(jnp.all),
    "reduce_or": _reduced(jnp.any),
}
_RULES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("neg", "erfc", "rsqrt", "acos"), _falling),
    **dict.fromkeys(("sin", "cos", "tan"), _wave),
    **dict.fromkeys(("square", "integer_pow"), _integer_power),
    "sub": lambda _, __, x, y: (x.low - y.high, x.high - y.low),
    "mul": lambda line, _, x, y: (
        _product(x, y) if len(set(line.inputs)) > 1 else [end**2 for end in _size(x)]
    ),
    "div": _quotient,
    "rem": _remainder,
    "abs": lambda _, __, x: _size(x),
    "cosh": lambda _, __, x: tuple(map(jnp.cosh, _size(x))),
    "pow": lambda _, __, x, p: _power(x, p),
    "is_finite": lambda _, __, x: (jnp.isfinite(x.high - x.low), 1.0),
    "convert_element_type": _converted,
    "select_n": _selected,
    "dot_general": _contracted,
}
_KNOWN = RISING.union(
    MOVES, COMPARISONS, INDEXED, _SUMS, _LOGIC, _RULES, ("interp", "searchsorted")
)
