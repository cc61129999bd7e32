"""Models on which the order of the steps decides the cost. Each answer is exact."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import integrate, linalg, special

import jaxsde_adapt as jsa
from problems import Problem
from problems.boundaries import unit, zero
from problems.hard import long_heston
from problems.practice import heston_no_touch
from problems.structured import driven_by_a_root, two_factor_bond


def swept_area() -> Problem:
    """Lévy's formula, for the area that a Brownian motion in the plane sweeps out."""
    sde = jsa.SDE(
        lambda t, x, args: 0.0,
        lambda t, x, args: jnp.array([[1.0, 0.0], [0.0, 1.0], [-x[1], x[0]]]),
        jnp.zeros(3),
        1.5,
    )
    return Problem(sde, lambda x, args: jnp.cos(x[2]), 1 / math.cosh(1.5))


def bilinear(pull: float = 1.0) -> Problem:
    """Two noises that turn and shear a pair of components. The second moments are linear too."""
    drift = np.array([[-0.3, 0.5], [pull, -pull]])
    noises = np.array([[[0.0, 0.6], [-0.6, 0.0]], [[0.5, 0.0], [0.0, -0.4]]])
    sde = jsa.SDE(lambda t, x, args: drift @ x, lambda t, x, args: (noises @ x).T, jnp.ones(2), 1.0)
    generator = np.kron(drift, np.eye(2)) + np.kron(np.eye(2), drift)
    generator += sum(np.kron(noise, noise) for noise in noises)
    return Problem(sde, lambda x, args: x[0] ** 2, linalg.expm(generator)[0].sum())


def stiff_bilinear() -> Problem:
    return bilinear(400.0)


def escape(drift: Callable[[Any], Any], noise: float, start: float, end: float) -> Problem:
    """The mean time to rise from a well to `end`, by Pontryagin's double integral."""
    x = np.linspace(start - 4, end, 400_001)
    height = integrate.cumulative_simpson(2 * drift(x) / noise**2, x=x, initial=0)
    weight = np.exp(np.maximum(height - height.max(), -200))
    below = integrate.cumulative_simpson(weight, x=x, initial=0)
    exact = 2 / noise**2 * integrate.simpson((below / weight)[x >= start], x=x[x >= start])
    sde = jsa.SDE(lambda t, x, args: drift(x), lambda t, x, args: noise, start, 30 * exact)
    return Problem(sde, jsa.ExitTime(lambda x, args: end - x), exact)


def kramers() -> Problem:
    """From one well of a quartic potential to the bottom of the other."""
    return escape(lambda x: x - x**3, 0.45, -1.0, 1.0)


def uphill() -> Problem:
    """To a level on the side of a single well."""
    return escape(lambda x: -x - x**3 / 4, 1.0, 0.0, 1.6)


def ringing() -> Problem:
    """The variance of a lightly damped oscillator after 20 periods, by Lyapunov's equation."""
    drift = np.array([[0.0, 1.0], [-40.0, -0.2]])
    sde = jsa.SDE(
        lambda t, x, args: drift @ x,
        lambda t, x, args: jnp.array([[0.0], [3.0]]),
        jnp.zeros(2),
        20.0,
    )
    steady, flow = (
        linalg.solve_continuous_lyapunov(drift, -np.diag([0, 9.0])),
        linalg.expm(20 * drift),
    )
    return Problem(sde, lambda x, args: x[0] ** 2, (steady - flow @ steady @ flow.T)[0, 0])


def squared_disc() -> Problem:
    """The chance of staying in a disc, as a series of Bessel's functions."""
    zeros = special.jn_zeros(0, 30)
    exact = np.sum(2 / (zeros * special.j1(zeros)) * np.exp(-0.15 * zeros**2))
    sde = jsa.SDE(zero, unit, jnp.zeros(2), 0.3, noise="diagonal")
    return Problem(sde, jsa.Barrier(lambda x, args: 1 - x @ x, lambda x, args: 1.0), float(exact))


def _with(make: Callable[[], Problem], scheme: Any) -> Callable[[], Any]:
    """The library would take these steps only at a tighter tolerance."""
    return lambda: (*make(), functools.partial(jsa.expectation, scheme=scheme))


_DRAWN = jsa.MomentMatching(exact=True)
ORDERS: dict[str, tuple[Callable[[], Any], float]] = {
    "swept area": (_with(swept_area, jsa.Platen(areas=True)), 3e-3),
    "bilinear": (_with(bilinear, jsa.Platen(areas=True)), 5e-3),
    "stiff bilinear": (_with(stiff_bilinear, jsa.Implicit(areas=True)), 5e-2),
    "Kramers": (kramers, 3.0),
    "uphill": (uphill, 1.5),
    "ringing": (ringing, 0.02),
    "disc, by its square": (squared_disc, 1e-3),
    "Heston no-touch": (heston_no_touch, 3e-3),
    "long Heston, exact roots": (_with(long_heston, _DRAWN), 0.06),
    "two-factor bond, exact roots": (_with(two_factor_bond, _DRAWN), 1e-3),
    "driven by a root, exact roots": (_with(driven_by_a_root, _DRAWN), 3e-3),
}
