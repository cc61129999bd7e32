"""The one list of the functions that a user has given. Every reading goes through all of it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._jax.tracing import programs
from .._model.event import Role
from .._model.flat import Scalar, Vector
from .._model.inputs import example, example_key
from .._observables.flat import Memory, Model
from .._observables.snapshots import Dated


class Place(NamedTuple):
    """All that a function may be called with, besides the arguments."""

    key: PRNGKeyArray
    t: Scalar
    x: Vector
    memory: Memory
    dated: Dated

    @classmethod
    def example(cls, model: Model) -> "Place":
        sde, observable = model
        dated = example(observable.dates.size, observable.snapshot_size)
        sizes = example(), example(sde.layout.size), example(observable.memory_size), dated
        return cls(jax.eval_shape(example_key), *sizes)


class Function(NamedTuple):
    name: str
    role: Role
    call: Callable[[Model, Place], Any]
    """All but the start take one path's model."""


def mixture(size: int) -> Array:
    """Weights in which no two entries cancel."""
    return jnp.asarray(np.random.default_rng(0).uniform(1, 2, size), float)


def _noise(model: Model, at: Place) -> Vector:
    sde = model.sde
    return sde.apply(sde.diffusion(at.t, at.x), mixture(sde.noise_size))


class _OfEvent(NamedTuple):
    """Among the events' functions that have a role, the one with this number."""

    role: Role
    number: int

    def __call__(self, model: Model, at: Place) -> Array:
        return model.sde.call(self.role, at.t, at.x, at.key)[self.number]


_ALWAYS = (
    Function("x0, sample_args or breakpoints", Role.START, lambda m, at: m.realise(at.key)),
    Function("the drift", Role.DRIFT, lambda m, at: m.sde.drift(at.t, at.x)),
    Function("the diffusion", Role.NOISE, _noise),
)
_ALONG = Function(
    "a distance, a statistic or a rebate",
    Role.MEMORY,
    lambda m, at: m.observable.along(m.sde, at.t, at.x),
)
_DATES = Function(
    "At's function", Role.DATES, lambda m, at: m.observable.snapshot(m.sde, at.t, at.x)
)
_VALUE = Function("the observable", Role.VALUE, lambda m, at: m.observable.outcomes(m.sde, *at[1:]))


def functions(model: Model) -> list[Function]:
    """Those that this model has. The observable's tracing checks that it has listed all its own."""
    (sde, observable), found = model, list(_ALWAYS)
    for role in Role:
        names = [name for e in sde.events for name, own in e.functions.values() if own is role]
        found += [Function(name, role, _OfEvent(role, n)) for n, name in enumerate(names)]
    if len(found) + (sde.moving_breakpoints is not None) != len(programs(sde)):
        raise NotImplementedError("The equation has a function that is not listed for reading.")
    has_along, has_dates = "along" in observable.methods, observable.dates.size > 0
    return [*found, *[_ALONG] * has_along, *[_DATES] * has_dates, _VALUE]
