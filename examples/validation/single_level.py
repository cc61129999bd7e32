"""The paper's four single-level examples: mean square error against steps."""

import functools
import math
from typing import Any

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from pages import save_figure, table

import jaxsde_adapt as jsa
from jaxsde_adapt import models

from .common import path_sampler, with_error

STEPS = (16, 64, 256)


def squared_area_error(path: jsa.Solution) -> Any:
    """The mean square of the areas within the steps, given the nodes. It is all of the error."""
    dt, dw = jnp.diff(path.ts), jnp.diff(path.ws, axis=0)
    return jnp.sum(dt * (dt + jnp.sum(dw**2, axis=1))) / 3


# For each example: the model, a path's squared error, and the limit of N * MSE on uniform meshes.
EXAMPLES = {
    "dX = X dt + X dW": (
        models.geometric_brownian_motion,
        lambda path: (path.value - jnp.exp(0.5 + path.ws[-1])) ** 2,
        math.e**3 / 2,
    ),
    "dX = W dW": (models.ito_integral, lambda p: (p.value - (p.x1[0] ** 2 - 1) / 2) ** 2, 0.5),
    "Lévy area": (models.levy_area, squared_area_error, 1.0),
    "dX = 3 (W² - t) dW": (
        models.cubic_martingale,
        lambda path: (path.value - path.x1[0] ** 3 + 3 * path.x1[0]) ** 2,
        9.0,
    ),
}


def _measure(squared_error: Any, path: jsa.Solution) -> Any:
    return squared_error(path), path.num_steps, path.mse_estimate


def study() -> str:
    figure, panels = plt.subplots(1, 4, figsize=(13, 3.2), layout="constrained")
    rows = []
    for axes, (name, (model, squared_error, limit)) in zip(panels, EXAMPLES.items(), strict=True):
        found = {}
        for label, mesh in (
            ("uniform", jsa.Uniform()),
            ("adaptive", jsa.Adaptive(density="diffusion", max_step_ratio=2)),
        ):
            options = {
                "observable": lambda x, args: jnp.ravel(x)[-1],
                "mesh": mesh,
                "scheme": jsa.Euler(),
            }
            pick = functools.partial(_measure, squared_error)
            count = 20_000 if label == "adaptive" else 200_000
            found[label] = [
                path_sampler(model(), pick, steps=n, **options)(n, count) for n in STEPS
            ]
            means = np.array([[errors.mean(), steps.mean()] for errors, steps, _ in found[label]])
            axes.loglog(means[:, 1], means[:, 0], "o-", label=label)
        estimates = [estimate.mean() for _, _, estimate in found["adaptive"]]
        axes.loglog(means[:, 1], estimates, "k+", markersize=12, label="mse_estimate")
        axes.set(title=name, xlabel="mean steps", ylabel="mean square error")
        axes.set_xticks(STEPS, list(map(str, STEPS)))
        axes.set_xticks([], minor=True)
        errors, steps, estimate = found["adaptive"][-1]
        rows.append(
            [
                name,
                f"{limit:.2f}",
                with_error(STEPS[-1] * found["uniform"][-1][0], 2),
                with_error(steps.mean() * errors, 2),
                with_error(steps.mean() * estimate, 2),
                f"{steps.mean() / STEPS[-1]:.2f}",
            ]
        )
    panels[0].legend()
    save_figure(figure, "single_level")
    return table(
        [
            "example",
            "uniform, theory",
            "uniform",
            "adaptive",
            "`mse_estimate`",
            "adaptive steps / N",
        ],
        rows,
    )
