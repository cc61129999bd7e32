"""When the next jump may come. The times depend on the path's key, so all its meshes share them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.special import gammaln

from .._arrays.loops import index, materialise
from .._model.flat import FlatSDE, Scalar
from .._noise.random import Key, Stream
from .._noise.wiener import Wiener

Pending = Float[Array, " pending"]

EARLY = 2
"""The Sobol coordinates of a path's jumps: its first gaps, or its count and its first gap."""
Ceiling = Callable[[Scalar, Scalar], Scalar]
"""Of the total rate between two times, if the state stays."""
_A_WINDOW, _NO_CEILING = 3, 2.0**60  # candidates, in a window and over the horizon
_COUNTED = 24
# From the largest down. A Sobol point is too coarse to reach the chance of more.
_COUNTS = np.stack([_counts := np.arange(64.0, 0, -1), gammaln(_counts + 1)])
_STRIPS, _A_CELL, _SERIALS = 18, 4, 64
_TOPS = 2.0 ** np.arange(1, _STRIPS + 1)
_WIDTHS = np.diff(_TOPS, prepend=0)


class Candidate(NamedTuple):
    """A jump happens at `t` if the sum of the rates there is above `height`."""

    t: Scalar
    key: Key
    height: Scalar
    ceiling: Scalar | None = None
    """Of the heights, if the likelihood is to count the candidates that are rejected."""


class Direct(NamedTuple):
    """Gillespie's method, for rates that are steady between jumps. Every candidate is a jump."""

    key: Key
    early: Float[Array, " early"]
    """The first gaps, in units of the mean."""
    duration: Scalar

    def gap(self, number: Scalar, rate: Scalar) -> Scalar:
        gap = self.key.child(index(number), 0).halves()[0]
        for place, early in enumerate(self.early):
            gap = jnp.where(number == place, early, gap)
        return jnp.where(rate > 0, gap / rate, 2 * self.duration)

    def start(self, rate: Scalar, ceiling: Ceiling) -> Pending:
        return self.gap(jnp.zeros(()), rate)[None]

    def next_time(self, times: Pending, rate: Scalar) -> Scalar:
        return times[0]

    def candidate(self, times: Pending, count: Scalar, now: Scalar, rate: Scalar) -> Candidate:
        key = self.key.child(index(count + 1), 0)  # Its first half is the next gap.
        return Candidate(times[0], key, key.halves()[1] * rate)

    def passed(
        self,
        times: Pending,
        count: Scalar,
        now: Scalar,
        before: Scalar,
        after: Scalar,
        ceiling: Ceiling,
    ) -> Pending:
        """The times once the candidate is past. The total rate was `before`, and is now `after`."""
        return times + self.gap(count + 1, after)

    def is_beyond(self, times: Pending, rate: Scalar) -> Bool[Array, ""]:
        return rate * self.duration > 2**30


class Counted(NamedTuple):
    """For a constant rate: first the number of jumps, from a Sobol point, and then their times.

    That number makes up much of a value's variance. It is of a span in which at most `_COUNTED` are
    expected; `Direct` goes on from there. `times` holds the next time, the jumps that are left of
    that number, and the span.
    """

    direct: Direct
    chance: Scalar
    """Uniform: of more jumps than this path has."""

    def _next(self, number: Scalar, now: Scalar, left: Scalar, span: Scalar, rate: Scalar) -> Array:
        gap = self.direct.gap(number, jnp.ones(()))
        share = -jnp.expm1(-(gap / jnp.maximum(left, 1)).astype(jnp.float32))  # The least of them.
        later = jnp.maximum(now, span) + self.direct.gap(number, rate)
        t = jnp.where(left > 0, now + (span - now) * share.astype(float), later)
        return jnp.stack([t, left, span])

    def start(self, rate: Scalar, ceiling: Ceiling) -> Pending:
        span, zero = jnp.minimum(self.direct.duration, _COUNTED / rate), jnp.zeros(())
        counts, logs = _COUNTS.astype(rate.dtype)
        masses = jnp.exp(counts * jnp.log(rate * span) - rate * span - logs)
        count = jnp.sum(self.chance < jax.lax.cumsum(masses), dtype=float)
        return self._next(zero, zero, count, span, rate)

    def next_time(self, times: Pending, rate: Scalar) -> Scalar:
        return times[0]

    def candidate(self, times: Pending, count: Scalar, now: Scalar, rate: Scalar) -> Candidate:
        return self.direct.candidate(times, count, now, rate)

    def passed(
        self,
        times: Pending,
        count: Scalar,
        now: Scalar,
        before: Scalar,
        after: Scalar,
        ceiling: Ceiling,
    ) -> Pending:
        return self._next(count + 1, times[0], times[1] - 1, times[2], after)

    def is_beyond(self, times: Pending, rate: Scalar) -> Bool[Array, ""]:
        return self.direct.is_beyond(times, rate)


class Thinning(NamedTuple):
    """Unit-rate Poisson points in the plane of time and height, of which those under the rate jump.

    Two paths then jump at the same times, except for the points between their rates. The plane is
    cut into strips whose heights double, and only those up to twice the present rate are read. So
    that a strip can be entered at any time, it is cut into cells with random numbers of their own.
    `times` holds each strip's next point, and then its serial number. A cell's first is its edge.
    """

    key: Key
    duration: Scalar

    def start(self, rate: Scalar, ceiling: Ceiling) -> Pending:
        return jnp.zeros(2 * _STRIPS)

    def _read(self, times: Pending, rate: Scalar) -> Array:
        bottoms = jnp.asarray(_TOPS - _WIDTHS, float)
        return jnp.where(bottoms <= 2 * rate * self.duration, times[:_STRIPS], jnp.inf)

    def next_time(self, times: Pending, rate: Scalar) -> Scalar:
        return self._read(times, rate).min()

    def _next(self, times: Pending, rate: Scalar) -> tuple[Array, Scalar, Scalar, Scalar]:
        """The strip of the next point, its width, and the point's time and serial number."""
        strip = jnp.argmin(self._read(times, rate))
        width = jnp.asarray(_WIDTHS, float)[strip] / self.duration
        return strip, width, times[strip], times[_STRIPS + strip]

    def candidate(self, times: Pending, count: Scalar, now: Scalar, rate: Scalar) -> Candidate:
        strip, width, t, serial = self._next(times, rate)
        key = self.key.child(index(serial), strip)
        height = width * (key.halves()[1] + (strip > 0).astype(float))
        # A point that passed while its strip was not read lay above the rate.
        is_point = (serial % _SERIALS != 0) & (
            t >= now - 4 * jnp.finfo(t.dtype).eps * self.duration
        )
        return Candidate(jnp.maximum(t, now), key, jnp.where(is_point, height, jnp.inf))

    def passed(
        self,
        times: Pending,
        count: Scalar,
        now: Scalar,
        before: Scalar,
        after: Scalar,
        ceiling: Ceiling,
    ) -> Pending:
        strip, width, t, serial = self._next(times, before)
        later = t + self.key.child(index(serial + 1), strip).halves()[0] / width
        length = _A_CELL / width
        own = jnp.floor(serial / _SERIALS)
        cell = jnp.maximum(
            own + (later >= (own + 1) * length).astype(float), jnp.floor(now / length)
        )
        new = jnp.where(
            cell > own, jnp.stack([cell * length, cell * _SERIALS]), jnp.stack([later, serial + 1])
        )
        chosen = jnp.arange(_STRIPS, dtype=strip.dtype) == strip
        return jnp.where(chosen[None], new[:, None], times.reshape(2, -1)).reshape(-1)

    def is_beyond(self, times: Pending, rate: Scalar) -> Bool[Array, ""]:
        return 2 * rate * self.duration > float(_TOPS[-1])


class Windowed(NamedTuple):
    """Lewis and Shedler's thinning, under a ceiling that holds for a window of time.

    Each candidate opens a new window, of a length in which a few more should come. If none does,
    its end is a candidate that cannot jump. `times` holds the next candidate's time, its ceiling or
    else 0, and the length of the window after it.
    """

    key: Key
    duration: Scalar

    def _opened(self, now: Scalar, length: Scalar, number: Scalar, ceiling: Ceiling) -> Pending:
        end = jnp.minimum(now + length, self.duration)
        top = materialise(jnp.minimum(ceiling(now, end), _NO_CEILING / self.duration))
        t = now + self.key.child(index(number), 0).halves()[0] / top
        is_known = top < _NO_CEILING / 2 / self.duration
        later = jnp.where(end < self.duration, end, 2 * self.duration)
        return jnp.stack(
            [
                jnp.where(is_known, jnp.where(t < end, t, later), now),
                jnp.where(is_known & (t < end), top, 0),
                jnp.clip(_A_WINDOW / top, length / 16, 4 * length),
            ]
        )

    def start(self, rate: Scalar, ceiling: Ceiling) -> Pending:
        return self._opened(jnp.zeros(()), self.duration / 16, jnp.zeros(()), ceiling)

    def next_time(self, times: Pending, rate: Scalar) -> Scalar:
        return times[0]

    def candidate(self, times: Pending, count: Scalar, now: Scalar, rate: Scalar) -> Candidate:
        key = self.key.child(index(count + 1), 0)
        height = jnp.where(times[1] > 0, key.halves()[1] * times[1], jnp.inf)
        return Candidate(times[0], key, height, times[1])

    def passed(
        self,
        times: Pending,
        count: Scalar,
        now: Scalar,
        before: Scalar,
        after: Scalar,
        ceiling: Ceiling,
    ) -> Pending:
        return self._opened(times[0], times[2], count + 1, ceiling)

    def is_beyond(self, times: Pending, rate: Scalar) -> Bool[Array, ""]:
        """A window shrinks without end before a pole."""
        is_stuck = (times[0] + times[2] / 4 == times[0]) & (times[0] < self.duration)
        return is_stuck | (rate * self.duration > 2**30)


Arrivals = Direct | Counted | Thinning | Windowed


def arrivals_of(
    sde: FlatSDE, wiener: Wiener, steady: bool, ceiled: bool, constant: bool
) -> Arrivals:
    key, duration = wiener.key.child(0, int(Stream.JUMPS)), jax.lax.stop_gradient(sde.duration)
    if not steady:
        return (Windowed if ceiled else Thinning)(key, duration)
    if wiener.early is None:
        return Direct(key, jnp.zeros(0), duration)
    chances = jax.lax.erfc(wiener.early / 2**0.5) / 2
    if constant:
        return Counted(Direct(key, -jnp.log(chances[1:]), duration), chances[0])
    return Direct(key, -jnp.log(chances), duration)
