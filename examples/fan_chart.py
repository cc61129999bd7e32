"""An epidemic whose contact rate follows the year: the range of the number who are ill."""

import jax
import jax.numpy as jnp
import jax.random as jr
import matplotlib.pyplot as plt
import numpy as np

import jaxsde_adapt as jsa

jax.config.update("jax_enable_x64", True)

CHANGES = jnp.array([[-1, 1], [0, -1]])  # of the susceptible and the ill


def rates(t: jax.Array, x: jax.Array, args: None) -> jax.Array:
    contact = 0.0012 * (1 + 0.3 * jnp.cos(2 * jnp.pi * t / 365))
    return jnp.array([contact * x[0] * x[1], x[1] / 8])


sde = jsa.SDE(
    drift=lambda t, x, args: 0.0,
    diffusion=lambda t, x, args: 0.0,
    x0=jnp.array([296, 4]),
    t1=60.0,
    noise="scalar",
    jumps=jsa.Jumps(rates, lambda key, t, x, args, index: CHANGES[index]),
)
days = np.arange(0.0, 61, 2)
ill = jsa.At(days, lambda x, args: x[1])
fan = jsa.quantile(sde, ill, jr.key(0), [0.05, 0.25, 0.5, 0.75, 0.95], tol=2.0)

figure, axes = plt.subplots(figsize=(7, 3.8), layout="constrained")
axes.fill_between(days, fan.value[0], fan.value[4], color="C0", alpha=0.2, label="90% of the paths")
axes.fill_between(days, fan.value[1], fan.value[3], color="C0", alpha=0.4, label="half of them")
axes.errorbar(days, fan.value[2], fan.error[2], color="C0", label="the median, with its bound")
axes.set(xlabel="day", ylabel="ill, of 300", xlim=(0, 60), ylim=(0, None))
axes.legend()
figure.savefig("fan_chart.png")
print(f"The median peaks at {fan.value[2].max():.0f}, on day {days[fan.value[2].argmax()]:.0f}.")
