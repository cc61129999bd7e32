"""One solved path, in the user's terms."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._jax.loops import Index, choose, take
from .._model.checks import lies_outside
from .._schemes.base import AbstractScheme
from .indicators import final_duals, indicator, pull_back
from .mesh import Mesh, append
from .options import Adaptive, MeshKind
from .problem import Problem, State


class Solution(eqx.Module):
    """One path. Arrays have a fixed length; beyond `num_steps` they repeat their last entry.

    Attributes:
        x1: The final state.
        value: The observable, or the final state if none was given.
        num_steps: The number of steps.
        ts: The mesh nodes.
        xs: The state at each node.
        ws: The Wiener processes at each node, with no last axis for scalar noise.
        saved: The state at each time of `save_at`, or `None`.
        dual: The gradient of `value` with respect to the state at each node. If `value` holds
            several real numbers, a second axis runs over them. `None` on a uniform mesh.
        indicators: Each step's share of the mean square error of `value`, padded with zeros.
            `None` on a uniform mesh.
        mse_estimate: The sum of the indicators. `None` on a uniform mesh.
        finite: Whether the final state and the value are finite.
        mesh: The kind of mesh that was used.
        scheme: The scheme that was used.
    """

    x1: PyTree
    value: PyTree
    num_steps: Int[Array, ""]
    ts: Float[Array, " nodes"]
    xs: PyTree
    ws: Float[Array, "nodes ..."]
    saved: PyTree
    dual: PyTree
    indicators: Float[Array, " nodes-1"] | None
    mse_estimate: Float[Array, ""] | None
    finite: Bool[Array, ""]
    mesh: MeshKind
    scheme: AbstractScheme


def _duals_and_indicators(problem: Problem, mesh: Mesh, states: State) -> tuple[Array, Array]:
    def body(duals: State, row: Index) -> tuple[State, tuple[Array, Array]]:
        real, step, state = row < mesh.count, mesh.step(row), take(states, row)
        times = problem.scheme.times(problem.sde, step, state.x)
        left_duals = choose(real, pull_back(problem, step, times, state, duals), duals)
        error = indicator(problem, step, times, state, left_duals, duals, mesh.count)
        return left_duals, (left_duals.x, jnp.where(real, error, 0))

    last = final_duals(problem, take(states, mesh.capacity), sketch=False)
    rows = jnp.arange(mesh.capacity, dtype="i4")
    _, (duals, indicators) = lax.scan(body, last, rows, reverse=True)
    duals = append(duals, last.x)
    return duals[:, 0] if duals.shape[1] == 1 else duals, indicators


def describe(
    problem: Problem, mesh: Mesh, states: State, last: State, save_at: Any = None
) -> Solution:
    """Package a path. `last` repeats the last row of `states`, so `jit` can drop the rest."""
    sde, layout = problem.sde, problem.sde.layout
    real = jnp.arange(mesh.capacity, dtype="i4") < mesh.count
    ts = append(jnp.where(real, mesh.steps.t, sde.duration), sde.duration)
    dws = jax.vmap(sde.correlate)(jnp.where(real[:, None], mesh.steps.dw, 0))
    ws = jnp.pad(jnp.cumsum(dws, axis=0), ((1, 0), (0, 0)))
    saved = dual = indicators = None
    if save_at is not None:
        nearest = jnp.searchsorted((ts[:-1] + ts[1:]) / 2, save_at)
        outside = lies_outside(save_at, sde.duration)[:, None]
        saved = layout.unflatten(jnp.where(outside, jnp.nan, states.x[nearest]))
    if isinstance(problem.mesh, Adaptive):
        duals, indicators = _duals_and_indicators(*lax.stop_gradient((problem, mesh, states)))
        dual = layout.unflatten(duals)
    value = problem.value(last)
    return Solution(
        x1=layout.unflatten(last.x),
        value=problem.observable.layout.unflatten(value),
        num_steps=mesh.count,
        ts=sde.t0 + ts,
        xs=layout.unflatten(states.x),
        ws=ws[:, 0] if sde.noise == "scalar" else ws,
        saved=saved,
        dual=dual,
        indicators=indicators,
        mse_estimate=None if indicators is None else indicators.sum(),
        finite=jnp.isfinite(value).all(),
        mesh=problem.mesh,
        scheme=problem.scheme,
    )
