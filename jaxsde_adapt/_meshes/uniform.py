"""The mesh that all paths share, and the coupling of its levels."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._arrays.loops import Index, choose, materialise, may_go_on
from .._arrays.unrolled import UNROLL
from .._jax.optimised_loop import Mode, optimised_loop
from .._model.checks import check_between, check_count, check_power_of_two
from .._model.flat import Increment, Scalar
from .._schemes.step import Step
from .._steps.state import End, State
from .base import AbstractMesh, Coupled, Loops, Path
from .dates import DateRecorder, DateTable
from .floor import FloorError
from .footprint import should_recompute
from .mesh import Mesh, append, scan_steps
from .uniform_steps import UniformSteps

_BETWEEN_TESTS = 4  # coarse steps, after which the paths that have ended are left out


class Uniform(AbstractMesh):
    """Equal steps, bent only to pass through breakpoints and dates.

    Args:
        initial_steps: The steps on level 0. Each breakpoint or date adds one.
        factor: How many times more steps each level has than the last: 2, 4 or 8.
        nodes: Further breakpoints, measured from `t0`. Every level cuts each gap between them into
            equal steps, so they can also grade the mesh. `expectation` lists here the jumps and
            singularities that it finds.
        lifetimes: For paths that end early, at a `Barrier` or an `ExitTime`: about how many of
            their lives fit into the horizon; a power of two. Every step of every level is cut into
            that many, and Sobol points drive the first life. `expectation` measures it, if it
            chooses the mesh.
    """

    factor: int = eqx.field(static=True)
    nodes: tuple[float, ...] = eqx.field(static=True, default=())
    lifetimes: int = eqx.field(static=True, default=1)

    def __init__(
        self,
        *,
        initial_steps: int = 4,
        factor: int = 2,
        nodes: Iterable[float] = (),
        lifetimes: int = 1,
    ) -> None:
        self.lifetimes = check_power_of_two("lifetimes", lifetimes)
        self.nodes = tuple(sorted(check_between("nodes", t, 0, math.inf, [0.5]) for t in nodes))
        self.initial_steps = check_count("initial_steps", initial_steps)
        self.factor = check_count("factor", factor)
        if factor not in (2, 4, 8):
            raise ValueError(f"factor must be 2, 4 or 8, but got {factor}.")

    @property
    def own_nodes(self) -> tuple[float, ...]:
        return self.nodes

    @property
    def lives(self) -> int:
        return self.lifetimes

    def _halvings(self, level: Any) -> Any:
        return level * (self.factor.bit_length() - 1)

    def cells(self, nodes: int) -> int:
        return self.initial_steps + nodes

    def steps(self, nodes: int, level: Any) -> Any:
        return self.cells(nodes) * self.factor**level

    def has_twin(self, antithetic: bool) -> bool:
        """The twin has the increments of each coarse step reversed."""
        return antithetic

    def paths_a_sample(self, twin: bool) -> float:
        return 1 + twin + 1 / self.factor

    def skeleton_needed(self, nodes: int, level: Any, processes: int, dimensions: int) -> Any:
        """The bridge fixes the nodes of a coarse level first, if its halving meets them."""
        if (cells := self.cells(nodes)).bit_count() != 1:
            return dimensions
        least = min if isinstance(level, int) else jnp.minimum
        halvings = least(self._halvings(level), dimensions.bit_length())
        return least(cells * processes << halvings, dimensions)

    def source(self, path: Path, parts: Any) -> UniformSteps:
        """The steps, if each cell of the grid is cut into so many parts a life."""
        grid, size = path.grid(self.cells(len(path.nodes))), path.stepper.sde.noise_size
        return UniformSteps.over(grid, parts, path.wiener, size, self.lifetimes)

    def couple(self, fine: Path, coarse: Path, level: Any, loops: Loops, work: Any) -> Coupled:
        alone = loops.alone or (isinstance(level, int) and level == 0)
        source = self.source(fine, 1 << self._halvings(level))
        return _couple(fine, coarse, source, level, 1 if alone else self.factor, loops)

    def meshes(self, path: Path, level: int) -> tuple[Mesh, Mesh]:
        fine, count = self.source(path, self.factor**level).mesh(), self.factor if level else 1
        groups = [jax.tree.map(lambda rows, i=i: rows[i::count], fine.steps) for i in range(count)]
        return Mesh.of(_merge(groups)), fine

    def solve(self, path: Path, steps: int) -> tuple[Mesh, State, State]:
        stepper, size = path.stepper, path.stepper.sde.noise_size
        source = UniformSteps.over(path.grid(steps), 1, path.wiener, size)

        def body(state: State, row: Index) -> tuple[State, Any]:
            step = source.step(row, jnp.zeros(size))
            return stepper.take_step(state, step, path.wiener.key, row), (step, state)

        last, (taken, states) = scan_steps(stepper, body, path.start, steps)
        return Mesh.of(taken), append(states, last), last


def _merge(steps: list[Step]) -> Step:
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


def _couple(
    fine: Path, coarse: Path, source: UniformSteps, level: Any, group: int, loops: Loops
) -> Coupled:
    """Each turn takes a `group` of fine steps, and one coarse step unless that is 1."""
    stepper, setting, stops = fine.stepper, fine.stepper.setting, fine.stepper.observable.stops
    cells = len(source.grid) - 1
    dates = DateRecorder(setting.model, source.grid)
    coarse_dates = DateRecorder(coarse.stepper.setting.model, coarse.grid(cells))
    ragged = cells * source.lifetimes % group != 0  # Level 0 then ends within a group.

    def take_fine(walker: _Walker, row: Index, step: Step, uniforms: Array, last: bool) -> _Walker:
        state = stepper.advance(walker.state, step, [stepper.part(step, uniforms)])
        if not last and loops.mode is not Mode.REVERSE:
            state = state._replace(x=materialise(state.x))
        state = choose(row < source.size, state, walker.state) if ragged else state
        return _Walker(state, dates.write(walker.table, source.cell(row), state.x))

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
        for row, step, *noises in zip(rows, steps, parts, reversed(parts), strict=True):
            fines = [
                take_fine(walker, row, step._replace(dw=part.dw), part.uniforms, row is rows[-1])
                for walker, part in zip(fines, noises, strict=False)
            ]
        if rough is not None:
            whole, state = _merge(steps), rough.state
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
    size = len(fine.start.x)
    fines, rough, _, lived = optimised_loop(
        body,
        (source.size + group - 1) // group,
        first,
        loops.mode,
        loops.capacity // group or None,
        scalarise=size <= UNROLL
        and (max(size, len(fine.start.memory)) > 1 or bool(fine.start.own)),
        recompute=isinstance(level, int) and should_recompute(setting.model, source.size),
        chunk=_BETWEEN_TESTS if stops else 1,
        batch_last=True,
        active=matters if stops else None,
        halt=setting.halt,
    )
    value, *twin = (stepper.value(End(state, dates.read(table))) for state, table in fines)
    if twin:  # On level 0 the steps of a group may differ in length, so it has no twin.
        value = jnp.where(level > 0, (value + twin[0]) / 2, value)
    coarse_value, last, zero = jnp.zeros_like(value), fines[0].state, jnp.zeros(())
    if rough is not None:
        coarse_value = coarse.stepper.value(End(rough.state, coarse_dates.read(rough.table)))
    steps = (jnp.asarray(source.size, float) if lived is None else lived) + stepper.cuts(last)
    return Coupled(value, coarse_value, steps, FloorError(zero, zero), fine.log_size(last))
