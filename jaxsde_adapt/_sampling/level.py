"""One coupled sample of a level: a fine and a coarse path on the same noise."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._arrays.loops import Index, choose, index, materialise, may_go_on
from .._arrays.unrolled import UNROLL
from .._jax.optimised_loop import Mode, optimised_loop
from .._meshes.dates import DateRecorder, DateTable
from .._meshes.floor import FloorError
from .._meshes.footprint import should_recompute
from .._meshes.mesh import Mesh, final_state, final_state_watched_finely
from .._meshes.options import Adaptive, Uniform
from .._meshes.problem import End, Problem
from .._meshes.refine import Work, refine
from .._meshes.uniform import UniformSteps
from .._model.flat import Increment, Scalar
from .._noise.wiener import Wiener
from .._observables.flat import Value
from .._schemes.step import Step
from .._statistics.sample_sizes import rare_jumps
from .._steps.state import State
from .hierarchy import first_steps, is_antithetic, level_steps

_BETWEEN_TESTS = 4  # coarse steps, after which the paths that have ended are left out


class Coupled(NamedTuple):
    """The observable on both meshes. On level 0 the coarse value is 0."""

    fine: Value
    coarse: Value
    steps: Scalar
    """With one more for each candidate for a jump."""
    floor: FloorError
    log_size: Scalar
    """The logarithm of how far the fine path's state has grown, once that is far."""
    work: Work | None = None
    """The arrays that were lent for refinement, if any."""


def as_sampled(problem: Problem, mode: Mode) -> Problem:
    """The problem whose paths are weighted and summed, and are never shown."""
    if problem.sde.jumps is None:
        return problem
    least = rare_jumps(problem.sde.jumps.kinds)
    return dataclasses.replace(problem, least_jumps=least, reversible=mode is Mode.REVERSE)


class _Path(NamedTuple):
    problem: Problem
    start: State

    @classmethod
    def of(cls, problem: Problem, wiener: Wiener, mode: Mode) -> "_Path":
        return cls(*as_sampled(problem, mode).realise(wiener))

    @property
    def dates(self) -> DateRecorder:
        return DateRecorder(self.problem, self.problem.grid(first_steps(self.problem)))


def couple(
    problems: tuple[Problem, Problem],
    wiener: Wiener,
    level: Any,
    capacity: int,
    mode: Mode,
    work: Work | None = None,
    alone: bool = False,
) -> Coupled:
    """Solve on both meshes of a level: one sample of the paper's `g(X[l]) - g(X[l - 1])`.

    The fine and the coarse problem are equal. They are two so that one backward pass gives the
    gradient of each path. `level` may be traced. `capacity` bounds the steps of an adaptive mesh,
    and in reverse mode those of a traced level. With `alone`, a uniform level is solved as level 0
    is: one path, and a coarse value of 0.
    """
    fine = _Path.of(problems[0], wiener, mode)
    coarse = fine if problems[1] is problems[0] else _Path.of(problems[1], wiener, mode)
    if isinstance(fine.problem.mesh, Adaptive):
        sample = _couple_adaptive(fine, coarse, wiener, level, capacity, mode, work)
    else:
        sample = _couple_uniform(fine, coarse, wiener, level, capacity, mode, alone)
    return sample._replace(coarse=jnp.where(level > 0, sample.coarse, 0))


def _log_size(start: State, last: State) -> Scalar:
    first, final = (jnp.abs(lax.stop_gradient(state.x)).max() for state in (start, last))
    return jnp.log(1 + final / (1e3 * (1 + first)))


def _couple_adaptive(
    fine: _Path,
    coarse: _Path,
    wiener: Wiener,
    level: Any,
    capacity: int,
    mode: Mode,
    work: Work | None,
) -> Coupled:
    meshes = refine(*fine, wiener, first_steps(fine.problem), level, capacity, work)
    fine_end = final_state(fine.dates, fine.start, meshes.fine, wiener.key, mode)

    def above_level_0(mesh: Mesh) -> Mesh:
        # Level 0 takes no coarse steps: a NaN in a discarded path would still reach the gradient.
        return dataclasses.replace(mesh, count=mesh.count * index(level > 0))

    if fine.problem.watchers and fine.problem.sde.jumps is None:
        pair = meshes.coarse, above_level_0(meshes.fine)
        end = final_state_watched_finely(coarse.dates, coarse.start, *pair, wiener.key, mode)
    else:
        end = final_state(
            coarse.dates, coarse.start, above_level_0(meshes.coarse), wiener.key, mode
        )
    values = (
        fine.problem.value(fine_end),
        coarse.problem.value(choose(level > 0, end, fine_end)),
    )
    steps, size = (
        meshes.fine.count.astype(float) + fine_end.state.clock[1:2].sum(),
        _log_size(fine.start, fine_end.state),
    )
    return Coupled(*values, steps, meshes.floor, size, work and meshes.work)


def _uniform_steps(problem: Problem, wiener: Wiener, level: Any) -> UniformSteps:
    assert isinstance(problem.mesh, Uniform)
    parts = 1 << level * (problem.mesh.factor.bit_length() - 1)
    grid = problem.grid(first_steps(problem))
    return UniformSteps.over(grid, parts, wiener, problem.sde.noise_size, problem.lifetimes)


def _merge(steps: list[Step]) -> Step:
    first, *rest = steps
    return Step(first.t, sum((s.dt for s in rest), first.dt), sum((s.dw for s in rest), first.dw))


class _Paths(NamedTuple):
    """The paths of one sample on uniform meshes, part of the way along."""

    twins: tuple[State, State]
    coarse: State
    w: Increment
    tables: list[DateTable]
    steps: Scalar | None
    """Of the fine path until it ended, if it can."""


def _couple_uniform(
    fine: _Path, coarse: _Path, wiener: Wiener, level: Any, most_steps: int, mode: Mode, alone: bool
) -> Coupled:
    problem, start = fine
    assert isinstance(problem.mesh, Uniform)
    source = _uniform_steps(problem, wiener, level)
    alone |= isinstance(level, int) and level == 0
    group, antithetic = 1 if alone else problem.mesh.factor, is_antithetic(problem) and not alone
    # Level 0 then ends within a group of steps.
    ragged = first_steps(problem) * problem.lifetimes % group != 0

    dates, coarse_dates = fine.dates, coarse.dates

    def body(turn: Index, carry: _Paths) -> _Paths:
        twins, coarse_state, w, (table, twin_table, coarse_table), lived = carry
        if lived is not None:
            lived += jnp.where(problem.has_ended(twins[0]), 0.0, group)
        rows = [turn * group + offset for offset in range(group)]
        steps, parts, elapsed, moved = [], [], jnp.zeros(()), jnp.zeros_like(w)
        for row in rows:
            steps.append(step := source.step(row, w + moved))
            parts.append(problem.part(step, problem.uniforms(wiener.key, row), elapsed, moved))
            elapsed, moved = elapsed + step.dt, moved + step.dw
        for row, step, part, mirror in zip(rows, steps, parts, reversed(parts), strict=True):
            state, twin = (
                problem.advance(twins[0], step, [problem.part(step, part.uniforms)]),
                twins[1],
            )
            if antithetic:
                swapped = step._replace(dw=mirror.dw)
                twin = problem.advance(twin, swapped, [problem.part(swapped, mirror.uniforms)])
            if row is not rows[-1] and mode is not Mode.REVERSE:
                state, twin = (each._replace(x=materialise(each.x)) for each in (state, twin))
            twins = choose(row < source.size, (state, twin), twins) if ragged else (state, twin)
            table = dates.write(table, source.cell(row), twins[0].x)
            twin_table = dates.write(twin_table, source.cell(row), twins[1].x)
        if not alone:
            whole = _merge(steps)
            if most_steps:  # A NaN in level 0's discarded coarse path would reach the gradient.
                whole = choose(level > 0, whole, steps[0])
                coarse_state = choose(level > 0, coarse_state, coarse.start)
            coarse_state = coarse.problem.advance(coarse_state, whole, parts)
            coarse_table = coarse_dates.write(coarse_table, source.cell(rows[0]), coarse_state.x)
        return _Paths(twins, coarse_state, w + moved, [table, twin_table, coarse_table], lived)

    def matters(carry: _Paths) -> Array:
        ended = problem.has_ended(carry.twins[0])
        if antithetic:
            ended &= problem.has_ended(carry.twins[1]) | (level == 0)
        ended &= problem.has_ended(carry.coarse) | (level == 0)
        return ~ended & may_go_on(problem.halt, carry.steps)

    def second(state: State) -> State:
        """Level 0 discards its twin and its coarse path, so they need not jump."""
        return state._replace(clock=state.clock.at[2:].add(jnp.where(level > 0, 0, jnp.inf)))

    stops = problem.observable.stops
    table = dates.begin(start.x)
    tables = [
        table,
        table if antithetic else None,
        None if alone else coarse_dates.begin(coarse.start.x),
    ]
    twins, coarse_state, _, (table, twin_table, coarse_table), lived = optimised_loop(
        body,
        (source.size + group - 1) // group,
        _Paths(
            (start, second(start)),
            second(coarse.start),
            jnp.zeros(source.noise_size),
            tables,
            jnp.zeros(()) if stops else None,
        ),
        mode,
        most_steps // group or None,
        scalarise=len(start.x) <= UNROLL and max(map(len, start)) > 1,
        recompute=isinstance(level, int) and should_recompute(problem, source.size),
        chunk=_BETWEEN_TESTS if stops else 1,
        batch_last=True,
        active=matters if stops else None,
        halt=problem.halt,
    )
    value = problem.value(End(twins[0], dates.read(table)))
    if antithetic:  # On level 0 the steps of a group may differ in length, so it has no twin.
        twin_value = problem.value(End(twins[1], dates.read(twin_table)))
        value = jnp.where(level > 0, (value + twin_value) / 2, value)
    if alone:
        coarse_value = jnp.zeros_like(value)
    else:
        coarse_value = coarse.problem.value(End(coarse_state, coarse_dates.read(coarse_table)))
    zero = jnp.zeros(())
    return Coupled(
        value,
        coarse_value,
        (jnp.asarray(source.size, float) if lived is None else lived) + twins[0].clock[1:2].sum(),
        FloorError(zero, zero),
        _log_size(start, twins[0]),
    )


def level_meshes(problem: Problem, start: State, wiener: Wiener, level: int) -> tuple[Mesh, Mesh]:
    """The coarse and the fine mesh that `couple` solves on. Level 0 has the fine one twice."""
    if isinstance(problem.mesh, Adaptive):
        capacity = 2 * level_steps(problem, level)
        coarse, fine, *_ = refine(problem, start, wiener, first_steps(problem), level, capacity)
        return coarse if level else fine, fine
    fine, factor = (
        _uniform_steps(problem, wiener, level).mesh(),
        problem.mesh.factor if level else 1,
    )
    groups = [jax.tree.map(lambda rows, i=i: rows[i::factor], fine.steps) for i in range(factor)]
    return Mesh.of(_merge(groups)), fine
