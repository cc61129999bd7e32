"""Products with a captured matrix that has few diagonals, taken one diagonal at a time.

Users write a ladder operator or a Laplacian as a full matrix. Its zeros are followed through sums,
multiples, transposes and products, so `rate * c.conj().T @ c @ rho` counts too.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer
from jaxtyping import Array

from .operations import opened, operation
from .walk import as_function, walk

Offsets = frozenset[int] | None
"""Of the diagonals on which a square matrix may differ from zero; `None` for any other array."""

_SPARSE, _MOST = 5, 16  # rows for each diagonal, and diagonals, up to which this is the faster way
_KEEP_ZEROS = "convert_element_type", "neg", "conj", "real", "imag", "copy", "div"


class _Value(NamedTuple):
    array: Any
    offsets: Offsets = None


def _if_few(offsets: Offsets, size: int) -> Offsets:
    return offsets if offsets and len(offsets) <= min(size // _SPARSE, _MOST) else None


def offsets_of(constant: Any) -> Offsets:
    shape = np.shape(constant)
    if isinstance(constant, Tracer) or len(shape) != 2 or not _SPARSE <= shape[0] == shape[1]:
        return None
    if not jnp.issubdtype(constant.dtype, jnp.number):
        return None
    rows, columns = np.nonzero(np.asarray(constant))
    return _if_few(frozenset(np.unique(columns - rows).tolist()), shape[0])


def _transposed(matrix: _Value) -> _Value:
    return _Value(matrix.array.T, matrix.offsets and frozenset(-k for k in matrix.offsets))


def _times(matrix: _Value, other: Array, axis: int) -> Array:
    """The matrix, applied along one axis of the other."""
    size, terms = len(matrix.array), []
    for k in sorted(matrix.offsets or ()):
        diagonal = matrix.array.ravel()[max(k, -k * size) :: size + 1][: size - abs(k)]
        diagonal = jnp.pad(diagonal, (max(-k, 0), max(k, 0)))
        edges = [(-k, k, 0) if each == axis else (0, 0, 0) for each in range(other.ndim)]
        shifted = lax.pad(other, np.zeros((), other.dtype), edges)
        terms.append(lax.broadcast_in_dim(diagonal, other.shape, (axis,)) * shifted)
    return sum(terms[1:], terms[0])


def _product(equation: Any, left: _Value, right: _Value) -> _Value | None:
    (first, second), (batch, _) = equation.params["dimension_numbers"]
    dtype = equation.outvars[0].aval.dtype
    plain = not batch and len(first) == 1 and jnp.issubdtype(dtype, jnp.inexact)
    if not (plain and (left.offsets or right.offsets)):
        return None
    left, right = (_Value(jnp.asarray(each.array, dtype), each.offsets) for each in (left, right))
    if not left.offsets:
        rows = right if second[0] else _transposed(right)
        return _Value(jnp.moveaxis(_times(rows, left.array, first[0]), first[0], -1))
    rows = left if first[0] else _transposed(left)
    found = jnp.moveaxis(_times(rows, right.array, second[0]), second[0], 0)
    if not (rows.offsets and right.offsets):
        return _Value(found)
    sums = {a - b if second[0] else a + b for a in rows.offsets for b in right.offsets}
    return _Value(found, _if_few(frozenset(k for k in sums if abs(k) < len(found)), len(found)))


def _offsets(equation: Any, first: Offsets, second: Offsets = None, *_: Offsets) -> Offsets:
    name = operation(equation)
    if name == "mul":
        return first or second
    if name in ("add", "sub", "complex") and first and second:
        return _if_few(first | second, equation.outvars[0].aval.shape[0])
    if name == "transpose" and first and tuple(equation.params["permutation"]) == (1, 0):
        return frozenset(-k for k in first)
    return first if name in _KEEP_ZEROS else None


def _evaluate(closed: Any, inputs: list[_Value]) -> list[_Value]:
    return walk(closed, [*map(_Value, closed.consts), *inputs], _rule, lambda x: _Value(x.val))


def _rule(equation: Any, operands: list[_Value]) -> list[_Value]:
    name, known = operation(equation), [each.offsets for each in operands]
    if name == "jit" and any(known):
        return _evaluate(equation.params["jaxpr"], operands)
    if name == "dot_general" and (found := _product(equation, *operands)) is not None:
        return [found]
    outputs = jax.tree.leaves(as_function(equation)(*(each.array for each in operands)))
    return [_Value(each, _offsets(equation, *known) if any(known) else None) for each in outputs]


def with_bands(closed: Any, offsets: tuple[Offsets, ...]) -> Any:
    """The closed jaxpr, given these of its first inputs."""

    def run(*arrays: Any) -> list[Any]:
        inputs = [*map(_Value, arrays, offsets), *map(_Value, arrays[len(offsets) :])]
        return [each.array for each in _evaluate(closed, inputs)]

    return jax.make_jaxpr(run)(*(variable.aval for variable in opened(closed).invars))
