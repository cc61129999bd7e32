"""Gene expression as a chemical Langevin system: one Wiener process for each reaction."""

import jax
import jax.numpy as jnp
import jax.random as jr
import matplotlib.pyplot as plt

import jaxsde_adapt as jsa

jax.config.update("jax_enable_x64", True)

# Rows: mRNA, protein. Columns: transcription, translation, decay of mRNA, decay of protein.
CHANGES = jnp.array([[1.0, 0.0, -1.0, 0.0], [0.0, 1.0, 0.0, -1.0]])


def propensities(x: jax.Array, rates: jax.Array) -> jax.Array:
    return rates * jnp.array([1.0, x[0], x[0], x[1]])


sde = jsa.SDE(
    drift=lambda t, x, rates: CHANGES @ propensities(x, rates),
    diffusion=lambda t, x, rates: CHANGES * jsa.safe_sqrt(propensities(x, rates))[None, :],
    x0=jnp.array([10.0, 10.0]),
    t1=6.0,
    args=jnp.array([40.0, 2.0, 1.0, 0.5]),
)
dates = jnp.linspace(0.0, 6.0, 13)
moments = jsa.At(dates, lambda x, rates: (x, x**2))
result = jsa.expectation(sde, moments, jr.key(0), rtol=1e-3)
mean, square = result.value

# The reactions are linear, so the mean solves the rate equations.
exact = 160 + 120 * jnp.exp(-6.0) - 270 * jnp.exp(-3.0)
print(f"Protein at t = 6: {mean[-1, 1]:.2f} ± {result.error[0][-1, 1]:.2f} (exact {exact:.2f})")

path = jsa.solve(sde, jr.key(1), steps=600)
figure, axes = plt.subplots(figsize=(6, 3.5), layout="constrained")
for species, name in enumerate(("mRNA", "protein")):
    centre = mean[:, species]
    deviation = jsa.safe_sqrt(square[:, species] - centre**2)
    axes.fill_between(dates, centre - deviation, centre + deviation, alpha=0.3, label=name)
    axes.plot(path.ts, path.xs[:, species], linewidth=0.8)
axes.set(xlabel="time", ylabel="molecules", title="mean ± one deviation, and one path")
axes.legend()
figure.savefig("chemical_langevin.png")
