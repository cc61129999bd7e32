"""Problems with jumps. The answers are from series, Fourier and Laplace inversion, Riccati and
master equations, and the Discrete Stochastic Models Test Suite (DSMTS).
"""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

import jaxsde_adapt as jsa
from jaxsde_adapt import models
from problems import Problem


def zero(t: Any, x: Any, args: Any) -> Any:
    return 0.0


def call(strike: float, t1: float) -> Callable[[Any, Any], Any]:
    return lambda x, args: jnp.exp(-args["mu"] * t1) * jnp.maximum(x - strike, 0)


def rare_crashes() -> Problem:
    sde = models.merton(mu=0.05, sigma=0.15, rate=0.1, jump_mean=-0.9, jump_std=0.45, t1=0.25)
    return Problem(sde, call(100, 0.25), 4.3912457)


def small_jumps() -> Problem:
    size = 0.25 * math.sqrt(0.075)
    sde = models.merton(
        mu=0.08, sigma=0.125, rate=10.0, jump_mean=-(size**2) / 2, jump_std=size, t1=0.5
    )
    return Problem(sde, call(100, 0.5), 8.948888)


def kou() -> Problem:
    return Problem(models.kou(mu=0.05, sigma=0.16, t1=0.5), call(98, 0.5), 9.1473173)


def kou_up_and_in() -> Problem:
    sde = models.kou(mu=0.05, sigma=0.2, rate=3.0, p_up=0.3, mean_up=1 / 50, mean_down=1 / 25)
    payoff = jsa.PathFunctional(
        lambda x, path, args: jnp.where(path["high"] >= 120, call(100, 1)(x, args), 0),
        high=jsa.Maximum(),
    )
    return Problem(sde, payoff, 10.053066)


def bates() -> Problem:
    sde = models.bates(mu=0.025, kappa=1.5, xi=0.3, rho=-0.9, t1=5.0, rate=2.0, jump_mean=-0.2)
    return Problem(
        sde, lambda x, args: math.exp(-0.125) * jnp.maximum(100 - x["price"], 0), 23.520459
    )


def self_exciting(halved: bool = False) -> Problem:
    """The state is the rate and the count of the jumps."""
    sde = jsa.SDE(
        lambda t, x, delta: jnp.stack([2 * (1 - x[0]), 0.0]),
        lambda t, x, delta: jnp.stack([0.5 * jsa.safe_sqrt(x[0]), 0.0]),
        jnp.array([1.0, 0.0]),
        2.0,
        args=1.0,
        noise="scalar",
        jumps=jsa.Jumps(
            lambda t, x, delta: jnp.maximum(x[0], 0),
            lambda key, t, x, delta: jnp.stack([delta, 1.0]),
        ),
    )
    if halved:
        return Problem(sde, lambda x, delta: 2.0 ** -x[1], 0.3068796)
    return Problem(sde, lambda x, delta: x[1], 3.1353353)


def dimerisation(k1: Any = 0.001, k2: Any = 0.01) -> jsa.SDE:
    """DSMTS model 003-01."""
    joining = jsa.Jumps(
        lambda t, x, k: k["k1"] * x["P"] * (x["P"] - 1) / 2, lambda key, t, x, k: {"P": -2, "P2": 1}
    )
    parting = jsa.Jumps(lambda t, x, k: k["k2"] * x["P2"], lambda key, t, x, k: {"P": 2, "P2": -1})
    return jsa.SDE(
        zero,
        zero,
        {"P": 100, "P2": 0},
        50.0,
        args={"k1": k1, "k2": k2},
        noise="scalar",
        jumps=[joining, parting],
    )


def dimers() -> Problem:
    return Problem(dimerisation(), lambda x, k: x["P2"], 35.728851)


def batches() -> Problem:
    """DSMTS model 004-01."""
    jumps = (
        jsa.Jumps(1.0, lambda key, t, x, args: 5),
        jsa.Jumps(lambda t, x, args: 0.2 * x, lambda key, t, x, args: -1),
    )
    return Problem(jsa.SDE(zero, zero, 0, 50.0, jumps=jumps), lambda x, args: x, 24.998865)


JUMPS: dict[str, Callable[[], Problem]] = {
    "Merton, rare crashes": rare_crashes,
    "Merton, small jumps": small_jumps,
    "Kou": kou,
    "Kou, up-and-in": kou_up_and_in,
    "Bates": bates,
    "self-exciting, count": self_exciting,
    "self-exciting, 2^-count": lambda: self_exciting(halved=True),
    "DSMTS 003-01": dimers,
    "DSMTS 004-01": batches,
}
# The problem, a parameter (or None if it is all of `args`), and the derivative in it.
SLOPES: list[tuple[str, str | None, float]] = [
    ("Merton, rare crashes", "x0", 0.644337),
    ("Merton, rare crashes", "rate", 7.900064),
    ("self-exciting, 2^-count", None, -0.0593126),
    ("DSMTS 003-01", "k1", 6997.162),
]
