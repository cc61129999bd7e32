"""The default scheme: second order in the drift, free of derivatives, guarded in time."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._arrays.unrolled import UNROLL, total
from .._model.flat import FlatSDE, Scalar, Vector
from .base import AbstractMidpointScheme, AbstractScheme, Move
from .euler import GuardedEuler
from .expansion import Expansion, midpoint_error, milstein_remainder
from .step import Step, Times

Diffusion = Callable[[Vector], Array]


class Platen(AbstractMidpointScheme):
    """A variant of Platen's explicit weak order 2 scheme, without Lévy areas.

    The drift is averaged over the start and an Euler prediction of the end. Milstein's term
    comes from secants over one standard deviation, so it stays bounded where the diffusion has
    no derivative. Both coefficients are read at the step's middle time; if the value there is
    not finite, or at least twice as large as at both ends, they are read at an end.

    Strong order 1 and weak order 2 for smooth commutative noise. Otherwise the orders are 1/2
    and 1, with the antithetic coupling on uniform meshes as for `Milstein`.

    Attributes:
        componentwise: For diagonal noise in which no component's diffusion reads another: take all
            the secants at once, at the cost of one. For other diagonal noise the orders are 1/2
            and 1.
        antithetic: Whether to use that coupling for any noise. It also cancels the error from
            when, within a step, the noise came, which is large if the diffusion changes in time.
        areas: Whether each step of a uniform mesh also draws the time integral of its noise. For
            additive noise the strong order is then 3/2, by Foster, dos Reis and Strange's shifted
            steps. For other noise that gives stand-ins for the Lévy areas, and weak order 2.
    """

    componentwise: bool = eqx.field(static=True, default=False, kw_only=True)
    antithetic: bool = eqx.field(static=True, default=False, kw_only=True)
    areas: bool = eqx.field(static=True, default=False, kw_only=True)

    def reads_areas(self, sde: FlatSDE) -> bool:
        gains = sde.additive or (sde.may_have_areas and not self.componentwise)
        return self.areas and gains and not sde.events

    def is_antithetic(self, sde: FlatSDE) -> bool:
        return self.antithetic or (sde.may_have_areas and not self.componentwise)

    def cost(self, sde: FlatSDE) -> float:
        return 1.5 if sde.additive or self.componentwise else max(1.5, 0.75 * sde.noise_size)

    def advance(self, sde: FlatSDE, step: Step, times: Times, x: Vector) -> Move:
        drift, diffusion = sde.drift(times.drift, x), sde.diffusion(times.diffusion, x)
        if sde.additive and step.area is not None:
            return Move(x + _shifted(sde, step, times.drift, x, diffusion), drift, diffusion)
        change = drift * step.dt + sde.apply(diffusion, step.dw)
        change += (sde.drift(times.drift, x + change) - drift) * step.dt / 2
        if sde.additive:
            return Move(x + change, drift, diffusion)
        at = functools.partial(sde.diffusion, times.diffusion)
        terms = _componentwise_terms if self.componentwise else secant_terms
        return Move(x + (change + terms(sde, step, at, x, drift, diffusion)), drift, diffusion)

    def local_error(self, terms: Expansion, steps: Scalar) -> Scalar:
        return milstein_remainder(terms) + midpoint_error(terms, steps)


def _shifted(sde: FlatSDE, step: Step, t: Scalar, x: Vector, diffusion: Array) -> Vector:
    """The move, by stages whose mean is the path's own mean over the step."""
    assert step.area is not None
    start, shock = x + sde.apply(diffusion, step.area), sde.apply(diffusion, step.dw)
    first = sde.drift(t, start) * step.dt
    second = sde.drift(t, start + (first + shock) * (5 / 6)) * step.dt
    return shock + (0.4 * first + 0.6 * second)


def _deviation(step: Step) -> tuple[Scalar, Scalar]:
    """Of the step's noise: to divide by, and to multiply by."""
    deviation = jnp.sqrt(jnp.where(step.dt > 0, step.dt, 1))
    return deviation, jnp.where(step.dt > 0, deviation, 0)


def secant_terms(
    sde: FlatSDE, step: Step, at: Diffusion, x: Vector, drift: Vector, diffusion: Array
) -> Vector:
    """What the noise adds to Euler's step, if the diffusion `at` other states is this."""
    (deviation, scale), centre = _deviation(step), x + drift * (step.dt / sde.noise_size)

    def correction(index: Any) -> Vector:
        reach = sde.column(diffusion, index) * scale
        up, down = at(centre + reach), at(centre - reach)
        mean, secant = up + down - 2 * diffusion, up - down
        varying = sde.apply(mean + secant * (step.dw[index] / deviation), step.dw)
        if step.area is not None:  # This part of twice the Lévy areas has 2/3 of their variance.
            turn = step.area[index] * step.dw - step.dw[index] * step.area
            varying += sde.apply(secant, turn * (6**0.5 / deviation))
        return (varying - sde.column(secant, index) * scale) / 4

    return total(correction, sde.noise_size)


def _componentwise_terms(
    sde: FlatSDE, step: Step, at: Diffusion, x: Vector, drift: Vector, diffusion: Array
) -> Vector:
    if sde.noise != "diagonal" or any(sde.layout.complex):
        raise ValueError('componentwise=True needs noise="diagonal" and a real state.')
    (deviation, scale), centre, dw = _deviation(step), x + drift * step.dt, sde.correlate(step.dw)
    up, down = at(centre + scale * diffusion), at(centre - scale * diffusion)
    return ((up + down - 2 * diffusion) * dw + (up - down) * (dw**2 / deviation - scale)) / 4


def default_scheme(sde: FlatSDE) -> AbstractScheme:
    """`Platen`, unless its two evaluations of the diffusion a Wiener process cost too much."""
    if sde.additive or sde.noise_size <= UNROLL:
        return Platen()
    return Platen(componentwise=True) if sde.is_componentwise else GuardedEuler()
