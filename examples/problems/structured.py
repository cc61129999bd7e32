"""Models whose text calls for a scheme of its own. Each answer is a closed form or a quadrature."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import jax.random as jr
import numpy as np
from scipy import stats

import jaxsde_adapt as jsa
from problems import Problem
from problems.hard import square, stationary_mean
from problems.practice import black


def nothing(t: Any, x: Any, args: Any) -> Any:
    return 0.0


def bond(kappa: Any = 0.4, theta: Any = 0.05, xi: Any = 0.6, start: Any = 0.03) -> Problem:
    """Cox, Ingersoll and Ross's bond, for a rate that is often at zero, or a sum of such."""
    coefficients = lambda t, r, a: kappa * (theta - r), lambda t, r, a: xi * jnp.sqrt(r)
    sde, gamma = jsa.SDE(*coefficients, start, 5.0, noise="diagonal"), np.sqrt(kappa**2 + 2 * xi**2)
    bottom = (gamma + kappa) * (grown := np.expm1(gamma * 5)) + 2 * gamma
    factor = (2 * gamma * np.exp((kappa + gamma) * 5 / 2) / bottom) ** (2 * kappa * theta / xi**2)
    area = jsa.Integral(lambda r, a: r.sum())
    price = jsa.PathFunctional(lambda r, p, a: jnp.exp(-p["area"]), area=area)
    return Problem(sde, price, float(np.prod(factor * np.exp(-2 * grown / bottom * start))))


def two_factor_bond() -> Problem:
    return bond(*np.array([[0.4, 0.1], [0.025, 0.04], [0.7, 0.4], [0.03, 0.05]]))


def driven_by_a_root() -> Problem:
    """The mean of `x v`, where `dx = sqrt(v) dW` is correlated with `v`."""
    sde = jsa.SDE(
        lambda t, x, args: jnp.stack([0.0, 0.02 - x[1] / 2]),
        lambda t, x, args: jnp.sqrt(x[1]) * jnp.ones(2),
        jnp.array([0.0, 0.04]),
        3.0,
        noise="diagonal",
        correlation=[[1, -0.7], [-0.7, 1]],
    )
    return Problem(sde, jsa.At([1.0, 3.0], lambda x, a: x.prod()), 0.056 * np.expm1([-0.5, -1.5]))


def wright_fisher() -> Problem:
    """An allele drifts until it is lost or fixed. Its heterozygosity decays at the rate 1."""
    sde = jsa.SDE(nothing, lambda t, x, args: jnp.sqrt(x * (1 - x)), 0.3, 1.5)
    return Problem(sde, lambda x, args: x * (1 - x), 0.21 * math.exp(-1.5))


def elastic_call(power: float = 0.3) -> Problem:
    """A CEV price that is absorbed at zero, by the noncentral chi-square law."""
    sde = jsa.SDE(nothing, lambda t, x, p: 0.7 * jnp.maximum(x, 0) ** p, 1.0, 2.0, args=power)
    order, scale = 1 / (1 - power), 1 / ((1 - power) ** 2 * 0.49 * 2)
    strike = 0.8 ** (2 - 2 * power) * scale
    exact = stats.ncx2.sf(strike, order + 2, scale) - 0.8 * stats.ncx2.cdf(scale, order, strike)
    return Problem(sde, lambda x, args: jnp.maximum(x - 0.8, 0), float(exact))


def births_and_deaths() -> Problem:
    """A Langevin equation with a noise for each reaction, which dies out on most paths."""
    sde = jsa.SDE(
        lambda t, x, args: 0.5 * x,
        lambda t, x, args: jnp.stack([jsa.safe_sqrt(2 * x), -jsa.safe_sqrt(1.5 * x)]),
        1.0,
        2.0,
    )
    return Problem(sde, lambda x, args: jnp.exp(-x), math.exp(-math.e / (1 + 3.5 * (math.e - 1))))


def two_spreads() -> Problem:
    """The variance of oscillating Brownian motion is the product of its volatilities."""
    sde = jsa.SDE(nothing, lambda t, x, args: 1.25 + 0.75 * jnp.sign(x - 1), 1.0 + 1e-12, 2.0)
    return Problem(sde, lambda x, args: (x - 1) ** 2, 2.0)


def three_regimes() -> Problem:
    """A pull to zero, with more noise outside a band. The law is stationary by the end."""

    def noise(x: Any) -> Any:
        return jnp.where(abs(x) < 0.5, 0.6, 1.5)

    def potential(x: Any) -> Any:
        inner = np.minimum(x**2, 0.25)
        return 2 * inner / 0.36 + 2 * (x**2 - inner) / 2.25 + 2 * np.log(np.asarray(noise(x)))

    sde = jsa.SDE(lambda t, x, args: -2 * x, lambda t, x, args: noise(x), 0.0, 6.0)
    return Problem(sde, square, stationary_mean(np.square, potential, -6, 6))


def tilted_surface() -> Problem:
    """Two components, whose sum decides the noise of both."""
    sde = jsa.SDE(
        nothing,
        lambda t, x, args: jnp.where(x.sum() >= 0, 0.5, 2.0) * jnp.array([1.0, 0.5]),
        jnp.array([1.0, -1.0]),
        1.0,
        noise="diagonal",
    )
    return Problem(sde, lambda x, args: x.sum() >= 0, 0.8)


def sphere() -> Problem:
    """Brownian motion on the sphere, whose three rotations do not commute."""
    sde = jsa.SDE(
        nothing,
        lambda t, m, args: jnp.cross(m[None], jnp.eye(3)).T,
        jnp.array([0.0, 0.0, 1.0]),
        1.0,
        calculus="stratonovich",
    )
    return Problem(sde, lambda m, args: m[2], math.exp(-1))


def kubo() -> Problem:
    """An oscillator whose frequency is noisy."""
    sde = jsa.SDE(
        lambda t, x, args: 10 * jnp.stack([x[1], -x[0]]),
        lambda t, x, args: 0.5 * jnp.stack([x[1], -x[0]]),
        jnp.array([1.0, 0.0]),
        4.0,
        noise="scalar",
        calculus="stratonovich",
    )
    return Problem(sde, lambda x, args: x[0], math.exp(-0.5) * math.cos(40))


def collapse() -> Problem:
    """A measured spin on Bloch's circle, outside which its noise would explode."""
    sde = jsa.SDE(
        lambda t, x, args: jnp.stack([-x[0] / 2, 0.0]),
        lambda t, x, args: jnp.stack([-x[0] * x[1], 1 - x[1] ** 2]),
        jnp.array([0.8, 0.6]),
        2.0,
        noise="scalar",
    )
    return Problem(sde, lambda x, args: x[0], 0.8 / math.e)


def swing() -> Problem:
    """A pendulum with no noise passes a height if its random amplitude does."""
    sde = jsa.SDE(
        lambda t, x, args: jnp.stack([x[1], -x[0]]),
        nothing,
        lambda key, args: jr.normal(key, (2,)),
        7.0,
        noise="scalar",
    )
    below = jsa.Barrier(lambda x, args: 1.5 - x[0], lambda x, args: 1.0)
    return Problem(sde, below, -math.expm1(-1.125))


def wide_basket(size: int = 48) -> Problem:
    """A call on a geometric mean of more prices than Sobol points serve well."""
    vols = np.linspace(0.2, 0.6, size)
    sde = jsa.SDE(nothing, lambda t, x, args: vols * x, jnp.ones(size), 1.0, noise="diagonal")
    variance = np.sum(vols**2) / size**2
    forward = math.exp((variance - np.mean(vols**2)) / 2)
    return Problem(
        sde,
        lambda x, args: jnp.maximum(jnp.exp(jnp.log(x).mean()) - 0.92, 0),
        float(black(forward, 0.92, variance)),
    )


def weekly_asian() -> Problem:
    """A call on the geometric mean of a price at 52 dates."""
    dates = np.arange(1, 53) / 52
    sde = jsa.SDE(nothing, lambda t, x, args: 0.4 * x, 1.0, 1.0)
    variance = 0.16 * np.minimum.outer(dates, dates).mean()
    call = jsa.PathFunctional(
        lambda x, path, args: jnp.maximum(jnp.exp(jnp.log(path["at"]).mean()) - 1, 0),
        at=jsa.At(dates),
    )
    forward = math.exp(variance / 2 - 0.08 * dates.mean())
    return Problem(sde, call, float(black(forward, 1.0, variance)))


def many_factors() -> Problem:
    """The positive part of a sum of 40 Ornstein-Uhlenbeck processes."""
    pulls = np.linspace(0.1, 2, 40)
    sde = jsa.SDE(
        lambda t, x, a: -pulls * x, lambda t, x, a: 0.2, jnp.zeros(40), 1.0, noise="diagonal"
    )
    variance = np.sum(-0.04 * np.expm1(-2 * pulls) / (2 * pulls))
    return Problem(sde, lambda x, args: jnp.maximum(x.sum(), 0), math.sqrt(variance / 2 / math.pi))


def watched_photons() -> Problem:
    """Three photons leave a cavity under homodyne detection, at the rate 1 each."""
    lower, times = np.diag(np.sqrt(np.arange(1.0, 12)), 1), np.arange(1, 201) / 200
    number = lower.T @ lower

    def drift(t: Any, rho: Any, args: Any) -> Any:
        return lower @ rho @ lower.T - (0.5 + 9j) * number @ rho - (0.5 - 9j) * rho @ number

    def diffusion(t: Any, rho: Any, args: Any) -> Any:
        measured = lower @ rho + rho @ lower.T
        return measured - jnp.trace(measured) * rho

    sde = jsa.SDE(
        drift, diffusion, jnp.zeros((12, 12), complex).at[3, 3].set(1), 1.0, noise="scalar"
    )
    photons = jsa.At(times, lambda rho, args: jnp.trace(number @ rho).real)
    return Problem(sde, photons, 3 * np.exp(-times))


def sparking_rod() -> Problem:
    """Heat spreads along 400 cells, under a common noise, from a spark that one path in 20 has."""
    laplacian, dates = (
        np.eye(400, k=1) + np.eye(400, k=-1) - 2 * np.eye(400),
        np.arange(1, 301) / 100,
    )
    mode = np.sin(np.pi * 40 * np.arange(1, 401) / 401)
    sde = jsa.SDE(
        lambda t, x, args: laplacian @ x,
        lambda t, x, args: 0.1 * x,
        lambda key, args: (0.01 + jr.bernoulli(key, 0.05)) * mode,
        3.0,
        noise="scalar",
    )
    decay = np.exp((2 * np.cos(np.pi * 40 / 401) - 2) * dates)
    return Problem(sde, jsa.At(dates, lambda x, args: x @ mode / (mode @ mode)), 0.06 * decay)


STRUCTURED: dict[str, tuple[Callable[[], Problem], float]] = {
    "bond": (bond, 1e-3),
    "Wright-Fisher": (wright_fisher, 1e-3),
    "CEV call": (elastic_call, 3e-3),
    "births and deaths": (births_and_deaths, 3e-3),
    "two spreads": (two_spreads, 0.05),
    "three regimes": (three_regimes, 0.02),
    "tilted surface": (tilted_surface, 0.02),
    "sphere": (sphere, 5e-3),
    "Kubo oscillator": (kubo, 2e-3),
    "collapse": (collapse, 2e-3),
    "swing": (swing, 5e-3),
    "wide basket": (wide_basket, 1e-4),
    "weekly Asian": (weekly_asian, 2e-4),
    "many factors": (many_factors, 1e-3),
}
DEAR: dict[str, tuple[Callable[[], Problem], float]] = {
    "watched photons": (watched_photons, 0.15),
    "sparking rod": (sparking_rod, 0.05),
}
