"""Variances, quantiles and rare events, with answers in closed form."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from scipy import stats

import jaxsde_adapt as jsa
from jaxsde_adapt import models
from problems import Problem, black_scholes, identity


class Measure(NamedTuple):
    """A problem, and the function of `(sde, observable, key, **options)` that answers it."""

    sde: jsa.SDE
    observable: Any
    exact: float
    solve: Callable[..., jsa.Estimate]


def moments(x: Any, args: Any) -> Any:
    return x, x * x


def variance(means: Any) -> Any:
    return means[1] - means[0] ** 2


def measures(sde: jsa.SDE, law: Any, p: float) -> dict[str, Measure]:
    beyond = law.expect(**{"ub" if p < 0.5 else "lb": law.ppf(p)}, conditional=True)
    return {
        "quantile": Measure(
            sde, identity, law.ppf(p), functools.partial(jsa.quantile, probability=p)
        ),
        "tail mean": Measure(
            sde, identity, beyond, functools.partial(jsa.tail_mean, probability=p)
        ),
        "variance": Measure(
            sde, moments, law.var(), functools.partial(jsa.expectation, transform=variance)
        ),
    }


def lognormal(name: str) -> Measure:
    return measures(black_scholes(), stats.lognorm(0.2, scale=100 * math.exp(0.03)), 0.01)[name]


def square_root(name: str) -> Measure:
    scale = 0.09 * -math.expm1(-2) / 8
    law = stats.ncx2(0.32 / 0.09, 0.04 * math.exp(-2) / scale, scale=scale)
    return measures(models.cox_ingersoll_ross(kappa=2.0, sigma=0.3), law, 0.99)[name]


_DEVIATION = math.sqrt(-math.expm1(-2) / 2)  # of the standard Ornstein-Uhlenbeck process at 1


def far_tail(level: float = 3.4) -> Problem:
    return Problem(
        models.ornstein_uhlenbeck(), lambda x, args: x > level, stats.norm.sf(level / _DEVIATION)
    )


def tail_of_chance(chance: float) -> Problem:
    return far_tail(float(stats.norm.isf(chance)) * _DEVIATION)


def wild_lognormal() -> Problem:
    return Problem(models.geometric_brownian_motion(mu=0.0, t1=9.0), identity, 1.0)


def touching(level: float = 30.0) -> Problem:
    touch = jsa.Barrier(lambda x, args: x - level, lambda x, args: 0.0, lambda t, x, args: 1.0)
    low = math.log(level / 100)
    exact = stats.norm.cdf((low - 0.03) / 0.2) + math.exp(1.5 * low) * stats.norm.cdf(
        (low + 0.03) / 0.2
    )
    return Problem(black_scholes(), touch, exact)


def two_tails() -> Problem:
    """Two routes, of which one carries a fifth."""
    exact = stats.norm.sf(3.4 / _DEVIATION) + stats.norm.sf(3.57 / _DEVIATION)
    return Problem(models.ornstein_uhlenbeck(), lambda x, args: (x > 3.4) | (x < -3.57), exact)


def brownian(size: int) -> jsa.SDE:
    return jsa.SDE(
        lambda t, x, args: 0.0, lambda t, x, args: 1.0, jnp.zeros(size), 1.0, noise="diagonal"
    )


def any_of_three() -> Problem:
    """Six routes: either side of any component."""
    exact = -math.expm1(3 * math.log1p(-2 * stats.norm.sf(5.5)))
    return Problem(brownian(3), lambda x, args: jnp.abs(x).max() > 5.5, exact)


def far_ring() -> Problem:
    """A whole circle of routes."""
    return Problem(brownian(2), lambda x, args: jnp.sum(x**2) > 36, math.exp(-18))


def rare_bin() -> Measure:
    """The last bin of a histogram, which about one of the paths reaches."""

    def solve(*call: Any, **options: Any) -> jsa.Estimate:
        result = jsa.expectation(*call, **options)
        return dataclasses.replace(result, value=result.value[-1], error=result.error[-1])

    def bins(x: Any, args: Any) -> Any:
        return jnp.histogram(x, jnp.array([-9.0, 0.0, 4.2, 9.0]))[0]

    return Measure(brownian(1), bins, stats.norm.sf(4.2), solve)


MEASURES: dict[str, Callable[[], Measure]] = {
    f"{model}, {name}": functools.partial(make, name)
    for model, make in (("GBM", lognormal), ("CIR", square_root))
    for name in ("quantile", "tail mean", "variance")
}
RARE: dict[str, Callable[[], Problem]] = {
    "far tail": far_tail,
    "wild lognormal": wild_lognormal,
    "touching 30": touching,
    "two tails": two_tails,
    "any of three": any_of_three,
    "far ring": far_ring,
}
