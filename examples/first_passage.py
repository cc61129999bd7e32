"""A neuron's firing rate against its input, and the response times of a decision."""

import jax
import jax.numpy as jnp
import jax.random as jr
import matplotlib.pyplot as plt
import numpy as np
from problems.boundaries import neuron, siegert

import jaxsde_adapt as jsa

jax.config.update("jax_enable_x64", True)
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")

# The neuron is reset at each spike. Its first spikes are left out, so that the rate has settled.
count = jsa.At([5.0, 15.0], lambda x, rest: x["spikes"])
rate = jsa.PathFunctional(lambda x, path, rest: jnp.diff(path["count"])[0] / 10, count=count)
inputs = np.linspace(0.2, 2.0, 7)
rates = [jsa.expectation(neuron(rest, 15.0), rate, jr.key(0), tol=0.01) for rest in inputs]
left.errorbar(inputs, [r.value for r in rates], [r.error for r in rates], fmt=".", label="bound")
fine = np.linspace(0.2, 2.0, 50)
left.plot(fine, [1 / siegert(rest, 1, 0.5, 1) for rest in fine], lw=1, label="Siegert's formula")
left.set(xlabel="input", ylabel="spikes a unit of time", title="Integrate and fire")
left.legend()

# Evidence drifts towards the right answer, between thresholds that close in.
times = np.linspace(0.25, 3, 12)  # As nodes, they cost the distribution no bias.
evidence = jsa.SDE(lambda t, x, args: 0.6, lambda t, x, args: 1.0, 0.0, 20.0, breakpoints=times)


def answered(t: jax.Array, x: jax.Array, args: None) -> dict[str, jax.Array]:
    return {"right": 1.0 * (t < times) * (x > 0), "wrong": 1.0 * (t < times) * (x < 0)}


responses = jsa.Barrier(
    lambda t, x, args: jnp.exp(-t / 4) + jnp.array([-x, x]),
    payoff=lambda x, args: {"right": jnp.zeros(12), "wrong": jnp.zeros(12)},
    rebate=answered,
)
result = jsa.expectation(evidence, responses, jr.key(0), tol=0.003)
for name, chance in result.value.items():
    right.errorbar(times, chance, result.error[name], fmt=".-", lw=1, label=f"{name} answers")
right.set(xlabel="response time", ylabel="chance of an answer by then", title="Drift diffusion")
right.set_ylim(0)
right.legend()
figure.savefig("first_passage.png")
