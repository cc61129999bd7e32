"""One coupled sample of a level: a fine and a coarse path on the same noise."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._jax.loops import Index, choose, index, materialise
from .._jax.optimised_loop import Mode, optimised_loop
from .._jax.unrolled import UNROLL
from .._meshes.floor import FloorError
from .._meshes.mesh import Mesh, final_state, final_state_watched_finely
from .._meshes.options import Adaptive, Uniform
from .._meshes.problem import Problem, State
from .._meshes.refine import Work, refine
from .._meshes.uniform import UniformSteps
from .._model.flat import Scalar
from .._noise.wiener import Wiener
from .._observables.base import Part
from .._observables.flat import Value
from .._schemes.step import Step
from .hierarchy import first_steps, is_antithetic, level_steps


class Coupled(NamedTuple):
    """The observable on both meshes. On level 0 the coarse value is 0."""

    fine: Value
    coarse: Value
    steps: Scalar
    floor: FloorError
    work: Work | None = None
    """The arrays that were lent for refinement, if any."""


class _Path(NamedTuple):
    problem: Problem
    start: State


def couple(
    problems: tuple[Problem, Problem],
    wiener: Wiener,
    level: Any,
    capacity: int,
    mode: Mode,
    work: Work | None = None,
) -> Coupled:
    """Solve on both meshes of a level.

    The fine and the coarse problem are equal. They are two so that one backward pass gives the
    gradient of each path. `level` may be traced. `capacity` bounds the steps of an adaptive mesh,
    and in reverse mode those of a traced level.
    """
    fine = _Path(*problems[0].realise(wiener.key))
    coarse = fine if problems[1] is problems[0] else _Path(*problems[1].realise(wiener.key))
    if isinstance(fine.problem.mesh, Adaptive):
        sample = _couple_adaptive(fine, coarse, wiener, level, capacity, mode, work)
    else:
        sample = _couple_uniform(fine, coarse, wiener, level, capacity, mode)
    return sample._replace(coarse=jnp.where(level > 0, sample.coarse, 0))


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
    fine_state = final_state(*fine, meshes.fine, wiener.key, mode)

    def above_level_0(mesh: Mesh) -> Mesh:
        # Level 0 takes no coarse steps: a NaN in a discarded path would still reach the gradient.
        return dataclasses.replace(mesh, count=mesh.count * index(level > 0))

    if fine.problem.observable.couples:
        pair = meshes.coarse, above_level_0(meshes.fine)
        state = final_state_watched_finely(*coarse, *pair, wiener.key, mode)
    else:
        state = final_state(*coarse, above_level_0(meshes.coarse), wiener.key, mode)
    values = (
        fine.problem.value(fine_state),
        coarse.problem.value(choose(level > 0, state, fine_state)),
    )
    return Coupled(*values, meshes.fine.count.astype(float), meshes.floor, work and meshes.work)


def _uniform_steps(problem: Problem, wiener: Wiener, level: Any) -> UniformSteps:
    assert isinstance(problem.mesh, Uniform)
    parts = 1 << level * (problem.mesh.factor.bit_length() - 1)
    grid = problem.grid(first_steps(problem))
    return UniformSteps.over(grid, parts, wiener, problem.sde.noise_size)


def _merge(steps: list[Step]) -> Step:
    first, *rest = steps
    return Step(first.t, sum((s.dt for s in rest), first.dt), sum((s.dw for s in rest), first.dw))


def _couple_uniform(
    fine: _Path, coarse: _Path, wiener: Wiener, level: Any, most_steps: int, mode: Mode
) -> Coupled:
    problem, start = fine
    assert isinstance(problem.mesh, Uniform)
    source, alone = _uniform_steps(problem, wiener, level), isinstance(level, int) and level == 0
    group, antithetic = 1 if alone else problem.mesh.factor, is_antithetic(problem) and not alone
    ragged = first_steps(problem) % group != 0  # Level 0 then ends within a group of steps.

    def body(turn: Index, carry: tuple[tuple[State, State], State, Array]) -> Any:
        twins, coarse_state, w = carry
        rows = [turn * group + offset for offset in range(group)]
        steps, parts, elapsed, moved = [], [], jnp.zeros(()), jnp.zeros_like(w)
        for row in rows:
            steps.append(step := source.step(row, w + moved))
            parts.append(Part(elapsed, moved, step.dt, step.dw, problem.uniforms(wiener.key, row)))
            elapsed, moved = elapsed + step.dt, moved + step.dw
        for row, step, part, mirror in zip(rows, steps, parts, reversed(parts), strict=True):
            state, twin = problem.advance(twins[0], step, part.uniforms), twins[1]
            if antithetic:
                twin = problem.advance(twin, step._replace(dw=mirror.dw), mirror.uniforms)
            if row is not rows[-1] and mode is not Mode.REVERSE:
                state, twin = (each._replace(x=materialise(each.x)) for each in (state, twin))
            twins = choose(row < source.size, (state, twin), twins) if ragged else (state, twin)
        if not alone:
            whole = _merge(steps)
            if most_steps:  # A NaN in level 0's discarded coarse path would reach the gradient.
                whole = choose(level > 0, whole, steps[0])
                coarse_state = choose(level > 0, coarse_state, coarse.start)
            if not problem.observable.couples:
                parts = [problem.whole(whole, parts[0].uniforms)]
            segment = coarse.problem.segment(whole, coarse_state.x)
            memory = coarse.problem.observe(coarse_state.memory, segment, parts)
            coarse_state = State(segment.right, memory)
        return twins, coarse_state, w + moved

    short = len(start.x) <= UNROLL and max(map(len, start)) > 1
    turns = (source.size + group - 1) // group
    carry = (start, start), coarse.start, jnp.zeros(source.noise_size)
    twins, coarse_state, _ = optimised_loop(
        body, turns, carry, mode, most_steps // group or None, short
    )
    value = problem.value(twins[0])
    if antithetic:  # On level 0 the steps of a group may differ in length, so it has no twin.
        value = jnp.where(level > 0, (value + problem.value(twins[1])) / 2, value)
    coarse_value = jnp.zeros_like(value) if alone else coarse.problem.value(coarse_state)
    zero = jnp.zeros(())
    return Coupled(value, coarse_value, jnp.asarray(source.size, float), FloorError(zero, zero))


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
