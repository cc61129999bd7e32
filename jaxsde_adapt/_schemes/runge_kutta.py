"""Strang's splitting, which follows the flows of the drift and of the noise in turn."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp

from .._arrays.loops import materialise
from .._model.flat import FlatSDE, Scalar, Vector
from .base import AbstractMidpointScheme, Move
from .expansion import Expansion, midpoint_error, milstein_remainder
from .platen import secant_terms
from .step import Step, Times


def _flow(field: Callable[[Vector], Vector], x: Vector) -> Vector:
    """The move along a field in unit time."""
    first = materialise(field(x))
    second = materialise(field(x + first / 2))
    third = materialise(field(x + second / 2))
    return materialise((first + 2 * (second + third) + field(x + third)) / 6)


class RungeKutta(AbstractMidpointScheme):
    """Half of the drift's flow, the noise's flow, and the other half, each by a Runge-Kutta step.

    The flows are those of Stratonovich's equation, with the noise held constant over the step. They
    keep every norm and constraint that the model does, and the classical steps keep those to fourth
    order. It is stable for an oscillation of up to 5.6 radians a step. A Stratonovich model needs
    no derivative; an Itô one needs that of its diffusion. Between jumps, a flow with no noise
    takes one step, of order 4 unless it reads the time.

    Strong order 1 and weak order 2 for smooth commutative noise. Otherwise the orders are 1/2 and
    1, with the antithetic coupling on uniform meshes as for `Milstein`.

    Attributes:
        secants: Whether Itô's drift flows, and the noise takes `Platen`'s step between. That is
            several times cheaper, but keeps a constraint only as well as `Platen` does.
    """

    secants: bool = eqx.field(static=True, default=False, kw_only=True)

    def is_antithetic(self, sde: FlatSDE) -> bool:
        return sde.may_have_areas

    def cost(self, sde: FlatSDE) -> float:
        if sde.quiet:
            return 2.0
        if self.secants:
            return 3.0 + 0.75 * sde.noise_size
        return 3.0 if sde.stratonovich or sde.additive else 5.0 + 4 * sde.noise_size

    def advance(self, sde: FlatSDE, step: Step, times: Times, x: Vector) -> Move:
        def drift(y: Vector) -> Vector:
            own = sde.drift if self.secants else sde.stratonovich_drift
            return own(times.drift, y) * (step.dt / 2)

        if sde.quiet:
            move = _flow(lambda y: sde.drift(times.drift, y) * step.dt, x)
            return Move(x + move, sde.drift(times.drift, x), sde.diffusion(times.diffusion, x))
        at, move = functools.partial(sde.diffusion, times.diffusion), _flow(drift, x)
        if self.secants:
            diffusion = at(middle := x + move)
            terms = secant_terms(sde, step, at, middle, jnp.zeros_like(x), diffusion)
            move = materialise(move + sde.apply(diffusion, step.dw) + terms)
        else:
            # A rare, large increment needs short pieces. Beside Itô's drift they cost little.
            for _ in range(pieces := 1 if sde.stratonovich else 2):
                move += _flow(lambda y: sde.apply(at(y), step.dw / pieces), x + move)
        move += _flow(drift, x + move)
        return Move(x + move, sde.drift(times.drift, x), sde.diffusion(times.diffusion, x))

    def local_error(self, terms: Expansion, steps: Scalar) -> Scalar:
        return milstein_remainder(terms) + midpoint_error(terms, steps)
