"""How long Brownian motion stays in the cube [-1, 1]^3, and where the mesh refines for it."""

import jax
import jax.numpy as jnp
import jax.random as jr

import jaxsde_adapt as jsa

jax.config.update("jax_enable_x64", True)

sde = jsa.SDE(lambda t, x, args: 0.0, lambda t, x, args: 1.0, jnp.zeros(3), 1.0, noise="diagonal")
leaves = jsa.ExitTime(lambda x, args: jnp.concatenate([1 - x, 1 + x]))

print(jsa.expectation(sde, leaves, jr.key(0), tol=2e-3))
print("The exact value of E min(exit time, 1) is 0.435930.")

figure = jsa.plot_path(jsa.solve(sde, jr.key(0), steps=256, observable=leaves, mesh=jsa.Adaptive()))
for wall in (-1, 1):
    figure.axes[0].axhline(wall, color="grey", linestyle=":")
figure.savefig("exit_time.png")
