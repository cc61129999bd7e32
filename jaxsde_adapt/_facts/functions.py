"""The one list of the functions that a user has given. Every reading goes through all of it."""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._jax.tracing import programs
from .._meshes.problem import Problem
from .._model.flat import FlatSDE, Scalar, Vector
from .._model.inputs import example, example_key
from .._observables.flat import FlatObservable, Memory
from .._observables.snapshots import Dated


class Model(NamedTuple):
    """A problem without its method."""

    sde: FlatSDE
    observable: FlatObservable

    @classmethod
    def of(cls, problem: Problem) -> "Model":
        return cls(problem.sde, problem.observable)

    def realise(self, key: PRNGKeyArray) -> tuple["Model", Vector]:
        sde, x0 = self.sde.realise(key)
        return self._replace(sde=sde), x0

    def with_args(self, args: list[Any]) -> "Model":
        return self._replace(sde=dataclasses.replace(self.sde, args=args))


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


class Role(enum.Enum):
    """Where a function's result goes."""

    START = enum.auto()
    DRIFT = enum.auto()
    NOISE = enum.auto()
    RATES = enum.auto()
    SIZES = enum.auto()
    WALL = enum.auto()
    RESET = enum.auto()
    MEMORY = enum.auto()
    DATES = enum.auto()
    VALUE = enum.auto()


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


def _distances(model: Model, at: Place) -> Array:
    assert model.sde.walls is not None
    return model.sde.walls.distance(at.t, at.x)


def _restart(model: Model, at: Place) -> Vector:
    assert model.sde.walls is not None
    return model.sde.walls.reset(at.t, at.x)


_FUNCTIONS = (
    Function("x0, sample_args or breakpoints", Role.START, lambda m, at: m.realise(at.key)),
    Function("the drift", Role.DRIFT, lambda m, at: m.sde.drift(at.t, at.x)),
    Function("the diffusion", Role.NOISE, _noise),
    Function("a jump's rate", Role.RATES, lambda m, at: m.sde.rates(at.t, at.x)),
    Function("a jump's size", Role.SIZES, lambda m, at: m.sde.sizes(at.key, at.t, at.x)),
    Function("the boundary's distance", Role.WALL, _distances),
    Function("the reset", Role.RESET, _restart),
    Function(
        "a distance, a statistic or a rebate",
        Role.MEMORY,
        lambda m, at: m.observable.along(m.sde, at.t, at.x),
    ),
    Function("At's function", Role.DATES, lambda m, at: m.observable.snapshot(m.sde, at.t, at.x)),
    Function("the observable", Role.VALUE, lambda m, at: m.observable.outcomes(m.sde, *at[1:])),
)


def functions(model: Model) -> list[Function]:
    """Those that this model has. The observable's tracing checks that it has listed all its own."""
    sde, observable = model
    counts = {
        Role.START: 1 + (sde.moving_breakpoints is not None),
        Role.DRIFT: 1,
        Role.NOISE: 1,
        Role.RATES: sde.jumps is not None,
        Role.SIZES: sde.jumps is not None,
        Role.WALL: sde.boundary is not None,
        Role.RESET: sde.resets,
    }
    if sum(counts.values()) != len(programs(sde)):
        raise NotImplementedError("The equation has a function that is not listed for reading.")
    counts[Role.MEMORY] = "along" in observable.methods
    counts[Role.DATES], counts[Role.VALUE] = observable.dates.size, 1
    return [function for function in _FUNCTIONS if counts[function.role]]
