"""A wall that reflects."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .._arrays.unrolled import each
from .._model.boundary import STARTS_OUTSIDE, AbstractWall, trace_distance
from .._model.event import Fault, Role
from .._model.flat import FlatSDE, Scalar, Vector
from .._model.inputs import Inputs
from .._noise.wiener import Wiener
from .._observables.bridges import Segment, bridge
from .._steps.state import State
from .._steps.stepper import AbstractStepper, Watched
from .walls import AbstractWalled

_NO_NORMAL = Fault(
    "The wall's distance has no slope where a path met it, so it shows no way back. Let it go on "
    "falling beyond the wall: write x - a, and not x > a or jnp.maximum(x - a, 0)."
)


class Reflect(eqx.Module):
    """A wall that pushes the path back along its normal, just enough to keep it inside.

    The equation becomes `dX = a dt + b dW + n(X) dL`, where `n` is the unit normal and the local
    time `L` grows only on the wall. `LocalTime` measures it.

    Attributes:
        distance: `f(x, args)` or `f(t, x, args)`, positive inside the domain and zero on the wall.
            Return a vector, with an entry a face, for a corridor or a box.

    Examples:
        >>> wall = jsa.Reflect(lambda x, args: x)
        >>> sde = jsa.SDE(lambda t, x, args: -1.0, lambda t, x, args: 1.0, 0.5, 1.0, boundary=wall)
        >>> print(f"{jsa.expectation(sde, lambda x, args: x, jr.key(0), tol=2e-3).value:.2f}")
        0.45
    """

    distance: Callable[..., Any]

    def _flatten(self, inputs: Inputs) -> "_FlatReflect":
        return _FlatReflect(*trace_distance(self.distance, inputs))


class _FlatReflect(AbstractWall):
    functions: ClassVar = {"distance": ("the boundary's distance", Role.WALL)}
    faults: ClassVar = STARTS_OUTSIDE, _NO_NORMAL
    pushes: ClassVar[bool] = True

    def around(self, stepper: AbstractStepper, wiener: Wiener) -> AbstractStepper:
        return Reflecting(stepper)

    def generic_move(
        self, sde: FlatSDE, key: PRNGKeyArray, t: Scalar, x: Vector, dt: Scalar, draws: Array
    ) -> Vector:
        walls = self.of(sde)
        return walls.push(t, lambda _: x, walls.generic_depths(t, x, dt))[0]


class Reflecting(AbstractWalled):
    def land(self, state: State, seen: Watched, segment: Segment) -> State:
        """Push the step's end back by the depths (Lépingle, 1995).

        That solves Skorokhod's problem exactly for a flat wall and constant coefficients.
        """
        walls, depths = self.walls, jnp.where(self.acting(state, seen, segment), seen.depths, 0)
        faces = bridge(walls.distance, segment)
        ends_nearer = faces.right < faces.left

        def nearer_end(face: Any) -> Vector:
            return jnp.where(ends_nearer[face], segment.right, segment.left)

        move, lengths = walls.push(segment.ends, nearer_end, depths)
        right, further = walls.project(segment.ends, pushed := segment.right + move)
        after = self.inner.land(
            state, seen, segment._replace(right=right, pushes=lengths + further)
        )
        if walls.are_planes(segment.ends, pushed):
            return after
        is_lost = walls.lacks_a_normal(segment.ends, pushed) & ~self.has_ended(after)
        return self.failing(after, is_lost, _NO_NORMAL)

    def unseen_error(self, state: State, segment: Segment, duals: State) -> Scalar:
        faces = bridge(self.walls.distance, segment)
        depths = jnp.sqrt((1 - faces.staying) * faces.variance / 8)
        move, _ = self.walls.push(segment.ends, lambda _: segment.right, depths)
        own = each(lambda row: jnp.sum(duals.x[row] * move) ** 2, len(duals.x))
        return jnp.nansum(own) + self.inner.unseen_error(state, segment, duals)
