"""The mean of an SDE whose drift is infinite at a random time. The exact value is 3.7972."""

import jax
import jax.numpy as jnp
import jax.random as jr

import jaxsde_adapt as jsa

jax.config.update("jax_enable_x64", True)

sde = jsa.SDE(
    drift=lambda t, x, args: args["r"] * jnp.abs(t - args["xi"]) ** -0.75 * x,
    diffusion=lambda t, x, args: args["sigma"] * x,
    x0=1.0,
    t1=1.0,
    args={"r": 0.2, "sigma": 0.5},
    sample_args=lambda key, args: {**args, "xi": jr.uniform(key, minval=0.25, maxval=0.75)},
)
result = jsa.expectation(sde, lambda x, args: x, jr.key(0), tol=1e-2)
print(result)
