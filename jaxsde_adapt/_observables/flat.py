"""An observable on flat states, with a flat memory and a flat value."""

import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._jax.layout import Layout
from .._jax.tracing import Traced
from .._model.checks import is_traced
from .._model.flat import FlatSDE, Vector
from .._model.sde import SDE, Inputs, example, since_start
from .base import Context, Part, Segment, as_observable

Memory = Float[Array, " memory"]
Value = Float[Array, " k"]


class FlatObservable(eqx.Module):
    """The traced methods of an observable. Each takes one path's SDE, for its arguments."""

    dates: Float[Array, " dates"]
    methods: dict[str, Traced]
    layout: Layout = eqx.field(static=True)
    extremes: int = eqx.field(static=True)
    couples: bool = eqx.field(static=True)
    has_memory: bool = eqx.field(static=True)

    def _run(self, method: str, sde: FlatSDE, *inputs: Any) -> Array:
        return self.methods[method](inputs, sde.args, sde.t0, sde.duration)

    def start(self, sde: FlatSDE, x: Vector) -> Memory:
        return self._run("start", sde, x)

    def record(self, sde: FlatSDE, memory: Memory, segment: Segment) -> Memory:
        return self._run("record", sde, memory, segment)

    def watch(self, sde: FlatSDE, memory: Memory, segment: Segment, part: Part) -> Memory:
        return self._run("watch", sde, memory, segment, part)

    def conditional_variance(self, sde: FlatSDE, memory: Memory, segment: Segment) -> Memory:
        return self._run("conditional_variance", sde, memory, segment)

    def finish(self, sde: FlatSDE, memory: Memory, x: Vector) -> Value:
        return self._run("finish", sde, memory, x)

    def warn_if_piecewise_constant(self) -> None:
        """Warn if the value reads the final state, but its derivative in it is always zero."""
        finish = self.methods["finish"]
        if self.has_memory or not finish.reads(1):
            return
        _, x, *rest = (variable.aval for variable in finish.program.jaxpr.invars)

        def derivative(tangent: Vector, x: Vector, rest: list[Array], finish: Traced) -> Value:
            def value(x: Vector) -> Value:
                return finish((jnp.zeros(0), x), rest[:-2], *rest[-2:])

            return jax.jvp(value, (x,), (tangent,))[1]

        if not Traced(derivative, x, x, rest, finish).reads(0):
            warnings.warn(
                "The observable is piecewise constant in the state, so its pathwise gradient is "
                "zero, which is wrong. Write a digital payoff with jsa.Digital.",
                RuntimeWarning,
                stacklevel=2,
            )


def flatten_observable(observable: Any, sde: SDE, flat: FlatSDE, inputs: Inputs) -> FlatObservable:
    """Trace and check an observable: a function, an observable object, or `None` for the state."""
    observable = as_observable(observable)
    dates = [since_start(sde, "the times of At", times) for times in observable.dates()]
    found: dict[str, Any] = {}

    def trace(method: Callable[..., Array], *examples: Any) -> Traced:
        def run(values: tuple[Any, ...], args: list[Array], t0: Array, duration: Array) -> Array:
            return method(Context(inputs.state, inputs.args(args), t0, duration), *values)

        return Traced(run, examples, inputs.example_args, example(), example())

    def start(context: Context, x: Vector) -> Memory:
        memory = observable.start(context, x)
        found.update(memory=Layout.of(memory), couples=observable.couples(context, x))
        return found["memory"].flatten(memory)

    def updater(method: Callable[..., Any]) -> Callable[..., Memory]:
        return lambda context, memory, *rest: layout.flatten(
            method(context, layout.unflatten(memory), *rest)
        )

    def finish(context: Context, memory: Memory, x: Vector) -> Value:
        value = observable.finish(context, layout.unflatten(memory), x)
        if not all(map(eqx.is_array_like, jax.tree.leaves(value))) or not Layout.of(value).size:
            raise TypeError(f"observable must return numbers or arrays, but returned {value!r}.")
        found["value"] = Layout.of(value)
        return found["value"].flatten(value)

    time, x, dw = example(), example(inputs.state.size), example(flat.noise_size)
    segment = Segment(time, time, dw, x, x, x, example(flat.noise_size, inputs.state.size))
    part = Part(time, dw, time, dw, example(observable.extremes()))
    methods = {"start": trace(start, x)}
    layout: Layout = found["memory"]
    memory = example(layout.size)
    methods["finish"] = trace(finish, memory, x)
    if layout.size:
        methods["record"] = trace(updater(observable.record), memory, segment)
        methods["watch"] = trace(updater(observable.watch), memory, segment, part)
        methods["conditional_variance"] = trace(
            updater(observable.conditional_variance), memory, segment
        )
    return FlatObservable(
        dates=join_times(dates),
        methods=methods,
        layout=found["value"],
        extremes=observable.extremes(),
        couples=found["couples"],
        has_memory=layout.size > 0,
    )


def join_times(times: list[Any]) -> Any:
    """Concatenate vectors of times, keeping them concrete if they all are."""
    return (jnp if is_traced(times) else np).concatenate([np.zeros(0), *times])
