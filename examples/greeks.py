"""The Greeks of a European call and of a digital, with error bars, in one pass each."""

import jax
import jax.numpy as jnp
import jax.random as jr

import jaxsde_adapt as jsa

jax.config.update("jax_enable_x64", True)

sde = jsa.models.geometric_brownian_motion(x0=100.0, mu=0.05, sigma=0.2)
options = {
    "European call (delta 0.636831, vega 37.524035, rho 53.232482)": (
        lambda x, args: jnp.exp(-args["mu"]) * jnp.maximum(x - 100, 0)
    ),
    "Digital call paying 100 (delta 1.876202)": jsa.Digital(
        lambda x, args: x - 100, payout=lambda args: 100 * jnp.exp(-args["mu"])
    ),
}
for name, payoff in options.items():
    result = jsa.expectation(sde, payoff, jr.key(0), tol=0.03, grad=True)
    print(f"{name}\n  price {result.value:9.4f} ± {result.error:.4f}")
    for greek, parameter in (("delta", "x0"), ("vega", "sigma"), ("rho", "mu")):
        print(f"  {greek:5} {result.grad[parameter]:9.4f} ± {result.grad_error[parameter]:.4f}")
