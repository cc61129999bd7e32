"""The mesh that all paths share."""

import abc
import math
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._arrays.loops import Index
from .._model.checks import check_between, check_count, check_power_of_two
from .._schemes.step import Step
from .._steps.state import State
from .base import AbstractMesh, Coupled, Loops, Path, Steps
from .coupling import couple_levels, merged
from .mesh import Mesh, append, scan_steps
from .uniform_steps import UniformSteps


class AbstractGridMesh(AbstractMesh):
    """Its steps follow from their number, so they are made one at a time and take no memory."""

    @property
    def group(self) -> int:
        """The steps of a level within one of the level before."""
        return 2

    @abc.abstractmethod
    def source(self, path: Path, level: Any) -> Steps:
        """The steps of a level."""

    @abc.abstractmethod
    def single(self, path: Path, steps: int) -> Steps:
        """About so many steps, for a path with no skeleton."""

    def cells(self, nodes: int) -> int:
        return self.initial_steps + nodes

    def couple(self, fine: Path, coarse: Path, level: Any, loops: Loops, work: Any) -> Coupled:
        alone = loops.alone or (isinstance(level, int) and level == 0)
        source = self.source(fine, level)
        return couple_levels(fine, coarse, source, level, 1 if alone else self.group, loops)

    def meshes(self, path: Path, level: int) -> tuple[Mesh, Mesh]:
        source, count = self.source(path, level), self.group if level else 1

        def body(carry: tuple[Array, Any], row: Index) -> tuple[tuple[Array, Any], Step]:
            w, drawn = carry
            step = roots.onto(source.step(row, w), drawn, row)
            return (w + step.dw, step.drawn), step

        rows, roots = jnp.arange(source.size, dtype="i4"), path.exact_roots()
        steps = jax.lax.scan(body, (jnp.zeros(source.noise_size), roots.start), rows)[1]
        groups = [jax.tree.map(lambda rows, i=i: rows[i::count], steps) for i in range(count)]
        return Mesh.of(merged(groups)), Mesh.of(steps)

    def solve(self, path: Path, steps: int) -> tuple[Mesh, State, State]:
        stepper, source = path.stepper, self.single(path, steps)

        def body(state: State, row: Index) -> tuple[State, Any]:
            step = source.step(row, jnp.zeros(source.noise_size))
            return stepper.take_step(state, step, path.wiener.key, row), (step, state)

        last, (taken, states) = scan_steps(stepper, body, path.start, source.size)
        return Mesh.of(taken), append(states, last), last


class Uniform(AbstractGridMesh):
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
    def group(self) -> int:
        return self.factor

    @property
    def lives(self) -> int:
        return self.lifetimes

    def _halvings(self, level: Any) -> Any:
        return level * (self.factor.bit_length() - 1)

    def steps(self, nodes: int, level: Any) -> Any:
        return self.cells(nodes) * self.factor**level

    def has_twin(self, antithetic: bool) -> bool:
        """The twin has the increments of each coarse step reversed."""
        return antithetic

    def paths_a_sample(self, twin: bool, areas: bool) -> float:
        return 1 + twin + (1 + (twin and areas)) / self.factor

    def skeleton_needed(self, nodes: int, level: Any, processes: int, dimensions: int) -> Any:
        """The bridge fixes the nodes of a coarse level first, if its halving meets them."""
        if (cells := self.cells(nodes)).bit_count() != 1:
            return dimensions
        least = min if isinstance(level, int) else jnp.minimum
        halvings = least(self._halvings(level), dimensions.bit_length())
        return least(cells * processes << halvings, dimensions)

    def source(self, path: Path, level: Any) -> UniformSteps:
        parts = 1 << self._halvings(level)
        return UniformSteps.over(path, self.cells(len(path.nodes)), parts, self.lifetimes)

    def single(self, path: Path, steps: int) -> UniformSteps:
        return UniformSteps.over(path, steps, 1)
