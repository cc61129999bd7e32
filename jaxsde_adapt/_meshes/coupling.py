"""The fine and the coarse path of one sample, side by side on a mesh that needs no refinement."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._arrays.loops import Index, choose, index, materialise, may_go_on, take
from .._arrays.unrolled import UNROLL
from .._jax.graph import Mode
from .._jax.optimised_loop import FEW_LANES, MANY_LANES, optimised_loop
from .._model.flat import Increment, Scalar
from .._observables.bridges import Part
from .._schemes.step import Step
from .._steps.state import End, State
from .._steps.stepper import AbstractStepper
from .base import Coupled, Loops, Path, Steps
from .dates import DateRecorder, DateTable
from .floor import FloorError
from .footprint import should_recompute

_LARGE = 256  # components, from which a branch that spares level 0 its coarse step pays
_DEAR_STEP = 2  # in Euler steps, from which a loop over steps costs little more than their code


def merged(steps: list[Any]) -> Step:
    """One step over all of these. For their areas to merge, they must be equally long."""
    (first, *rest), count = steps, len(steps)
    area: Any = None
    if first.area is not None:
        area = sum(s.area + s.dw * ((count - 1) / 2 - i) for i, s in enumerate(steps)) / count
    dt, dw = first.dt, first.dw
    for step in rest:
        dt, dw = dt + step.dt, dw + step.dw
    return Step(first.t, dt, dw, area, steps[-1].drawn)


class _Stride(NamedTuple):
    """A step, with what it takes to watch it."""

    row: Index
    step: Step
    uniforms: Array


_Order = list[_Stride]
"""The steps that one path takes in a turn of the loop."""


def _whole(order: _Order) -> _Stride:
    return order[0]._replace(step=merged([stride.step for stride in order]))


def _for_twins(order: _Order, walkers: list[Any]) -> list[_Order]:
    """A path's, and that of its twin if it has one, whose noise runs backwards in time."""
    backwards = [
        _Stride(row, Step(t, dt, step.dw, jax.tree.map(jnp.negative, step.area)), uniforms)
        for (row, (t, dt, *_), _), (_, step, uniforms) in zip(order, order[::-1], strict=True)
    ]
    return [order, backwards][: len(walkers)]


def _picked(number: Index, trees: list[Any]) -> Any:
    found = trees[0]
    for place, tree in enumerate(trees[1:], 1):
        found = choose(number == place, tree, found)
    return found


def _between_tests(turns: Any) -> Any:
    """After how many of a life's turns the paths that have ended are left out.

    That costs about one turn, and each path wastes half of those between.
    """
    if isinstance(turns, int):
        return max(math.isqrt(2 * turns), 4)
    return index(jnp.maximum(jnp.sqrt(2 * turns.astype(float)), 4))


class _Walker(NamedTuple):
    """A path, part of the way along."""

    state: State
    table: DateTable


class _Sample(NamedTuple):
    fines: list[_Walker]
    """The fine path, and its twin if it has one."""
    coarses: list[_Walker]
    """None on level 0. The coarse path has a twin too, if its areas make that differ."""
    w: Increment
    lived: Scalar | None
    """The steps of the fine path until it ended, if it can."""
    drawn: tuple[Scalar, ...]
    """As of the last step."""


def couple_levels(
    fine: Path, coarse: Path, source: Steps, level: Any, group: int, loops: Loops
) -> Coupled:
    """Each turn takes a `group` of fine steps, and one coarse step unless that is 1."""
    stepper, setting, stops = fine.stepper, fine.stepper.setting, fine.stepper.observable.stops
    cells = len(source.grid) - 1
    dates = DateRecorder(setting.model, source.grid)
    coarse_dates = DateRecorder(coarse.stepper.setting.model, coarse.grid(cells))
    ragged = cells * source.lifetimes % group != 0  # Level 0 then ends within a group.

    size, roots = len(fine.start.x), fine.exact_roots()
    scalarise = size <= UNROLL and (max(size, len(fine.start.memory)) > 1 or bool(fine.start.own))
    is_dear = setting.scheme.cost(stepper.sde) > _DEAR_STEP
    reads_parts = setting.model.watchers or stepper.sde.cuts_steps
    shares_a_loop = is_dear and loops.mode is not Mode.REVERSE and not reads_parts

    def advance(stepper: AbstractStepper, state: State, stride: _Stride) -> State:
        after = stepper.advance(state, stride.step, [stepper.part(*stride[1:])])
        return choose(stride.row < source.size, after, state) if ragged else after

    def unrolled(path: Path, dates: DateRecorder, walker: _Walker, order: _Order) -> _Walker:
        state, table = walker
        for stride in order:
            state = advance(path.stepper, state, stride)
            if stride is not order[-1] and loops.mode is not Mode.REVERSE:
                state = state._replace(x=materialise(state.x))
            table = dates.write(table, source.cell(stride.row), state.x)
        return _Walker(state, table)

    def in_turns(
        path: Path, dates: DateRecorder, walkers: list[_Walker], orders: list[_Order], turns: Any
    ) -> list[_Walker]:
        """The first so many of all the walkers' steps, in one loop, to be compiled once."""
        queue = [stride for order in orders for stride in order]
        owners: Any = np.repeat(np.arange(len(orders), dtype="i4"), list(map(len, orders)))

        def turn(number: Index, walkers: list[_Walker]) -> list[_Walker]:
            stride, owner = _picked(number, queue), take(owners, number)
            state = advance(path.stepper, _picked(owner, [each.state for each in walkers]), stride)
            state, cell = state._replace(x=materialise(state.x)), source.cell(stride.row)
            if len(walkers) == 1:
                return [_Walker(state, dates.write(walkers[0].table, cell, state.x))]
            return [
                _Walker(
                    choose(owner == n, state, old), dates.write(table, cell, state.x, owner == n)
                )
                for n, (old, table) in enumerate(walkers)
            ]

        return optimised_loop(turn, turns, walkers, loops.mode, scalarise=scalarise)

    def walk(
        path: Path, dates: DateRecorder, walkers: list[_Walker], order: _Order
    ) -> list[_Walker]:
        orders, turns = _for_twins(order, walkers), len(walkers) * len(order)
        if (is_dear and len(walkers) > 1) or (stepper.sde.cuts_steps and turns > 1):
            return in_turns(path, dates, walkers, orders, turns)
        return [unrolled(path, dates, *pair) for pair in zip(walkers, orders, strict=True)]

    def follow(walkers: list[_Walker], strides: _Order, parts: list[Part]) -> list[_Walker]:
        """Take the coarse step. Given its area, the path within it is no Brownian bridge."""
        whole = _whole(strides)
        if loops.capacity:  # A NaN in level 0's discarded coarse path would reach the gradient.
            whole = whole._replace(step=choose(level > 0, whole.step, strides[0].step))
            walkers = [w._replace(state=choose(level > 0, w.state, coarse.start)) for w in walkers]
        if source.has_areas:
            return walk(coarse, coarse_dates, walkers, [whole])
        state = coarse.stepper.advance(walkers[0].state, whole.step, parts)
        cell = source.cell(whole.row)
        return [_Walker(state, coarse_dates.write(walkers[0].table, cell, state.x))]

    def body(turn: Index, carry: _Sample) -> _Sample:
        fines, coarses, w, lived, drawn = carry
        if lived is not None:
            lived += jnp.where(stepper.has_ended(fines[0].state), 0.0, group)
        strides, parts, elapsed, moved = [], [], jnp.zeros(()), jnp.zeros_like(w)
        for row in (turn * group + offset for offset in range(group)):
            step, uniforms = source.step(row, w + moved), stepper.uniforms(fine.wiener.key, row)
            drawn = (step := roots.onto(step, drawn, row)).drawn
            strides.append(_Stride(row, step, uniforms))
            parts.append(stepper.part(step, uniforms, elapsed, moved))
            elapsed, moved = elapsed + step.dt, moved + step.dw
        if coarses and shares_a_loop:  # Level 0 takes only its fine path.
            orders = _for_twins(strides, fines) + _for_twins([_whole(strides)], coarses)
            turns = jnp.where(level > 0, index(sum(map(len, orders))), index(group))
            both = in_turns(fine, dates, [*fines, *coarses], orders, turns)
            return _Sample(both[: len(fines)], both[len(fines) :], w + moved, lived, drawn)
        fines = walk(fine, dates, fines, strides)
        if coarses and size > _LARGE and loops.mode is Mode.FROZEN:
            coarses = lax.cond(level > 0, lambda: follow(coarses, strides, parts), lambda: coarses)
        elif coarses:
            coarses = follow(coarses, strides, parts)
        return _Sample(fines, coarses, w + moved, lived, drawn)

    def matters(carry: _Sample) -> Array:
        first, *others = *carry.fines, *carry.coarses
        ended = stepper.has_ended(first.state)
        for other in others:
            ended &= stepper.has_ended(other.state) | (level == 0)
        ended |= False if fine.wiener.spare is None else fine.wiener.spare
        return ~ended & may_go_on(setting.halt, carry.lived)

    def second(path: Path, dates: DateRecorder) -> _Walker:
        """Level 0 discards its twin and its coarse path."""
        return _Walker(path.stepper.resting_if(level == 0, path.start), dates.begin(path.start.x))

    has_twin = group > 1 and source.is_even and setting.scheme.is_antithetic(stepper.sde)
    first = _Sample(
        [_Walker(fine.start, dates.begin(fine.start.x)), *[second(fine, dates)] * has_twin],
        [second(coarse, coarse_dates)] * ((group > 1) + (has_twin and source.has_areas)),
        jnp.zeros(source.noise_size),
        jnp.zeros(()) if stops else None,
        roots.start,
    )
    fines, coarses, _, lived, _ = optimised_loop(
        body,
        (source.size + group - 1) // group,
        first,
        loops.mode,
        loops.capacity // group or None,
        scalarise=scalarise,
        recompute=isinstance(level, int) and should_recompute(setting.model, source.size),
        chunk=_between_tests(source.size // (source.lifetimes * group)) if stops else 1,
        batch_last=True,
        active=matters if stops else None,
        halt=setting.halt,
        lanes=FEW_LANES if source.lifetimes > 1 else MANY_LANES,
    )

    def values(stepper: AbstractStepper, dates: DateRecorder, walkers: list[_Walker]) -> Array:
        value, *twin = (stepper.value(End(state, dates.read(table))) for state, table in walkers)
        if not twin:
            return value
        # On level 0 the steps of a group may differ in length, so it has no twin.
        return jnp.where(level > 0, stepper.observable.with_twin(value, *twin), value)

    value, last, zero = values(stepper, dates, fines), fines[0].state, jnp.zeros(())
    rough = values(coarse.stepper, coarse_dates, coarses) if coarses else jnp.zeros_like(value)
    steps = (jnp.asarray(source.size, float) if lived is None else lived) + stepper.cuts(last)
    return Coupled(value, rough, steps, FloorError(zero, zero), fine.log_size(last))
