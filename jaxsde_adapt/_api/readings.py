"""What the pure functions can say of a result that must come out wrong."""

import functools
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from .._facts.flow import Flow
from .._facts.steps import STRATONOVICH, moving_steps, stratonovich_step
from .._facts.trials import Verdict
from .._model.checks import is_traced
from .._model.structure import stand_in_for
from .._problem.problem import Problem
from .._reading.marks import marks


def refuse_if_unsolvable(problem: Problem) -> None:
    if problem.sde.stratonovich:
        with stand_in_for(problem.model) as model:
            if stratonovich_step(model) is Verdict.STEP:
                raise ValueError(STRATONOVICH)


def warn_if_differentiated(problem: Problem) -> None:
    """Arrange the warnings for when a gradient is taken."""
    if not is_traced(model := problem.model):
        return
    # The rule may run when these tracers are gone.
    kept = jax.tree.map(lambda leaf: jax.typeof(leaf) if is_traced(leaf) else leaf, model)

    @jax.custom_jvp
    def watch(floats: list[Any]) -> Any:
        return jnp.zeros(())

    @functools.partial(watch.defjvp, symbolic_zeros=True)
    def _(primals: Any, tangents: Any) -> Any:
        leaves, structure = jax.tree.flatten(kept)
        seeds = structure.unflatten(
            marks(leaf.shape, not isinstance(move, SymbolicZero | None))
            for leaf, move in zip(leaves, tangents[0], strict=True)
        )
        with stand_in_for(kept) as generic:
            steps = moving_steps(Flow(generic, seeds), exact=False)
        for step in steps:
            warnings.warn(step.cause, RuntimeWarning, stacklevel=2)
        return jnp.zeros(()), jnp.zeros(())

    watch(eqx.filter(jax.tree.leaves(model), eqx.is_inexact_array))
