"""Recover the rate and the volatility of the blow-up model from two exact moments."""

import math

import jax
import jax.numpy as jnp
import jax.random as jr
import matplotlib.pyplot as plt
import optax
from problems import blow_up_mean

import jaxsde_adapt as jsa

jax.config.update("jax_enable_x64", True)

# With r = 0.2 and sigma = 0.5, the square of X grows at twice the rate, times exp(sigma^2).
targets = jnp.array([blow_up_mean(0.5, r=0.2), blow_up_mean(0.5, r=0.4) * math.exp(0.25)])

fit = jsa.calibrate(
    jsa.models.drift_blow_up(p=0.5, r=0.1, sigma=0.3),
    lambda x, args: jnp.array([x, x**2]),
    jr.key(0),
    jsa.Plan(levels=[3, 4, 5], samples=[256, 32, 32], mesh=jsa.Adaptive(), sampling="sobol"),
    targets=targets,
    weights=jnp.array([1.0, 0.05]),
    optimizer=optax.adam(optax.cosine_decay_schedule(0.04, 120), b1=0.7, b2=0.9),
    steps=120,
    trainable=lambda sde: (sde.args["r"], sde.args["sigma"]),
)
print(f"r     = {fit.sde.args['r']:.3f} (true 0.2)\nsigma = {fit.sde.args['sigma']:.3f} (true 0.5)")

figure, axes = plt.subplots(figsize=(6, 3.5), layout="constrained")
axes.semilogy(abs(fit.losses))
axes.set(xlabel="step", ylabel="|estimated loss|")
figure.savefig("calibration.png")
