"""A step that is cut at every candidate for a jump.

A jump keeps its place within its step as the parameters move. A path carries a likelihood ratio,
whose derivative is the score of those places.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._arrays.loops import choose, index, may_go_on
from .._arrays.unrolled import UNROLL, each
from .._jax.early_exit import by_forward_mode
from .._jax.optimised_loop import Mode, optimised_loop
from .._jax.roots import root
from .._model.flat import Increment, Scalar, Vector
from .._noise.random import Stream
from .._observables.bridges import Part
from .._schemes.step import Step, Times
from .arrivals import Arrivals
from .state import Fault, State
from .step_map import StepMap

MOST_CANDIDATES = 2**22
_BETWEEN_TESTS = 8  # jumps, where nothing else moves the state
Rates = Float[Array, " kinds"]


class Cursor(NamedTuple):
    """How far into a step a path is, and how far its noise has moved there."""

    elapsed: Scalar
    w: Increment


class JumpLog(NamedTuple):
    """A row for each jump, and a spare one."""

    ts: Float[Array, " room+1"]
    kinds: Float[Array, " room+1"]
    xs: Float[Array, "room+1 d"]
    sizes: Float[Array, "room+1 d"]


def _end(part: Part) -> Cursor:
    return Cursor(part.elapsed + part.dt, part.w + part.dw)


def _bridged(parts: Sequence[Part], known: Cursor, elapsed: Scalar, normals: Increment) -> Cursor:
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


def _within(part: Part, first: Cursor, last: Cursor, uniforms: Array | None) -> Part:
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


class JumpingMap(StepMap):
    arrivals: Arrivals | None = eqx.field(default=None, kw_only=True)
    """Of one path."""
    lifts_zero_rates: bool = eqx.field(static=True, default=False, kw_only=True)
    """Whether a rate of 0 that a parameter moves is sampled too. Only its derivative needs that."""
    lifts_constant_rates: bool = eqx.field(static=True, default=False, kw_only=True)
    """Whether a constant rate of 0 always is, as in the samples of some files."""
    least_jumps: float = eqx.field(static=True, default=0.0, kw_only=True)
    """A kind with fewer jumps than this on a mean path is sampled as if it had so many."""
    reversible: bool = eqx.field(static=True, default=True, kw_only=True)
    """Whether a step with jumps has a reverse derivative. Without one it is much faster."""

    def _rates(self, t: Scalar, x: Vector) -> tuple[Rates, Rates]:
        """The true rates, and those that are simulated."""
        sde, rates = self.sde, self.sde.rates(t, x)
        assert sde.jumps is not None
        fixed, least = lax.stop_gradient((rates, self.least_jumps / sde.duration))
        counts = (fixed > 0) | (np.array(sde.jumps.constant) & self.lifts_constant_rates)
        if self.lifts_zero_rates:
            counts |= (fixed == 0) & sde.jumps.have_slopes(sde.t0 + t, x, sde.args)
        return rates, jnp.where(counts, jnp.maximum(fixed, least), 0)

    def _weighted(self, state: State, factor: Any, exponent: Any) -> Array:
        """The weight, with a factor on it and a term in its exponent."""
        counts = jnp.stack([~self.has_ended(state), jnp.asarray(True)][: state.weight.size // 2])
        factors = state.weight[::2] * jnp.where(counts, factor, 1)
        return jnp.stack([factors, state.weight[1::2] + jnp.where(counts, exponent, 0)], 1).ravel()

    def _checked(self, state: State, rates: Rates) -> State:
        assert self.arrivals is not None
        sound = jnp.isfinite(state.x).all()
        # A jump of rate 0 may lead out of the model's range, and that path clips its rates.
        in_range = (rates >= 0) | ((rates < 0) & (state.weight[0] == 0))
        state = state.failing(sound & ~jnp.all(in_range & (rates < jnp.inf)), Fault.RATE)
        too_many = self.arrivals.is_beyond(rates.sum()) | (state.clock[1] >= MOST_CANDIDATES)
        return state.failing(sound & too_many, Fault.EXPLOSION)

    def with_clock(self, state: State) -> State:
        """The first state of a path that has jumps."""
        assert self.arrivals is not None
        rates, sampled = self._rates(self.sde.beside(jnp.zeros(()), 1), state.x)
        pending = self.arrivals.start(sampled.sum())
        return self._checked(state._replace(clock=jnp.concatenate([jnp.zeros(2), pending])), rates)

    def _rate_ahead(self, state: State, step: Step, cursor: Cursor) -> Scalar:
        """The total rate, at its highest over the rest of the step if the state were to stay."""
        assert self.sde.jumps is not None
        left, right = Step(step.t + cursor.elapsed, step.dt - cursor.elapsed, step.dw).ends(
            self.sde
        )
        times = (left, (left + right) / 2, right) if self.sde.jumps.rates.reads(0) else (left,)
        totals = [self._rates(t, state.x)[1].sum() for t in times]
        return functools.reduce(jnp.maximum, totals)

    def _has_candidate(self, step: Step, state: State, cursor: Cursor) -> Bool[Array, ""]:
        assert self.arrivals is not None
        t = self.arrivals.next_time(state.clock[2:], self._rate_ahead(state, step, cursor))
        matters = (self.goes_on | ~self.has_ended(state)) & may_go_on(self.halt, state.clock[1])
        return (t < step.t + step.dt) & jnp.isfinite(state.x).all() & matters

    def _piece(
        self,
        state: State,
        step: Step,
        parts: Sequence[Part],
        ends: tuple[Cursor, Cursor],
        uniforms: Array | None = None,
    ) -> tuple[State, Rates, Rates]:
        """Solve between two cursors, and find the true and the simulated rates at the second."""
        first, last = ends
        piece = Step(step.t + first.elapsed, last.elapsed - first.elapsed, last.w - first.w)
        after = super().advance(state, piece, [_within(part, *ends, uniforms) for part in parts])
        (left, sampled_left), (right, sampled) = (
            self._rates(t, each.x)
            for t, each in zip(piece.ends(self.sde), (state, after), strict=True)
        )
        drawn = jnp.sum(sampled_left + sampled) * lax.stop_gradient(piece.dt)
        weight = self._weighted(state, 1.0, (drawn - jnp.sum(left + right) * piece.dt) / 2)
        return self._checked(after._replace(weight=weight), right), right, sampled

    def _landed(self, state: State, t: Scalar, x: Vector) -> State:
        """The state after a jump to `x`, which may lie beyond a boundary or an extreme."""
        if not self.watchers:
            return state._replace(x=x)
        instant = Step(t, jnp.zeros_like(t), jnp.zeros(self.sde.noise_size))
        segment, part = self.resting(instant, x), self.part(instant, self.uniforms(None, 0))
        return self.close(state, self.watch(self.unseen(state), segment, part), segment)

    def _pass_candidate(
        self, step: Step, parts: Sequence[Part], state: State, cursor: Cursor, log: JumpLog | None
    ) -> tuple[State, Cursor, JumpLog | None]:
        sde, arrivals, ahead = self.sde, self.arrivals, self._rate_ahead(state, step, cursor)
        assert arrivals is not None
        jumps, candidates, pending = state.clock[0], state.clock[1], state.clock[2:]
        now = lax.stop_gradient(step.t + cursor.elapsed)
        t, key, height = arrivals.candidate(pending, candidates, now, ahead)
        stretch = step.dt / lax.stop_gradient(step.dt)  # 1, with a derivative
        elapsed = stretch * lax.stop_gradient(jnp.clip(t - step.t, cursor.elapsed, step.dt))
        t += step.t + elapsed - lax.stop_gradient(step.t + elapsed)
        if sde.still:
            reached = cursor._replace(elapsed=elapsed)
        else:
            reached = _bridged(
                parts, cursor, elapsed, key.normals(Stream.INCREMENT, 0, sde.noise_size)
            )
        ends = cursor, reached
        state, rates, sampled = self._piece(state, step, parts, ends, self.uniforms(key, 0))
        tops = each(
            lambda kind: jnp.where(np.arange(len(rates)) <= kind, sampled, 0).sum(), len(rates)
        )
        chosen = (height < tops) & (height >= jnp.concatenate([jnp.zeros(1), tops[:-1]]))
        size = jnp.where(chosen[:, None], sde.sizes(key.for_user(), t, state.x), 0).sum(0)
        ratios = jnp.where(chosen, stretch * rates / sampled, 0)
        weight = self._weighted(state, jnp.where(chosen.any(), ratios.sum(), 1), 0.0)
        if log is not None:
            row = jnp.where(
                chosen.any(), jnp.minimum(index(jumps), len(log.ts) - 1), len(log.ts) - 1
            )
            entry = t, jnp.argmax(chosen).astype(float), state.x + size, size
            log = JumpLog(
                *(column.at[row].set(value) for column, value in zip(log, entry, strict=True))
            )
        state = self._landed(state, t, state.x + size)

        rates, sampled = self._rates(t, state.x)
        counts = jnp.stack([jumps + chosen.any().astype(float), candidates + 1])
        pending = arrivals.passed(pending, candidates, now, ahead, sampled.sum())
        state = state._replace(weight=weight, clock=jnp.concatenate([counts, pending]))
        return self._checked(state, rates), reached, log

    def pass_candidates(
        self, state: State, step: Step, parts: Sequence[Part], log: JumpLog | None = None
    ) -> tuple[State, Cursor, JumpLog | None]:
        """Go as far as the step's last candidate."""
        start = state, Cursor(jnp.zeros_like(step.dt), jnp.zeros_like(step.dw)), log

        def active(carry: Any) -> Array:
            return self._has_candidate(step, *carry[:2])

        def body(carry: Any) -> Any:
            return self._pass_candidate(step, parts, *carry)

        if self.reversible:
            return lax.while_loop(active, body, start)
        return optimised_loop(
            lambda _, carry: choose(active(carry), body(carry), carry),
            MOST_CANDIDATES + 1,
            start,
            Mode.FORWARD,
            scalarise=len(state.x) <= UNROLL,
            chunk=_BETWEEN_TESTS if self.sde.still else 1,
            active=active,
        )

    def advance(
        self, state: State, step: Step, parts: Sequence[Part], times: Times | None = None
    ) -> State:
        if self.sde.jumps is None:
            return super().advance(state, step, parts, times)

        def run(inputs: tuple[JumpingMap, State, Step, Sequence[Part]]) -> tuple[Any, Array]:
            state, cursor, _ = inputs[0].pass_candidates(*inputs[1:])
            return (state._replace(clock=None), cursor), state.clock

        inputs = self, state._replace(clock=lax.stop_gradient(state.clock)), step, parts
        (state, cursor), clock = by_forward_mode(run, inputs) if self.reversible else run(inputs)
        ends = cursor, Cursor(step.dt, step.dw)
        return self._piece(state._replace(clock=clock), step, parts, ends)[0]
