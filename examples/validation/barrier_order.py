"""How fast the bias falls at a barrier, and which part of the model slows it."""

from typing import Any

import jax
import jax.random as jr
import numpy as np
from pages import table
from problems.practice import heston_no_touch

import jaxsde_adapt as jsa

SAMPLES = 10_000_000


def _smooth(x: Any, args: Any) -> Any:
    return jax.nn.sigmoid((x["s"] - 50) / 3) * jax.nn.sigmoid((150 - x["s"]) / 8)


def study() -> str:
    cases = {
        "as published": heston_no_touch()[:2],
        "a smooth payoff at `t1`": (heston_no_touch().sde, _smooth),
        "volatility of variance 0.4": heston_no_touch(0.4)[:2],
        "0.001": heston_no_touch(0.001)[:2],
    }
    rows = []
    for number, (name, problem) in enumerate(cases.items()):
        test = jsa.convergence_test(
            *problem, jr.key(number), max_level=3, samples=SAMPLES, scheme=jsa.MomentMatching()
        )
        pairs = zip(test.mean[1:], np.sqrt(test.variance[1:] / test.samples), strict=True)
        rows.append([name, *(f"{1e4 * mean:.1f} ± {1e4 * error:.1f}" for mean, error in pairs)])
        print(rows[-1], flush=True)
    return table(["no-touch", "8 steps", "16", "32"], rows)
