"""Train a neural SDE to match the mean and second moment of a known process at five dates."""

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import matplotlib.pyplot as plt
import optax

import jaxsde_adapt as jsa


class Network(eqx.Module):
    mlp: eqx.nn.MLP

    def __init__(self, key: jax.Array) -> None:
        self.mlp = eqx.nn.MLP(1, "scalar", width_size=16, depth=1, activation=jnp.tanh, key=key)

    def __call__(self, t: jax.Array, x: jax.Array, args: None) -> jax.Array:
        return self.mlp(x[None])


# The data are from dX = 2 (1 - X) dt + 0.6 dW, which starts at 0.
dates = jnp.linspace(0.2, 1.0, 5)
mean = 1 - jnp.exp(-2 * dates)
deviation = 0.3 * jnp.sqrt(1 - jnp.exp(-4 * dates))
moments = jsa.At(dates, lambda x, args: {"first": x, "second": x**2})

fit = jsa.calibrate(
    jsa.SDE(Network(jr.key(1)), Network(jr.key(2)), x0=0.0, t1=1.0),
    moments,
    jr.key(0),
    jsa.Plan(samples=[256], sampling="sobol"),
    targets={"first": mean, "second": mean**2 + deviation**2},
    optimizer=optax.adam(optax.cosine_decay_schedule(0.04, 600), b2=0.95),
    steps=600,
)
found = jsa.expectation(fit.sde, moments, jr.key(3), tol=5e-3).value
spread = jnp.sqrt(found["second"] - found["first"] ** 2)
print(f"Largest miss of the mean: {abs(found['first'] - mean).max():.3f}")
print(f"Largest miss of the deviation: {abs(spread - deviation).max():.3f}")

figure, axes = plt.subplots(figsize=(6, 3.5), layout="constrained")
axes.fill_between(dates, mean - deviation, mean + deviation, alpha=0.3, label="target")
axes.errorbar(dates, found["first"], spread, fmt="o", color="C1", label="neural SDE")
axes.set(xlabel="time", ylabel="mean ± one deviation")
axes.legend(loc="upper left")
figure.savefig("neural_sde.png")
