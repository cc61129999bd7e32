"""What the pure functions can say of a gradient that must come out wrong."""

import functools
import operator
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from .._meshes.problem import Problem
from .._model.checks import is_traced
from .._model.dependence import missed_by_gradients


def warn_if_differentiated(problem: Problem) -> None:
    """Arrange the warnings for when a gradient is taken."""
    if not is_traced(problem):
        return
    observable, sde = jax.tree.map(jax.typeof, (problem.observable, problem.sde))

    @jax.custom_jvp
    def watch(floats: Problem) -> Any:
        return jnp.zeros(())

    @functools.partial(watch.defjvp, symbolic_zeros=True)
    def _(primals: Any, tangents: Any) -> Any:
        if sde.jumps is None:
            observable.warn_if_piecewise_constant()
        moves = jax.tree.leaves(tangents[0].sde, is_leaf=lambda node: node is None)
        kinds = jax.tree.leaves(sde, is_leaf=lambda node: node is None)
        moved = [
            not isinstance(move, SymbolicZero | None)
            for move, kind in zip(moves, kinds, strict=True)
            if kind is not None
        ]
        for cause, flags in missed_by_gradients(sde).items():
            if any(map(operator.and_, moved, jax.tree.leaves(flags))):
                warnings.warn(cause, RuntimeWarning, stacklevel=2)
        return jnp.zeros(()), jnp.zeros(())

    watch(eqx.filter(problem, eqx.is_inexact_array))
