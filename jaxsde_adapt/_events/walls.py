"""What all walls do in a step: they watch how far the free path goes beyond each face."""

import functools
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._arrays.unrolled import each
from .._model.boundary import STARTS_OUTSIDE, Walls, start_slack
from .._model.flat import Scalar, Vector
from .._observables.bridges import Part, Segment, bridge
from .._observables.flat import Memory
from .._steps.state import State
from .._steps.stepper import AbstractStepper, Watched
from .._steps.wrappers import AbstractWrapper


class AbstractWalled(AbstractWrapper):
    """A subclass says in `land` what the wall then does."""

    advance = AbstractStepper.advance  # The step is taken here, so that it meets these hooks.

    @property
    def walls(self) -> Walls:
        assert self.sde.walls is not None
        return self.sde.walls

    def start(self, x0: Vector) -> State:
        state = self.inner.start(x0)
        outside = self.walls.distance(jnp.zeros(()), state.x) < -start_slack(state.x)
        return self.failing(state, outside.any(), STARTS_OUTSIDE)

    def is_walled_off(self, t: Scalar, x: Vector) -> Any:
        return jnp.any(self.walls.distance(t, x) < 0)

    def clearances(self, memory: Memory, segment: Segment) -> Array:
        own = bridge(self.walls.distance, segment).clearance
        return jnp.concatenate([self.inner.clearances(memory, segment), own])

    def watch(self, seen: Watched, segment: Segment, part: Part) -> Watched:
        memory, depths = self.inner.watch(seen, segment, part)
        _, own = part.split(self.observable.extremes, self.observable.watchers)
        depth = -bridge(self.walls.distance, segment, part).lowest(own.uniforms)
        return Watched(memory, jnp.where(own.watched & ~(depth <= depths), depth, depths))

    def acting(self, state: State, seen: Watched, segment: Segment) -> Bool[Array, " faces"]:
        """The faces that act on the step. One that no path can reach without ending does not.

        The observable counts the chance of that touch already, and the wall would sample it again.
        """
        sde, t = self.sde, segment.begins
        if not self.observable.stops:
            return jnp.ones(sde.faces, bool)
        beyond = functools.partial(self.walls.just_beyond, t, segment.left)
        ends = each(lambda face: self.observable.is_outside(sde, t, beyond(face)), sde.faces)
        return ~ends | (self.setting.goes_on & self.has_ended(state._replace(memory=seen.memory)))
