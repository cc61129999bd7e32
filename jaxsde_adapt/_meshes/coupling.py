"""The fine and the coarse path of one sample, side by side on a mesh that all paths share."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._arrays.loops import Index, choose, materialise, may_go_on, take
from .._arrays.unrolled import UNROLL
from .._jax.optimised_loop import FEW_LANES, MANY_LANES, Mode, optimised_loop
from .._model.flat import Increment, Scalar, Vector
from .._observables.bridges import Part
from .._schemes.step import Step
from .._steps.state import End, State
from .base import Coupled, Loops, Path
from .dates import DateRecorder, DateTable
from .floor import FloorError
from .footprint import should_recompute
from .uniform_steps import UniformSteps

_BETWEEN_TESTS = 4  # coarse steps, after which the paths that have ended are left out
_DEAR_STEP = 2  # in Euler steps, from which a loop over steps costs little more than their code


def merged(steps: list[Step]) -> Step:
    first, *rest = steps
    return Step(first.t, sum((s.dt for s in rest), first.dt), sum((s.dw for s in rest), first.dw))


class _Walker(NamedTuple):
    """A path, part of the way along."""

    state: State
    table: DateTable


class _Sample(NamedTuple):
    fines: list[_Walker]
    """The fine path, and its twin if it has one."""
    coarse: _Walker | None
    w: Increment
    lived: Scalar | None
    """The steps of the fine path until it ended, if it can."""


_Taken = tuple[State, list[Vector]]
"""A fine path's state after a group of steps, and where each of those ended."""


def couple_levels(
    fine: Path, coarse: Path, source: UniformSteps, level: Any, group: int, loops: Loops
) -> Coupled:
    """Each turn takes a `group` of fine steps, and one coarse step unless that is 1."""
    stepper, setting, stops = fine.stepper, fine.stepper.setting, fine.stepper.observable.stops
    cells = len(source.grid) - 1
    dates = DateRecorder(setting.model, source.grid)
    coarse_dates = DateRecorder(coarse.stepper.setting.model, coarse.grid(cells))
    ragged = cells * source.lifetimes % group != 0  # Level 0 then ends within a group.

    size = len(fine.start.x)
    scalarise = size <= UNROLL and (max(size, len(fine.start.memory)) > 1 or bool(fine.start.own))

    def advance(state: State, row: Index, step: Step, uniforms: Array) -> State:
        after = stepper.advance(state, step, [stepper.part(step, uniforms)])
        return choose(row < source.size, after, state) if ragged else after

    def unrolled(state: State, rows: list[Index], steps: list[Step], parts: list[Part]) -> _Taken:
        xs = []
        for row, step, part in zip(rows, steps, parts, strict=True):
            state = advance(state, row, step._replace(dw=part.dw), part.uniforms)
            if row is not rows[-1] and loops.mode is not Mode.REVERSE:
                state = state._replace(x=materialise(state.x))
            xs.append(state.x)
        return state, xs

    def in_turns(
        states: list[State], rows: list[Index], steps: list[Step], parts: list[Part]
    ) -> list[_Taken]:
        """A path and its twin take turns in one loop, so that their steps are compiled once."""
        shared = jnp.stack(rows), jnp.stack([s.t for s in steps]), jnp.stack([s.dt for s in steps])

        def turn(number: Index, carry: Any) -> Any:
            (state, other), (noise, *later), (_, *xs) = carry
            row, t, dt = take(shared, number >> 1)
            state = advance(state, row, Step(t, dt, noise[0]), noise[1])
            return [other, state], [*later, noise], [*xs, state.x]

        pairs = zip(parts, reversed(parts), strict=True)
        noises = [(part.dw, part.uniforms) for pair in pairs for part in pair]
        first = states, noises, [states[0].x] * len(noises)
        states, _, xs = optimised_loop(turn, len(noises), first, loops.mode, scalarise=scalarise)
        return [(states[0], xs[::2]), (states[1], xs[1::2])]

    def noted(walker: _Walker, rows: list[Index], state: State, xs: list[Vector]) -> _Walker:
        table = walker.table
        for row, x in zip(rows, xs, strict=True):
            table = dates.write(table, source.cell(row), x)
        return _Walker(state, table)

    def body(turn: Index, carry: _Sample) -> _Sample:
        fines, rough, w, lived = carry
        if lived is not None:
            lived += jnp.where(stepper.has_ended(fines[0].state), 0.0, group)
        rows = [turn * group + offset for offset in range(group)]
        steps, parts, elapsed, moved = [], [], jnp.zeros(()), jnp.zeros_like(w)
        for row in rows:
            steps.append(step := source.step(row, w + moved))
            parts.append(stepper.part(step, stepper.uniforms(fine.wiener.key, row), elapsed, moved))
            elapsed, moved = elapsed + step.dt, moved + step.dw
        states = [walker.state for walker in fines]
        if has_twin and setting.scheme.cost(stepper.sde) > _DEAR_STEP:
            taken = in_turns(states, rows, steps, parts)
        else:
            orders = zip(states, (parts, parts[::-1]), strict=False)
            taken = [unrolled(state, rows, steps, order) for state, order in orders]
        fines = [noted(walker, rows, *new) for walker, new in zip(fines, taken, strict=True)]
        if rough is not None:
            whole, state = merged(steps), rough.state
            if loops.capacity:  # A NaN in level 0's discarded coarse path would reach the gradient.
                whole, state = choose(level > 0, (whole, state), (steps[0], coarse.start))
            state = coarse.stepper.advance(state, whole, parts)
            rough = _Walker(state, coarse_dates.write(rough.table, source.cell(rows[0]), state.x))
        return _Sample(fines, rough, w + moved, lived)

    def matters(carry: _Sample) -> Array:
        first, *others = filter(None, (*carry.fines, carry.coarse))
        ended = stepper.has_ended(first.state)
        for other in others:
            ended &= stepper.has_ended(other.state) | (level == 0)
        return ~ended & may_go_on(setting.halt, carry.lived)

    def second(path: Path, dates: DateRecorder) -> _Walker:
        """Level 0 discards its twin and its coarse path."""
        return _Walker(path.stepper.resting_if(level == 0, path.start), dates.begin(path.start.x))

    has_twin = group > 1 and setting.scheme.is_antithetic(stepper.sde)
    first = _Sample(
        [_Walker(fine.start, dates.begin(fine.start.x)), *[second(fine, dates)] * has_twin],
        second(coarse, coarse_dates) if group > 1 else None,
        jnp.zeros(source.noise_size),
        jnp.zeros(()) if stops else None,
    )
    fines, rough, _, lived = optimised_loop(
        body,
        (source.size + group - 1) // group,
        first,
        loops.mode,
        loops.capacity // group or None,
        scalarise=scalarise,
        recompute=isinstance(level, int) and should_recompute(setting.model, source.size),
        chunk=_BETWEEN_TESTS if stops else 1,
        batch_last=True,
        active=matters if stops else None,
        halt=setting.halt,
        lanes=FEW_LANES if source.lifetimes > 1 else MANY_LANES,
    )
    value, *twin = (stepper.value(End(state, dates.read(table))) for state, table in fines)
    if twin:  # On level 0 the steps of a group may differ in length, so it has no twin.
        value = jnp.where(level > 0, (value + twin[0]) / 2, value)
    coarse_value, last, zero = jnp.zeros_like(value), fines[0].state, jnp.zeros(())
    if rough is not None:
        coarse_value = coarse.stepper.value(End(rough.state, coarse_dates.read(rough.table)))
    steps = (jnp.asarray(source.size, float) if lived is None else lived) + stepper.cuts(last)
    return Coupled(value, coarse_value, steps, FloorError(zero, zero), fine.log_size(last))
