"""Small moves of the parameters, for the checks of a gradient."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays.layout import Layout
from .._problem.problem import Problem
from .._sampling.derivatives import moved_to, parameters

_SHIFT = 0.02  # of a parameter's size
_MOST_DIRECTIONS = 6


class ParameterShifts:
    """With few parameters each is moved alone; with many, a leaf or several at a time."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._free = problem, parameters(problem)[0]
        self.layout = Layout.of(self._free)
        self._point = np.asarray(self.layout.flatten(self._free), float)

    def __iter__(self) -> Iterator[np.ndarray]:
        """Shifts of the flat parameters. Each parameter is moved by one of them."""
        layout, point = self.layout, self._point
        leaf_of = np.repeat(np.arange(len(layout.sizes)), layout.sizes)[layout.entries]
        few = len(point) <= _MOST_DIRECTIONS
        groups = np.arange(len(point)) if few else leaf_of % _MOST_DIRECTIONS
        sizes = np.where(point == 0, 1, point)
        shifts = _SHIFT * np.random.default_rng(0).uniform(0.5, 1, len(point)) * sizes
        return (shifts * (groups == group) for group in np.unique(groups))

    def problem(self, shift: np.ndarray | float) -> Problem:
        moved = jax.tree.map(_like, self.layout.unflatten(self._point + shift), self._free)
        return moved_to(self._problem, moved)


def _like(value: np.ndarray, leaf: Any) -> Any:
    """`value`, with the type of `leaf` down to its weakness, so that nothing compiles anew."""
    if getattr(leaf, "weak_type", False):
        return jnp.full_like(leaf, value.item() if value.ndim == 0 else value)
    return jnp.asarray(value, leaf.dtype)
