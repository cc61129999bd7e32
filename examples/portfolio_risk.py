"""The loss on three shares and a sold put after a quarter: its law, quantile and tail mean."""

import jax
import jax.numpy as jnp
import jax.random as jr
import matplotlib.pyplot as plt
import numpy as np

import jaxsde_adapt as jsa

jax.config.update("jax_enable_x64", True)

sde = jsa.SDE(
    drift=lambda t, x, sigma: 0.06 * x,
    diffusion=lambda t, x, sigma: sigma * x,
    x0=jnp.full(3, 100.0),
    t1=0.25,
    args=jnp.array([0.2, 0.3, 0.4]),
    noise="diagonal",
    correlation=0.5 + 0.5 * np.eye(3),
)


def loss(x: jax.Array, sigma: jax.Array) -> jax.Array:
    return 300 - x.sum() + 2 * jnp.maximum(90 - x[2], 0) - 7


edges = np.arange(-140.0, 171.0, 10)
shares = jsa.expectation(
    sde,
    lambda x, sigma: (edges[:-1] <= loss(x, sigma)) & (loss(x, sigma) < edges[1:]),
    jr.key(0),
    tol=1e-3,
)
risks = {
    "99% quantile": jsa.quantile(sde, loss, jr.key(0), 0.99, tol=0.5),
    "mean beyond it": jsa.tail_mean(sde, loss, jr.key(0), 0.99, tail="upper", tol=0.5),
}

figure, (whole, tail) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
for axes in (whole, tail):
    axes.bar(edges[:-1], shares.value, 10, align="edge", yerr=shares.error, color="lightgrey")
    for colour, (name, risk) in zip(("C0", "C3"), risks.items(), strict=True):
        label = f"{name}: {risk.value:.1f} ± {risk.error:.1f}"
        axes.axvspan(risk.value - risk.error, risk.value + risk.error, color=colour, label=label)
    axes.set(xlabel="loss", ylabel="chance of the bin")
tail.set(xlim=(90, 170), ylim=(0, 0.016), title="The tail, with all the bounds")
whole.set(title="The distribution of the loss")
tail.legend()
figure.savefig("portfolio_risk.png")
print({name: f"{risk.value:.1f} ± {risk.error:.1f}" for name, risk in risks.items()})
