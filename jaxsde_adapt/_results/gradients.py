"""Derivatives in the shape of the user's arguments."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .._arrays.layout import Layout
from .._problem.sde import SDE


def gradient_layout(sde: SDE) -> Layout:
    """The float leaves of `sde.args`, with `None` for the others."""
    floats = eqx.filter(sde.args, eqx.is_inexact_array_like)
    if not jax.tree.leaves(floats):
        raise ValueError(
            "grad=True differentiates with respect to the floats in sde.args, but there are none. "
            "Move the parameters there, and write whole numbers as floats, as in 100.0."
        )
    return Layout.of(floats)


def nest(derivatives: np.ndarray, value: Layout, gradient: Layout, modulus: bool) -> PyTree:
    """Shape the derivatives as `jax.jacrev` does: a tree like `args` in each leaf of the value."""
    table = derivatives.reshape(value.size, gradient.size)
    columns = (value.magnitudes if modulus else value.unflatten)(table.T)

    def like_args(leaf: np.ndarray) -> PyTree:
        return (gradient.magnitudes if modulus else gradient.unflatten)(np.moveaxis(leaf, 0, -1))

    return jax.tree.map(like_args, columns)


def name_leaves(root: str, flags: PyTree) -> str:
    """The paths of the leaves that have a flag set, as a user would write them."""
    leaves = jax.tree.leaves_with_path(flags)
    return ", ".join(root + jax.tree_util.keystr(path) for path, leaf in leaves if leaf.any())
