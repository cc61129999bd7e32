"""Solving `(I - h J) y = r` for the drift's Jacobian `J`, without forming a large dense matrix.

In the order of its `Band`, `J` is block tridiagonal. Three directional derivatives a column of a
block then give all of it, and Thomas's elimination solves it in time linear in the blocks. There
is no pivoting between blocks or in small ones: a pivot can vanish only on a step that is too long
for a growing mode, and such a level is not finite and is left out.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._arrays.loops import materialise
from .._arrays.unrolled import UNROLL, contract, each
from .._model.flat import Band, Scalar, Vector

Matrix = Float[Array, "n n"]
Linear = Callable[[Vector], Vector]


def product(left: Matrix, right: Matrix) -> Matrix:
    if len(left) > UNROLL:
        return jnp.matmul(left, right, precision="highest")
    return each(lambda column: contract(left, right[:, column]), len(left)).T


def identity_like(matrix: Matrix) -> Matrix:
    return jnp.asarray(np.eye(matrix.shape[-1]), matrix.dtype)


def inverse(matrix: Matrix) -> Matrix:
    """The inverse of `I - h J`; NaN unless its determinant is positive, as it is for small `h`.

    Beyond that, a step would turn a growing mode round, and pass through an explosion. A small
    matrix takes Gauss-Jordan elimination, unrolled so that a batch vectorises.
    """
    if len(matrix) > UNROLL:
        factors, swaps = jax.scipy.linalg.lu_factor(matrix)
        flips = jnp.sum(jnp.diag(factors) < 0) + jnp.sum(
            swaps != np.arange(len(matrix), dtype=swaps.dtype)
        )
        inverted = jax.scipy.linalg.lu_solve((factors, swaps), identity_like(matrix))
        return inverted * jnp.where(flips % 2 == 0, 1, jnp.nan)
    rows, positive = list(zip(matrix, identity_like(matrix), strict=True)), True
    for i in range(len(rows)):
        entry = rows[i][0][i]
        pivot, positive = (rows[i][0] / entry, rows[i][1] / entry), positive ^ (entry < 0)
        rows = [(row - row[i] * pivot[0], rest - row[i] * pivot[1]) for row, rest in rows]
        rows[i] = pivot
    return jnp.stack([rest for _, rest in rows]) * jnp.where(positive, 1, jnp.nan)


def dense(jacobian: Linear, x: Vector) -> Matrix:
    """The matrix of a linear map on vectors like `x`."""
    units = jnp.asarray(np.eye(len(x)), x.dtype)
    return each(lambda column: jacobian(units[column]), len(x)).T


def resolvent(jacobian: Linear, x: Vector, h: Scalar, band: Band) -> Linear:
    """The map from `r` to `(I - h J)^-1 r`."""
    size, width = len(x), band.width
    count = -(-size // width)
    if count < 3:
        matrix = dense(jacobian, x)
        inverted = inverse(identity_like(matrix) - h * matrix)
        return lambda r: contract(inverted, r)

    order = np.arange(size) if band.order is None else np.array(band.order)

    def to_blocks(vector: Vector) -> Float[Array, "count width"]:
        ordered = vector if band.order is None else vector[order]
        return jnp.pad(ordered, (0, count * width - size)).reshape(count, width)

    # Components three blocks apart reach no common row, so they share a direction.
    colours = np.argsort(order) % (3 * width)
    directions = jnp.asarray(np.arange(3 * width)[:, None] == colours, x.dtype)
    columns = each(lambda colour: to_blocks(-h * jacobian(directions[colour])), 3 * width)
    columns = columns.reshape(3, width, count, width).transpose(0, 2, 3, 1)

    def diagonal(offset: int) -> Float[Array, "count width width"]:
        block = (np.arange(count) + offset)[:, None, None]
        chosen = jnp.where(block % 3 == 0, columns[0], jnp.where(block % 3 == 1, *columns[1:]))
        return jnp.where((block >= 0) & (block < count), chosen, 0)

    def eliminate(above: Matrix, row: tuple[Matrix, Matrix, Matrix]) -> Any:
        lower, middle, upper = row
        pivot = inverse(identity_like(middle) + middle - product(lower, above))
        return (upper := product(pivot, upper)), (pivot, product(pivot, lower), upper)

    blocks = diagonal(-1), diagonal(0), diagonal(1)
    pivots, lowers, uppers = lax.scan(eliminate, jnp.zeros_like(blocks[0][0]), blocks)[1]

    def forward(known: Array, row: tuple[Matrix, Matrix, Array]) -> tuple[Array, Array]:
        return (found := contract(row[0], row[2]) - contract(row[1], known)), found

    def backward(known: Array, row: tuple[Matrix, Array]) -> tuple[Array, Array]:
        return (found := row[1] - contract(row[0], known)), found

    def solve(r: Vector) -> Vector:
        # Fused into the transposes that a batch needs here, its neighbours would not vectorise.
        y = to_blocks(materialise(r))
        y = lax.scan(forward, jnp.zeros_like(y[0]), (pivots, lowers, y))[1]
        y = lax.scan(backward, jnp.zeros_like(y[0]), (uppers, y), reverse=True)[1].reshape(-1)
        y = materialise(y)
        return y[:size] if band.order is None else y[np.argsort(order)]

    return solve
