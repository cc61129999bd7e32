"""Features that are narrow in the state. Each takes its width, and the noise is about 1."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import integrate, linalg, stats

import jaxsde_adapt as jsa
from problems import Problem, identity

_START, _CELLS, _FINE = 0.3, 1200, 2000
Coefficient = Callable[[Any, Any], Any]


def _by_a_chain(drift: Coefficient, noise: Coefficient, width: float, power: int) -> float:
    """The mean of `X(1) ** power`, from a birth and death chain with the true scale and speed."""
    x, gap = np.linspace(-6, 6, _CELLS * _FINE + 1, retstep=True)
    variance = np.broadcast_to(noise(x, width), x.shape) ** 2
    potential = integrate.cumulative_trapezoid(2 * drift(x, width) / variance, x, initial=0)
    flows = 1 / (gap * np.exp(-potential)[:-1].reshape(_CELLS, _FINE).sum(1))
    edges = np.append(0, np.arange(_FINE // 2, len(x), _FINE))
    roots = np.sqrt(gap * np.add.reduceat(2 * np.exp(potential) / variance, edges))
    rates, modes = linalg.eigh_tridiagonal(
        -(np.append(flows, 0) + np.append(0, flows)) / roots**2, flows / (roots[1:] * roots[:-1])
    )
    means = modes @ (np.exp(rates) * (modes.T @ (roots * x[::_FINE] ** power))) / roots
    return float(np.interp(_START, x[::_FINE], means))


def _scalar(drift: Coefficient, noise: Coefficient, power: int, width: float) -> Problem:
    sde = jsa.SDE(lambda t, x, w: drift(x, w), lambda t, x, w: noise(x, w), _START, 1.0, args=width)
    return Problem(sde, lambda x, w: x**power, _by_a_chain(drift, noise, width, power))


def _bump(x: Any, width: Any) -> Any:
    return jnp.exp(-((x / width) ** 2))


def _none(x: Any, width: Any) -> float:
    return 0.0


def _one(x: Any, width: Any) -> float:
    return 1.0


membrane = functools.partial(
    _scalar, _none, lambda x, w: 1 - (1 - 0.7 * w ** (2 / 3)) * _bump(x, w), 2
)
push = functools.partial(_scalar, lambda x, w: _bump(x, w) / (w * math.pi**0.5), _one, 1)
ridge = functools.partial(_scalar, lambda x, w: 4 * x / w**2 * _bump(x, w), _one, 1)
layers = functools.partial(_scalar, _none, lambda x, w: jnp.where(x / w % 2 < 1, 1.0, 0.5), 2)
ripples = functools.partial(_scalar, _none, lambda x, w: 1 + 0.3 * jnp.sin(x / w), 2)

# The mean local time of a Brownian motion at that distance from its start.
_LOCAL_TIME = 2 * (stats.norm.pdf(_START) - _START * stats.norm.sf(_START))


def plate(width: float) -> Problem:
    """A wall that a path cannot pass, however thin it is."""
    wall = jsa.Reflect(lambda x, w: jnp.abs(x + w / 2) - w / 2)
    sde = jsa.SDE(lambda t, x, w: 0.0, lambda t, x, w: 1.0, _START, 1.0, args=width, boundary=wall)
    return Problem(sde, identity, _START + _LOCAL_TIME)


def window(width: float) -> Problem:
    """A level at which paths end, in a distance that otherwise shows only a far one."""
    sde = jsa.SDE(lambda t, x, w: 0.0, lambda t, x, w: 1.0, 0.0, 1.0, args=width)
    stays = jsa.Barrier(
        lambda x, w: jnp.where((x > 1) & (x < 1 + w), -1.0, 2 - x), lambda x, w: 1.0
    )
    return Problem(sde, stays, 2 * stats.norm.cdf(1) - 1)


def dose(width: float) -> Problem:
    """A pulse on a clock that is part of the state."""
    sde = jsa.SDE(
        lambda t, x, w: jnp.array([1.0, _bump(x[0] - 0.4321, w) / (w * math.pi**0.5)]),
        lambda t, x, w: jnp.array([0.0, 0.3]),
        jnp.zeros(2),
        1.0,
        args=width,
        noise="scalar",
    )
    return Problem(sde, lambda x, w: x[1], 1.0)


NARROW = {
    "membrane": membrane,
    "push": push,
    "ridge": ridge,
    "layers": layers,
    "ripples": ripples,
    "plate": plate,
    "window": window,
    "dose": dose,
}
# Those that steps can still resolve, each with its tolerance.
RESOLVED = {
    name: (functools.partial(NARROW[name], width), 0.04)
    for name, width in {"membrane": 0.025, "push": 0.012, "window": 0.025, "dose": 1e-4}.items()
}
