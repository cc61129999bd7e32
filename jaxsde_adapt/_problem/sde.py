"""The `SDE` that users write, and its translation to flat form."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from .._arrays.layout import Layout
from .._events.jumps import Jumps, as_kinds, flatten_jumps
from .._events.reflect import Reflect
from .._events.reset import Reset
from .._jax.tracing import Traced
from .._model.boundary import STARTS_OUTSIDE, start_slack
from .._model.calls import call_user
from .._model.checks import check_choice, check_instance, check_times, is_traced
from .._model.event import AbstractEvent
from .._model.flat import FlatSDE
from .._model.inputs import Inputs, Nesting, example_key
from .._model.noise import (
    as_flat_state,
    check_correlation,
    correlation_factor,
    like_state,
    read_noise,
)

Coefficient = Callable[[Any, Any, Any], PyTree]


class SDE(eqx.Module):
    """The equation `dX = drift(t, X, args) dt + diffusion(t, X, args) dW` on `[t0, t1]`.

    Args:
        drift: `f(t, x, args)`, shaped like the state. A function or an `equinox.Module`.
        diffusion: `f(t, x, args)`, shaped as `noise` says.
        x0: A number, array or pytree, real or complex; or `(key, args) -> state` for a random
            start.
        t1: The final time.
        t0: The initial time.
        args: Any pytree. Its floats become arrays, so changing them compiles nothing.
        sample_args: `(key, args) -> args`, drawn once a path.
        noise: `"diagonal"` for one Wiener process a component, `"scalar"` for one shared by all,
            or `"general"` if every leaf of the diffusion has a last axis of length m. It is
            inferred for a scalar state and for the general shape.
        correlation: The m by m correlation matrix of the Wiener processes.
        calculus: `"ito"` or `"stratonovich"`.
        breakpoints: Known times at which a coefficient jumps. They become mesh nodes. A
            function `f(args)` gives times that differ between paths, or that have a gradient.
        boundary: A `Reflect` or a `Reset`.
        jumps: One `Jumps`, or a sequence of them.

    Examples:
        >>> sde = jsa.SDE(lambda t, x, k: -k * x, lambda t, x, k: 0.3, x0=1.0, t1=2.0, args=0.5)
        >>> float(sde.args)
        0.5
    """

    drift: Coefficient
    diffusion: Coefficient
    x0: Any
    t1: Any
    t0: Any
    args: Any
    sample_args: Callable[[Any, Any], Any] | None
    noise: str | None = eqx.field(static=True)
    correlation: Any
    calculus: str = eqx.field(static=True)
    breakpoints: Any
    boundary: Reflect | Reset | None
    jumps: tuple[Jumps, ...]

    def __init__(
        self,
        drift: Coefficient,
        diffusion: Coefficient,
        x0: Any,
        t1: ArrayLike,
        *,
        t0: ArrayLike = 0.0,
        args: Any = None,
        sample_args: Callable[[Any, Any], Any] | None = None,
        noise: Literal["diagonal", "scalar", "general"] | None = None,
        correlation: Any = None,
        calculus: Literal["ito", "stratonovich"] = "ito",
        breakpoints: Any = (),
        boundary: Reflect | Reset | None = None,
        jumps: Jumps | Sequence[Jumps] | None = None,
    ) -> None:
        check_choice("noise", noise, ("diagonal", "scalar", "general", None))
        check_choice("calculus", calculus, ("ito", "stratonovich"))
        self.drift, self.diffusion, self.sample_args = drift, diffusion, sample_args
        self.x0 = x0 if callable(x0) else _as_state(x0)
        self.t0, self.t1 = _interval(t0, t1)
        self.args = _floats_as_arrays(args)
        self.noise, self.calculus = noise, calculus
        self.correlation = None if correlation is None else _as_matrix(correlation)
        if not callable(breakpoints):
            breakpoints = check_times("breakpoints", breakpoints, self.t0, self.t1)
        check_instance("boundary", boundary, Reflect | Reset | None, "jsa.Reflect(distance)")
        self.breakpoints, self.boundary, self.jumps = breakpoints, boundary, as_kinds(jumps)
        # Tracing the functions finds their faults now, not at the first solve.
        _check_start(flatten(self)[0])


def _interval(t0: Any, t1: Any) -> tuple[Any, Any]:
    # Times stay in NumPy's float64, so that `t1 - t0` is right for a large `t0` in float32.
    for name, time in (("t0", t0), ("t1", t1)):
        if not eqx.is_array_like(time) or np.shape(time) != ():
            raise TypeError(f"{name} must be one number, but got {time!r}.")
    t0, t1 = (t if is_traced(t) else np.float64(t) for t in (t0, t1))
    if not is_traced((t0, t1)) and not (t1 > t0 and np.isfinite(t1 - t0)):
        raise ValueError(
            f"t1 must be finite and later than t0, but got t0={t0} and t1={t1}. Pass t1 > t0."
        )
    return t0, t1


def _as_matrix(matrix: Any) -> Any:
    return jnp.asarray(matrix, float) if is_traced(matrix) else np.asarray(matrix, float)


def _as_state(x0: PyTree) -> PyTree:
    leaves = jax.tree.leaves(x0)
    if not leaves or not all(map(eqx.is_array_like, leaves)):
        raise TypeError(f"x0 must be a number, an array or a pytree of them, but got {x0!r}.")
    return jax.tree.map(lambda x: jnp.asarray(x, complex if jnp.iscomplexobj(x) else float), x0)


def _floats_as_arrays(args: PyTree) -> PyTree:
    def convert(leaf: Any) -> Any:
        is_float = isinstance(leaf, float | complex) or eqx.is_inexact_array(leaf)
        return jnp.asarray(leaf) if is_float else leaf

    return jax.tree.map(convert, args)


def split_args(args: PyTree) -> tuple[list[Array], Nesting]:
    """The array leaves of `args`, and a function that puts others in their place."""
    leaves, structure = jax.tree.flatten(_floats_as_arrays(args))
    others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
    return list(filter(eqx.is_array, leaves)), Nesting(structure, others)


def since_start(sde: SDE, name: str, times: Any) -> Any:
    """The checked `times`, measured from `t0`."""
    return check_times(name, times, sde.t0, sde.t1) - sde.t0


def fixed_breakpoints(sde: SDE) -> Any:
    return since_start(sde, "breakpoints", () if callable(sde.breakpoints) else sde.breakpoints)


def _check_start(sde: FlatSDE) -> None:
    """A start that is traced, or outside only by chance, makes its path fail instead."""
    if sde.boundary is None or is_traced((sde, jnp.zeros(()))):
        return
    path, x0 = sde.realise(example_key())
    assert path.walls is not None
    if not np.all((distances := path.walls.distance(jnp.zeros(()), x0)) >= -start_slack(x0)):
        raise ValueError(f"{STARTS_OUTSIDE.message} Its distances are {distances}.")


def _with_moving_breakpoints(flat: FlatSDE, function: Any, inputs: Inputs) -> FlatSDE:
    """Until a path is drawn, they are those of an example."""
    counts = []

    def times(args: list[Array]) -> Array:
        found = jnp.asarray(call_user("breakpoints", "args", function, inputs.args(args)), float)
        counts.append(found.size)
        return found.reshape(-1)

    traced = Traced(times, inputs.example_args)
    flat = dataclasses.replace(flat, moving_breakpoints=traced, moving=counts[0])
    return dataclasses.replace(flat, breakpoints=flat.realise(example_key())[0].breakpoints)


def _events(sde: SDE, inputs: Inputs) -> tuple[AbstractEvent, ...]:
    """The one place that knows which kinds there are. Each wraps those before it."""
    events = (
        sde.boundary and sde.boundary._flatten(inputs),
        flatten_jumps(sde.jumps, inputs) if sde.jumps else None,
    )
    return tuple(event for event in events if event is not None)


def flatten(sde: SDE) -> tuple[FlatSDE, Inputs]:
    """Trace and check the user's functions."""
    check_instance("sde", sde, SDE, "jsa.SDE(drift, diffusion, x0, t1)")
    t0, t1 = _interval(sde.t0, sde.t1)
    leaves, rebuild = split_args(sde.args)
    found: dict[str, Any] = {}

    def start(key: PRNGKeyArray, leaves: list[Array]) -> tuple[list[Array], Array]:
        args, x0 = rebuild(leaves), sde.x0
        if sde.sample_args is not None:
            args = call_user("sample_args", "key, args", sde.sample_args, jr.fold_in(key, 0), args)
        if callable(x0):
            x0 = call_user("x0", "key, args", x0, jr.fold_in(key, 1), args)
        x0 = _as_state(x0)
        drawn, rebuild_drawn = split_args(args)
        examples = [jax.typeof(leaf) for leaf in drawn]
        found["inputs"] = Inputs(Layout.of(x0), examples, rebuild_drawn)
        return drawn, Layout.of(x0).flatten(x0)

    traced_start = Traced(start, jax.eval_shape(example_key), leaves)
    inputs: Inputs = found["inputs"]
    state = inputs.state

    def evaluate(name: str, t: Array, x: Array, args: list[Array]) -> PyTree:
        function, x, args = getattr(sde, name), state.unflatten(x), inputs.args(args)
        return call_user(name, "t, x, args", function, t, x, args)

    def drift(*point: Any) -> Array:
        return as_flat_state("drift", evaluate("drift", *point), state)

    def diffusion(*point: Any) -> Array:
        output = like_state("diffusion", evaluate("diffusion", *point), state)
        kind, size = found["noise"] = read_noise(sde.noise, output, state)
        return state.flatten(state.structure.unflatten(output), (size,) * (kind == "general"))

    traced_drift, traced_diffusion = Traced(drift, *inputs.point), Traced(diffusion, *inputs.point)
    noise, noise_size = found["noise"]
    events, factor = _events(sde, inputs), None
    if sde.correlation is not None:
        factor = correlation_factor(check_correlation(sde.correlation, noise_size))
    flat = FlatSDE(
        args=leaves,
        t0=jnp.asarray(t0, float),
        duration=jnp.asarray(t1 - t0, float),
        breakpoints=jnp.asarray(fixed_breakpoints(sde), float),
        factor=factor,
        _start=traced_start,
        _drift=traced_drift,
        _diffusion=traced_diffusion,
        layout=state,
        noise=noise,
        noise_size=noise_size,
        stratonovich=sde.calculus == "stratonovich",
        quiet=(quiet := bool(sde.jumps) and traced_diffusion.is_zero()),
        still=quiet and traced_drift.is_zero(),
        events=events,
    )
    if callable(sde.breakpoints):
        flat = _with_moving_breakpoints(flat, sde.breakpoints, inputs)
    return flat, inputs
