"""A wall that resets."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray, PyTree

from .._arrays.loops import choose
from .._arrays.unrolled import each
from .._jax.tracing import Traced
from .._model.boundary import STARTS_OUTSIDE, AbstractWall, Walls, trace_distance
from .._model.calls import call_user
from .._model.event import Fault, Role
from .._model.flat import FlatSDE, Scalar, Vector
from .._model.inputs import Inputs
from .._model.noise import as_flat_state
from .._noise.wiener import Wiener
from .._observables.bridges import Segment, bridge, touching_point
from .._schemes.step import Step
from .._steps.state import State
from .._steps.stepper import AbstractStepper, Watched
from .walls import AbstractWalled

_STUCK = Fault(
    "A reset landed on or outside the boundary, where it would repeat without end. Make `to` "
    "return a state strictly inside."
)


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

    def _flatten(self, inputs: Inputs) -> "_FlatReset":
        def to(t: Scalar, x: Vector, args: list[Array]) -> Vector:
            point = t, inputs.state.unflatten(x), inputs.args(args)
            return as_flat_state("to", call_user("to", "t, x, args", self.to, *point), inputs.state)

        return _FlatReset(*trace_distance(self.distance, inputs), Traced(to, *inputs.point))


class _FlatReset(AbstractWall):
    to: Traced

    functions: ClassVar = {
        "distance": ("the boundary's distance", Role.WALL),
        "to": ("the reset", Role.RESET),
    }
    faults: ClassVar = STARTS_OUTSIDE, _STUCK

    def around(self, stepper: AbstractStepper, wiener: Wiener) -> AbstractStepper:
        return Resetting(stepper)

    def generic_move(
        self, sde: FlatSDE, key: PRNGKeyArray, t: Scalar, x: Vector, dt: Scalar, draws: Array
    ) -> Vector:
        return self.of(sde).generic_depths(t, x, dt).sum() * (_restart(sde, t, x) - x)


def _restart(sde: FlatSDE, t: Scalar, x: Vector) -> Vector:
    return sde.call(Role.RESET, t, x)[0]


class Hit(NamedTuple):
    """A step, cut where it first meets a wall that resets."""

    before: Segment
    restart: Vector
    rest: Step
    is_stuck: Bool[Array, ""]
    """Whether the restart is no further inside than the place of the hit."""


def first_hit(sde: FlatSDE, walls: Walls, segment: Segment, touched: Bool[Array, " faces"]) -> Hit:
    """The rest of the step keeps the rest of the noise, so an overshoot is not lost."""
    faces = bridge(walls.distance, segment)
    shares = jnp.where(touched, faces.share_before_touch, 1)
    share = shares.min()
    is_first = (shares == share) & touched

    def distance(t: Scalar, x: Vector) -> Scalar:
        return jnp.where(is_first, walls.distance(t, x), 0).sum()

    (point, w), dt = touching_point(distance, segment, share), share * segment.dt
    t = segment.t + dt
    restart = _restart(sde, t, point)
    reach = jnp.abs(point) + jnp.abs(segment.left - point)
    rounding = 16 * jnp.finfo(t.dtype).eps * jnp.abs(jax.grad(distance, 1)(t, point) * reach).sum()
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


class Resetting(AbstractWalled):
    def land(self, state: State, seen: Watched, segment: Segment) -> State:
        ends_beyond = self.walls.distance(segment.ends, segment.right) <= 0
        touched = self.acting(state, seen, segment) & ((seen.depths > 0) | ends_beyond)
        hit = first_hit(self.sde, self.walls, segment, touched)
        after, pieces = self.inner.land(state, seen, hit.before), []
        if self.observable.watchers:
            pieces.append(self.instant(hit.rest.t, hit.restart))
        for piece in (*pieces, self.segment(hit.rest, hit.restart)):
            after = self.inner.land(after, self.inner.watch_whole(after, piece), piece)
        after = self.failing(after, hit.is_stuck & ~self.has_ended(after), _STUCK)
        return choose(touched.any(), after, self.inner.land(state, seen, segment))

    def unseen_error(self, state: State, segment: Segment, duals: State) -> Scalar:
        chance = 1 - bridge(self.walls.distance, segment).staying
        move = _restart(self.sde, segment.ends, segment.right) - segment.right
        own = each(lambda row: jnp.sum(duals.x[row] * move) ** 2, len(duals.x))
        own *= jnp.sum(chance * (1 - chance))
        return jnp.nansum(own) + self.inner.unseen_error(state, segment, duals)
