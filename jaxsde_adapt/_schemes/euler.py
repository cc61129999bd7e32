"""Euler-Maruyama: plain, guarded against singular times, and tamed."""

import jax.numpy as jnp

from .._model.flat import FlatSDE, Scalar, Vector
from .base import AbstractScheme, FlatCoefficient, Move, magnitude, towers_over
from .expansion import Expansion, double_integral_error, first_order_drift_error, mixed_error
from .step import Step, Times


class _AbstractEuler(AbstractScheme):
    def advance(self, sde: FlatSDE, step: Step, times: Times, x: Vector) -> Move:
        drift, diffusion = sde.drift(times.drift, x), sde.diffusion(times.diffusion, x)
        return Move(x + (drift * step.dt + sde.apply(diffusion, step.dw)), drift, diffusion)

    def local_error(self, terms: Expansion, steps: Scalar) -> Scalar:
        drift_error = first_order_drift_error(terms, steps)
        return double_integral_error(terms) + mixed_error(terms) + drift_error


class Euler(_AbstractEuler):
    """Plain explicit Euler-Maruyama: `x + a(t, x) dt + b(t, x) dW`.

    Strong order 1/2, weak order 1.
    """


class _AbstractGuardedEuler(_AbstractEuler):
    def sample_time(
        self, coefficient: FlatCoefficient, left: Scalar, right: Scalar, x: Vector
    ) -> Scalar:
        sizes = magnitude(coefficient, left, x), magnitude(coefficient, right, x)
        return jnp.where(towers_over(*sizes), right, left)


class GuardedEuler(_AbstractGuardedEuler):
    """The paper's semi-implicit Euler-Maruyama step, for coefficients that blow up in time.

    Each coefficient is read at the step's right-hand time, with the same state, when its value
    at the left is not finite or at least twice as large.
    """


class TamedEuler(_AbstractGuardedEuler):
    """`GuardedEuler` with a bounded drift move, for a drift that grows faster than linearly.

    The move `a dt` is divided by `sqrt(1 + |a dt|^2 / (1 + |x|^2))`, so one step can at most
    about double the state. For small steps that changes it only at third order.
    """

    def advance(self, sde: FlatSDE, step: Step, times: Times, x: Vector) -> Move:
        drift, diffusion = sde.drift(times.drift, x), sde.diffusion(times.diffusion, x)
        drift /= jnp.sqrt(1 + jnp.sum((drift * step.dt) ** 2) / (1 + jnp.sum(x**2)))
        return Move(x + (drift * step.dt + sde.apply(diffusion, step.dw)), drift, diffusion)
