"""Gradients against values and from published practice, and second derivatives against first."""

import functools
import statistics
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import problems
from pages import table
from problems.derivatives import ask_greeks
from problems.practice_gradients import GRADIENTS

import jaxsde_adapt as jsa

from .common import best_of, in_a_new_process, seconds, span

_KEYS, _SECONDS = 3, 90
_DELTA_AND_VEGA = {"x0": 0.636831, "sigma": 37.5240}


def practice() -> str:
    rows = []
    for name in GRADIENTS:
        found = in_a_new_process("gradient", name, _KEYS, _SECONDS)
        (first, *warm), used = found["times"] or [None], found["used"]
        rows.append(
            [
                name,
                found["way"],
                f"{len(used)} of {_KEYS}",
                "" if first is None else f"{first:.0f}",
                span(warm) if warm else "",
                f"{max(used):.2f}" if used else "",
            ]
        )
        print(rows[-1], flush=True)
    header = ["problem", "way", "solved", "first, s", "warm, s", "error over bound"]
    return table(header, rows)


def hessians() -> str:
    allowed = {name: 0.01 * size for name, size in _DELTA_AND_VEGA.items()}
    works = {
        "delta and vega": lambda key: jsa.expectation(
            *problems.european()[:2], key, rtol=0.01, grad=True, grad_tol=allowed
        ),
        "gamma, vanna and volga": lambda key: ask_greeks("European call", key, 0.01),
    }
    # In turn, so that both meet the same disturbances.
    rounds = [
        {
            name: seconds(lambda n=n, work=work: work(jr.key(n)).value)
            for name, work in works.items()
        }
        for n in range(6)
    ]
    warm = {name: statistics.median(times[name] for times in rounds[1:]) for name in works}
    least = warm["delta and vega"]
    rows = [[name, f"{time:.2f}", f"**{time / least:.0f}**"] for name, time in warm.items()]
    return table(["to 1%", "warm, s", "ratio"], rows)


def _gradient_ratios(
    make: Callable[[Any], jsa.SDE], args: Any, plan: jsa.Plan, pilot: int
) -> list[str]:
    def observable(x: Any, args: Any) -> Any:
        return jnp.sum(x**2)

    def value(args: Any) -> Any:
        return jsa.estimate(make(args), observable, jr.key(0), plan)

    def run(grad: bool) -> Any:
        options = {"mesh": plan.mesh, "tuning": jsa.Tuning(pilot=pilot), "grad": grad}
        return jsa.expectation(make(args), observable, jr.key(0), tol=1e3, **options).value

    pure = [
        functools.partial(eqx.filter_jit(f), args)
        for f in (value, eqx.filter_value_and_grad(value))
    ]
    pairs = best_of(*pure, repeats=3), best_of(lambda: run(False), lambda: run(True), repeats=2)
    return [cell for alone, both in pairs for cell in (f"{alone:.2f}", f"**{both / alone:.1f}**")]


def against_values() -> str:
    def gbm(args: Any) -> jsa.SDE:
        return jsa.SDE(
            lambda t, x, args: args[0] * x, lambda t, x, args: args[1] * x, 1.0, 1.0, args=args
        )

    def blow_up(args: Any) -> jsa.SDE:
        sde = problems.blow_up(0.5).sde
        return jsa.SDE(
            sde.drift,
            sde.diffusion,
            1.0,
            1.0,
            args=args,
            sample_args=lambda key, args: sde.sample_args(key, {**args, "sigma": 0.5}),
        )

    def neural(network: Any) -> jsa.SDE:
        return jsa.SDE(
            lambda t, x, net: net(x),
            lambda t, x, net: 0.3,
            jnp.ones(4),
            1.0,
            args=network,
            noise="diagonal",
        )

    network = eqx.nn.MLP(4, 4, 96, 2, jnp.tanh, key=jr.key(0))
    size = sum(leaf.size for leaf in jax.tree.leaves(eqx.filter(network, eqx.is_array)))
    uniform, adaptive = jsa.Uniform(), jsa.Adaptive()
    cases = {
        "2 parameters, uniform": (
            gbm,
            jnp.array([0.05, 0.2]),
            jsa.Plan([3, 4], [2**18, 2**16], uniform),
            2**18,
        ),
        "2 parameters, adaptive": (
            blow_up,
            {"r": jnp.array(0.2), "p": jnp.array(0.5)},
            jsa.Plan([3, 4], [2**13, 2**11], adaptive),
            2**13,
        ),
        f"a network of {size:,}": (
            neural,
            network,
            jsa.Plan([1, 2], [2**12, 2**10], uniform),
            2**12,
        ),
    }
    rows = [[name, *_gradient_ratios(*case)] for name, case in cases.items()]
    return table(
        [
            "model",
            "`estimate`, s",
            "with gradient, as a ratio",
            "`expectation`, s",
            "with `grad=True`",
        ],
        rows,
    )
