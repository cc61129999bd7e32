"""The Itô-Taylor terms of one step's error, each weighted by the dual.

With `a` the drift, `b_j` the diffusion's columns and `phi` the dual, every term is a few `jvp`s,
and no Jacobian is formed. Change in time is measured across the step, because a derivative is
zero at a jump and NaN at a singularity. XLA drops the terms that a scheme does not read.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays.unrolled import contract, each
from .._model.flat import FlatSDE, Increment, Scalar, Vector
from .step import Step, Times


class _Change(NamedTuple):
    """How a dual-weighted coefficient varies over a step."""

    rise: Array
    """What a rule that reads the left end misses: the rise over the step."""
    bend: Array
    """What the midpoint rule misses. It is of second order, except at a jump or singularity."""


class Expansion(NamedTuple):
    dt: Scalar
    noise_by_noise: Float[Array, "m m"]
    """`[l, j]` is `phi . (d b_j) b_l`."""
    noise_thrice: Increment
    """`phi . d((d b_j) b_j) b_j`."""
    drift_by_noise: Increment
    """`phi . (d a) b_j`."""
    noise_by_drift: Increment
    """`phi . ((d b_j) a + 1/2 sum_l (d^2 b_j)(b_l, b_l))`."""
    drift_by_drift: Scalar
    """`phi . (d a) a`."""
    drift_curvature: Scalar
    """`1/2 phi . sum_l (d^2 a)(b_l, b_l)`."""
    drift_bend: Scalar
    """What a second-order rule misses of `phi . a`, as time passes and the drift moves `x`."""
    drift_by_time: Scalar
    """`phi . a_t` at the left end, by autodiff, for the paper's density."""
    drift_rise: Scalar
    """The change of `phi . a` over the step, at a fixed state."""
    noise_rise: Increment


def _directional(function: Callable[[Array], Array], x: Array, direction: Array) -> Array:
    return jax.jvp(function, (x,), (direction,))[1]


def _change(weighted: Callable[[Scalar], Array], left: Scalar, right: Scalar) -> _Change:
    first, middle, last = weighted(left), weighted((left + right) / 2), weighted(right)
    # A singular node tells nothing, but its finite neighbours still differ.
    first, last = (jnp.where(jnp.isfinite(end), end, middle) for end in (first, last))
    middle = jnp.where(jnp.isfinite(middle), middle, 2 * first)
    early, late = middle - first, last - middle
    rise = jnp.abs(early) + jnp.abs(late)
    size = jnp.maximum(jnp.abs(middle), jnp.maximum(jnp.abs(first), jnp.abs(last)))
    # The second difference alone vanishes for some places of a singularity within the step.
    return _Change(jnp.copysign(rise, early + late), jnp.abs(late - early) + rise * (rise / size))


def expand(sde: FlatSDE, step: Step, times: Times, x: Vector, dual: Vector) -> Expansion:
    """The terms for a step that starts at `x`, where the dual is `dual`."""

    def drift(x: Vector) -> Vector:
        return sde.drift(times.drift, x)

    def diffusion(x: Vector) -> Array:
        return sde.diffusion(times.diffusion, x)

    def weigh(diffusion: Array) -> Increment:
        return jax.grad(lambda dw: contract(dual, sde.apply(diffusion, dw)))(step.dw)

    def along(index: Any) -> tuple[Array, ...]:
        way = sde.column(diffusion(x), index)

        def twice(x: Vector) -> Vector:
            return sde.column(_directional(diffusion, x, sde.column(diffusion(x), index)), index)

        first, second = jax.jvp(lambda x: _directional(diffusion, x, way), (x,), (way,))
        drift_first, drift_second = jax.jvp(lambda x: _directional(drift, x, way), (x,), (way,))
        vectors = (_directional(twice, x, way), drift_first, drift_second)
        return weigh(first), weigh(second), *(contract(dual, vector) for vector in vectors)

    by_noise, curvature, thrice, drift_by_noise, drift_curvature = each(along, sde.noise_size)
    left, right = step.ends(sde)

    def along_the_drift(t: Scalar) -> Scalar:
        return contract(dual, sde.drift(t, x + drift(x) * (t - left)))

    terms = Expansion(
        dt=step.dt,
        noise_by_noise=by_noise,
        noise_thrice=thrice,
        drift_by_noise=drift_by_noise,
        noise_by_drift=weigh(_directional(diffusion, x, drift(x))) + curvature.sum(0) / 2,
        drift_by_drift=contract(dual, _directional(drift, x, drift(x))),
        drift_curvature=drift_curvature.sum() / 2,
        drift_bend=_change(along_the_drift, left, right).bend,
        drift_by_time=contract(
            dual, _directional(lambda t: sde.drift(t, x), left, jnp.ones_like(left))
        ),
        drift_rise=_change(lambda t: contract(dual, sde.drift(t, x)), left, right).rise,
        noise_rise=_change(lambda t: weigh(sde.diffusion(t, x)), left, right).rise,
    )
    # A term without a derivative must not hide the others.
    return jax.tree.map(lambda term: jnp.where(jnp.isfinite(term), term, 0), terms)


def first_order_drift_error(terms: Expansion, steps: Scalar) -> Scalar:
    """The share of `L a dt^2 / 2`. Such errors add up in step, hence the factor `steps`."""
    rate = (terms.drift_by_drift + terms.drift_curvature) * terms.dt + terms.drift_rise
    return steps * (rate * terms.dt / 2) ** 2


def mixed_error(terms: Expansion) -> Scalar:
    """The mean square of the terms in `dW dt` and `dt dW`."""
    by_noise = terms.drift_by_noise * terms.dt
    by_time = terms.noise_by_drift * terms.dt + terms.noise_rise
    return jnp.sum(by_noise**2 + by_noise * by_time + by_time**2) * terms.dt / 3


def midpoint_error(terms: Expansion, steps: Scalar) -> Scalar:
    """What a second-order rule leaves of the terms in `dW dt` and `dt dt`."""
    dt = terms.dt
    mixed = (terms.drift_by_noise - terms.noise_by_drift) * dt - terms.noise_rise
    return jnp.sum(mixed**2) * dt / 12 + steps * (terms.drift_bend * dt / 6) ** 2


def double_integral_error(terms: Expansion) -> Scalar:
    """The mean square of the term in `dW dW`: the paper's density times `dt^2`."""
    return jnp.sum((terms.noise_by_noise * terms.dt) ** 2) / 2


def milstein_remainder(terms: Expansion) -> Scalar:
    """The mean square of the Lévy areas and of the terms in `dW dW dW`."""
    commutator = (terms.noise_by_noise - terms.noise_by_noise.T) * terms.dt
    return jnp.sum(commutator**2) / 8 + jnp.sum((terms.noise_thrice * terms.dt) ** 2) * terms.dt / 6


def paper_density(terms: Expansion, steps: Scalar) -> Scalar:
    """The indicator of the paper's blow-up example."""
    drift = (terms.drift_by_time + terms.drift_by_drift) * terms.dt**2
    return double_integral_error(terms) + steps * drift**2 / 2
