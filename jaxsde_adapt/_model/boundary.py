"""The geometry of walls, on flat states."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays.loops import materialise
from .._arrays.unrolled import dot, each, total
from .._jax.listing import Listing, evaluate
from .._jax.tracing import Traced, is_affine
from .._jax.walk import uses
from .calls import call_at, one_real_array
from .event import AbstractEvent, Fault
from .inputs import Inputs

Faces = Float[Array, " faces"]
STARTS_OUTSIDE = Fault("x0 lies outside the boundary. Start where every distance is at least 0.")

_NEWTON_STEPS = 2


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


class AbstractWall(AbstractEvent):
    """An event that keeps the path in a domain. An equation has at most one."""

    distance: Traced
    shape: tuple[int, ...] = eqx.field(static=True)

    faults: ClassVar = (STARTS_OUTSIDE,)
    pushes: ClassVar[bool] = False
    """Whether it has a local time."""

    def is_exact(self, sde: Any) -> bool:
        """One that stays where it is acts only at the ends of cuts."""
        return sde.cuts_steps and not self.distance.reads(0)

    def of(self, sde: Any) -> "Walls":
        return Walls(self, sde.args, sde.t0)


class Walls(NamedTuple):
    """The boundary of one path. Times are measured from `t0`."""

    boundary: AbstractWall
    args: list[Array]
    t0: Array

    def distance(self, t: Array, x: Array) -> Faces:
        return self.boundary.distance(self.t0 + t, x, self.args)

    def are_planes(self, t: Array, x: Array) -> bool:
        """Whether the text shows that every distance is affine in the state."""
        written = self.boundary.distance
        if written.may_jump((1,)) or uses(written.program.source, "stop_gradient"):
            return False
        listing = Listing.of(lambda x: self.distance(t, x), x)
        faces, _ = listing.lines[-1].inputs  # That line is the limit of `as_faces`.
        return is_affine(lambda x: listing.run(evaluate, [x])[faces], x)

    def lacks_a_normal(self, t: Array, x: Array) -> Array:
        """Whether `x` is on or beyond a face, where its distance has no slope."""

        def is_level(face: Any) -> Array:
            gradient = jax.grad(lambda x: self.distance(t, x)[face])(x)
            return dot(gradient, gradient) == 0

        distances = self.distance(t, x)
        return jnp.any((distances <= 0) & each(is_level, len(distances)))

    def generic_depths(self, t: Array, x: Array, dt: Array) -> Faces:
        """Positive numbers that depend on all that the depths of a step do."""
        return dt * jnp.exp(-self.distance(t, x))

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


def trace_distance(function: Any, inputs: Inputs) -> tuple[Traced, tuple[int, ...]]:
    """A user's distance as a vector of faces, and the shape that it had."""
    shapes = []

    def distance(t: Array, x: Array, args: list[Array]) -> Faces:
        output = call_at("distance", function, t, inputs.state.unflatten(x), inputs.args(args))
        shapes.append((distances := one_real_array("distance", output)).shape)
        return as_faces(distances)

    return Traced(distance, *inputs.point), shapes[0]
