"""Steppers that add one thing to another: the base of all, likelihood weights, and rounding."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._model.flat import Scalar, Vector
from .._model.tripwire import tripwire
from .._observables.bridges import Part, Segment
from .._observables.flat import Memory, Value
from .._schemes.step import Step, Times
from .state import End, State
from .stepper import AbstractStepper, History, Setting, Watched


class AbstractWrapper(AbstractStepper):
    """Passes every hook on. A subclass overrides those that it adds to."""

    inner: AbstractStepper

    @property
    def setting(self) -> Setting:
        return self.inner.setting

    def start(self, x0: Vector) -> State:
        return self.inner.start(x0)

    def is_walled_off(self, t: Scalar, x: Vector) -> Any:
        return self.inner.is_walled_off(t, x)

    def clearances(self, memory: Memory, segment: Segment) -> Array:
        return self.inner.clearances(memory, segment)

    def watch(self, seen: Watched, segment: Segment, part: Part) -> Watched:
        return self.inner.watch(seen, segment, part)

    def land(self, state: State, seen: Watched, segment: Segment) -> State:
        return self.inner.land(state, seen, segment)

    def advance(
        self, state: State, step: Step, parts: Sequence[Part], times: Times | None = None
    ) -> State:
        return self.inner.advance(state, step, parts, times)

    def value(self, end: End) -> Value:
        return self.inner.value(end)

    def unseen_error(self, state: State, segment: Segment, duals: State) -> Scalar:
        return self.inner.unseen_error(state, segment, duals)

    def cuts(self, state: State) -> Any:
        return self.inner.cuts(state)

    def resting_if(self, condition: Any, start: State) -> State:
        return self.inner.resting_if(condition, start)

    def reversible(self) -> Self:
        return dataclasses.replace(self, inner=self.inner.reversible())

    def within_room(self, last: State, room: int) -> State:
        return self.inner.within_room(last, room)

    def report(self, history: History, fields: dict[str, Any]) -> dict[str, Any]:
        return self.inner.report(history, fields)


class Likelihood(NamedTuple):
    """The density of a path under the model, over that under the law which it was drawn from."""

    factor: Scalar
    exponent: Scalar

    @property
    def ratio(self) -> Scalar:
        return self.factor * jnp.exp(self.exponent)

    def times(self, factor: Any, exponent: Any, counts: Any = True) -> "Likelihood":
        return Likelihood(
            self.factor * jnp.where(counts, factor, 1),
            self.exponent + jnp.where(counts, exponent, 0),
        )


class Weights(NamedTuple):
    of_value: Likelihood
    """It stops at an exit."""
    of_path: Likelihood | None
    """For a path that goes on after its exit."""

    @staticmethod
    def of(state: State) -> "Weights":
        return state.own["weights"]

    @property
    def whole(self) -> Likelihood:
        return self.of_path or self.of_value

    def times(self, factor: Any, exponent: Any, has_ended: Array) -> "Weights":
        of_path = self.of_path and self.of_path.times(factor, exponent)
        return Weights(self.of_value.times(factor, exponent, ~has_ended), of_path)


class Weighted(AbstractWrapper):
    """Multiplies the value by the path's likelihood ratio, to which events may add."""

    weight: Scalar | None
    """That of the noise, under importance sampling."""
    centre: Any
    """A typical value, or `None`. The ratio multiplies only the distance from it."""
    may_vanish: bool = eqx.field(static=True)

    def start(self, x0: Vector) -> State:
        first = Likelihood(jnp.ones(()) if self.weight is None else self.weight, jnp.zeros(()))
        outlives = self.setting.goes_on and self.observable.stops
        return self.inner.start(x0).keeping(weights=Weights(first, first if outlives else None))

    def value(self, end: End) -> Value:
        value, weights = self.inner.value(end), Weights.of(end.state)
        centre, own = jnp.asarray(0.0 if self.centre is None else self.centre), weights.of_value
        if not self.may_vanish:
            return centre + own.ratio * (value - centre)
        # A path that cannot happen has no weight, and only the derivative reads it.
        void = (own.factor == 0) & ~jnp.isfinite(value)
        value = jnp.where(void, centre, value)
        return centre + own.ratio * (value - centre) + tripwire(void.any(), weights)


class Perturbation(NamedTuple):
    """Relative errors. Each has a row for any component, and one for a whole number."""

    first: Any
    last: Any


class Perturbed(AbstractWrapper):
    """Moves the first and the last state a little, to measure what rounding does."""

    errors: Perturbation

    def _moved(self, x: Vector, errors: Array) -> Vector:
        shares, whole = errors
        if self.sde.events:  # Nothing else counts.
            exact = jnp.abs(x) < 1 / jnp.finfo(x.dtype).eps
            shares = jnp.where(exact & (x == jnp.round(x)), whole, shares)
        return x * (1 + shares)

    def start(self, x0: Vector) -> State:
        return self.inner.start(self._moved(x0, self.errors.first))

    def value(self, end: End) -> Value:
        state = end.state._replace(x=self._moved(end.state.x, self.errors.last))
        return self.inner.value(end._replace(state=state))
