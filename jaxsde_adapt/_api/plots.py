"""Plots of a convergence test and of a path. They need matplotlib, an optional extra."""

from typing import Any

import jax
import numpy as np

from .._problem.solution import Solution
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


def _with_jumps(solution: Solution, steps: int) -> tuple[np.ndarray, list[Any], int]:
    """The times and each leaf's values: at the nodes, and on both sides of every jump."""

    def rows(tree: Any, count: int) -> list[np.ndarray]:
        return [np.asarray(leaf).reshape(len(leaf), -1)[:count] for leaf in jax.tree.leaves(tree)]

    ts, paths = np.asarray(solution.ts)[: steps + 1], rows(solution.xs, steps + 1)
    if solution.num_jumps is None:
        return ts, paths, 0
    count = int(solution.num_jumps)
    times = np.concatenate([ts, *[np.asarray(solution.jump_ts)[:count]] * 2])
    sides = zip(paths, rows(solution.jump_xs, count), rows(solution.jump_sizes, count), strict=True)
    order = np.argsort(times, kind="stable")
    return (
        times[order],
        [np.concatenate([x, after - size, after])[order] for x, after, size in sides],
        count,
    )


def plot_path(solution: Solution) -> Any:
    """Plot a path with its jumps, the length of its steps, and any error indicators.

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
    times, paths, jumps = _with_jumps(solution, count)
    for values in paths:
        for part in (values.real, values.imag) if np.iscomplexobj(values) else (values,):
            axes[0].plot(times, part, ".-", markersize=3, linewidth=1)
    axes[0].set(
        ylabel="state",
        title=f"{count} steps" + f", {jumps} jumps" * (solution.num_jumps is not None),
    )
    for panel, (name, values) in zip(axes[1:], panels.items(), strict=True):
        panel.plot((ts[:-1] + ts[1:]) / 2, np.where(values > 0, values, np.nan), ".", markersize=4)
        panel.set(ylabel=name, yscale="log" if np.any(values > 0) else "linear")
    axes[-1].set(xlabel="time")
    return figure
