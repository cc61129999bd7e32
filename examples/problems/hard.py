"""Stiff, singular and long problems, with answers that do not come from this library.

Each answer is a closed form, a quadrature, or the solution of a deterministic equation.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import jax.random as jr
import numpy as np
from scipy import integrate, linalg, special, stats

import jaxsde_adapt as jsa
from jaxsde_adapt import models
from problems import Problem, identity


def unit(t: Any, x: Any, args: Any) -> Any:
    return 1.0


def square(x: Any, args: Any) -> Any:
    return x**2


def stationary_mean(
    function: Callable[[Any], Any], potential: Callable[[Any], Any], low: float, high: float
) -> float:
    """The mean under the density proportional to `exp(-potential)`."""
    x = np.linspace(low, high, 400_001)
    weights = np.exp(np.min(potential(x)) - potential(x))
    return float(integrate.simpson(function(x) * weights) / integrate.simpson(weights))


def linear_moments(matrix: Any, noise: Any, x0: Any, t1: float) -> np.ndarray:
    """`E X X^T` for `dX = matrix X dt + noise dW`, from the equation that it solves."""
    size, unit = len(matrix), np.eye(len(matrix))
    generator = np.zeros((size**2 + 1, size**2 + 1))
    generator[:-1, :-1] = np.kron(matrix, unit) + np.kron(unit, matrix)
    generator[:-1, -1] = (noise @ noise.T).ravel()
    return (linalg.expm(generator * t1) @ np.append(np.outer(x0, x0), 1))[:-1].reshape(size, size)


def heat(cells: int = 64) -> Problem:
    """The stochastic heat equation with zero ends, by its sine series."""

    def drift(t: Any, u: Any, args: Any) -> Any:
        padded = jnp.pad(u, 1)
        return cells**2 * (padded[:-2] - 2 * u + padded[2:])

    sde = jsa.SDE(
        drift, lambda t, u, args: math.sqrt(cells), jnp.zeros(cells - 1), 0.5, noise="diagonal"
    )
    rates = 4 * cells**2 * np.sin(np.arange(1, cells) * np.pi / (2 * cells)) ** 2
    return Problem(
        sde, lambda u, args: jnp.sum(u**2) / cells, float(np.sum(-np.expm1(-rates) / (2 * rates)))
    )


def inertia() -> Problem:
    """A particle with strong friction, whose velocity starts in equilibrium."""
    sde = jsa.SDE(
        lambda t, x, args: jnp.stack([x[1], -80 * x[1]]),
        lambda t, x, args: jnp.array([[0.0], [3 * math.sqrt(160)]]),
        lambda key, args: jnp.stack([0.0, 3 * jr.normal(key)]),
        150.0,
    )
    return Problem(sde, lambda x, args: x[0] ** 2, 18 / 80 * (150 - 1 / 80))


def oscillator() -> Problem:
    """The mean energy grows by the variance of the noise."""
    sde = jsa.SDE(
        lambda t, x, args: 30 * jnp.stack([x[1], -x[0]]),
        lambda t, x, args: jnp.array([[0.0], [0.5]]),
        jnp.array([1.0, 0.0]),
        10.0,
    )
    return Problem(sde, lambda x, args: x[0] ** 2 + x[1] ** 2, 3.5)


def long_well(t1: float = 200.0) -> Problem:
    sde = jsa.SDE(lambda t, x, args: x - x**3, unit, 0.0, t1)
    return Problem(sde, square, stationary_mean(np.square, lambda x: x**4 / 2 - x**2, -5, 5))


def bessel() -> Problem:
    """The distance of a Brownian motion in three dimensions from the origin."""
    exact = math.sqrt(2 / math.pi) * math.exp(-0.02) + (0.2 + 5) * math.erf(0.2 / math.sqrt(2))
    return Problem(
        jsa.SDE(lambda t, x, args: 1 / x, unit, 0.2, 1.0), lambda x, args: jnp.abs(x), exact
    )


def two_volatilities() -> Problem:
    """Oscillating Brownian motion, which is positive with the chance 3 / (1 + 3)."""
    sde = jsa.SDE(lambda t, x, args: 0.0, lambda t, x, args: jnp.where(x > 0, 1.0, 3.0), 0.0, 1.0)
    return Problem(sde, lambda x, args: x > 0, 0.75)


def long_heston() -> Problem:
    """The price is from QuantLib 1.44's analytic engine."""
    sde = models.heston(v0=0.04, theta=0.04, kappa=0.5, xi=1.0, rho=-0.9, t1=10.0)
    return Problem(sde, lambda x, args: jnp.maximum(x["price"] - 100, 0), 13.084670)


def dosing() -> Problem:
    """A short infusion every day. Its 39 jumps are not declared."""
    sde = jsa.SDE(
        lambda t, x, args: jnp.where(t % 1 < 0.01, 100.0, 0.0) - x / 2,
        lambda t, x, args: 0.1 * x,
        0.0,
        20.0,
    )
    return Problem(
        sde, identity, float(200 * np.expm1(0.005) * np.exp(-np.arange(1, 21) / 2).sum())
    )


def fast_relaxation() -> Problem:
    """A very fast mode that starts far from its equilibrium, seen through a bounded function."""
    sde = jsa.SDE(lambda t, x, args: -1e5 * x, lambda t, x, args: math.sqrt(2e5), 5.0, 1.0)
    return Problem(sde, lambda x, args: jnp.cos(x), math.exp(-0.5))


def fast_isomerisation() -> Problem:
    """A <-> B at rates 3,000 and 2,000, and B -> C at rate 1. The means solve a linear equation."""
    changes = np.array([[-1.0, 1, 0], [1, -1, -1], [0, 0, 1]])
    rates = np.array([[3000.0, 0, 0], [0, 2000, 0], [0, 1, 0]])

    def diffusion(t: Any, x: Any, args: Any) -> Any:
        return changes * jnp.sqrt(rates @ x)[None]

    sde = jsa.SDE(
        lambda t, x, args: changes @ (rates @ x), diffusion, jnp.array([1000.0, 0, 0]), 1.0
    )
    return Problem(sde, lambda x, args: x[2], float(1000 * linalg.expm(changes @ rates)[2, 0]))


def ring(size: int = 40) -> Problem:
    """Diffusion and decay on a ring, whose Jacobian is banded only in another order."""
    shift = np.roll(np.eye(size), 1, 0)
    matrix = 2000 * (shift + shift.T - 2 * np.eye(size)) - np.eye(size)
    sde = jsa.SDE(
        lambda t, u, args: 2000 * (jnp.roll(u, 1) + jnp.roll(u, -1) - 2 * u) - u,
        unit,
        jnp.zeros(size),
        1.0,
        noise="diagonal",
    )
    rates = -np.linalg.eigvalsh(matrix)
    return Problem(
        sde, lambda u, args: jnp.sum(u**2), float(np.sum(-np.expm1(-2 * rates) / (2 * rates)))
    )


def allen_cahn(size: int = 15) -> Problem:
    """A stiff chain of double wells in equilibrium, by the transfer matrix of its Gibbs law."""
    coupling = 1000.0

    def drift(t: Any, u: Any, args: Any) -> Any:
        padded = jnp.pad(u, 1)
        return coupling * (padded[:-2] - 2 * u + padded[2:]) + 20 * (u - u**3)

    sde = jsa.SDE(drift, lambda t, u, args: 16.0, jnp.zeros(size), 0.5, noise="diagonal")
    u, temperature = np.linspace(-4, 4, 801), 16.0**2 / 2
    site = np.exp(-20 * (u**4 / 4 - u**2 / 2) / temperature)
    link = np.exp(-coupling * (u[:, None] - u) ** 2 / 2 / temperature)
    half = np.linalg.matrix_power(link * site / 50, size // 2) @ link[400]
    weights = half**2 * site
    return Problem(sde, lambda u, args: u[size // 2] ** 2, float(weights @ u**2 / weights.sum()))


def resonator() -> Problem:
    """A lightly damped spring that turns a whole number of times in every coarse step."""
    matrix, noise = np.array([[0, 1], [-((128 * np.pi) ** 2), -1]]), np.array([[0], [400.0]])
    sde = jsa.SDE(lambda t, x, args: matrix @ x, lambda t, x, args: noise, jnp.array([0.5, 0]), 1.0)
    return Problem(
        sde, lambda x, args: x[0] ** 2, linear_moments(matrix, noise, [0.5, 0], 1.0)[0, 0]
    )


def duffing() -> Problem:
    """An undamped, hardening spring. By Itô's formula its energy grows by half the variance."""

    def drift(t: Any, x: Any, args: Any) -> Any:
        return 40 * jnp.stack([x[1], -x[0] - x[0] ** 3 / 10])

    def energy(x: Any, args: Any) -> Any:
        return x[1] ** 2 / 2 + x[0] ** 2 / 2 + x[0] ** 4 / 40

    sde = jsa.SDE(drift, lambda t, x, args: jnp.array([[0.0], [0.5]]), jnp.array([1.0, 0]), 4.0)
    return Problem(sde, energy, 0.525 + 0.5)


def steep_well() -> Problem:
    """A drift of the seventh power, from far away."""
    sde = jsa.SDE(lambda t, x, args: -(x**7), unit, 8.0, 6.0)
    return Problem(sde, square, stationary_mean(np.square, lambda x: x**8 / 4, -3, 3))


def repelling_pair() -> Problem:
    """Dyson's Brownian motion. By Itô's formula the squared gap grows at the rate 4 + 2."""

    def drift(t: Any, x: Any, args: Any) -> Any:
        return 1 / (x - x[::-1])

    sde = jsa.SDE(drift, unit, jnp.array([0.1, -0.1]), 1.0, noise="diagonal")
    return Problem(sde, lambda x, args: (x[0] - x[1]) ** 2, 6.04)


def bare_root() -> Problem:
    """A square-root diffusion that reaches zero, with no clipping. Its law is chi-squared."""
    sde = jsa.SDE(lambda t, x, args: 0.05 - x, lambda t, x, args: 0.5 * jnp.sqrt(x), 0.05, 1.0)
    scale = -0.25 * math.expm1(-1) / 4
    law = stats.ncx2(4 * 0.05 / 0.25, 0.05 * math.exp(-1) / scale, scale=scale)
    return Problem(
        sde, lambda x, args: jnp.maximum(x - 0.05, 0), integrate.quad(law.sf, 0.05, 5)[0]
    )


def dry_friction() -> Problem:
    """A drift that jumps at zero. Its stationary law is Laplace's."""
    return Problem(jsa.SDE(lambda t, x, args: -2 * jnp.sign(x), unit, 0.0, 8.0), square, 2 / 4**2)


def rate_table(entries: int = 365) -> Problem:
    """A growth rate with an entry for every day."""
    table = np.random.default_rng(0).normal(0.1, 1.0, entries)

    def drift(t: Any, x: Any, args: Any) -> Any:
        return jnp.asarray(table)[jnp.minimum(t * entries, entries - 1).astype(int)] * x

    return Problem(
        jsa.SDE(drift, lambda t, x, args: 0.3 * x, 1.0, 1.0), identity, math.exp(table.mean())
    )


def fast_forcing(cycles: int = 1000) -> Problem:
    """A relaxation that is driven a thousand times in the interval."""
    omega = 2 * math.pi * cycles
    sde = jsa.SDE(lambda t, x, args: omega * jnp.sin(omega * t) - x, unit, 0.0, 1.0)
    mean = omega**2 * math.expm1(-1) / (1 + omega**2)
    return Problem(sde, square, mean**2 - math.expm1(-2) / 2)


def fractional_kernel() -> Problem:
    """Growth and noise that are both infinite at the end, like a rough volatility's kernel."""
    sde = jsa.SDE(
        lambda t, x, args: 0.2 * (1 - t) ** -0.6 * x,
        lambda t, x, args: 0.3 * (1 - t) ** -0.3 * x,
        1.0,
        1.0,
    )
    deviation = 0.3 / math.sqrt(0.4)
    upper = 0.5 / deviation + deviation / 2
    price = math.exp(0.5) * special.ndtr(upper) - special.ndtr(upper - deviation)
    return Problem(sde, lambda x, args: jnp.maximum(x - 1, 0), price)


def tilted_well() -> Problem:
    """Unequal wells, whose populations settle only by many hops."""
    sde = jsa.SDE(lambda t, x, args: x - x**3 + 0.1, lambda t, x, args: 0.7, -1.0, 100.0)
    potential = lambda x: (x**4 / 4 - x**2 / 2 - 0.1 * x) / 0.245  # noqa: E731
    return Problem(sde, identity, stationary_mean(lambda x: x, potential, -4, 4))


def long_logistic() -> Problem:
    """Logistic growth with noise. Its stationary law is a gamma law with the mean 1 - 0.5^2 / 2."""
    sde = jsa.SDE(lambda t, x, args: x * (1 - x), lambda t, x, args: 0.5 * x, 0.1, 300.0)
    return Problem(sde, identity, 0.875)


# Each problem, with the tolerance that it is timed at.
HARD: dict[str, tuple[Callable[[], Problem], float]] = {
    "heat": (heat, 0.001),
    "inertia": (inertia, 0.2),
    "oscillator": (oscillator, 0.01),
    "long well": (long_well, 0.005),
    "Bessel": (bessel, 0.005),
    "dosing": (dosing, 0.005),
    "two volatilities": (two_volatilities, 0.005),
    "long Heston": (long_heston, 0.02),
    "heat, 10 times the points": (functools.partial(heat, 631), 0.001),
    "fast relaxation": (fast_relaxation, 0.01),
    "fast isomerisation": (fast_isomerisation, 0.5),
    "ring": (ring, 0.01),
    "Allen-Cahn": (allen_cahn, 0.01),
    "resonator": (resonator, 0.005),
    "Duffing": (duffing, 0.02),
    "steep well": (steep_well, 0.005),
    "repelling pair": (repelling_pair, 0.03),
    "bare root": (bare_root, 2e-4),
    "dry friction": (dry_friction, 0.002),
    "rate table": (rate_table, 0.001),
    "fast forcing": (fast_forcing, 0.005),
    "fractional kernel": (fractional_kernel, 0.002),
    "tilted well": (tilted_well, 0.01),
    "long logistic": (long_logistic, 0.005),
}
