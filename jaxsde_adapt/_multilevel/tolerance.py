"""The tolerance of every component, from what the user passed."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from .._model.layout import Layout


def spread_over(name: str, given: PyTree, layout: Layout) -> list[np.ndarray]:
    """A number or a pytree of them, repeated to give an array for each leaf of a value."""
    like = layout.structure.unflatten(range(len(layout.shapes)))
    try:
        one_array = jax.tree_util.treedef_is_leaf(layout.structure)
        leaves = [given] if one_array else jax.tree.leaves(jax.tree.broadcast(given, like))
        arrays = [np.asarray(leaf) * 1.0 for leaf in leaves]
        return [np.broadcast_to(*pair) for pair in zip(arrays, layout.shapes, strict=True)]
    except (TypeError, ValueError):
        shapes = layout.structure.unflatten(map(str, layout.shapes))
        raise ValueError(
            f"{name}={given!r} does not fit the shape {shapes}. Pass one number, or one a part."
        ) from None


def per_component(name: str, tolerance: PyTree, layout: Layout) -> np.ndarray:
    """The tolerance of each real number of a value."""
    entries = np.concatenate([leaf.ravel() for leaf in spread_over(name, tolerance, layout)])
    if not np.all(entries > 0):
        raise ValueError(f"{name} must be positive, but got {tolerance!r}. Pass, say, {name}=1e-3.")
    return entries[layout.entries].astype(float)


@dataclasses.dataclass(frozen=True)
class Tolerance:
    absolute: np.ndarray
    relative: np.ndarray
    entries: np.ndarray
    """Equal for the two halves of a complex number, which share its tolerance."""

    @classmethod
    def read(
        cls, tol: Any, rtol: Any, grad_tol: Any, value: Layout, gradient: Layout
    ) -> "Tolerance":
        if tol is None and rtol is None:
            raise ValueError(
                "No tolerance was given. Pass tol, such as tol=1e-3, or rtol, or both."
            )
        absolute, relative = (
            np.zeros(value.size) if given is None else per_component(name, given, value)
            for name, given in (("tol", tol), ("rtol", rtol))
        )
        slopes = np.full(gradient.size, np.inf)
        if grad_tol is not None:
            slopes = per_component("grad_tol", grad_tol, gradient)
        slopes = np.tile(slopes, value.size)
        own = (
            value.size + np.arange(value.size)[:, None] * gradient.size + gradient.entries[None, :]
        )
        entries = np.concatenate([value.entries, own.ravel()])
        return cls(np.concatenate([absolute, slopes]), np.pad(relative, (0, len(slopes))), entries)

    def at(self, value: np.ndarray) -> np.ndarray:
        """The tolerance of each component, if the estimate is `value`."""
        modulus = np.sqrt(np.bincount(self.entries, np.nan_to_num(value) ** 2))[self.entries]
        # Dividing by `1 + rtol` makes the bound relative to the true value, not the estimate.
        allowed = np.fmax(self.absolute, modulus / (1 + 1 / np.maximum(self.relative, 1e-300)))
        return allowed / np.sqrt(np.bincount(self.entries)[self.entries])


def _ratios(error: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        ratios = np.nan_to_num(error / tolerance, nan=np.inf, posinf=np.inf)
    return np.where((tolerance == np.inf) | (error == 0), 0, ratios)


def worst_of(error: np.ndarray, tolerance: np.ndarray) -> int:
    """The component whose error is the largest for its tolerance."""
    return int(_ratios(error, tolerance).argmax())


def excess(error: np.ndarray, tolerance: np.ndarray) -> float:
    """How many times its tolerance the worst component's error is."""
    return float(_ratios(error, tolerance).max())
