"""The dual recursion, and the error indicator of a step."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._jax.loops import take
from .._jax.unrolled import each
from .._model.flat import Scalar
from .._schemes.expansion import double_integral_error, expand, paper_density
from .._schemes.step import Step, Times
from .options import Adaptive
from .problem import Problem, State

_MOST_DUALS = 3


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
def final_duals(problem: Problem, state: State, sketch: bool) -> State:
    """The gradient of each component of the observable, as rows.

    With `sketch`, many components are replaced by a few fixed random mixtures of them, whose
    squared errors have about the same sum.
    """
    value, transpose = jax.vjp(problem.value, state)
    weights = np.eye(len(value))
    if sketch and len(value) > _MOST_DUALS:
        weights = np.random.default_rng(0).normal(size=(_MOST_DUALS, len(value)))
    rows = jnp.asarray(weights, value.dtype)
    return each(lambda row: transpose(rows[row])[0], len(rows))


@_differentiating()
def pull_back(problem: Problem, step: Step, times: Times, state: State, duals: State) -> State:
    """Carry the duals from a step's right end to its left."""
    medians = problem.uniforms(None, 0)
    _, transpose = jax.vjp(lambda state: problem.advance(state, step, medians, times), state)
    return each(lambda row: transpose(take(duals, row))[0], len(duals.x))


@_differentiating()
def indicator(
    problem: Problem,
    step: Step,
    times: Times,
    state: State,
    left_duals: State,
    right_duals: State,
    steps: Any,
) -> Scalar:
    """The step's share of the observable's mean square error, on a mesh of `steps` steps."""
    assert isinstance(problem.mesh, Adaptive)
    density, steps = problem.mesh.density, jnp.asarray(steps, float)

    def share(row: Any) -> Scalar:
        terms = expand(problem.sde, step, times, state.x, left_duals.x[row])
        if density == "diffusion":
            return double_integral_error(terms)
        if density == "diffusion+drift":
            return paper_density(terms, steps)
        return problem.scheme.local_error(terms, steps)

    problem.sde.check_forward_mode(step.t, state.x)
    error = each(share, len(left_duals.x)).sum()
    if problem.observable.has_memory:
        segment = problem.segment(step, state.x, times)
        conditional_variance = problem.observable.conditional_variance(
            problem.sde, state.memory, segment
        )
        error += jnp.nansum(right_duals.memory**2 * conditional_variance[None, :])
    return lax.min(jnp.where(jnp.isnan(error), 0, error), jnp.finfo(error.dtype).max)
