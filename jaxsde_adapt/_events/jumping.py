"""A step that is cut at every candidate for a jump.

A jump keeps its place within its step as the parameters move. A path carries a likelihood ratio,
whose derivative is the score of those places.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._arrays.early_exit import by_forward_mode, checkpointed_while
from .._arrays.loops import Index, choose, index, materialise, may_go_on, repeat, take
from .._arrays.unrolled import UNROLL
from .._jax.graph import Mode
from .._jax.optimised_loop import FEW_LANES, MANY_LANES, optimised_loop
from .._model.event import Fault, Passes, Role
from .._model.flat import Scalar, Vector
from .._noise.random import Stream
from .._observables.bridges import Part
from .._observables.flat import Value
from .._schemes.step import Step, Times
from .._steps.state import End, State
from .._steps.stepper import History
from .._steps.wrappers import AbstractWrapper, Weights
from .arrivals import Arrivals, Ceiling, Counted, Direct, Pending, Windowed
from .cursor import Cursor, bridged, within
from .rates import Kinds, Rates
from .tilting import Tilt

_MOST_CANDIDATES = 2**22
_BEFORE_A_TEST, _BETWEEN_TESTS = 2, 16  # jumps, where nothing else moves the state
_CHECKPOINTS, _CHECKPOINTS_IF_STILL = 8, 64  # within one step, in reverse

_BAD_RATE = Fault(
    "A jump's rate is negative or not finite. If the state can step just outside its range, clip "
    "the rate, as in jnp.maximum(x, 0).",
    curable=True,
)
_EXPLOSION = Fault(
    "The jumps explode, or the rates times the horizon are too high. Check that the rates have no "
    "pole and grow at most linearly; take very frequent jumps as a drift and a diffusion."
)
_NO_ROOM = Fault("The path has more jumps than the Solution has room for. Raise max_jumps.")
_ABOVE = Fault("A rate passed the ceiling that its text gave. Pass scheme=jsa.Platen().")
FAULTS = _BAD_RATE, _EXPLOSION, _NO_ROOM, _ABOVE


class Clock(NamedTuple):
    jumps: Scalar
    candidates: Scalar
    pending: Pending
    """When the next candidates come."""
    exposure: Any = None
    """Under a tilt, the integral of the rates without it."""

    @staticmethod
    def of(state: State) -> "Clock":
        return state.own["clock"]


class _Log(NamedTuple):
    """A row for each jump, and a spare one."""

    ts: Float[Array, " room+1"]
    kinds: Float[Array, " room+1"]
    xs: Float[Array, "room+1 d"]
    sizes: Float[Array, "room+1 d"]


class Jumping(AbstractWrapper):
    arrivals: Arrivals
    rates: Rates = eqx.field(static=True)
    tilt: Tilt | None

    def _tilted(self, rates: Array, jumps: Scalar) -> Array:
        return rates if self.tilt is None else self.tilt.speed(jumps) * rates

    def value(self, end: End) -> Value:
        if self.tilt is not None:
            clock, weights = Clock.of(end.state), Weights.of(end.state)
            weight = lax.stop_gradient(self.tilt.weight(clock.jumps, clock.exposure))
            weights = weights.times(weight, 0.0, jnp.asarray(False))
            end = end._replace(state=end.state.keeping(weights=weights))
        return self.inner.value(end)

    def _reweighted(self, state: State, before: State, factor: Any, exponent: Any) -> State:
        weights = Weights.of(before).times(factor, exponent, self.has_ended(before))
        return state.keeping(weights=weights)

    def _ceiling(self, state: State) -> Ceiling:
        return functools.partial(self.rates.ceiling, self.sde, state.x)

    def _checked(self, state: State, rates: Kinds) -> State:
        """Only the fault is noted. In the state, XLA would repeat this for each component."""
        sound = jnp.isfinite(state.x).all()
        # A jump of rate 0 may lead out of the model's range, and that path clips its rates.
        in_range = (rates >= 0) | ((rates < 0) & (Weights.of(state).of_value.factor == 0))
        noted = self.failing(state, sound & ~jnp.all(in_range & (rates < jnp.inf)), _BAD_RATE)
        clock = Clock.of(state)
        too_many = self.arrivals.is_beyond(clock.pending, self._tilted(rates.sum(), clock.jumps))
        too_many |= self.cuts(state) >= _MOST_CANDIDATES
        return self.failing(noted, sound & too_many, _EXPLOSION)._replace(x=state.x)

    def _failed(self, state: State) -> State:
        return self.failing(state, state.fault != 0, None)

    def start(self, x0: Vector) -> State:
        state, zero = self.inner.start(x0), jnp.zeros(())
        if self.sde.faces and self.rates.use.ceiled:  # A start on the wall may change the rates.
            state = self._landed(state, zero, state.x)
        rates, sampled = self.rates.at(self.sde, self.sde.beside(zero, 1), state.x)
        pending = self.arrivals.start(self._tilted(sampled.sum(), zero), self._ceiling(state))
        clock = Clock(zero, zero, pending, self.tilt and zero)
        return self._failed(self._checked(state.keeping(clock=clock), rates))

    def cuts(self, state: State) -> Scalar:
        return Clock.of(state).candidates

    def resting_if(self, condition: Any, start: State) -> State:
        clock = Clock.of(start)
        never = clock.pending + jnp.where(condition, jnp.inf, 0)
        return start.keeping(clock=clock._replace(pending=never))

    def _rate_ahead(self, state: State, step: Step, cursor: Cursor) -> Scalar:
        """The total rate, at its highest over the rest of the step if the state were to stay."""
        sde, rest = self.sde, Step(step.t + cursor.elapsed, step.dt - cursor.elapsed, step.dw)
        left, right = rest.ends(sde)
        times = (left, (left + right) / 2, right) if sde.events_read_time(Role.RATES) else (left,)
        totals = [self.rates.at(sde, t, state.x)[1].sum() for t in times]
        return self._tilted(functools.reduce(jnp.maximum, totals), Clock.of(state).jumps)

    def _has_candidate(self, step: Step, state: State, cursor: Cursor) -> Bool[Array, ""]:
        clock, setting = Clock.of(state), self.setting
        t = self.arrivals.next_time(clock.pending, self._rate_ahead(state, step, cursor))
        matters = setting.goes_on | ~self.has_ended(state)
        return (t < step.t + step.dt) & jnp.isfinite(state.x).all() & (state.fault == 0) & matters

    def _piece(
        self,
        state: State,
        step: Step,
        parts: Sequence[Part],
        ends: tuple[Cursor, Cursor],
        uniforms: Array | None = None,
    ) -> tuple[State, Kinds, Kinds]:
        """Solve between two cursors, and find the true and the simulated rates at the second."""
        first, last = ends
        piece = Step(step.t + first.elapsed, last.elapsed - first.elapsed, last.w - first.w)
        after = self.inner.advance(state, piece, [within(part, *ends, uniforms) for part in parts])
        (left, sampled_left), (right, sampled) = (
            self.rates.at(self.sde, t, each.x)
            for t, each in zip(piece.ends(self.sde), (state, after), strict=True)
        )
        if not isinstance(self.arrivals, Windowed):
            drawn = jnp.sum(sampled_left + sampled) * lax.stop_gradient(piece.dt)
            true = jnp.sum(left + right) * piece.dt
            after = self._reweighted(after, state, 1.0, (drawn - true) / 2)
            if self.tilt is not None:
                counts = self.tilt.lasts((clock := Clock.of(state)).jumps) & ~self.has_ended(state)
                exposure = clock.exposure + jnp.where(counts, drawn / 2, 0)
                after = after.keeping(clock=clock._replace(exposure=exposure))
        return after, right, sampled

    def _landed(self, state: State, t: Scalar, x: Vector) -> State:
        """The state after a jump to `x`, which may lie beyond a boundary or an extreme."""
        if not self.setting.model.watchers:
            return state._replace(x=x)
        segment = self.instant(t, x)
        return self.close(state, self.watch_whole(state, segment), segment)

    def _pass_candidate(
        self, step: Step, parts: Sequence[Part], state: State, cursor: Cursor, log: _Log | None
    ) -> tuple[State, Cursor, _Log | None]:
        sde, clock, ahead = self.sde, Clock.of(state), self._rate_ahead(state, step, cursor)
        now = lax.stop_gradient(step.t + cursor.elapsed)
        t, key, height, top = self.arrivals.candidate(clock.pending, clock.candidates, now, ahead)
        t = jnp.minimum(t, lax.stop_gradient(step.t + step.dt))  # An idle path has none.
        stretch = step.dt / lax.stop_gradient(step.dt)  # 1, with a derivative
        elapsed = stretch * lax.stop_gradient(jnp.clip(t - step.t, cursor.elapsed, step.dt))
        t += step.t + elapsed - lax.stop_gradient(step.t + elapsed)
        if sde.still:
            reached = cursor._replace(elapsed=elapsed)
        else:
            normals = key.normals(Stream.INCREMENT, 0, sde.noise_size)
            reached = bridged(parts, cursor, elapsed, normals)
        ends = cursor, reached
        before, rates, sampled = self._piece(state, step, parts, ends, self.uniforms(key, 0))
        are_as_before = sde.still and isinstance(self.arrivals, Direct | Counted)
        if not are_as_before:
            before = self._checked(before, rates)
        kind = self.rates.choose(self._tilted(sampled, clock.jumps), height)
        chosen, jumped = kind == np.arange(len(rates), dtype=kind.dtype), kind < len(rates)
        size = self.rates.size(sde, kind, t, before.x, key.for_user())
        true, drawn = (jnp.where(chosen, each, 0).sum() for each in (stretch * rates, sampled))
        if top is not None:  # A rejection has a likelihood too.
            rejected, above = ~jumped & (top > 0), (top > 0) & (sampled.sum() > top)
            before = self.failing(before, above, _ABOVE)._replace(x=before.x)
            true += jnp.where(rejected, top - stretch * rates.sum(), 0)
            drawn += jnp.where(rejected, top - sampled.sum(), 0)
        ratio = jnp.where(drawn > 0, true, 1) / jnp.where(drawn > 0, drawn, 1)
        if log is not None:
            spare = len(log.ts) - 1
            row = jnp.where(jumped, jnp.minimum(index(clock.jumps), spare), spare)
            entry = _Log(t, kind, before.x + size, size)
            log = jax.tree.map(lambda column, value: column.at[row].set(value), log, entry)
        state = self._reweighted(self._landed(before, t, before.x + size), before, ratio, 0.0)

        rates, sampled = self.rates.at(sde, t, state.x)
        jumps, ceiling = clock.jumps + jumped.astype(float), self._ceiling(state)
        after = self._tilted(sampled.sum(), jumps)
        pending = self.arrivals.passed(clock.pending, clock.candidates, now, ahead, after, ceiling)
        clock = Clock(jumps, clock.candidates + 1, pending, Clock.of(before).exposure)
        return self._checked(state.keeping(clock=clock), rates), reached, log

    def _pass_candidates(
        self, state: State, step: Step, parts: Sequence[Part], log: _Log | None = None
    ) -> tuple[State, Cursor, _Log | None]:
        """Go as far as the step's last candidate."""
        start = state, Cursor(jnp.zeros_like(step.dt), jnp.zeros_like(step.dw)), log

        def active(carry: Any) -> Array:
            in_time = may_go_on(self.setting.halt, self.cuts(carry[0]))
            return self._has_candidate(step, *carry[:2]) & in_time

        def turn(_: Index, carry: Any) -> Any:
            goes = materialise(self._has_candidate(step, *carry[:2]).astype(float)) > 0
            return choose(goes, body(carry), carry)

        def body(carry: Any) -> Any:
            return self._pass_candidate(step, parts, *carry)

        if (passes := self.rates.use.passes) is Passes.BOTH:
            return lax.while_loop(active, body, start)
        if passes is Passes.BACKWARD:
            room = _CHECKPOINTS_IF_STILL if self.sde.still else _CHECKPOINTS
            return checkpointed_while(active, body, start, room)
        return optimised_loop(
            turn,
            _MOST_CANDIDATES + 1,
            start,
            Mode.FORWARD,
            scalarise=len(state.x) <= UNROLL,
            chunk=_BETWEEN_TESTS if self.sde.still else 1,
            first_chunk=_BEFORE_A_TEST if self.sde.still else 1,
            active=active,
            lanes=MANY_LANES if self.sde.still else FEW_LANES,
        )

    def advance(
        self, state: State, step: Step, parts: Sequence[Part], times: Times | None = None
    ) -> State:
        def run(inputs: tuple[Jumping, State, Step, Sequence[Part]]) -> tuple[Any, Clock]:
            state, cursor, _ = inputs[0]._pass_candidates(*inputs[1:])
            return (state.keeping(clock=None), cursor), Clock.of(state)

        inputs = self, state.keeping(clock=lax.stop_gradient(Clock.of(state))), step, parts
        both = self.rates.use.passes is Passes.BOTH
        (state, cursor), clock = by_forward_mode(run, inputs) if both else run(inputs)
        ends = cursor, Cursor(step.dt, step.dw)
        state, rates, _ = self._piece(state.keeping(clock=clock), step, parts, ends)
        return self._failed(self._checked(state, rates))

    def reversible(self) -> Self:
        rates = self.rates._replace(use=self.rates.use._replace(passes=Passes.BOTH))
        return dataclasses.replace(super().reversible(), rates=rates)

    def within_room(self, last: State, room: int) -> State:
        return self.failing(last, Clock.of(last).jumps > room, _NO_ROOM)

    def _log(self, steps: Step, states: State, history: History) -> _Log:
        """Take each step again, and note its jumps."""

        def body(row: Index, log: _Log) -> _Log:
            step, state = take((steps, states), row)
            parts = [self.part(step, self.uniforms(history.key, row))]
            state = self.failing(state, row >= history.length, None)
            return self._pass_candidates(state, step, parts, log)[2] or log

        column = jnp.full(history.room + 1, jnp.nan)
        rows = jnp.zeros((len(column), self.sde.layout.size))
        log = repeat(body, len(steps.t), _Log(column, jnp.full_like(column, -1), rows, rows))
        return jax.tree.map(lambda rows: rows[:-1], log)

    def report(self, history: History, fields: dict[str, Any]) -> dict[str, Any]:
        sde, ts, last, zero = self.sde, history.ts, history.last, history.zero
        frozen, steps, states = lax.stop_gradient((self, history.steps, history.states))
        log, unknown = frozen._log(steps, states, history), 0.0
        if not self.rates.use.differentiated:
            times = jnp.concatenate([(ts[:-1] + ts[1:]) / 2, sde.duration[None], log.ts])
            unknown = self.rates.unsampled(sde, times, jnp.concatenate([states.x, log.xs]))
        likelihood = Weights.of(last).whole.ratio + unknown
        return self.inner.report(history, fields) | {
            "value": fields["value"] + unknown,
            "num_jumps": index(Clock.of(last).jumps + zero),
            "jump_ts": sde.t0 + log.ts + zero,
            "jump_kinds": index(log.kinds + zero),
            "jump_xs": sde.layout.unflatten(log.xs + zero),
            "jump_sizes": sde.layout.unflatten(log.sizes + zero),
            "likelihood": jnp.where(jnp.isfinite(last.x).all(), likelihood, jnp.nan) + zero,
        }
