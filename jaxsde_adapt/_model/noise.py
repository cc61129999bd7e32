"""The noise structure: which Wiener processes drive which components."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._arrays.layout import Layout
from .._jax.tracing import entry_point
from .checks import is_traced


def like_state(name: str, output: PyTree, state: Layout) -> list[Any]:
    """The leaves of a coefficient's output, one for each leaf of the state."""
    leaves, structure = jax.tree.flatten(output)
    if structure != state.structure:
        if not (jax.tree_util.all_leaves([output]) and np.shape(output) == ()):
            raise ValueError(
                f"{name} returned the structure {structure} for a state of structure "
                f"{state.structure}. Return the same containers as x0; build arrays with jnp.array."
            )
        leaves = leaves * len(state.shapes)
    for leaf, both in zip(leaves, state.complex, strict=True):
        if jnp.iscomplexobj(leaf) and not both:
            raise ValueError(f"{name} is complex but x0 is real. Pass a complex x0, as in 1 + 0j.")
    return leaves


def as_flat_state(name: str, output: PyTree, state: Layout) -> Float[Array, " d"]:
    """An output that must have the shape of the state, or be one number for all of a leaf."""
    leaves = like_state(name, output, state)
    shapes = [np.shape(leaf) for leaf in leaves]
    if any(shape not in (own, ()) for shape, own in zip(shapes, state.shapes, strict=True)):
        raise ValueError(
            f"{name} returned shape {describe_shapes(shapes)} for a state of shape "
            f"{describe_shapes(state.shapes)}. Return the shape of the state."
        )
    return state.flatten(state.structure.unflatten(leaves))


def describe_shapes(shapes: Any) -> str:
    """Shapes as they appear in an error."""
    return ", ".join(map(str, shapes))


def read_noise(noise: str | None, leaves: list[Any], state: Layout) -> tuple[str, int]:
    """The kind of noise and the number of Wiener processes, from the diffusion's shapes."""
    shapes = [tuple(np.shape(leaf)) for leaf in leaves]
    seen = (
        f"diffusion returned shape {describe_shapes(shapes)} "
        f"for a state of shape {describe_shapes(state.shapes)}"
    )
    pairs = list(zip(shapes, state.shapes, strict=True))
    alike = all(shape in (own, ()) for shape, own in pairs)
    columns = {shape[-1:] for shape in shapes}
    matrix = len(columns) == 1 and all(shape and shape[:-1] == own for shape, own in pairs)
    if noise in (None, "general") and matrix:
        if not shapes[0][-1]:
            raise ValueError(f"{seen}. For no noise, return 0.0.")
        return "general", shapes[0][-1]
    if noise == "general" or not alike:
        raise ValueError(
            f'{seen}. With noise="diagonal" or "scalar", return the shape of the state; with '
            'noise="general", add to every leaf a last axis with one entry a Wiener process.'
        )
    if noise == "diagonal":
        return noise, sum(state.sizes)
    if noise == "scalar" or sum(state.sizes) == 1:
        return "scalar", 1
    raise ValueError(
        f'{seen}, which can be read two ways. Pass noise="diagonal" for one Wiener process a '
        'component, or noise="scalar" for one shared by all.'
    )


def check_correlation(correlation: Any, size: int) -> Float[Array, "m m"]:
    """Return the matrix as an array, if it can be the correlation of `size` processes."""
    matrix = jnp.asarray(correlation, float)
    if matrix.shape != (size, size):
        raise ValueError(
            f"correlation has shape {matrix.shape}, but the diffusion has {size} Wiener "
            f"processes. Pass a {size} by {size} matrix."
        )
    if is_traced(correlation):
        return matrix
    values, slack = np.asarray(correlation, float), 1e-6
    if not np.allclose(values, values.T, rtol=0, atol=slack):
        raise ValueError("correlation must be finite and symmetric. Set both [i, j] and [j, i].")
    if not np.allclose(np.diag(values), 1, rtol=0, atol=slack):
        raise ValueError("correlation must have a unit diagonal. Put the scales in the diffusion.")
    if (least := np.linalg.eigvalsh(values)[0]) < -slack:
        raise ValueError(
            f"correlation must be positive semidefinite, but it has the eigenvalue {least:.3g}. "
            "Shrink the entries off the diagonal."
        )
    return matrix


@entry_point
def correlation_factor(correlation: Float[Array, "m m"]) -> Float[Array, "m m"]:
    """A Cholesky factor that allows a singular matrix, and is NaN for an indefinite one."""
    tiny = 16 * jnp.finfo(correlation.dtype).eps

    def eliminate(rest: Array, index: Array) -> tuple[Array, Array]:
        pivot = rest[index, index]
        column = jnp.where(pivot > tiny, rest[index] / jnp.sqrt(jnp.maximum(pivot, tiny)), 0)
        return rest - jnp.outer(column, column), column

    # The diagonal gets no gradient, so that an optimiser leaves it alone.
    diagonal = jnp.eye(len(correlation), dtype=bool)
    symmetric = jnp.where(
        diagonal, jax.lax.stop_gradient(correlation), (correlation + correlation.T) / 2
    )
    rest, columns = jax.lax.scan(eliminate, symmetric, jnp.arange(len(correlation)))
    return columns.T * jnp.where(jnp.abs(rest).max() < 1e-2, 1, jnp.nan)
