"""The user's function of the means, traced for the host."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._arrays.layout import Layout
from .._jax.tracing import Traced
from .._model.calls import call_user
from .._model.inputs import example
from .._readouts.transform import Transform
from .._statistics.readout import Linear


def apply_transform(transform: Callable[[PyTree], PyTree], means: PyTree) -> PyTree:
    result = call_user("transform", "means", transform, means)
    if not all(map(eqx.is_array_like, jax.tree.leaves(result))) or not Layout.of(result).size:
        raise TypeError(f"transform must return numbers or arrays, but returned {result!r}.")
    return result


def read_transform(
    transform: Callable[[PyTree], PyTree], means: Layout
) -> tuple[Transform, Layout]:
    """The readout, and the layout of its results."""
    layouts = []

    def flat(vector: Array) -> Array:
        result = apply_transform(transform, means.unflatten(vector))
        layouts.append(Layout.of(result))
        return layouts[0].flatten(result)

    traced, k = Traced(flat, example(means.size)), means.size

    def expand(raw: np.ndarray) -> tuple[np.ndarray, Linear]:
        found = _expand(traced, raw[:k], raw[k:].reshape(k, -1))
        value, jacobian, mixed = (np.asarray(each, float) for each in found)
        return np.append(value, jacobian @ raw[k:].reshape(k, -1)), Linear(
            jacobian, jacobian, mixed
        )

    return Transform(lambda rows: np.asarray(_evaluate(traced, rows), float), expand), layouts[0]


@jax.jit
def _evaluate(function: Traced, rows: Array) -> Array:
    return jax.vmap(function)(rows)


@jax.jit
def _expand(function: Traced, means: Array, slopes: Array) -> tuple[Array, Array, Array]:
    def derivatives(means: Array) -> Array:
        return jnp.matmul(jax.jacrev(function)(means), slopes, precision="highest")

    jacobian = jax.jacrev(function)(means)
    empty = jnp.zeros((len(jacobian), 0, len(means)))
    return function(means), jacobian, jax.jacfwd(derivatives)(means) if slopes.size else empty
