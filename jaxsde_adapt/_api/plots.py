"""Plots of a convergence test and of a path. They need matplotlib, an optional extra."""

from typing import Any

import jax
import numpy as np

from .._meshes.solution import Solution
from .convergence import ConvergenceTest


def _subplots(*grid: int, **options: Any) -> tuple[Any, Any]:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Install it with `pip install matplotlib`."
        ) from error
    return plt.subplots(*grid, layout="constrained", **options)


def plot_convergence(test: ConvergenceTest) -> Any:
    """Plot the variance, mean, kurtosis and telescoping check of each level.

    Args:
        test: What `convergence_test` returned.

    Returns:
        The matplotlib figure.
    """
    figure, ((variance, mean), (kurtosis, check)) = _subplots(2, 2, figsize=(8, 5.5), sharex=True)
    later = test.level[1:]
    for axes, name, fine, difference, rate in (
        (variance, "variance", test.fine_variance, test.variance, test.variance_rate),
        (mean, "|mean|", test.fine_mean, test.mean, test.weak_rate),
    ):
        axes.semilogy(test.level, np.abs(fine), "o-", label="fine value")
        axes.semilogy(later, np.abs(difference[1:]), "s-", label=f"difference, rate {rate:.2f}")
        axes.set(ylabel=name)
        axes.legend()
    kurtosis.plot(later, test.kurtosis[1:], "s-", color="C1")
    kurtosis.set(xlabel="level", ylabel="kurtosis of the difference", ylim=(0, None))
    check.plot(later, test.check[1:], "s-", color="C1")
    check.axhline(1, color="grey", linestyle=":")
    check.set(
        xlabel="level", ylabel="telescoping check (below 1)", ylim=(0, None), xticks=test.level
    )
    return figure


def plot_path(solution: Solution) -> Any:
    """Plot a path, the length of its steps, and on an adaptive mesh their error indicators.

    Args:
        solution: One path from `solve`.

    Returns:
        The matplotlib figure.
    """
    if np.ndim(solution.num_steps):
        raise ValueError("solution holds a batch of paths. Pick one with jax.tree.map.")
    count = int(solution.num_steps)
    ts = np.asarray(solution.ts)[: count + 1]
    panels = {"step length": np.diff(ts)}
    if solution.indicators is not None:
        panels["error indicator"] = np.asarray(solution.indicators)[:count]
    figure, axes = _subplots(1 + len(panels), 1, figsize=(7, 1.8 + 1.6 * len(panels)), sharex=True)
    for leaf in jax.tree.leaves(solution.xs):
        values: Any = np.asarray(leaf)[: count + 1].reshape(count + 1, -1)
        for part in (values.real, values.imag) if np.iscomplexobj(values) else (values,):
            axes[0].plot(ts, part, ".-", markersize=3, linewidth=1)
    axes[0].set(ylabel="state", title=f"{count} steps")
    for panel, (name, values) in zip(axes[1:], panels.items(), strict=True):
        panel.plot((ts[:-1] + ts[1:]) / 2, np.where(values > 0, values, np.nan), ".", markersize=4)
        panel.set(ylabel=name, yscale="log" if np.any(values > 0) else "linear")
    axes[-1].set(xlabel="time")
    return figure
