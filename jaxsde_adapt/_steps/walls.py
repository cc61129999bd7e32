"""What a wall does to a step, given how far the free path went beyond each face."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._model.boundary import Faces, Walls
from .._model.flat import Scalar, Vector
from .._observables.bridges import Segment, bridge, touching_point
from .._schemes.step import Step


def reflected(walls: Walls, segment: Segment, depths: Faces) -> Segment:
    """Push the step's end back by the depths (Lépingle, 1995).

    That solves Skorokhod's problem exactly for a flat wall and constant coefficients.
    """
    faces = bridge(walls.distance, segment)
    ends_nearer = faces.right < faces.left
    move, lengths = walls.push(
        segment.ends, lambda face: jnp.where(ends_nearer[face], segment.right, segment.left), depths
    )
    right, further = walls.project(segment.ends, segment.right + move)
    return segment._replace(right=right, pushes=lengths + further)


class Hit(NamedTuple):
    """A step, cut where it first meets a wall that resets."""

    before: Segment
    restart: Vector
    rest: Step
    is_stuck: Bool[Array, ""]
    """Whether the restart is no further inside than the place of the hit."""


def first_hit(walls: Walls, segment: Segment, touched: Bool[Array, " faces"]) -> Hit:
    """The rest of the step keeps the rest of the noise, so an overshoot is not lost."""
    faces = bridge(walls.distance, segment)
    shares = jnp.where(touched, faces.share_before_touch, 1)
    share = shares.min()
    is_first = (shares == share) & touched

    def distance(t: Scalar, x: Vector) -> Scalar:
        return jnp.where(is_first, walls.distance(t, x), 0).sum()

    (point, w), dt = touching_point(distance, segment, share), share * segment.dt
    t = segment.t + dt
    restart = walls.reset(t, point)
    rounding = (
        16
        * jnp.finfo(t.dtype).eps
        * jnp.abs(
            jax.grad(distance, 1)(t, point)
            * (jnp.abs(point) + jnp.abs(segment.left - segment.right))
        ).sum()
    )
    # Off a curved face the hit is a little inside; where the step began outside, it is there.
    heights = walls.distance(t, point)
    miss = jnp.where(is_first, 2 * jnp.clip(heights, 0, jnp.abs(faces.left) / 16) + rounding, 0)
    return Hit(
        segment._replace(dt=dt, dw=w, right=point, ends=t),
        restart,
        Step(t, segment.dt - dt, segment.dw - w),
        jnp.any(
            walls.distance(t, restart) <= miss + jnp.where(share == 0, jnp.minimum(heights, 0), 0)
        ),
    )


def touch_variance(walls: Walls, segment: Segment, dual: Vector) -> Scalar:
    """About how much it adds to the mean square error that the path between the nodes is unseen."""
    faces = bridge(walls.distance, segment)
    chance = 1 - faces.staying
    if walls.boundary.to is None:
        move, _ = walls.push(
            segment.ends, lambda _: segment.right, jnp.sqrt(chance * faces.variance / 8)
        )
        return jnp.sum(dual * move) ** 2
    move = walls.reset(segment.ends, segment.right) - segment.right
    return jnp.sum(dual * move) ** 2 * jnp.sum(chance * (1 - chance))
