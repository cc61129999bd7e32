"""One solved path, in the user's terms."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._arrays.loops import Index, choose, index, repeat, take
from .._model.checks import lies_outside
from .._model.tripwire import tripwire
from .._noise.random import Key
from .._observables.flat import Value
from .._schemes.base import AbstractScheme
from .._steps.jumping import JumpLog
from .._steps.state import FAULT_MESSAGES, Fault, State
from .dates import nodes_at
from .footprint import MOST_DUALS
from .indicators import final_duals, indicator, pull_back
from .mesh import Mesh, append
from .options import Adaptive, MeshKind
from .problem import End, Problem


class Solution(eqx.Module):
    """One path. Arrays have a fixed length; beyond `num_steps` they repeat their last entry.

    If the state stops being finite, `ts`, `xs` and `ws` show where. The other numbers are NaN, and
    so is every derivative.

    Attributes:
        x1: The final state.
        value: The observable, or the final state if none was given.
        num_steps: The number of steps.
        ts: The mesh nodes.
        xs: The state at each node.
        ws: The Wiener processes at each node, with no last axis for scalar noise.
        saved: The state at each time of `save_at`, or `None`.
        dual: The gradient of `value` with respect to the state at each node. If `value` holds
            several real numbers, a second axis runs over them. `None` on a uniform mesh, or if
            that would be over 2^31 numbers; the indicators then rest on three mixtures of them.
        indicators: Each step's share of the mean square error of `value`, padded with zeros.
            `None` on a uniform mesh.
        mse_estimate: The sum of the indicators. `None` on a uniform mesh.
        finite: Whether the final state and the value are finite.
        mesh: The kind of mesh that was used.
        scheme: The scheme that was used.
        num_jumps: The number of jumps. This and the next five are `None` if the SDE has none.
        jump_ts: Their times, padded with NaN. These four arrays have no derivative.
        jump_kinds: Their places in `sde.jumps`, padded with -1.
        jump_xs: The state just after each.
        jump_sizes: The change of the state in each.
        likelihood: 1, with the derivative that the rates add to a mean. `value` has that
            derivative already; multiply any other function of the path by it before you average.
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
    num_jumps: Int[Array, ""] | None = None
    jump_ts: Float[Array, " max_jumps"] | None = None
    jump_kinds: Int[Array, " max_jumps"] | None = None
    jump_xs: PyTree = None
    jump_sizes: PyTree = None
    likelihood: Float[Array, ""] | None = None
    _fault: Int[Array, ""] | None = None


NON_FINITE = (
    "A path is not finite. If the drift is stiff or grows faster than linearly, pass "
    "scheme=jsa.Implicit() or jsa.TamedEuler(), or take more steps; if a coefficient has a domain, "
    "clip its input, as jsa.safe_sqrt does. Pass throw=False to look at the result."
)
MAX_JUMPS = 1024
_MOST_DUAL_ENTRIES = 2**31


def causes_of_failure(problem: Problem, fault: Any = None) -> dict[str, Any]:
    """Messages for a result that is not finite, each with its condition. The last always holds.

    All but the last are for traced inputs, which could not be checked beforehand.
    """
    sde, dates = problem.sde, problem.observable.dates
    numbers = jax.tree.leaves(eqx.filter(sde.args, eqx.is_inexact_array))
    events = {}
    if sde.has_events and fault is not None:
        events = {message: fault == int(code) for code, message in FAULT_MESSAGES.items()}
    elif sde.has_events:
        events = {f"{NON_FINITE} Or an event failed; expectation names it.": jnp.asarray(True)}
    return {
        "t1 must be finite and later than t0. Pass t1 > t0.": ~(
            (sde.duration > 0) & jnp.isfinite(sde.duration)
        ),
        "The times of At must lie within [t0, t1]. Remove those outside.": jnp.any(
            lies_outside(dates, sde.duration)
        ),
        "correlation must be positive semidefinite. Shrink the entries off the diagonal.": (
            jnp.asarray(sde.factor is not None and jnp.isnan(sde.factor).any())
        ),
        "A path is not finite, and sde.args holds a NaN.": jnp.array(
            [jnp.isnan(leaf).any() for leaf in numbers], bool
        ).any(),
        **events,
        NON_FINITE: jnp.asarray(True),
    }


def _end(problem: Problem, ts: Array, xs: Array, last: State) -> End:
    observable = problem.observable
    if not observable.dates.size:
        return End(last, jnp.zeros((0, observable.snapshot_size)))
    snapshot, rows = (
        functools.partial(observable.snapshot, problem.sde),
        nodes_at(ts, observable.dates),
    )
    return End(last, jax.vmap(snapshot)(ts[rows], xs[rows]))


def _duals_and_indicators(
    problem: Problem, mesh: Mesh, ts: Array, states: State
) -> tuple[Array | None, Array]:
    def value(path: tuple[Array, State]) -> Value:
        return problem.value(_end(problem, ts, *path))

    def body(duals: State, row: Index) -> tuple[State, tuple[Array, Array]]:
        real, step, state = row < mesh.count, mesh.step(row), take(states, row)
        if problem.observable.dates.size:
            duals = duals._replace(x=duals.x + take(at_dates.swapaxes(0, 1), row + 1))
        times = problem.scheme.times(problem.sde, step, state.x)
        left_duals = choose(real, pull_back(problem, step, times, state, duals), duals)
        error = indicator(problem, step, times, state, left_duals, duals, mesh.count)
        return left_duals, (left_duals.x, jnp.where(real, error, 0))

    sketch = problem.observable.layout.size * states.x.size > _MOST_DUAL_ENTRIES
    at_dates, last = final_duals(value, (states.x, take(states, mesh.capacity)), sketch)
    rows = jnp.arange(mesh.capacity, dtype="i4")
    _, (duals, indicators) = lax.scan(body, last, rows, reverse=True)
    if sketch and len(last.x) < problem.observable.layout.size:
        return None, indicators / MOST_DUALS
    duals = append(duals, last.x)
    return duals[:, 0] if duals.shape[1] == 1 else duals, indicators


def _jumps(problem: Problem, mesh: Mesh, states: State, key: Key, room: int) -> JumpLog:
    """Take each step again, and note its jumps."""

    def body(row: Index, log: JumpLog) -> JumpLog:
        step = mesh.step(row)
        parts = [problem.part(step, problem.uniforms(key, row))]
        state = take(states, row).failing(row >= mesh.count, Fault.NONE)
        return problem.pass_candidates(state, step, parts, log)[2] or log

    column, rows = jnp.full(room + 1, jnp.nan), jnp.zeros((room + 1, problem.sde.layout.size))
    log = repeat(body, mesh.capacity, JumpLog(column, jnp.full_like(column, -1), rows, rows))
    return jax.tree.map(lambda rows: rows[:-1], log)


def describe(
    problem: Problem,
    mesh: Mesh,
    states: State,
    last: State,
    key: Key,
    inputs: Any,
    save_at: Any = None,
    throw: bool = False,
    max_jumps: int = MAX_JUMPS,
) -> Solution:
    """Package a path. `last` repeats the last row of `states`, so `jit` can drop the rest.

    If it failed, its derivatives in `inputs` are NaN; or with `throw`, every field raises.
    """
    sde, layout = problem.sde, problem.sde.layout
    real = jnp.arange(mesh.capacity, dtype="i4") < mesh.count
    ts = append(jnp.where(real, mesh.steps.t, sde.duration), sde.duration)
    dws = jax.vmap(sde.correlate)(jnp.where(real[:, None], mesh.steps.dw, 0))
    ws = jnp.pad(jnp.cumsum(dws, axis=0), ((1, 0), (0, 0)))
    value = problem.value(_end(problem, ts, states.x, last))
    finite, lost = jnp.isfinite(value).all(), ~jnp.isfinite(last.x).all()
    fault = index(last.fault.sum())
    zero = tripwire(~finite, inputs, causes_of_failure(problem, fault) if throw else None)

    def result(array: Array, failed: Any = False) -> Array:
        return jnp.where(lost | failed, jnp.nan, array) + zero

    saved = dual = indicators = None
    if save_at is not None:
        outside = lies_outside(save_at, sde.duration)[:, None]
        saved = layout.unflatten(result(states.x[nodes_at(ts, save_at)], outside))
    if isinstance(problem.mesh, Adaptive):
        duals, indicators = _duals_and_indicators(*lax.stop_gradient((problem, mesh, ts, states)))
        dual = None if duals is None else layout.unflatten(result(duals))
        indicators = result(indicators)
    log, likelihood = None, jnp.ones(())
    if sde.jumps is not None:
        log = _jumps(*lax.stop_gradient((problem, mesh, states)), key, max_jumps)
        likelihood = last.whole_likelihood
        if not problem.lifts_zero_rates:
            middles = append((ts[:-1] + ts[1:]) / 2, sde.duration)
            visited = jnp.append(middles, log.ts), jnp.concatenate([states.x, log.xs])
            unknown = sde.jumps.unsampled(sde.t0 + visited[0], visited[1], sde.args)
            value, likelihood = value + unknown, likelihood + unknown
    return Solution(
        x1=layout.unflatten(result(last.x)),
        value=problem.observable.layout.unflatten(value + zero),
        num_steps=mesh.count + index(zero),
        ts=sde.t0 + ts + zero,
        xs=layout.unflatten(states.x + zero),
        ws=(ws[:, 0] if sde.noise == "scalar" else ws) + zero,
        saved=saved,
        dual=dual,
        indicators=indicators,
        mse_estimate=None if indicators is None else indicators.sum(),
        finite=finite & (zero == 0),
        num_jumps=log and index(last.clock[0] + zero),
        jump_ts=log and sde.t0 + log.ts + zero,
        jump_kinds=log and index(log.kinds + zero),
        jump_xs=log and layout.unflatten(log.xs + zero),
        jump_sizes=log and layout.unflatten(log.sizes + zero),
        likelihood=log and result(likelihood),
        mesh=problem.mesh,
        scheme=problem.scheme,
        _fault=fault,
    )
