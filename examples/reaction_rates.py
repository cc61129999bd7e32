"""Recovering the two rates of a dimerisation from its mean counts."""

import jax
import jax.numpy as jnp
import jax.random as jr
import matplotlib.pyplot as plt
import numpy as np
import optax

import jaxsde_adapt as jsa

jax.config.update("jax_enable_x64", True)
TRUE, GUESS = jnp.array([0.001, 0.02]), jnp.array([0.0004, 0.06])


def reaction(rates: jax.Array) -> jsa.SDE:
    """The state counts the single molecules and the pairs. The arguments are the log rates."""
    joining = jsa.Jumps(
        lambda t, x, logs: jnp.exp(logs[0]) * x[0] * (x[0] - 1) / 2, lambda *_: jnp.array([-2, 1])
    )
    parting = jsa.Jumps(lambda t, x, logs: jnp.exp(logs[1]) * x[1], lambda *_: jnp.array([2, -1]))
    options = {"args": jnp.log(rates), "noise": "scalar", "jumps": [joining, parting]}
    return jsa.SDE(lambda *_: 0.0, lambda *_: 0.0, jnp.array([100, 0]), 50.0, **options)


dates = np.array([5.0, 15.0, 30.0, 50.0])
pairs = jsa.At(dates, lambda x, logs: x[1])
data = jsa.expectation(reaction(TRUE), pairs, jr.key(0), tol=0.02)
optimizer = optax.adam(optax.cosine_decay_schedule(0.15, 200))
plan = jsa.Plan(samples=[512], mesh=data.mesh)
fit = jsa.calibrate(
    reaction(GUESS), pairs, jr.key(1), plan, targets=data.value, optimizer=optimizer
)
found = jnp.exp(fit.sde.args)
print(f"The rates {TRUE} were recovered as {found}.")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
path = jsa.solve(reaction(TRUE), jr.key(2), steps=1)
left.step(
    np.append(0, path.jump_ts),
    np.append(0, path.jump_xs[:, 1]),
    where="post",
    c="grey",
    lw=1,
    label="one path",
)
times = np.linspace(0, 50, 26)
for name, rates in (("first guess", GUESS), ("fit", found)):
    means = jsa.expectation(reaction(rates), jsa.At(times, pairs.function), jr.key(3), tol=0.1)
    left.plot(times, means.value, label=name)
left.plot(dates, data.value, "ko", label="data")
left.set(xlabel="time", ylabel="pairs", title=f"Fitted rates {found[0]:.5f} and {found[1]:.4f}")
left.legend()
right.semilogy(np.abs(fit.losses), lw=1)
right.set(xlabel="step", ylabel="|loss|", title="True rates 0.00100 and 0.0200")
figure.savefig("reaction_rates.png")
