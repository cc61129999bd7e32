"""The derivatives of a batch, in forward mode for few parameters and else in reverse."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from .._arrays.layout import Layout
from .._jax.optimised_loop import Mode
from .._jax.tracing import programs
from .._meshes.problem import Problem
from .._meshes.refine import Work
from .._model.checks import is_traced
from .._model.flat import Scalar
from .._noise.wiener import Wiener
from .._statistics.tally import REPLICATES
from .batch import couple_all, solve_batch, with_args
from .level import Coupled
from .shapes import Shape, is_large

_FORWARD_PASSES = 4  # that take as long as one pass in reverse

Derivatives = Float[Array, "replicates 2 k*parameters"]


def parameters(problem: Any) -> tuple[list[Any], list[Any]]:
    """The arguments that have a gradient, and the rest; each with `None` in the other's places."""
    return eqx.partition(problem.sde.args, eqx.is_inexact_array)


def for_any_derivative(problem: Problem) -> Problem:
    """The problem of a pure function, which may be differentiated in whatever is traced."""
    lifts = problem.sde.jumps is not None and is_traced(problem.sde)
    return dataclasses.replace(problem, lifts_zero_rates=lifts)


def best_mode(problem: Problem, free: PyTree) -> Mode:
    """Forward mode stores nothing, so it also needs no kernel of its own for each level."""
    if problem.sde.jumps is not None:  # They are differentiated in forward mode in any case.
        return Mode.FORWARD
    if any(program.only_reverses for program in programs(problem)):
        return Mode.REVERSE
    if problem.sde.moving:  # Both paths then take their steps from the fine one's grid.
        return Mode.FORWARD
    few = Layout.of(free).size <= _FORWARD_PASSES * problem.observable.layout.size
    return Mode.FORWARD if few else Mode.REVERSE


def directions(problem: Problem, mode: Mode) -> int:
    """How many copies of a path's numbers a gradient in the arguments carries."""
    if mode is Mode.FORWARD:
        return 1 + Layout.of(parameters(problem)[0]).size
    return problem.observable.layout.size if mode is Mode.REVERSE else 1


def forward_jacobian(
    function: Callable[[PyTree], tuple[PyTree, Any]], point: PyTree
) -> tuple[PyTree, PyTree, Any]:
    """A function's value, its derivative in each real number of `point`, and its second output."""
    layout = Layout.of(point)
    # As in reverse mode, the derivative in a complex number is `d/dx - i d/dy`.
    units = jax.tree.map(
        lambda unit, leaf: np.conj(unit).astype(leaf.dtype),
        layout.unflatten(np.eye(layout.size)),
        point,
    )

    def along(unit: PyTree) -> Any:
        return jax.jvp(function, (point,), (unit,), has_aux=True)

    return jax.vmap(along, out_axes=(None, 0, None))(units)


def with_derivatives(
    problem: Problem,
    wieners: Wiener,
    counted: Bool[Array, " width"],
    level: Any,
    shape: Shape,
    scale: Scalar,
    work: Work | None,
) -> tuple[Coupled, Derivatives]:
    """The batch, and each replicate's summed gradient of the difference and of the fine value."""
    if shape.mode is Mode.FROZEN:
        samples = solve_batch(problem, wieners, level, shape, scale, work)
        return samples, jnp.zeros((shape.replicates, 2, 0))
    free, fixed = parameters(problem)

    def at(args: Any) -> Problem:
        return with_args(problem, eqx.combine(args, fixed))

    def summed(values: Float[Array, "width k"]) -> Float[Array, " k"]:
        return jnp.where(counted[:, None], values, 0).sum(0)

    def forward(args: Any) -> tuple[Float[Array, "2 replicates k"], Coupled]:
        samples = solve_batch(at(args), wieners, level, shape, scale, work)
        kinds = samples.fine - samples.coarse, samples.fine
        return jnp.stack([jax.vmap(summed)(values) for values in kinds]), samples

    def reverse(wieners: Wiener) -> tuple[Coupled, Array]:
        def both(fine: Any, coarse: Any) -> tuple[Array, Coupled]:
            samples = couple_all((at(fine), at(coarse)), wieners, level, shape, scale)
            return summed(samples.fine + samples.coarse), samples

        derivatives, samples = jax.jacrev(both, (0, 1), has_aux=True)(free, free)
        fine, coarse = (jax.vmap(Layout.of(free).flatten)(tree).reshape(-1) for tree in derivatives)
        return samples, jnp.stack([fine - coarse, fine])

    if shape.mode is Mode.FORWARD:
        _, derivatives, samples = forward_jacobian(forward, free)
        return samples, derivatives.transpose(2, 1, 3, 0).reshape(shape.replicates, 2, -1)
    if is_large(problem) and shape.width >= REPLICATES:
        # Side by side, every replicate would add to a gradient of its own at every step.
        return lax.map(reverse, wieners)
    return jax.vmap(reverse)(wieners)
