"""The ways to differentiate a batch: not at all, forward for few parameters, or in reverse."""

import abc
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from .._arrays.layout import Layout
from .._arrays.loops import batch_max, index
from .._arrays.module import Module
from .._jax.graph import Mode
from .._jax.tracing import programs
from .._meshes.base import Coupled
from .._meshes.footprint import tape_numbers
from .._model.event import Passes
from .._noise.wiener import Wiener
from .._observables.flat import Value
from .._problem.problem import Problem
from .._statistics.tally import REPLICATES
from .parameters import moved_to, parameters

_FORWARD_PASSES = 4  # that take as long as one pass in reverse
_PASSES_THROUGH_CUTS = 128  # the same if events cut the steps, and with the longer compilation
_MANY_POINTS = 2048  # a replicate, from which a level pays for a kernel of its own in reverse
_FEW_DATES = 16  # up to which levels may share a kernel in reverse

Sums = Float[Array, "replicates 2 k*parameters"]
"""Each replicate's summed gradient of the difference and of the fine value."""
Solve = Callable[[tuple[Problem, Problem], Wiener], Coupled]
Counted = Bool[Array, " width"]
Summed = Callable[[Problem], Value]
Moved = tuple[int, ...]
"""Places among a problem's leaves."""


def _of_leaves(
    function: Summed, problem: Problem, moved: Moved
) -> tuple[Callable[[dict[int, Array]], Value], dict[int, Array]]:
    leaves, structure = jax.tree.flatten(problem)

    def value(free: dict[int, Array]) -> Value:
        return function(structure.unflatten([free.get(i, leaf) for i, leaf in enumerate(leaves)]))

    return value, {i: leaves[i] for i in moved}


def _summed(values: Float[Array, "width k"], counted: Counted) -> Float[Array, " k"]:
    return jnp.where(counted[:, None], values, 0).sum(0)


class Differentiation(Module):
    """This one takes the values alone."""

    mode: ClassVar[Mode] = Mode.FROZEN
    solves_alone: ClassVar[bool] = True
    """Whether a kernel for the fine path alone can pay."""

    def size(self, problem: Problem) -> int:
        """The derivatives of each value."""
        return 0 if self.mode is Mode.FROZEN else Layout.of(parameters(problem)[0]).size

    def directions(self, problem: Problem) -> int:
        """How many copies of a path's numbers it carries."""
        return 1

    def tape(self, problem: Problem, level: int, capacity: int) -> int:
        """How many numbers it stores of a sample."""
        return 0

    def capacity(self, problem: Problem, level: int) -> int:
        """Room for a level's steps, rounded far up so that many levels share a kernel."""
        needed = problem.mesh.capacity(problem.most_steps(level))
        return needed and _rounded_up(needed, 4096, 4)

    def own_width(self, problem: Problem, points: int) -> int | None:
        """The least width, if so many points of a level should have a kernel of their own."""
        return None

    def sample(
        self, solve: Solve, problem: Problem, wieners: Wiener, counted: Counted
    ) -> tuple[Coupled, Sums]:
        """A batch whose noise has axes for the replicate and the point."""
        samples = solve((problem, problem), wieners)
        return samples, jnp.zeros((len(samples.fine), 2, 0))


class AbstractGradient(Differentiation):
    @abc.abstractmethod
    def jacobian(self, function: Summed, problem: Problem, moved: Moved) -> tuple[Value, PyTree]:
        """Its value, and its derivatives in these leaves, each with a first axis for the value."""

    @abc.abstractmethod
    def any_derivative(self, function: Callable[..., Any], *point: Any) -> tuple[Any, Any]:
        """A function's value, and a derivative that is NaN if one taken in this way can be."""

    @property
    def for_any_order(self) -> "AbstractGradient":
        """The way whose loops allow further derivatives of this gradient."""
        return Reverse()


def _rounded_up(needed: int, capacity: int, growth: int) -> int:
    return capacity if capacity >= needed else _rounded_up(needed, capacity * growth, growth)


class Forward(AbstractGradient):
    """It stores nothing, so it also needs no kernel of its own for each level."""

    mode: ClassVar[Mode] = Mode.FORWARD
    only: tuple[int, ...] | None = eqx.field(static=True, default=None)
    """The real numbers that are differentiated, if not all. The others get 0."""

    def directions(self, problem: Problem) -> int:
        return 1 + (self.size(problem) if self.only is None else len(self.only))

    def _jacobian(self, function: Callable[[PyTree], Any], point: PyTree) -> Any:
        """A function's value, its derivative in each real number of `point`, and its aux."""
        layout = Layout.of(point)
        places = np.arange(layout.size) if self.only is None else np.array(self.only)
        # As in reverse mode, the derivative in a complex number is `d/dx - i d/dy`.
        units = jax.tree.map(
            lambda unit, leaf: np.conj(unit).astype(leaf.dtype),
            layout.unflatten(1.0 * (places[:, None] == np.arange(layout.size))),
            point,
        )

        def along(unit: PyTree) -> Any:
            return jax.jvp(function, (point,), (unit,), has_aux=True)

        value, rows, aux = self._along_each(along, units)
        if self.only is not None:
            rows = jnp.zeros((layout.size, *rows.shape[1:])).at[places].set(rows)
        return value, rows, aux

    def _along_each(self, along: Callable[[PyTree], Any], units: PyTree) -> Any:
        return jax.vmap(along, out_axes=(None, 0, None))(units)

    def sample(
        self, solve: Solve, problem: Problem, wieners: Wiener, counted: Counted
    ) -> tuple[Coupled, Sums]:
        def sums(free: Any) -> tuple[Float[Array, "2 replicates k"], Coupled]:
            samples = solve((moved := moved_to(problem, free), moved), wieners)
            kinds = samples.fine - samples.coarse, samples.fine
            return jnp.stack([jax.vmap(_summed, (0, None))(v, counted) for v in kinds]), samples

        _, derivatives, samples = self._jacobian(sums, parameters(problem)[0])
        return samples, derivatives.transpose(2, 1, 3, 0).reshape(len(samples.fine), 2, -1)

    def jacobian(self, function: Summed, problem: Problem, moved: Moved) -> tuple[Value, PyTree]:
        of_leaves, point = _of_leaves(function, problem, moved)
        value, derivatives, _ = self._jacobian(lambda free: (of_leaves(free), None), point)
        return value, Layout.of(point).unflatten(derivatives.T)

    def any_derivative(self, function: Callable[..., Any], *point: Any) -> tuple[Any, Any]:
        return jax.jvp(function, point, jax.tree.map(jnp.ones_like, point))


class ForwardAlways(Forward):
    """For steps that events cut. No loop over those is fast in both directions."""

    @property
    def for_any_order(self) -> AbstractGradient:
        return self


class _InTurns(Forward):
    """For more directions than fit side by side."""

    def _along_each(self, along: Callable[[PyTree], Any], units: PyTree) -> Any:
        values, derivatives, auxes = lax.map(along, units)
        value, aux = jax.tree.map(lambda rows: rows[0], (values, auxes))
        return value, derivatives, aux


class Reverse(AbstractGradient):
    mode: ClassVar[Mode] = Mode.REVERSE
    solves_alone: ClassVar[bool] = False

    def directions(self, problem: Problem) -> int:
        return problem.observable.layout.size

    def tape(self, problem: Problem, level: int, capacity: int) -> int:
        return tape_numbers(problem.model, problem.steps(level), capacity)

    def capacity(self, problem: Problem, level: int) -> int:
        """Here every loop needs a bound, and spare room takes time."""
        steps = problem.most_steps(level)
        needed = problem.mesh.capacity(steps)
        return _rounded_up(needed, 2048, 8) if needed else _rounded_up(steps, 256, 8)

    def own_width(self, problem: Problem, points: int) -> int | None:
        if problem.is_large:  # The replicates take turns, and each should fill a product.
            return 64 if points >= 64 else 1
        dates, stops = problem.observable.dates.size, problem.observable.stops
        return 1 if points > _MANY_POINTS or dates > _FEW_DATES or stops else None

    def sample(
        self, solve: Solve, problem: Problem, wieners: Wiener, counted: Counted
    ) -> tuple[Coupled, Sums]:
        free = parameters(problem)[0]

        def replicate(wieners: Wiener) -> tuple[Coupled, Array]:
            def both(fine: Any, coarse: Any) -> tuple[Array, Coupled]:
                samples = solve((moved_to(problem, fine), moved_to(problem, coarse)), wieners)
                return _summed(samples.fine + samples.coarse, counted), samples

            trees, samples = jax.jacrev(both, (0, 1), has_aux=True)(free, free)
            fine, coarse = (jax.vmap(Layout.of(free).flatten)(tree).reshape(-1) for tree in trees)
            return samples, jnp.stack([fine - coarse, fine])

        if problem.is_large and len(counted) >= REPLICATES:
            # Side by side, every replicate would add to a gradient of its own at every step.
            return lax.map(replicate, wieners)
        return jax.vmap(replicate)(wieners)

    def jacobian(self, function: Summed, problem: Problem, moved: Moved) -> tuple[Value, PyTree]:
        value, transpose = jax.vjp(*_of_leaves(function, problem, moved))
        if len(value) == 1:
            return value, jax.tree.map(lambda leaf: leaf[None], transpose(jnp.ones_like(value))[0])
        return value, jax.vmap(transpose)(jnp.eye(len(value)))[0]

    def any_derivative(self, function: Callable[..., Any], *point: Any) -> tuple[Any, Any]:
        value, transpose = jax.vjp(function, *point)
        return value, transpose(jax.tree.map(jnp.ones_like, value))


class ReverseThroughCuts(Reverse):
    """For steps that events cut. It has no derivative of its own.

    A batch that is NaN in reverse alone, as through the other branch of a `where`, is taken again
    in forward mode, since a model is also read at jumps that a path does not make.
    """

    def own_width(self, problem: Problem, points: int) -> int | None:
        return 1 if problem.observable.stops else None

    def sample(
        self, solve: Solve, problem: Problem, wieners: Wiener, counted: Counted
    ) -> tuple[Coupled, Sums]:
        back, forth = (problem.used(passes=each) for each in (Passes.BACKWARD, Passes.FORWARD))
        samples, sums = super().sample(solve, back, wieners, counted)
        again = functools.partial(_InTurns().sample, solve, forth, wieners, counted)
        return samples, _unless_nan(samples.fine - samples.coarse, sums, again)

    def jacobian(self, function: Summed, problem: Problem, moved: Moved) -> tuple[Value, PyTree]:
        back, forth = (problem.used(passes=each) for each in (Passes.BACKWARD, Passes.FORWARD))
        value, derivatives = super().jacobian(function, back, moved)
        again = functools.partial(_InTurns().jacobian, function, forth, moved)
        return value, _unless_nan(value, derivatives, again)

    def any_derivative(self, function: Callable[..., Any], *point: Any) -> tuple[Any, Any]:
        return Forward().any_derivative(function, *point)

    @property
    def for_any_order(self) -> AbstractGradient:
        return self


def _unless_nan(values: Array, derivatives: Any, again: Callable[[], tuple[Any, Any]]) -> Any:
    nans = jnp.array([jnp.isnan(leaf).any() for leaf in jax.tree.leaves(derivatives)])
    spoilt = batch_max(index(nans.any() & jnp.isfinite(values).all())) > 0

    def forward() -> Any:
        return jax.tree.map(lambda new, old: new.astype(old.dtype), again()[1], derivatives)

    return lax.cond(spoilt, forward, lambda: derivatives)


def best_way(problem: Problem, free: PyTree) -> AbstractGradient:
    """For a gradient in `free`."""
    passes = Layout.of(free).size / problem.observable.layout.size
    if problem.sde.cuts_steps:
        few = passes <= _PASSES_THROUGH_CUTS or problem.sde.moving
        return ForwardAlways() if few else ReverseThroughCuts()
    if problem.sde.moving:  # Both paths then take their steps from the fine one's grid.
        return Forward()
    if any(program.only_reverses for program in programs(problem)):
        return Reverse()
    return Forward() if passes <= _FORWARD_PASSES else Reverse()
