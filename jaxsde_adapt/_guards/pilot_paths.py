"""Paths on a uniform mesh, for experiments that look at more than their values."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp

from .._arrays.loops import Index, choose, repeat
from .._meshes.dates import DateRecorder, DateTable
from .._meshes.problem import End, Problem
from .._meshes.uniform import UniformSteps
from .._model.flat import Scalar
from .._noise.random import Key
from .._noise.wiener import Wiener
from .._sampling.hierarchy import first_steps
from .._schemes.step import Step
from .._steps.state import State

Seen = TypeVar("Seen")


def walk(
    problem: Problem,
    wiener: Wiener,
    parts: Any,
    visit: Callable[[Seen, Problem, Step, State], Seen] = lambda seen, *_: seen,
    seen: Seen = None,
    past: tuple[Scalar, Key] | None = None,
) -> tuple[Problem, End, Seen]:
    """Solve with each step of the first grid cut into `parts`, and visit the start of every step.

    With `past`, the noise before that time is drawn from that key. Returns the path's own
    problem, its end, and what the visits have gathered.
    """
    (path, start), size = problem.realise(wiener.key), problem.sde.noise_size
    source = UniformSteps.over(path.grid(first_steps(path)), parts, wiener, size, path.lifetimes)
    dates = DateRecorder(path, source.grid)

    def body(row: Index, carry: tuple[State, DateTable, Seen]) -> tuple[State, DateTable, Seen]:
        (state, table, seen), step = carry, source.step(row, jnp.zeros(size))
        if past is not None:
            key = choose(step.t < past[0], past[1], wiener.key)
            step = source._replace(wiener=wiener._replace(key=key)).step(row, jnp.zeros(size))
        after = path.take_step(state, step, wiener.key, row)
        return after, dates.write(table, source.cell(row), after.x), visit(seen, path, step, state)

    state, table, seen = repeat(
        body, source.size // path.lifetimes, (start, dates.begin(start.x), seen), halt=path.halt
    )
    return path, End(state, dates.read(table)), seen
