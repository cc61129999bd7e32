"""The parts of an equation that `calibrate` fits."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jaxtyping import PyTree

from .._problem.sde import SDE


class _Place:
    """Stands for a leaf of the equation, to find out where `trainable` takes it."""

    def __init__(self, number: int) -> None:
        self.number = number


def all_parameters(sde: SDE) -> Callable[[SDE], Any]:
    if any(map(eqx.is_inexact_array, jax.tree.leaves((sde.drift, sde.diffusion)))):
        return lambda sde: (sde.drift, sde.diffusion, sde.args)
    return lambda sde: sde.args


def replacer(sde: SDE, trainable: Callable[[SDE], Any]) -> Callable[[PyTree], SDE]:
    """A function that puts new values where `trainable` has picked the old ones.

    A module that serves as several of the equation's functions stays one module.
    """
    leaves, structure = jax.tree.flatten(sde)
    places = structure.unflatten(map(_Place, range(len(leaves))))
    picked = jax.tree.leaves(trainable(places))
    if not all(isinstance(place, _Place) for place in picked):
        raise ValueError(
            "trainable must return parts of the equation, in any containers, as in "
            '`lambda sde: {"r": sde.args["r"]}`. It returned something else.'
        )
    first = _first_copies(sde, places)

    def replace(new: PyTree) -> SDE:
        pairs = reversed(list(zip(picked, jax.tree.leaves(new), strict=True)))
        values = {first[place.number]: value for place, value in pairs}
        return structure.unflatten(values.get(first[i], leaf) for i, leaf in enumerate(leaves))

    return replace


def _first_copies(sde: SDE, places: SDE) -> list[int]:
    """For each leaf, its place in the first function that is made of the very same arrays."""
    leaves, seen = jax.tree.leaves(sde), {}
    first = list(range(len(leaves)))
    for function in filter(callable, jax.tree.leaves(places, is_leaf=callable)):
        numbers = [place.number for place in jax.tree.leaves(function)]
        numbers = [number for number in numbers if eqx.is_array(leaves[number])]
        original = seen.setdefault(tuple(id(leaves[number]) for number in numbers), numbers)
        for number, source in zip(numbers, original, strict=True):
            first[number] = source
    return first
