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
from .._model.dependence import missed_by_gradients, moves_the_state
from .._model.flat import FlatSDE, Scalar, Vector


def warn_if_differentiated(problem: Problem) -> None:
    """Arrange the warnings for when a gradient is taken."""
    if not is_traced(problem):
        return
    observable, sde = jax.tree.map(jax.typeof, (problem.observable, problem.sde))

    def is_outside(path: FlatSDE, t: Scalar, x: Vector) -> Any:
        blank = jax.tree.map(lambda kind: jnp.zeros(kind.shape, kind.dtype), observable)
        return blank.is_outside(path, t, x)

    domain = is_outside if observable.stops else None

    @jax.custom_jvp
    def watch(floats: Problem) -> Any:
        return jnp.zeros(())

    @functools.partial(watch.defjvp, symbolic_zeros=True)
    def _(primals: Any, tangents: Any) -> Any:
        moves = jax.tree.leaves(tangents[0].sde, is_leaf=lambda node: node is None)
        kinds = jax.tree.leaves(sde, is_leaf=lambda node: node is None)
        moved = [
            not isinstance(move, SymbolicZero | None)
            for move, kind in zip(moves, kinds, strict=True)
            if kind is not None
        ]

        def is_moved(flags: Any) -> bool:
            return any(map(operator.and_, moved, jax.tree.leaves(flags)))

        if sde.jumps is None or is_moved(moves_the_state(sde)):
            observable.warn_if_piecewise_constant()
        for cause, flags in missed_by_gradients(sde, domain).items():
            if is_moved(flags):
                warnings.warn(cause, RuntimeWarning, stacklevel=2)
        return jnp.zeros(()), jnp.zeros(())

    watch(eqx.filter(problem, eqx.is_inexact_array))
