"""Gradients in the user's terms, and a check that the pathwise method is right for them."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._model.layout import Layout
from .._model.sde import SDE
from .batch import with_args
from .sampler import Sampler, Span
from .slopes import parameters
from .tally import FINE, REPLICATES

_BUMP = 0.02  # of a parameter's size
# The middle and the reach of a difference, in bumps. Later ones serve at the edge of a domain.
_INTERVALS = ((0, 1), (-0.5, 0.5), (0.5, 0.5), (0, 1 / 64))
_MOST_DIRECTIONS = 6


def gradient_layout(sde: SDE) -> Layout:
    """The float leaves of `sde.args`, with `None` for the others."""
    floats = eqx.filter(sde.args, eqx.is_inexact_array_like)
    if not jax.tree.leaves(floats):
        raise ValueError(
            "grad=True differentiates with respect to the floats in sde.args, but there are none. "
            "Move the parameters there, and write whole numbers as floats, as in 100.0."
        )
    return Layout.of(floats)


def nest(slopes: np.ndarray, value: Layout, gradient: Layout, modulus: bool) -> PyTree:
    """Shape the derivatives as `jax.jacrev` does: a tree like `args` in each leaf of the value."""
    table = slopes.reshape(value.size, gradient.size)
    columns = (value.magnitudes if modulus else value.unflatten)(table.T)

    def like_args(leaf: np.ndarray) -> PyTree:
        return (gradient.magnitudes if modulus else gradient.unflatten)(np.moveaxis(leaf, 0, -1))

    return jax.tree.map(like_args, columns)


def contradicted(sampler: Sampler, gradient: Layout, span: Span) -> np.ndarray:
    """Which derivatives disagree with a finite difference of the same samples.

    The change of the mean between two nearby parameter values must be the integral of the
    pathwise gradient. It is not if paths jump as the parameter moves.
    """
    free, fixed = parameters(sampler.problem)
    layout = Layout.of(free)
    point = np.asarray(layout.flatten(free), float)
    k = sampler.problem.observable.layout.size
    wrong = np.zeros((k, gradient.size), bool)
    leaf_of = np.repeat(np.arange(len(layout.sizes)), layout.sizes)[layout.entries]
    # With few parameters each is moved alone; with many, a leaf or several at a time.
    groups = (
        np.arange(len(point)) if len(point) <= _MOST_DIRECTIONS else leaf_of
    ) % _MOST_DIRECTIONS
    directions = np.random.default_rng(0).uniform(0.5, 1, len(point)) * np.where(
        point == 0, 1, point
    )

    def means(shift: np.ndarray) -> np.ndarray:
        moved = jax.tree.map(_like, layout.unflatten(point + shift), free)
        tally = sampler.tally(span, problem=with_args(sampler.problem, eqx.combine(moved, fixed)))
        return tally.sums[:, FINE] / tally.points

    with np.errstate(all="ignore"):
        centre = means(0 * point)
        eps = np.finfo(sampler.problem.sde.duration.dtype).eps
        rounding = 100 * eps * np.abs(centre[:, :k]).mean(0)

        def disagrees(shift: np.ndarray) -> np.ndarray:
            # The slope of a complex number is `d/dx - i d/dy`.
            way = np.where(layout.imaginary, -shift, shift)
            for middle, reach in _INTERVALS:
                places = middle - reach, middle, middle + reach
                found = [means(place * shift) if place else centre for place in places]
                values = np.array([each[:, :k] for each in found])
                if np.isfinite(values).all():
                    slopes = [each[:, k:].reshape(REPLICATES, k, -1) @ way for each in found]
                    return _gap_is_real(values[2] - values[0], reach * np.array(slopes), rounding)
            return np.ones(k, bool)

        for group in np.unique(groups):
            shift = _BUMP * directions * (groups == group)
            wrong[np.ix_(disagrees(shift), groups == group)] = True
    return wrong.ravel()


def _gap_is_real(change: np.ndarray, slopes: np.ndarray, rounding: np.ndarray) -> np.ndarray:
    """Whether each replicate's change differs from Simpson's rule on its three slopes."""
    gap = change - (slopes[0] + 4 * slopes[1] + slopes[2]) / 3
    noise = gap.std(0, ddof=1) / np.sqrt(REPLICATES)
    quadrature = np.abs((slopes[0] - 2 * slopes[1] + slopes[2]).mean(0)) / 3
    allowed = 0.02 * np.abs(change.mean(0)) + np.minimum(quadrature, np.abs(change.mean(0)))
    return np.abs(gap.mean(0)) > 5 * noise + allowed + rounding


def _like(value: np.ndarray, leaf: Any) -> Any:
    """`value`, with the type of `leaf` down to its weakness, so that nothing compiles anew."""
    if getattr(leaf, "weak_type", False):
        return jnp.full_like(leaf, value.item() if value.ndim == 0 else value)
    return jnp.asarray(value, leaf.dtype)
