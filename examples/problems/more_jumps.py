"""Jumps with walls and moving states, and far quantiles. Every answer is exact."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import linalg, stats

import jaxsde_adapt as jsa
from problems import Problem, identity
from problems.jumps import zero
from problems.risks import Measure

_BROWNIAN = jsa.SDE(zero, lambda t, x, args: 1.0, 0.0, 1.0)


def _generator(rates: np.ndarray) -> np.ndarray:
    return rates - np.diag(rates.sum(1))


def queue() -> Problem:
    """A server works at a constant rate, and a wall keeps the queue from turning negative."""
    turns = jsa.Jumps([3.0, 4.0], lambda key, t, x, args, index: 1 - 2 * index)
    sde = jsa.SDE(zero, zero, 0, 10.0, jumps=turns, boundary=jsa.Reflect(identity))
    law = linalg.expm(10 * _generator(3 * np.eye(120, k=1) + 4 * np.eye(120, k=-1)))[0]
    return Problem(sde, identity, law @ np.arange(120))


def dividing_cell(start: int = 10) -> Problem:
    """Each molecule makes another, and at 20 of them the cell halves. The value is their number."""
    births = jsa.Jumps(lambda t, x, args: x, lambda *_: 1)
    halves = jsa.Reset(lambda x, args: 20 - x, lambda t, x, args: x / 2)
    sizes = np.arange(10.0, 20)
    law = linalg.expm(3 * _generator(sizes[:, None] * np.roll(np.eye(10), 1, 1)))[start % 10]
    sde = jsa.SDE(zero, zero, start, 3.0, jumps=births, boundary=halves)
    return Problem(sde, identity, law @ sizes)


def serviced_machine() -> Problem:
    """Wear grows with noise, and every fifth job brings a service that removes it."""
    jobs = jsa.Jumps(10.0, lambda *_: jnp.array([1.0, 0.0]))
    service = jsa.Reset(lambda x, args: 5 - x[0], lambda t, x, args: jnp.zeros(2))
    growth, noise = np.array([0.0, 1.0]), np.array([0.0, 0.3])
    parts = {"noise": "scalar", "jumps": jobs, "boundary": service}
    sde = jsa.SDE(lambda *_: growth, lambda *_: noise, jnp.zeros(2), 10.0, **parts)
    # After 20 services the count is uniform, so the last service lies 1 to 5 gaps behind.
    return Problem(sde, lambda x, args: x[1], 0.3)


def congestion_window() -> Problem:
    """It grows steadily and is halved at a rate equal to itself. The value is a martingale's."""
    losses = jsa.Jumps(lambda t, x, args: x[0], lambda key, t, x, args: jnp.array([-x[0] / 2, 0]))

    def drift(t: Any, x: Any, args: Any) -> Any:
        return jnp.array([1, x[0] ** 2 / 2])

    sde = jsa.SDE(drift, zero, jnp.array([1.0, 0.0]), 10.0, noise="scalar", jumps=losses)
    return Problem(sde, lambda x, args: x.sum(), 11.0)


def aftershocks() -> Problem:
    """Hawkes's process, whose rate forgets each event within a tenth of a time unit."""
    quakes = jsa.Jumps(lambda t, x, args: 2 + x[0], lambda *_: jnp.array([5.0, 1.0]))

    def drift(t: Any, x: Any, args: Any) -> Any:
        return jnp.array([-10 * x[0], 0])

    sde = jsa.SDE(drift, zero, jnp.zeros(2), 5.0, noise="scalar", jumps=quakes)
    return Problem(sde, lambda x, args: x[1], 20 + 0.4 * math.expm1(-25))


def far_price(chance: float = 1e-7) -> Measure:
    sde = jsa.models.geometric_brownian_motion(x0=100.0, mu=0.05, sigma=0.2, t1=5.0)
    exact = 100 * math.exp(0.15 + 0.2 * 5**0.5 * stats.norm.ppf(chance))
    return Measure(sde, identity, exact, functools.partial(jsa.quantile, probability=chance))


def far_on_either_side() -> Measure:
    solve = functools.partial(jsa.quantile, probability=1 - 1e-8)
    return Measure(_BROWNIAN, lambda x, args: jnp.abs(x), stats.norm.isf(5e-9), solve)


def far_tail_mean() -> Measure:
    exact = -stats.norm.pdf(stats.norm.ppf(1e-6)) / 1e-6
    return Measure(_BROWNIAN, identity, exact, functools.partial(jsa.tail_mean, probability=1e-6))


MORE: dict[str, tuple[Callable[[], Any], float]] = {
    "queue": (queue, 0.1),
    "dividing cell": (dividing_cell, 0.1),
    "serviced machine": (serviced_machine, 0.02),
    "congestion window": (congestion_window, 0.2),
    "aftershocks": (aftershocks, 0.6),
    "a quantile at 1e-7": (far_price, 0.2),
    "one on either side": (far_on_either_side, 0.03),
    "a tail mean at 1e-6": (far_tail_mean, 0.03),
}
