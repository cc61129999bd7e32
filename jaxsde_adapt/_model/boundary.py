"""Walls that reflect or reset a path, and their geometry on flat states."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._arrays.loops import materialise
from .._arrays.unrolled import dot, each, total
from .._jax.tracing import Traced
from .calls import call_at, call_user, one_real_array
from .inputs import Inputs
from .noise import as_flat_state

Faces = Float[Array, " faces"]
STARTS_OUTSIDE = "x0 lies outside the boundary. Start where every distance is at least 0."

_NEWTON_STEPS = 2


class Reflect(eqx.Module):
    """A wall that pushes the path back along its normal, just enough to keep it inside.

    The equation becomes `dX = a dt + b dW + n(X) dL`, where `n` is the unit normal and the local
    time `L` grows only on the wall. `LocalTime` measures it.

    Attributes:
        distance: `f(x, args)` or `f(t, x, args)`, positive inside the domain and zero on the wall.
            Return a vector, with an entry a face, for a corridor or a box.

    Example:
        >>> wall = jsa.Reflect(lambda x, args: x)
        >>> sde = jsa.SDE(lambda t, x, args: -1.0, lambda t, x, args: 1.0, 0.5, 1.0, boundary=wall)
        >>> print(f"{jsa.expectation(sde, lambda x, args: x, jr.key(0), tol=2e-3).value:.2f}")
        0.45
    """

    distance: Callable[..., Any]


class Reset(eqx.Module):
    """A wall that puts the path somewhere else whenever it is reached.

    To count the resets, keep a counter in the state and raise it in `to`.

    Attributes:
        distance: As for `Reflect`.
        to: `f(t, x, args)`, the new state, from the time and the place of the hit. It must lie
            strictly inside the domain.
    """

    distance: Callable[..., Any]
    to: Callable[[Any, Any, Any], PyTree]


def as_faces(distances: Array) -> Faces:
    """A vector whose products are finite, even if a face is at infinity."""
    return jnp.minimum(distances.reshape(-1), float(jnp.finfo(distances.dtype).max) ** 0.5 / 4)


def start_slack(x0: Array) -> Array:
    """How far outside rounding may put a start that is meant to be on the wall."""
    return 8 * jnp.finfo(x0.dtype).eps * jnp.abs(x0).max()


def beside_zero(distance: Callable[[Array], Array], x: Array, side: int) -> Array:
    """The nearest point to `x` that is just inside (`side=1`) or outside (`-1`) of a face."""

    def newton(point: Array) -> tuple[Array, Array]:
        height, gradient = jax.value_and_grad(distance)(point)
        square = dot(gradient, gradient)
        slope = jnp.sqrt(jnp.where(square > 0, square, 1))
        return gradient / slope, jnp.where(square > 0, height / slope, 0)

    point = x = jax.lax.stop_gradient(x)
    for _ in range(_NEWTON_STEPS):
        normal, length = newton(point)
        point = materialise(point - length * normal)
    normal, length = newton(point)
    rounding = 4 * start_slack(jnp.abs(normal) * (jnp.abs(x) + jnp.abs(point)))
    return point + side * (2 * jnp.abs(length) + rounding) * normal


class FlatBoundary(eqx.Module):
    distance: Traced
    to: Traced | None
    """`None` if the boundary reflects."""
    shape: tuple[int, ...] = eqx.field(static=True)


class Walls(NamedTuple):
    """The boundary of one path. Times are measured from `t0`."""

    boundary: FlatBoundary
    args: list[Array]
    t0: Array

    def distance(self, t: Array, x: Array) -> Faces:
        return as_faces(self.boundary.distance(self.t0 + t, x, self.args))

    def reset(self, t: Array, x: Array) -> Array:
        assert self.boundary.to is not None
        return self.boundary.to(self.t0 + t, x, self.args)

    def push(self, t: Array, at: Callable[[Any], Array], depths: Faces) -> tuple[Array, Faces]:
        """The move that adds `depths` to the distances, and its length along each normal.

        The normal of a face is taken at `at(face)`.
        """

        def along(face: Any) -> tuple[Array, Array]:
            gradient = jax.grad(lambda x: self.distance(t, x)[face])(at(face))
            square = dot(gradient, gradient)
            slope = jnp.sqrt(jnp.where(square > 0, square, 1))
            return gradient / slope, jnp.where(square == 0, 0, depths[face] / slope)

        normals, lengths = each(along, len(depths))
        return total(lambda face: normals[face] * lengths[face], len(depths)), lengths

    def just_beyond(self, t: Array, x: Array, face: Any) -> Array:
        return beside_zero(lambda x: self.distance(t, x)[face], x, -1)

    def shield(self, t: Array, x: Array, distance: Callable[[Array], Array]) -> Array:
        """Whether they come between a path at `x` and the zero of another distance."""

        def is_beyond(x: Array) -> Array:
            return jnp.any(self.distance(t, x) < 0)

        return is_beyond(beside_zero(distance, x, 1)) & ((distance(x) > 0) | is_beyond(x))

    def project(self, t: Array, x: Array) -> tuple[Array, Faces]:
        """A point of the domain next to `x`, and how far each face has moved it.

        Newton's step is exact for one flat face. A curved one leaves a little, which is mirrored.
        """
        moved = []
        for reach in (1, 2):
            distances = self.distance(t, x)
            move, lengths = self.push(
                t, lambda _, x=x: x, jnp.where(distances < 0, -reach * distances, 0)
            )
            x = x + move
            moved.append(lengths)
        return x, moved[0] + moved[1]


def flatten_boundary(boundary: Reflect | Reset, inputs: Inputs) -> FlatBoundary:
    state, shapes = inputs.state, []

    def distance(t: Array, x: Array, args: list[Array]) -> Array:
        output = call_at("distance", boundary.distance, t, state.unflatten(x), inputs.args(args))
        shapes.append((distances := one_real_array("distance", output)).shape)
        return distances

    def to(t: Array, x: Array, args: list[Array]) -> Array:
        assert isinstance(boundary, Reset)
        point = t, state.unflatten(x), inputs.args(args)
        return as_flat_state("to", call_user("to", "t, x, args", boundary.to, *point), state)

    traced = Traced(distance, *inputs.point)
    return FlatBoundary(
        traced, Traced(to, *inputs.point) if isinstance(boundary, Reset) else None, shapes[0]
    )
