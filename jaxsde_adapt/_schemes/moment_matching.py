"""A scheme for components whose noise vanishes like a root, as a variance's or a count's does."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._arrays.elementary import exp
from .._arrays.loops import materialise
from .._arrays.roots import Extension, ratio, root
from .._arrays.unrolled import dot
from .._model.flat import FlatSDE, Increment, Scalar, Vector
from .._model.zeros import find_zeros, with_draws
from .base import AbstractMidpointScheme, Move, SquareRoot
from .clipped_square import clipped_square
from .expansion import Expansion, midpoint_error, milstein_remainder
from .platen import Platen, secant_terms
from .step import Step, Times


def _with(x: Vector, entries: dict[int, Scalar]) -> Vector:
    return jnp.stack([entries.get(i, x[i]) for i in range(len(x))])


class _Root(NamedTuple):
    """One component's step."""

    end: Scalar
    noise: Scalar
    """The integral of its diffusion, as its move implies it."""

    way: Increment
    """The unit mixture of the Wiener processes that drives it."""


class _Stage(NamedTuple):
    """What is known of a step before its noise."""

    sde: FlatSDE
    """With its roots clipped, since it is read at trial points."""

    step: Step
    times: Times
    x: Vector
    drift: Vector
    diffusion: Array

    def pull(self, i: int) -> Scalar:
        """The step's length times the slope of a component's drift in itself."""
        x, drift, dt = self.x, self.drift[i], self.step.dt
        if self.step.drawn:
            return _square_root(self.sde, x, i).rate * dt
        reach = drift * dt + jnp.where(drift < 0, -1, 1) * jnp.abs(x[i]) / 1024
        reach = jnp.where(jnp.abs(reach) > jnp.abs(x[i]) / 2, jnp.abs(reach), reach)
        moved = self.sde.drift(self.times.drift, _with(x, {i: x[i] + reach}))[i]
        return ratio(moved - drift, reach) * dt

    def variance(self, diffusion: Array, i: int) -> Scalar:
        return dot(*[self.sde.row(diffusion, i)] * 2)

    def solve(
        self, i: int, levels: tuple[float, ...], pull: Scalar, flow: Vector, middle: Array
    ) -> _Root:
        """Find the component's mean and variance, given all of the noise but its own.

        `flow` is the drift's move, and `middle` the diffusion halfway along that.
        """
        sde, dt, dw, x = self.sde, self.step.dt, self.step.dw, self.x
        damping, deviation, row = _damping(pull), root(dt), sde.row(middle, i)
        way, rate = _unit(row), dot(row, row)
        normal, own = ratio(dot(way, dw), deviation), sde.apply(middle, way) * deviation

        # Secants along its own noise give the terms of second order, but fade out near the zero.
        ahead = x + flow + sde.apply(middle, dw) - own * normal
        gap = _gap(levels, x[i] + flow[i])
        fade = jnp.clip(2 - 8 * ratio(root(rate) * deviation, gap) ** 2, 0, 1)
        sides = [ahead + side * fade * own for side in (1, -1)]
        up, down = (sde.drift(self.times.drift, side)[i] for side in sides)
        above, below = (self.variance(sde.diffusion(self.times.diffusion, y), i) for y in sides)

        rest = ((up + down) / 2 - self.drift[i]) * dt - pull * flow[i]
        mean = materialise(x[i] + (flow[i] + rest * damping / 2))
        first = self.variance(self.diffusion, i) * (1 + pull * damping)
        variance = (first + (above + below) / 2) * dt * damping / 2
        variance += own[i] * ((up - down) / 2 * dt - pull * fade * own[i])
        # Where the noise is no pure root, or another's moves it, the law's skew is not the model's.
        natural = ratio(rate * dt, 4 * gap)
        skew = fade * (ratio((above - below) * dt, 8 * own[i]) - fade * natural)
        variance = jnp.maximum(variance - 2 * skew * (skew + 2 * natural), 0)

        gap = _gap(levels, mean)
        born = jnp.clip(1 - ratio(_gap(levels, x[i]) * (1 + pull * damping), gap), 0, 1)
        spread = materialise(ratio(ratio(variance, gap), gap))
        shock = gap * clipped_square(spread, born, jnp.sign(gap) * normal)
        end = _between(levels, mean, mean + (shock + skew * (normal**2 - 1)))
        return self.follow(i, materialise(end), mean, pull, middle)

    def follow(self, i: int, end: Scalar, mean: Scalar, pull: Scalar, middle: Array) -> _Root:
        """Scale a component's move about its mean, so that it has the variance of its noise.

        The drift damps the noise, and early noise the most. So the move shows the variance rate of
        a time `late` in the step, and not the mean rate, which is that at `middle`.
        """
        first, rate = self.variance(self.diffusion, i), self.variance(middle, i)
        damping = _damping(pull)
        kept = 1 + pull * damping / 2
        late = first + (rate - first) / (kept * (1 + 2 * _bow(pull)))
        late = jnp.maximum(late, rate / 2)  # A steep fall leaves too little of it to scale up.
        noise = (end - mean) * ratio(root(rate), root(late * damping * kept))
        return _Root(end, noise, _unit(self.sde.row(middle, i)))


def _unit(way: Increment) -> Increment:
    return way * ratio(jnp.ones((), way.dtype), root(dot(way, way)))


def _damping(pull: Scalar) -> Scalar:
    """`(exp(z) - 1) / z`, in a rational form that never overshoots the drift's rest."""
    fall = jnp.minimum(pull, 0)
    slope = 1 - fall / 2 + fall**2 / 6
    return slope / (1 - fall * slope) + (pull - fall) / 2


def _bow(pull: Scalar) -> Scalar:
    """How far a decaying path's mean lies beyond the middle of its ends, as a share of its move.

    That is `-z / 12` at first, and 1/2 if the decay is quick.
    """
    fall = jnp.minimum(pull, 0)
    return -fall / jnp.sqrt(144 + 4 * fall**2)


def _sparing(sde: FlatSDE, roots: Iterable[int]) -> FlatSDE:
    """A stage outside the domain keeps its roots, if putting back the rest brings it inside."""
    if (fence := sde.fence) is None:
        return sde
    return dataclasses.replace(
        sde, fence=lambda y: fence(_with(fence(y), {i: y[i] for i in roots}))
    )


def _gap(levels: tuple[float, ...], y: Scalar) -> Scalar:
    """From the nearest level."""
    gaps = (y - level for level in levels)
    return functools.reduce(lambda a, b: jnp.where(jnp.abs(a) <= jnp.abs(b), a, b), gaps)


def _between(levels: tuple[float, ...], mean: Scalar, y: Scalar) -> Scalar:
    """The noise carries no path across a level."""
    for level in levels:
        y = jnp.where((mean - level) * (y - level) < 0, level, y)
    return y


def _square_root(sde: FlatSDE, x: Vector, i: int) -> SquareRoot:
    sde, t = dataclasses.replace(sde, fence=None), sde.duration / 2
    zero, one = (_with(x, {i: jnp.full_like(x[i], v)}) for v in (0, 1))
    # A secant would cancel beside a large inflow, and alike on every level.
    rate = jax.jvp(lambda v: sde.drift(t, _with(x, {i: v}))[i], (one[i],), (one[i],))[1]
    row = sde.row(sde.diffusion(t, one), i)
    return SquareRoot(x[i], sde.drift(t, zero)[i], rate, dot(row, row))


@jax.custom_jvp
def _underived(inputs: Any) -> Any:
    return inputs


@_underived.defjvp
def _(*_: Any) -> Any:
    raise ValueError(
        "The draws of MomentMatching(exact=True) have no pathwise derivative. Pass exact=False."
    )


class MomentMatching(AbstractMidpointScheme):
    """For a diffusion that vanishes like a root: Heston, CIR, SABR, CEV, Wright-Fisher.

    The levels at which a component's noise is zero are found from the model. Such a component is
    drawn from a law that has its mean and variance and does not pass the level, as in Andersen's QE
    step, but with a pathwise gradient. The others take `Platen`'s step, with its mean over the step
    and with the noise that its move implies; in logarithms, if their noise is geometric. With no
    such component, or over 16 in all, the scheme is `Platen`.

    Weak order 2 if the other components' noise is independent of the root's, or has that root as a
    factor. Otherwise the order is 1.

    Attributes:
        antithetic: Whether fine paths have a twin, as for `Milstein`. It gains little if they
            often reach a zero, since coarse and fine paths part there.
        exact: Whether roots with `dv = (b + k v) dt + s sqrt(v) dW` are drawn from their exact law,
            on a shared mesh. Coarse and fine paths then share them, however long they stay at 0,
            but Sobol points do not reach them. The model's text must prove that form for every
            root, with constant rates, and that `dW` moves other components only as `sqrt(v) dW`.
            Otherwise the moments are matched. So they are with jumps or walls, in `solve`, under
            importance sampling, and for the derivatives of `expectation` and `estimate`.
    """

    antithetic: bool = eqx.field(static=True, default=False, kw_only=True)
    exact: bool = eqx.field(static=True, default=False, kw_only=True)

    def prepared(self, sde: FlatSDE) -> FlatSDE:
        zeros = find_zeros(sde) if sde.zeros is None else sde.zeros
        return dataclasses.replace(sde, zeros=with_draws(sde, zeros) if self.exact else zeros)

    def _draws(self, sde: FlatSDE) -> bool:
        return self.exact and sde.zeros is not None and sde.zeros.are_drawn

    def draws(self, sde: FlatSDE, x0: Vector) -> list[SquareRoot]:
        if sde.zeros is None or not self._draws(sde):
            return []
        return _underived([_square_root(sde, x0, i) for i, _ in sde.zeros.levels])

    def without_draws(self) -> "MomentMatching":
        return dataclasses.replace(self, exact=False) if self.exact else self

    def is_antithetic(self, sde: FlatSDE) -> bool:
        return self.antithetic and sde.may_have_areas and not self._draws(sde)

    def cost(self, sde: FlatSDE) -> float:
        return Platen().cost(sde) + 1.5 * len(sde.zeros.levels if sde.zeros else ())

    def least_rate(self, sde: FlatSDE) -> float:
        # At a zero the paths part by chance, whatever the means do.
        return 1.0 if sde.zeros and sde.zeros.levels and not sde.diffusion_has_switches else 0.5

    def advance(self, sde: FlatSDE, step: Step, times: Times, x: Vector) -> Move:
        assert sde.zeros is not None
        if not (zeros := dict(sde.zeros.levels)):
            return Platen().advance(sde, step, times, x)
        drift, diffusion = sde.drift(times.drift, x), sde.diffusion(times.diffusion, x)
        sde = _sparing(sde.with_roots(Extension.ZERO), zeros)
        stage = _Stage(sde, step, times, x, drift, diffusion)
        pulls = {i: stage.pull(i) for i in zeros}
        flow = _with(drift, {i: drift[i] * _damping(pulls[i]) for i in zeros}) * step.dt
        bows = {i: flow[i] * _bow(pulls[i]) for i in zeros}
        expected = {i: x[i] + flow[i] / 2 + bows[i] for i in zeros}
        middle = sde.diffusion(times.diffusion, _with(x, expected))
        if not step.drawn:
            roots = {i: stage.solve(i, zeros[i], pulls[i], flow, middle) for i in zeros}
        else:
            ends = zip(zeros, step.drawn, strict=True)
            roots = {i: stage.follow(i, end, x[i] + flow[i], pulls[i], middle) for i, end in ends}
        others = x if len(roots) == len(x) else _others(stage, roots, bows, middle)
        # A root that is not real shows in the coefficients at the start alone.
        end = _with(others, {i: each.end for i, each in roots.items()}) + 0 * diffusion.sum()
        return Move(end, drift, middle)

    def local_error(self, terms: Expansion, steps: Scalar) -> Scalar:
        return milstein_remainder(terms) + midpoint_error(terms, steps)


def _others(
    stage: _Stage, roots: dict[int, _Root], bows: dict[int, Scalar], middle: Array
) -> Vector:
    """Platen's step, with each root held at its mean over the step."""
    sde, step, times, x, drift, _ = stage
    zeros = sde.zeros
    assert zeros is not None
    means = {i: (x[i] + each.end) / 2 + bows[i] for i, each in roots.items()}

    def held(y: Vector) -> Array:
        return sde.diffusion(times.diffusion, _with(y, means))

    def moved(linear: Vector, dw: Increment) -> Vector:
        linear = materialise(linear)
        noise = linear + secant_terms(sde, step._replace(dw=dw), held, x, drift, diffusion)
        return _with(noise, {i: in_logarithms(noise[i], linear[i], i) for i in geometric})

    def in_logarithms(noise: Scalar, linear: Scalar, i: int) -> Scalar:
        """The noise acts on the value halfway along the drift, or the mean would be of order 1."""
        halfway = x[i] * jnp.maximum(1 + ratio(drift[i], x[i]) * step.dt / 2, 1 / 2)
        return halfway * (exp(ratio(noise, halfway) - ratio(linear, x[i]) ** 2 / 2) - 1)

    def implied(size: Any) -> Increment:
        """The increments, if each root's noise had the variance `size(i)`."""
        changes = (
            each.way * (ratio(each.noise, root(size(i))) - dot(each.way, step.dw))
            for i, each in roots.items()
        )
        return sum(changes, step.dw)

    diffusion, tied, geometric = held(x), zeros.tied, zeros.geometric
    noise = moved(sde.apply(diffusion, step.dw), step.dw)
    if tied:
        # The means follow the roots' own noise, so only the rest of it may be scaled by them.
        rest, ways = step.dw, []
        for each in roots.values():
            way = sum((-other * dot(other, each.way) for other in ways), each.way)
            ways.append(_unit(way))
            rest -= ways[-1] * dot(ways[-1], rest)
        expected = functools.partial(stage.variance, middle)
        linear = sde.apply(middle, implied(expected))
        if sde.noise_size > 1:
            linear += sde.apply(diffusion - middle, rest)
        along = implied(lambda i: jnp.maximum(stage.variance(diffusion, i), expected(i) / 16))
        own = moved(linear, along)
        noise = _with(noise, {i: own[i] for i in tied})
    change = drift * step.dt + noise
    ahead = _with(x + change, {i: each.end for i, each in roots.items()})
    return x + (change + (sde.drift(times.drift, ahead) - drift) * step.dt / 2)
