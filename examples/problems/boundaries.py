"""First passages, reflections and resets, with answers that do not come from this library."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import integrate, special

import jaxsde_adapt as jsa
from problems import Problem, identity


def zero(t: Any, x: Any, args: Any) -> Any:
    return 0.0


def unit(t: Any, x: Any, args: Any) -> Any:
    return 1.0


def siegert(rest: float, tau: float, sigma: float, threshold: float) -> float:
    """The mean time from 0 to `threshold`, for `dV = (rest - V) / tau dt + sigma dW`."""
    ends = (np.array([0, threshold]) - rest) / (sigma * math.sqrt(tau))
    return tau * math.sqrt(math.pi) * integrate.quad(lambda u: special.erfcx(-u), *ends)[0]


def first_passage(rest: float, tau: float, sigma: float, threshold: float, t1: float) -> Problem:
    sde = jsa.SDE(lambda t, v, args: (rest - v) / tau, lambda t, v, args: sigma, 0.0, t1)
    spike = jsa.ExitTime(lambda v, args: threshold - v)
    return Problem(sde, spike, siegert(rest, tau, sigma, threshold))


def first_spike(t1: float = 2.0) -> Problem:
    return first_passage(0.03, 0.02, 0.02, 0.022, t1)


def in_disc(x: Any, args: Any) -> Any:
    return 1 - jnp.linalg.norm(x)


def disc(t1: float = 10.0) -> Problem:
    """`|W|^2 - 2 t` is a martingale."""
    return Problem(
        jsa.SDE(zero, unit, jnp.zeros(2), t1, noise="diagonal"), jsa.ExitTime(in_disc), 0.5
    )


def queue(local_time: bool = False) -> Problem:
    """`X = 1/2 - t + W + L` is as large as the maximum of the free path run backwards."""

    def beyond(y: float) -> float:
        return special.ndtr(-0.5 - y) + math.exp(-2 * y) * special.ndtr(0.5 - y)

    sde = jsa.SDE(lambda t, x, args: -1.0, unit, 0.5, 1.0, boundary=jsa.Reflect(identity))
    mean = integrate.quad(beyond, 0, np.inf)[0]
    return Problem(sde, jsa.LocalTime(), mean + 0.5) if local_time else Problem(sde, identity, mean)


def interval() -> Problem:
    """The cosine series of `x^2`."""
    walls = jsa.Reflect(lambda x, args: jnp.array([x, 1 - x]))
    k = np.pi * np.arange(1, 20)
    exact = 1 / 3 + np.sum(4 * np.cos(k) / k**2 * np.cos(k / 4) * np.exp(-(k**2) / 8))
    return Problem(jsa.SDE(zero, unit, 0.25, 0.25, boundary=walls), lambda x, args: x**2, exact)


def reflecting_disc() -> Problem:
    """The Bessel series of the squared radius."""
    sde = jsa.SDE(zero, unit, jnp.zeros(2), 0.5, noise="diagonal", boundary=jsa.Reflect(in_disc))
    k = special.jn_zeros(1, 20)
    exact = 1 / 2 + np.sum(4 / (k**2 * special.j0(k)) * np.exp(-(k**2) / 4))
    return Problem(sde, lambda x, args: jnp.sum(x**2), exact)


def neuron(rest: float = 0.8, t1: float = 5.0) -> jsa.SDE:
    """The leaky integrate-and-fire neuron, with a count of its spikes."""
    return jsa.SDE(
        lambda t, x, rest: {"v": rest - x["v"], "spikes": 0.0},
        lambda t, x, rest: {"v": 0.5, "spikes": 0.0},
        {"v": 0.0, "spikes": 0.0},
        t1,
        args=rest,
        noise="scalar",
        boundary=jsa.Reset(
            lambda x, rest: 1 - x["v"], lambda t, x, rest: {"v": 0.0, "spikes": x["spikes"] + 1}
        ),
    )


def spike_count() -> Problem:
    """The value is from a numerical solution of the backward equation."""
    return Problem(neuron(), lambda x, args: x["spikes"], 1.782758)


# Each problem, with the tolerance that it is timed at.
EXITS: dict[str, tuple[Callable[..., Problem], float]] = {
    "first spike": (first_spike, 1e-4),
    "disc": (disc, 0.002),
}
# These are timed at 0.2% of their values.
WALLS: dict[str, Callable[[], Problem]] = {
    "queue": queue,
    "queue's local time": lambda: queue(local_time=True),
    "reflected in an interval": interval,
    "reflected in a disc": reflecting_disc,
    "time between spikes": lambda: first_passage(0.8, 1.0, 0.5, 1.0, 100.0),
    "count of spikes": spike_count,
}
