"""Places within a step, and the noise there."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._arrays.loops import choose
from .._arrays.roots import root
from .._model.flat import Increment, Scalar
from .._observables.bridges import Part


class Cursor(NamedTuple):
    """How far into a step a path is, and how far its noise has moved there."""

    elapsed: Scalar
    w: Increment


def _end(part: Part) -> Cursor:
    return Cursor(part.elapsed + part.dt, part.w + part.dw)


def bridged(parts: Sequence[Part], known: Cursor, elapsed: Scalar, normals: Increment) -> Cursor:
    """The noise at a time after `known`. A coarse step finds the same as the fine one."""
    left, right = known, _end(parts[0])
    for part in parts[1:]:
        later = part.elapsed <= elapsed
        left = choose(later & (part.elapsed > known.elapsed), Cursor(part.elapsed, part.w), left)
        right = choose(later, _end(part), right)
    span = right.elapsed - left.elapsed
    share = jnp.clip((elapsed - left.elapsed) / jnp.where(span > 0, span, 1), 0, 1)
    deviation = root(share * (1 - share) * jnp.maximum(span, 0))
    return Cursor(elapsed, left.w + share * (right.w - left.w) + deviation * normals)


def within(part: Part, first: Cursor, last: Cursor, uniforms: Array | None) -> Part:
    """What lies of a part between two cursors. If it goes on after them, it takes `uniforms`."""

    def clipped(cursor: Cursor) -> Cursor:
        cursor = choose(cursor.elapsed < last.elapsed, cursor, last)
        return choose(cursor.elapsed > first.elapsed, cursor, first)

    left, right = clipped(Cursor(part.elapsed, part.w)), clipped(_end(part))
    if uniforms is not None:
        part = part._replace(
            uniforms=jnp.where(_end(part).elapsed >= last.elapsed, uniforms, part.uniforms)
        )
    return Part(
        left.elapsed - first.elapsed,
        left.w - first.w,
        right.elapsed - left.elapsed,
        right.w - left.w,
        part.uniforms,
        part.watched,
    )
