"""The dual recursion, and the error indicator of a step."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._arrays.loops import Tree, take
from .._arrays.unrolled import each
from .._model.flat import Scalar, Vector
from .._observables.flat import Value
from .._schemes.expansion import double_integral_error, expand, paper_density
from .._schemes.step import Step, Times
from .._steps.state import State
from .._steps.stepper import AbstractStepper
from .footprint import MOST_DUALS


@contextlib.contextmanager
def _differentiating() -> Iterator[None]:
    try:
        yield
    except (NotImplementedError, TypeError, ValueError) as error:
        raise TypeError(
            "An adaptive mesh needs forward and reverse derivatives in the state, which a "
            "while_loop, a custom_vjp or a callback does not have. Give that function a "
            f"jax.custom_jvp, or pass mesh=jsa.Uniform(). The cause: {error}"
        ) from error


@_differentiating()
def final_duals(value: Callable[[Tree], Value], end: Tree, sketch: bool) -> Tree:
    """The gradient of each component of `value(end)`, as rows: the dual at the final time.

    With `sketch`, many components are replaced by a few fixed random mixtures of them, whose
    squared errors have about the same sum.
    """
    components, transpose = jax.vjp(value, end)
    if sketch and len(components) > MOST_DUALS:
        weights = np.random.default_rng(0).normal(size=(MOST_DUALS, len(components)))
        rows = jnp.asarray(weights, components.dtype)
    else:
        rows = jnp.eye(len(components), dtype=components.dtype)
    return each(lambda row: transpose(rows[row])[0], len(rows))


@_differentiating()
def through_snapshot(
    stepper: AbstractStepper, t: Scalar, x: Vector, weights: Float[Array, "rows snapshot"]
) -> Array:
    """What the duals gain at a date, from the gradients of the value in the snapshot there."""
    _, transpose = jax.vjp(lambda x: stepper.observable.snapshot(stepper.sde, t, x), x)
    return each(lambda row: transpose(weights[row])[0], len(weights))


@_differentiating()
def pull_back(
    stepper: AbstractStepper, step: Step, times: Times, state: State, duals: State
) -> State:
    """Carry the duals from a step's right end to its left: the paper's backward scheme.

    If the step is `x[n+1] = c(x[n])`, then `dual[n] = c'(x[n])^T dual[n+1]`.
    """
    _, transpose = jax.vjp(lambda state: stepper.take_step(state, step, None, 0, times), state)
    return each(lambda row: transpose(take(duals, row))[0], len(duals.x))


@_differentiating()
def indicator(
    stepper: AbstractStepper,
    density: str,
    step: Step,
    times: Times,
    state: State,
    left_duals: State,
    right_duals: State,
    steps: Any,
) -> Scalar:
    """The step's share of the observable's mean square error, on a mesh of `steps` steps.

    This is the error indicator `r[n] = density[n] dt[n]^2` of the paper's Section 2.2. For Euler's
    scheme its leading term has `density = (dual b_x b)^2 / 2`.
    """
    steps = jnp.asarray(steps, float)

    def share(row: Any) -> Scalar:
        terms = expand(stepper.sde, step, times, state.x, left_duals.x[row])
        if density == "diffusion":
            return double_integral_error(terms)
        if density == "diffusion+drift":
            return paper_density(terms, steps)
        return stepper.setting.scheme.local_error(terms, steps)

    stepper.sde.check_forward_mode(step.t, state.x)
    error = each(share, len(left_duals.x)).sum()
    error += stepper.unseen_error(state, stepper.segment(step, state.x, times), right_duals)
    return lax.min(jnp.where(jnp.isnan(error), 0, error), jnp.finfo(error.dtype).max)
