"""Ready-made equations. Parameters are in `args`, so `grad=True` differentiates them all."""

from typing import Any

import jax.numpy as jnp
import jax.random as jr
from jaxtyping import ArrayLike

from ._arrays.roots import safe_sqrt
from ._events.jumps import Jumps
from ._problem.sde import SDE

__all__ = [
    "bates",
    "cox_ingersoll_ross",
    "cubic_martingale",
    "drift_blow_up",
    "geometric_brownian_motion",
    "heston",
    "ito_integral",
    "kou",
    "levy_area",
    "merton",
    "ornstein_uhlenbeck",
]


def _floats(**parameters: ArrayLike) -> dict[str, Any]:
    return {name: jnp.asarray(value, float) for name, value in parameters.items()}


def _start(key: Any, args: dict[str, Any]) -> Any:
    return args["x0"]


def geometric_brownian_motion(
    *, x0: ArrayLike = 1.0, mu: ArrayLike = 1.0, sigma: ArrayLike = 1.0, t1: ArrayLike = 1.0
) -> SDE:
    """`dX = mu X dt + sigma X dW`. The defaults are the paper's first example."""
    return SDE(
        drift=lambda t, x, args: args["mu"] * x,
        diffusion=lambda t, x, args: args["sigma"] * x,
        x0=_start,
        t1=t1,
        args=_floats(x0=x0, mu=mu, sigma=sigma),
        noise="diagonal" if jnp.ndim(x0) else None,
    )


def ornstein_uhlenbeck(
    *,
    x0: ArrayLike = 0.0,
    kappa: ArrayLike = 1.0,
    theta: ArrayLike = 0.0,
    sigma: ArrayLike = 1.0,
    t1: ArrayLike = 1.0,
) -> SDE:
    """`dX = kappa (theta - X) dt + sigma dW`."""
    return SDE(
        drift=lambda t, x, args: args["kappa"] * (args["theta"] - x),
        diffusion=lambda t, x, args: args["sigma"],
        x0=_start,
        t1=t1,
        args=_floats(x0=x0, kappa=kappa, theta=theta, sigma=sigma),
        noise="diagonal" if jnp.ndim(x0) else None,
    )


def cox_ingersoll_ross(
    *,
    x0: ArrayLike = 0.04,
    kappa: ArrayLike = 1.0,
    theta: ArrayLike = 0.04,
    sigma: ArrayLike = 0.2,
    t1: ArrayLike = 1.0,
) -> SDE:
    """`dX = kappa (theta - X) dt + sigma sqrt(X) dW`. A path may step slightly below zero."""
    return SDE(
        drift=lambda t, x, args: args["kappa"] * (args["theta"] - x),
        diffusion=lambda t, x, args: args["sigma"] * safe_sqrt(x),
        x0=_start,
        t1=t1,
        args=_floats(x0=x0, kappa=kappa, theta=theta, sigma=sigma),
    )


def heston(
    *,
    s0: ArrayLike = 100.0,
    v0: ArrayLike = 0.04,
    mu: ArrayLike = 0.0,
    kappa: ArrayLike = 2.0,
    theta: ArrayLike = 0.04,
    xi: ArrayLike = 0.3,
    rho: ArrayLike = -0.5,
    t1: ArrayLike = 1.0,
) -> SDE:
    """`dS = mu S dt + sqrt(v) S dW1` and `dv = kappa (theta - v) dt + xi sqrt(v) dW2`.

    `W1` and `W2` have correlation `rho`. The state is `{"price": S, "variance": v}`. Both
    coefficients read `max(v, 0)` (full truncation).
    """

    def drift(t: Any, x: dict[str, Any], args: dict[str, Any]) -> dict[str, Any]:
        pull = args["kappa"] * (args["theta"] - jnp.maximum(x["variance"], 0))
        return {"price": args["mu"] * x["price"], "variance": pull}

    def diffusion(t: Any, x: dict[str, Any], args: dict[str, Any]) -> dict[str, Any]:
        volatility, rho = safe_sqrt(x["variance"]), args["rho"]
        return {
            "price": volatility * x["price"] * jnp.array([1.0, 0.0]),
            "variance": volatility * args["xi"] * jnp.stack([rho, jnp.sqrt(1 - rho**2)]),
        }

    return SDE(
        drift,
        diffusion,
        x0=lambda key, args: {"price": args["s0"], "variance": args["v0"]},
        t1=t1,
        args=_floats(s0=s0, v0=v0, mu=mu, kappa=kappa, theta=theta, xi=xi, rho=rho),
    )


def _lognormal_jump(key: Any, args: dict[str, Any]) -> Any:
    """The relative change of a price."""
    return jnp.expm1(args["jump_mean"] + args["jump_std"] * jr.normal(key))


def _lognormal_drift(args: dict[str, Any]) -> Any:
    """What those jumps add to the mean growth."""
    return args["rate"] * jnp.expm1(args["jump_mean"] + args["jump_std"] ** 2 / 2)


def merton(
    *,
    x0: ArrayLike = 100.0,
    mu: ArrayLike = 0.0,
    sigma: ArrayLike = 0.2,
    rate: ArrayLike = 1.0,
    jump_mean: ArrayLike = -0.1,
    jump_std: ArrayLike = 0.1,
    t1: ArrayLike = 1.0,
) -> SDE:
    """Geometric Brownian motion whose logarithm has normal jumps.

    As in `kou` and `bates`, the drift is compensated, so that the mean grows at the rate `mu`.
    """
    return SDE(
        drift=lambda t, x, args: (args["mu"] - _lognormal_drift(args)) * x,
        diffusion=lambda t, x, args: args["sigma"] * x,
        x0=_start,
        t1=t1,
        args=_floats(x0=x0, mu=mu, sigma=sigma, rate=rate, jump_mean=jump_mean, jump_std=jump_std),
        jumps=Jumps(
            lambda t, x, args: args["rate"], lambda key, t, x, args: x * _lognormal_jump(key, args)
        ),
    )


def kou(
    *,
    x0: ArrayLike = 100.0,
    mu: ArrayLike = 0.0,
    sigma: ArrayLike = 0.2,
    rate: ArrayLike = 1.0,
    p_up: ArrayLike = 0.4,
    mean_up: ArrayLike = 0.1,
    mean_down: ArrayLike = 0.2,
    t1: ArrayLike = 1.0,
) -> SDE:
    """Geometric Brownian motion whose logarithm jumps up or down by an exponential amount.

    A jump is upward with the chance `p_up`. `mean_up` must be below 1, and below 1/2 for a finite
    variance. The two directions are two kinds of jump, so `p_up` has a gradient.
    """

    def drift(t: Any, x: Any, args: dict[str, Any]) -> Any:
        factor = args["p_up"] / (1 - args["mean_up"]) + (1 - args["p_up"]) / (1 + args["mean_down"])
        return (args["mu"] - args["rate"] * (factor - 1)) * x

    up = Jumps(
        lambda t, x, args: args["rate"] * args["p_up"],
        lambda key, t, x, args: x * jnp.expm1(args["mean_up"] * jr.exponential(key)),
    )
    down = Jumps(
        lambda t, x, args: args["rate"] * (1 - args["p_up"]),
        lambda key, t, x, args: x * jnp.expm1(-args["mean_down"] * jr.exponential(key)),
    )
    args = _floats(
        x0=x0, mu=mu, sigma=sigma, rate=rate, p_up=p_up, mean_up=mean_up, mean_down=mean_down
    )
    return SDE(drift, lambda t, x, args: args["sigma"] * x, _start, t1, args=args, jumps=(up, down))


def bates(
    *,
    rate: ArrayLike = 1.0,
    jump_mean: ArrayLike = -0.1,
    jump_std: ArrayLike = 0.1,
    **parameters: ArrayLike,
) -> SDE:
    """`heston`, with its `parameters`, and the jumps of `merton` in the price."""
    plain = heston(**parameters)

    def drift(t: Any, x: dict[str, Any], args: dict[str, Any]) -> dict[str, Any]:
        return plain.drift(t, x, {**args, "mu": args["mu"] - _lognormal_drift(args)})

    def size(key: Any, t: Any, x: dict[str, Any], args: dict[str, Any]) -> dict[str, Any]:
        return {"price": x["price"] * _lognormal_jump(key, args), "variance": 0.0}

    args = plain.args | _floats(rate=rate, jump_mean=jump_mean, jump_std=jump_std)
    jumps = Jumps(lambda t, x, args: args["rate"], size)
    return SDE(drift, plain.diffusion, plain.x0, plain.t1, args=args, jumps=jumps)


def drift_blow_up(*, p: ArrayLike = 0.75, r: ArrayLike = 0.2, sigma: ArrayLike = 0.5) -> SDE:
    """The paper's `dX = r |t - xi|^-p X dt + sigma X dW`, with `xi` uniform on (1/4, 3/4)."""
    return SDE(
        drift=lambda t, x, args: args["r"] * jnp.abs(t - args["xi"]) ** -args["p"] * x,
        diffusion=lambda t, x, args: args["sigma"] * x,
        x0=1.0,
        t1=1.0,
        args=_floats(p=p, r=r, sigma=sigma),
        sample_args=lambda key, args: {**args, "xi": jr.uniform(key, minval=0.25, maxval=0.75)},
    )


def _integral_of(rows: Any, size: int) -> SDE:
    return SDE(
        lambda t, x, args: 0.0, lambda t, x, args: jnp.array(rows(t, x)), jnp.zeros(size), 1.0
    )


def ito_integral() -> SDE:
    """The paper's `dX = W dW`. The state is `(W, X)`."""
    return _integral_of(lambda t, x: [[1.0], [x[0]]], 2)


def levy_area() -> SDE:
    """The paper's `dX = W1 dW2 - W2 dW1`. The state is `(W1, W2, X)`."""
    return _integral_of(lambda t, x: [[1.0, 0.0], [0.0, 1.0], [-x[1], x[0]]], 3)


def cubic_martingale() -> SDE:
    """The paper's `dX = 3 (W^2 - t) dW`, solved by `X = W^3 - 3 t W`. The state is `(W, X)`."""
    return _integral_of(lambda t, x: [[1.0], [3 * (x[0] ** 2 - t)]], 2)
