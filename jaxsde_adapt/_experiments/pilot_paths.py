"""Paths on a uniform mesh, for experiments that look at more than their values."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._arrays.loops import Index, choose, repeat
from .._meshes.dates import DateRecorder, DateTable
from .._meshes.uniform_steps import UniformSteps
from .._model.flat import Scalar
from .._noise.random import Key
from .._noise.wiener import Wiener
from .._problem.problem import Problem
from .._schemes.step import Step
from .._steps.state import End, State
from .._steps.stepper import AbstractStepper

Seen = TypeVar("Seen")


def on_paths(function: Callable[[Wiener], Seen], key: Key, stream: int, count: int) -> Seen:
    """Stack `function` over the noise of so many paths. Each experiment has a stream of its own."""

    def one(number: Array) -> Seen:
        return function(Wiener(key.child(number, 2**32 - stream), None))

    return jax.vmap(one)(jnp.arange(count, dtype="u4"))


def visit_path(
    problem: Problem,
    wiener: Wiener,
    parts: Any,
    visit: Callable[[Seen, AbstractStepper, Step, State], Seen] = lambda seen, *_: seen,
    seen: Seen = None,
    past: tuple[Scalar, Key] | None = None,
) -> tuple[AbstractStepper, End, Seen]:
    """Solve with each step of the first grid cut into `parts`, and visit the start of every step.

    With `past`, the noise before that time is drawn from that key. Returns the path's stepper, its
    end, and what the visits have gathered.
    """
    path, size, lives = problem.path(wiener), problem.sde.noise_size, problem.mesh.lives
    source = UniformSteps.over(path, problem.cells, parts, lives)
    stepper, dates = path.stepper, DateRecorder(path.stepper.setting.model, source.grid)

    def body(row: Index, carry: tuple[State, DateTable, Seen]) -> tuple[State, DateTable, Seen]:
        (state, table, seen), step = carry, source.step(row, jnp.zeros(size))
        if past is not None:
            key = choose(step.t < past[0], past[1], wiener.key)
            step = source._replace(wiener=wiener._replace(key=key)).step(row, jnp.zeros(size))
        after = stepper.take_step(state, step, wiener.key, row)
        table = dates.write(table, source.cell(row), after.x)
        return after, table, visit(seen, stepper, step, state)

    first = path.start, dates.begin(path.start.x), seen
    state, table, seen = repeat(body, source.size // lives, first, halt=problem.halt)
    return stepper, End(state, dates.read(table)), seen
