"""An SDE, an observable and a scheme together: one map of the state and the memory."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arrays.loops import Halt, choose
from .._arrays.unrolled import each
from .._model.boundary import Faces, Walls, start_slack
from .._model.flat import FlatSDE, Scalar, Vector
from .._noise.random import Key, Stream
from .._observables.bridges import Part, Segment, bridge
from .._observables.flat import FlatObservable, Memory
from .._schemes.base import AbstractScheme
from .._schemes.step import Step, Times
from .state import Fault, State
from .walls import first_hit, reflected

Uniforms = Float[Array, " extremes+faces"]


class Sighting(NamedTuple):
    """What has been seen of a step between its ends."""

    memory: Memory
    depths: Faces
    """How far the free path has gone beyond each face of the boundary."""


class StepMap(eqx.Module):
    sde: FlatSDE
    observable: FlatObservable
    scheme: AbstractScheme
    goes_on: bool = eqx.field(static=True, default=False, kw_only=True)
    """Whether a path is still solved, where it can be, after it has left the domain."""
    halt: Halt = eqx.field(default=None, kw_only=True)

    @property
    def watchers(self) -> int:
        """The observable's, and then the faces of the boundary."""
        return self.observable.watchers + self.sde.faces

    @property
    def reads_columns(self) -> bool:
        """Whether the path within a step is taken as a bridge, with the diffusion as a matrix."""
        return self.observable.reads_columns or self.sde.faces > 0

    def first_state(self, x0: Vector, weight: Scalar | None) -> State:
        sde, none, stops = self.sde, jnp.zeros(0), self.observable.stops
        state = State(
            x0, self.observable.start(sde, x0), jnp.zeros(int(sde.has_events)), none, none
        )
        if weight is not None or sde.jumps is not None:
            pair = [1.0 if weight is None else weight, jnp.zeros(())]
            state = state._replace(weight=jnp.stack(pair * (1 + (self.goes_on and stops))))
        if sde.walls is None:
            return state
        outside = jnp.any(sde.walls.distance(jnp.zeros(()), x0) < -start_slack(x0))
        return state.failing(outside, Fault.START)

    def has_ended(self, state: State) -> Bool[Array, ""]:
        """Whether no later step can change the value."""
        if not self.observable.stops:
            return jnp.asarray(False)
        return ~(self.observable.alive(self.sde, state.memory) > 0)

    def uniforms(self, key: Key | None, counter: Any) -> Uniforms:
        """The numbers that sample a step's extremes. Without a key, they pick the medians."""
        count = self.observable.extremes + self.sde.faces
        if key is None or not count:
            return jnp.full(count, 0.5)
        return key.uniforms(Stream.EXTREME, counter, count)

    def part(self, step: Step, uniforms: Uniforms, elapsed: Any = 0.0, w: Any = 0.0) -> Part:
        """`step` as a part of one that began `elapsed` earlier, with the noise `w` since."""
        elapsed, w = jnp.full_like(step.dt, elapsed), jnp.full_like(step.dw, w)
        return Part(elapsed, w, step.dt, step.dw, uniforms, jnp.ones(self.watchers, bool))

    def _is_barred(self, t: Scalar, x: Vector) -> Bool[Array, ""]:
        """Whether the observable's domain keeps the coefficients from being read at `x`."""
        sde, x = jax.lax.stop_gradient((self.sde, x))
        if not self.observable.stops:
            return jnp.asarray(False)
        outside = self.observable.is_outside(sde, t, x)
        if not self.goes_on:
            return outside
        return outside & ~jnp.isfinite(sde.drift(t, x).sum() + sde.diffusion(t, x).sum())

    def _fenced(self, t: Scalar, left: Vector, x: Vector) -> Vector:
        barred, walls = self._is_barred(t, x), self.sde.walls
        if walls is not None:
            barred |= jnp.any(walls.distance(t, x) < 0)
        return jnp.where(barred, left, x)

    def resting(self, step: Step, x: Vector) -> Segment:
        """A step in which the state stays at `x`."""
        sde, columns = self.sde, jnp.zeros((self.sde.noise_size, len(x)))
        turns = (
            jnp.zeros((len(columns), *columns.shape))
            if self.observable.stops and sde.has_turns
            else None
        )
        return Segment(
            *step, x, x, jnp.zeros_like(x), columns, turns, *step.ends(sde), jnp.zeros(sde.faces)
        )

    def segment(self, step: Step, x: Vector, times: Times | None = None) -> Segment:
        """Solve over one step, as if there were no events.

        A stage of the scheme that falls outside the domain reads the coefficients at `x` instead.
        """
        sde, ends = self.sde, step.ends(self.sde)
        if sde.still:
            return self.resting(step, x)
        if times is None:
            times = self.scheme.times(sde, step, x)
        if (self.observable.stops or sde.faces) and not sde.is_analytic:
            fence = jax.tree_util.Partial(StepMap._fenced, self, ends[0], x)
            sde = dataclasses.replace(sde, fence=fence)
        move = self.scheme.advance(sde, step, times, x)
        columns, turns = sde.columns(move.diffusion), None
        if self.observable.stops and sde.has_turns:
            turns = sde.turns(times.diffusion, x, columns, step.dt)
        return Segment(*step, x, move.x, move.drift, columns, turns, *ends, jnp.zeros(sde.faces))

    def watch(self, seen: Sighting, segment: Segment, part: Part) -> Sighting:
        (memory, depths), walls = seen, self.sde.walls
        own, rest = part.split(self.observable.extremes, self.observable.watchers)
        if self.observable.watchers:
            memory = self.observable.watch(self.sde, memory, segment, own)
        if walls is not None:
            depth = -bridge(walls.distance, segment, part).lowest(rest.uniforms)
            depths = jnp.where(rest.watched & ~(depth <= depths), depth, depths)
        return Sighting(memory, depths)

    def unseen(self, state: State) -> Sighting:
        return Sighting(state.memory, jnp.zeros(self.sde.faces))

    def focus(self, state: State, segment: Segment, uniforms: Uniforms) -> tuple[Sighting, Array]:
        """Pick the watcher that is to follow the segment part by part, and let the rest see it.

        Each has its exact law within a step, but two of them lack their joint law, and watching
        both in parts would change the mean. So only the likeliest to see anything does.
        """
        if self.watchers < 2:
            return self.unseen(state), jnp.ones(self.watchers, bool)
        clearances = self.observable.clearances(self.sde, state.memory, segment)
        if (walls := self.sde.walls) is not None:
            clearances = jnp.concatenate([clearances, bridge(walls.distance, segment).clearance])
        ranks = clearances + jnp.asarray(1e-4 * np.arange(self.watchers), float)  # to break ties
        chosen = ranks == ranks.min()
        whole = self.part(Step(*segment[:3]), uniforms)._replace(watched=~chosen)
        return self.watch(self.unseen(state), segment, whole), chosen

    def _record(self, memory: Memory, segment: Segment) -> Memory:
        has_memory = self.observable.has_memory
        return self.observable.record(self.sde, memory, segment) if has_memory else memory

    def _observed(self, memory: Memory, segment: Segment) -> Memory:
        """Watch and record a segment that has no random numbers of its own."""
        part = self.part(Step(*segment[:3]), self.uniforms(None, 0))
        seen = self.watch(Sighting(memory, jnp.zeros(self.sde.faces)), segment, part)
        return self._record(seen.memory, segment)

    def _acting(
        self, walls: Walls, state: State, seen: Sighting, segment: Segment
    ) -> Bool[Array, " faces"]:
        """The faces that act on the step. One that no path can reach without ending does not.

        The observable counts the chance of that touch already, and the wall would sample it again.
        """
        if not self.observable.stops:
            return jnp.ones(self.sde.faces, bool)
        t, x = segment.begins, segment.left
        beyond = functools.partial(walls.just_beyond, t, x)
        ends = each(
            lambda face: self.observable.is_outside(self.sde, t, beyond(face)), self.sde.faces
        )
        return ~ends | (self.goes_on & self.has_ended(state._replace(memory=seen.memory)))

    def _reset(
        self, walls: Walls, state: State, seen: Sighting, segment: Segment, touched: Array
    ) -> State:
        hit = first_hit(walls, segment, touched)
        rest, memory = self.segment(hit.rest, hit.restart), self._record(seen.memory, hit.before)
        if self.observable.watchers:
            landing = self.resting(
                hit.rest._replace(dt=jnp.zeros_like(rest.dt), dw=0 * rest.dw), hit.restart
            )
            memory = self._observed(self._observed(memory, landing), rest)
        else:
            memory = self._record(memory, rest)
        after = state._replace(x=rest.right, memory=memory)
        return after.failing(hit.is_stuck & ~self.has_ended(after), Fault.RESET)

    def close(self, state: State, seen: Sighting, segment: Segment) -> State:
        """The state after a segment that has been watched."""
        walls = self.sde.walls
        acting = True if walls is None else self._acting(walls, state, seen, segment)
        if walls is not None and not self.sde.resets:
            segment = reflected(walls, segment, jnp.where(acting, seen.depths, 0))
        after = state._replace(x=segment.right, memory=self._record(seen.memory, segment))
        if walls is not None and self.sde.resets:
            touched = acting & (
                (seen.depths > 0) | (walls.distance(segment.ends, segment.right) <= 0)
            )
            after = choose(touched.any(), self._reset(walls, state, seen, segment, touched), after)
        if self.observable.stops:
            stays = self._is_barred(segment.ends, after.x) & self.has_ended(after)
            after = after._replace(x=jnp.where(stays, state.x, after.x))
        return after

    def advance(
        self, state: State, step: Step, parts: Sequence[Part], times: Times | None = None
    ) -> State:
        """Carry the state and the memory from a step's left end to its right.

        A coarse step that is given the fine steps as its `parts` stays close to the fine path.
        """
        segment, seen = self.segment(step, state.x, times), self.unseen(state)
        if len(parts) > 1:
            seen, chosen = self.focus(state, segment, parts[-1].uniforms)
            parts = [part._replace(watched=chosen) for part in parts]
        for part in parts:
            seen = self.watch(seen, segment, part)
        return self.close(state, seen, segment)

    def take_step(
        self, state: State, step: Step, key: Key | None, counter: Any, times: Times | None = None
    ) -> State:
        """`advance`, with the step as its own only part."""
        return self.advance(state, step, [self.part(step, self.uniforms(key, counter))], times)
