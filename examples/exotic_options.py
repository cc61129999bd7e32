"""Asian, lookback, barrier and digital calls over a strip of strikes, each in one run."""

import jax
import jax.numpy as jnp
import jax.random as jr
import matplotlib.pyplot as plt

import jaxsde_adapt as jsa

jax.config.update("jax_enable_x64", True)

# Far out of the money only a few paths pay, which the library remarks on.

sde = jsa.models.geometric_brownian_motion(x0=100.0, mu=0.05, sigma=0.2)
strikes = jnp.linspace(80, 130, 11)


def call(price: jax.Array, args: dict) -> jax.Array:
    return jnp.exp(-args["mu"]) * jnp.maximum(price - strikes, 0)


options = {
    "lookback, on the maximum": jsa.PathFunctional(
        lambda x, path, args: call(path["high"], args), high=jsa.Maximum()
    ),
    "European": call,
    "down-and-out at 95": jsa.Barrier(lambda x, args: x - 95, call),
    "Asian": jsa.PathFunctional(
        lambda x, path, args: call(path["mean"], args), mean=jsa.Integral()
    ),
    "digital, paying 20": jsa.Digital(
        lambda x, args: x - strikes, lambda args: 20 * jnp.exp(-args["mu"])
    ),
}
figure, axes = plt.subplots(figsize=(6, 3.8), layout="constrained")
for name, payoff in options.items():
    result = jsa.expectation(sde, payoff, jr.key(0), tol=0.02)
    print(f"{name:25} struck at 100: {result.value[4]:7.3f} ± {result.error[4]:.3f}")
    axes.plot(strikes, result.value, "o-", markersize=3, label=name)
axes.set(xlabel="strike", ylabel="price, within 0.02")
axes.legend()
figure.savefig("exotic_options.png")
