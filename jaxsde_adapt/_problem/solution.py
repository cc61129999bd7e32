"""One solved path, in the user's terms."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._arrays.loops import index
from .._meshes.base import AbstractMesh, Path
from .._meshes.dates import end_of_nodes, nodes_at
from .._meshes.mesh import Mesh, append
from .._model.checks import lies_outside
from .._model.tripwire import tripwire
from .._observables.flat import Model
from .._schemes.base import AbstractScheme
from .._steps.state import State
from .._steps.stepper import History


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
            several real numbers, a second axis runs over them. `None` unless the mesh is
            `Adaptive`, or if that would be over 2^31 numbers; the indicators then rest on three
            mixtures of them.
        indicators: Each step's share of the mean square error of `value`, padded with zeros.
            `None` unless the mesh is `Adaptive`.
        mse_estimate: The sum of the indicators. `None` unless the mesh is `Adaptive`.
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
    mesh: AbstractMesh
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


def causes_of_failure(model: Model, fault: Any = None) -> dict[str, Any]:
    """Messages for a result that is not finite, each with its condition. The last always holds.

    The first three are for traced inputs, which could not be checked beforehand.
    """
    sde, dates = model.sde, model.observable.dates
    numbers = jax.tree.leaves(eqx.filter(sde.args, eqx.is_inexact_array))
    events = {}
    if fault is not None:
        events = {each.message: fault == number for number, each in enumerate(sde.faults, 1)}
    elif sde.faults:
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


def describe(
    path: Path,
    kind: AbstractMesh,
    solved: tuple[Mesh, State, State],
    inputs: Any,
    save_at: Any = None,
    throw: bool = False,
    room: int = MAX_JUMPS,
) -> Solution:
    """Package a path. Its last state repeats the last row of the others, so `jit` can drop those.

    If it failed, its derivatives in `inputs` are NaN; or with `throw`, every field raises.
    """
    stepper, (mesh, states, last) = path.stepper, solved
    model, sde, layout = stepper.setting.model, stepper.sde, stepper.sde.layout
    real = jnp.arange(mesh.capacity, dtype="i4") < mesh.count
    ts = append(jnp.where(real, mesh.steps.t, sde.duration), sde.duration)
    dws = jax.vmap(sde.correlate)(jnp.where(real[:, None], mesh.steps.dw, 0))
    ws = jnp.pad(jnp.cumsum(dws, axis=0), ((1, 0), (0, 0)))
    value = stepper.value(end_of_nodes(model, ts, states.x, last))
    finite, lost = jnp.isfinite(value).all(), ~jnp.isfinite(last.x).all()
    fault = index(0 if last.fault is None else last.fault)
    zero = tripwire(~finite, inputs, causes_of_failure(model, fault) if throw else None)

    def result(array: Array, failed: Any = False) -> Array:
        return jnp.where(lost | failed, jnp.nan, array) + zero

    saved, (duals, indicators) = None, kind.assess(path, mesh, ts, states)
    if save_at is not None:
        outside = lies_outside(save_at, sde.duration)[:, None]
        saved = layout.unflatten(result(states.x[nodes_at(ts, save_at)], outside))
    history = History(mesh.steps, mesh.count, ts, states, last, path.wiener.key, room, zero)
    fields = stepper.report(history, {"value": value + zero})
    return Solution(
        x1=layout.unflatten(result(last.x)),
        value=model.observable.layout.unflatten(fields.pop("value")),
        num_steps=mesh.count + index(zero),
        ts=sde.t0 + ts + zero,
        xs=layout.unflatten(states.x + zero),
        ws=(ws[:, 0] if sde.noise == "scalar" else ws) + zero,
        saved=saved,
        dual=None if duals is None else layout.unflatten(result(duals)),
        indicators=None if indicators is None else result(indicators),
        mse_estimate=None if indicators is None else result(indicators).sum(),
        finite=finite & (zero == 0),
        mesh=kind,
        scheme=stepper.setting.scheme,
        _fault=fault,
        **fields,
    )
