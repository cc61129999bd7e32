"""Problems with known answers, shared by the tests, the validation studies and the benchmarks.

Every answer is a closed form or a quadrature, or is quoted with its source.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import integrate, stats

import jaxsde_adapt as jsa
from jaxsde_adapt import models


class Problem(NamedTuple):
    sde: jsa.SDE
    observable: Any
    exact: Any


def identity(x: Any, args: Any) -> Any:
    return x


def blow_up_mean(p: float, r: float = 0.2) -> float:
    """The paper's formula, by quadrature over the place of the singularity."""

    def given(xi: float) -> float:
        return math.exp(r * (xi ** (1 - p) + (1 - xi) ** (1 - p)) / (1 - p))

    return 2 * integrate.quad(given, 0.25, 0.75, epsabs=1e-12)[0]


def blow_up(p: float) -> Problem:
    return Problem(models.drift_blow_up(p=p), identity, blow_up_mean(p))


def gbm() -> Problem:
    return Problem(models.geometric_brownian_motion(), identity, math.e)


def window(start: float = 0.0, end: float = 5 / 16, **options: Any) -> Problem:
    """A martingale whose unit of variance all falls between `start` and `end`."""
    size = (end - start) ** -0.5

    def diffusion(t: Any, x: Any, args: Any) -> Any:
        return jnp.where((t >= start) & (t < end), size, 0.0) * x

    return Problem(jsa.SDE(lambda t, x, args: 0.0, diffusion, 1.0, 1.0, **options), identity, 1.0)


def black_scholes() -> jsa.SDE:
    return models.geometric_brownian_motion(x0=100.0, mu=0.05, sigma=0.2)


def discount(args: Any) -> Any:
    return jnp.exp(-args["mu"])


def call(strike: float) -> Callable[[Any, Any], Any]:
    return lambda x, args: discount(args) * jnp.maximum(x - strike, 0)


def european(strike: float = 100.0) -> Problem:
    upper = (math.log(100 / strike) + 0.07) / 0.2
    price = 100 * stats.norm.cdf(upper) - strike * math.exp(-0.05) * stats.norm.cdf(upper - 0.2)
    return Problem(black_scholes(), call(strike), price)


# The next five prices are from QuantLib 1.44's analytic engines.
def digital() -> Problem:
    payoff = jsa.Digital(lambda x, args: x - 100, lambda args: 100 * discount(args))
    return Problem(black_scholes(), payoff, 53.232482)


def down_and_out() -> Problem:
    return Problem(black_scholes(), jsa.Barrier(lambda x, args: x - 85, call(100)), 9.949270)


def lookback() -> Problem:
    payoff = jsa.PathFunctional(
        lambda x, path, args: discount(args) * (x - path["low"]), low=jsa.Minimum()
    )
    return Problem(black_scholes(), payoff, 17.216802)


def heston() -> Problem:
    """Lewis's parameters, with a rate of 0.01 and a dividend yield of 0.02."""
    sde = models.heston(v0=0.04, mu=-0.01, kappa=4.0, theta=0.25, xi=1.0, rho=-0.5)
    return Problem(
        sde, lambda x, args: math.exp(-0.01) * jnp.maximum(x["price"] - 100, 0), 16.070155
    )


def heston_without_feller() -> Problem:
    """Fang and Oosterlee's parameters, with which the variance reaches zero."""
    sde = models.heston(v0=0.0175, kappa=1.5768, theta=0.0398, xi=0.5751, rho=-0.5711)
    return Problem(sde, lambda x, args: jnp.maximum(x["price"] - 100, 0), 5.785155)


def asian() -> Problem:
    """The continuous arithmetic average. The price is Linetsky's (2004), as quoted by others."""
    payoff = jsa.PathFunctional(
        lambda x, path, args: discount(args) * jnp.maximum(path["area"] - 2, 0), area=jsa.Integral()
    )
    return Problem(models.geometric_brownian_motion(x0=2.0, mu=0.05, sigma=0.5), payoff, 0.24641569)


def monthly_asian() -> Problem:
    """The mean of 12 dates. The price is from QMCPy 2's exact sampler, to 2e-5."""
    payoff = jsa.PathFunctional(
        lambda x, path, args: discount(args) * jnp.maximum(path["monthly"].mean() - 100, 0),
        monthly=jsa.At(np.arange(1, 13) / 12),
    )
    return Problem(black_scholes(), payoff, 6.15604)


def basket(size: int = 50) -> Problem:
    """A call on the geometric mean of correlated assets, which is lognormal."""
    sde = jsa.SDE(
        lambda t, x, args: 0.0,
        lambda t, x, args: 0.3 * x,
        jnp.full(size, 100.0),
        1.0,
        noise="diagonal",
        correlation=0.3 + 0.7 * np.eye(size),
    )
    deviation = 0.3 * math.sqrt(0.3 + 0.7 / size)
    forward, lower = 100 * math.exp((deviation**2 - 0.09) / 2), -0.045 / deviation
    price = forward * stats.norm.cdf(lower + deviation) - 100 * stats.norm.cdf(lower)
    return Problem(sde, lambda x, args: jnp.maximum(jnp.exp(jnp.log(x).mean()) - 100, 0), price)


def cube_exit() -> Problem:
    """`E min(exit time, 1)` from `[-1, 1]^3`, by the eigenfunction series of one coordinate."""

    def inside(t: float) -> float:
        odd = range(1, 400, 2)
        terms = ((-1) ** (n // 2) / n * math.exp(-((n * math.pi) ** 2) * t / 8) for n in odd)
        return (4 / math.pi * sum(terms)) ** 3

    sde = jsa.SDE(
        lambda t, x, args: 0.0, lambda t, x, args: 1.0, jnp.zeros(3), 1.0, noise="diagonal"
    )
    faces = jsa.ExitTime(lambda x, args: jnp.concatenate([1 - x, 1 + x]))
    return Problem(sde, faces, integrate.quad(inside, 0, 1)[0])


def levy_area() -> Problem:
    """Lévy's formula for the characteristic function of the area."""
    return Problem(models.levy_area(), lambda x, args: jnp.cos(x[2]), 1 / math.cosh(1))


def fixed_singularity(xi: float = 0.3, p: float = 0.6) -> Problem:
    """Additive noise, with a singular forcing at a fixed time."""

    def drift(t: Any, x: Any, args: Any) -> Any:
        return jnp.abs(t - args["xi"]) ** -args["p"]

    sde = jsa.SDE(drift, lambda t, x, args: 0.5, 0.0, 1.0, args={"xi": xi, "p": p})
    mean = (xi ** (1 - p) + (1 - xi) ** (1 - p)) / (1 - p)
    return Problem(sde, lambda x, args: jnp.sin(x), math.sin(mean) * math.exp(-0.125))


def singular_diffusion(xi: float = 0.5) -> Problem:
    sde = jsa.SDE(
        lambda t, x, xi: 0.0, lambda t, x, xi: jnp.abs(t - xi) ** -0.25 / 2, 0.0, 1.0, args=xi
    )
    return Problem(sde, lambda x, args: x**2, (math.sqrt(xi) + math.sqrt(1 - xi)) / 2)


def bare_digital() -> Problem:
    """The indicator itself, with no smoothing."""
    return Problem(black_scholes(), lambda x, args: x > 100, stats.norm.cdf(0.15))


# Each problem, with the looser of its two tolerances in the coverage study.
CATALOGUE: dict[str, tuple[Callable[[], Problem], float]] = {
    "geometric Brownian motion": (gbm, 0.02),
    "blow-up, p = 1/2": (functools.partial(blow_up, 1 / 2), 0.02),
    "blow-up, p = 2/3": (functools.partial(blow_up, 2 / 3), 0.03),
    "blow-up, p = 3/4": (functools.partial(blow_up, 3 / 4), 0.05),
    "window martingale": (window, 0.04),
    "singular forcing": (fixed_singularity, 0.01),
    "singular diffusion": (singular_diffusion, 0.02),
    "Lévy area": (levy_area, 0.005),
    "European call": (european, 0.02),
    "call struck at 200": (functools.partial(european, 200.0), 0.001),
    "bare digital": (bare_digital, 0.005),
    "digital": (digital, 0.1),
    "down-and-out call": (down_and_out, 0.03),
    "lookback": (lookback, 0.05),
    "Asian call": (asian, 0.001),
    "Heston": (heston, 0.1),
    "Heston, Feller fails": (heston_without_feller, 0.05),
    "exit from a cube": (cube_exit, 0.004),
}
