"""A scheme that follows the flow of the drift and the noise together, to fourth order."""

from .._arrays.loops import materialise
from .._model.flat import FlatSDE, Scalar, Vector
from .base import AbstractMidpointScheme, Move
from .expansion import Expansion, midpoint_error, milstein_remainder
from .step import Step, Times


class RungeKutta(AbstractMidpointScheme):
    """The classical Runge-Kutta step of Stratonovich's equation, with the noise spread evenly.

    Over a step the noise is a straight line (Wong and Zakai, 1965), so the equation is an ordinary
    one. Its flow keeps every norm and constraint that the model does, and this step keeps them to
    fourth order. It is stable for an oscillation of up to 2.8 radians a step. A Stratonovich model
    needs no derivative; an Itô one needs that of its diffusion.

    Strong order 1 and weak order 2 for smooth commutative noise. Otherwise the orders are 1/2 and
    1, with the antithetic coupling on uniform meshes as for `Milstein`.
    """

    def is_antithetic(self, sde: FlatSDE) -> bool:
        return sde.may_have_areas

    def cost(self, sde: FlatSDE) -> float:
        return 3.0 if sde.stratonovich or sde.additive else 3.0 + 2 * sde.noise_size

    def advance(self, sde: FlatSDE, step: Step, times: Times, x: Vector) -> Move:
        def change(y: Vector) -> Vector:
            noise = sde.apply(sde.diffusion(times.diffusion, y), step.dw)
            return materialise(sde.stratonovich_drift(times.drift, y) * step.dt + noise)

        first = change(x)
        second = change(x + first / 2)
        third = change(x + second / 2)
        move = (first + 2 * (second + third) + change(x + third)) / 6
        return Move(x + move, sde.drift(times.drift, x), sde.diffusion(times.diffusion, x))

    def local_error(self, terms: Expansion, steps: Scalar) -> Scalar:
        return milstein_remainder(terms) + midpoint_error(terms, steps)
