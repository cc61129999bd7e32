"""From a user's observable to its traced methods."""

import collections
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays.layout import Layout
from .._jax.tracing import Traced, programs
from .._model.boundary import Walls
from .._model.calls import recorded_calls
from .._model.checks import is_traced
from .._model.flat import FlatSDE, Scalar, Vector
from .._model.inputs import Inputs, example
from .barrier import AbstractStopped
from .base import AbstractObservable, Context, Exits
from .bridges import Part, Segment
from .custom import has_custom_part
from .flat import FlatObservable, Memory, Value
from .snapshots import Dated, Snapshots

_KEPT = 64
_known_steps: collections.OrderedDict[Hashable, dict[str, Traced]] = collections.OrderedDict()


class _Tracer:
    def __init__(
        self,
        observable: AbstractObservable,
        sde: FlatSDE,
        inputs: Inputs,
        dates: int,
        settings: Any,
        exits: Exits,
    ) -> None:
        self.observable, self.sde, self.inputs = observable, sde, inputs
        self.dates, self.settings, self.exits = dates, settings, exits
        self.snapshots = Snapshots(observable.dated())
        time, x, dw = example(), example(inputs.state.size), example(sde.noise_size)
        columns = example(sde.noise_size, inputs.state.size)
        bends = isinstance(observable, AbstractStopped) and sde.has_turns
        turns = example(sde.noise_size, *columns.shape) if bends else None
        self.segment = Segment(
            time, time, dw, x, x, x, columns, turns, time, time, example(sde.faces)
        )

    def trace(self, method: Callable[..., Any], *examples: Any) -> Traced:
        inputs, boundary, additive = self.inputs, self.sde.boundary, self.sde.additive

        def run(
            values: tuple[Any, ...], settings: Any, args: list[Array], t0: Array, duration: Array
        ) -> Array:
            walls = boundary and Walls(boundary, args, t0)
            given = inputs.state, inputs.args(args), t0, duration
            return method(Context(*given, {}, walls, self.exits, {}, settings, additive), *values)

        return Traced(run, examples, self.settings, inputs.example_args, example(), example())

    def knowing(self, context: Context, dated: Dated | None = None) -> Context:
        """Before the end, zeros stand in for the snapshots, to give the payoff's shape."""
        if not self.observable.dated():
            return context
        dated = jnp.zeros((self.dates, self.snapshots.layout.size)) if dated is None else dated
        return context._replace(dated=self.snapshots.values(context, dated))

    def start(self, context: Context, x: Vector) -> Memory:
        memory = self.observable.start(self.knowing(context), x)
        self.memory, self.watchers = Layout.of(memory), self.observable.watchers(context, x)
        return self.memory.flatten(memory)

    def finish(self, context: Context, memory: Memory, x: Vector, dated: Dated) -> Value:
        value = self.observable.finish(
            self.knowing(context, dated), self.memory.unflatten(memory), x
        )
        if not all(map(eqx.is_array_like, jax.tree.leaves(value))) or not Layout.of(value).size:
            raise TypeError(f"observable must return numbers or arrays, but returned {value!r}.")
        self.value = Layout.of(value)
        return self.value.flatten(value)

    def outcomes(
        self, context: Context, memory: Memory, x: Vector, dated: Dated, t: Scalar
    ) -> Array:
        context, memory = self.knowing(context, dated), self.memory.unflatten(memory)
        values = self.observable.outcomes(context, memory, t, x)
        return jnp.stack(list(map(self.value.flatten, values)))

    def clearances(self, context: Context, memory: Memory, segment: Segment) -> Array:
        return self.observable.clearances(context, self.memory.unflatten(memory), segment)

    def along(self, context: Context, t: Scalar, x: Vector) -> list[Any]:
        return [context.call("function", each, t, x) for each, _ in self.observable.functions()]

    def surfaces(self, context: Context, t: Scalar, x: Vector) -> tuple[Array, Array]:
        found = self.observable.surfaces(context, t, x)
        at_end = np.repeat([last for _, last in found], [len(faces) for faces, _ in found])
        return jnp.concatenate([faces for faces, _ in found]), jnp.asarray(at_end)

    def ends(self) -> dict[str, Traced]:
        """Methods that together call every function of the user's."""
        time, x = self.segment.t, self.segment.left
        methods = (
            {"snapshot": self.trace(self.snapshots.take, time, x)}
            if self.observable.dated()
            else {}
        )
        methods["start"] = self.trace(self.start, x)
        memory, dated = example(self.memory.size), example(self.dates, self.snapshots.layout.size)
        methods["finish"] = self.trace(self.finish, memory, x, dated)
        if self.observable.functions():
            methods["along"] = self.trace(self.along, time, x)
        return methods

    def steps(self) -> dict[str, Traced]:
        """The methods that concern the path between its ends, which take the longest to trace."""
        observable, layout, segment = self.observable, self.memory, self.segment
        watched: Any = jax.ShapeDtypeStruct((self.watchers,), bool)
        part = Part(
            segment.t, segment.dw, segment.t, segment.dw, example(observable.extremes()), watched
        )

        def updater(method: Callable[..., Any], *examples: Any) -> Traced:
            def update(context: Context, memory: Memory, *rest: Any) -> Memory:
                return layout.flatten(
                    method(self.knowing(context), layout.unflatten(memory), *rest)
                )

            return self.trace(update, example(layout.size), *examples)

        methods = {
            "record": updater(observable.record, segment),
            "watch": updater(observable.watch, segment, part),
            "conditional_variance": updater(observable.conditional_variance, segment),
        }
        memory, time, x = example(layout.size), segment.t, segment.left
        if self.watchers and self.settings is None:
            dated = example(self.dates, self.snapshots.layout.size)
            methods["outcomes"] = self.trace(self.outcomes, memory, x, dated, time)
        if self.watchers > observable.extremes() and self.settings is None:
            methods["surfaces"] = self.trace(self.surfaces, time, x)
        if self.watchers and self.watchers + self.sde.faces > 1:
            methods["clearances"] = self.trace(self.clearances, memory, segment)
        if isinstance(observable, AbstractStopped):
            methods["alive"] = self.trace(lambda _, m: layout.unflatten(m).alive, memory)
            methods["is_outside"] = self.trace(observable.is_outside, time, x)
        return methods

    def known_steps(self, ends: dict[str, Traced]) -> dict[str, Traced]:
        """`steps`, which are those of an earlier observable if all that they are made of is."""
        sources = ends, self.sde.boundary
        if jax.tree.leaves(sources):  # The steps would capture these arrays too.
            return self.steps()
        shapes = (
            jax.tree.structure(self.observable),
            str(self.segment),
            self.exits,
            self.sde.additive,
        )
        key = *programs(sources), *shapes, jax.sharding.get_abstract_mesh()
        methods = _known_steps.pop(key, None) or self.steps()
        if not is_traced(methods):
            _known_steps[key] = methods
        if len(_known_steps) > _KEPT:
            _known_steps.popitem(last=False)
        return methods


def flatten_observable(
    observable: AbstractObservable,
    sde: FlatSDE,
    inputs: Inputs,
    dates: Any,
    settings: Any,
    exits: Exits,
) -> FlatObservable:
    """Trace and check an observable, whose `dates` are measured from `t0`."""
    tracer = _Tracer(observable, sde, inputs, dates.size, settings, exits)
    with recorded_calls() as listed:
        methods = tracer.ends()
    if tracer.memory.size:
        with recorded_calls() as stepping:
            methods |= tracer.known_steps(methods)
        if unlisted := stepping.keys() - listed:
            names = ", ".join(stepping[function] for function in unlisted)
            raise NotImplementedError(f"The observable's `functions` leave out its {names}.")
    return FlatObservable(
        dates=dates,
        methods=methods,
        settings=settings,
        layout=tracer.value,
        extremes=observable.extremes(),
        watchers=tracer.watchers,
        memory_size=tracer.memory.size,
        snapshot_size=tracer.snapshots.layout.size,
        twin_apart=observable.twin_apart,
        acts=tuple(acts for _, acts in observable.functions()),
        is_custom=has_custom_part(observable),
    )
