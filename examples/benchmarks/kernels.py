"""The cost of a step, of the defaults, and of a gradient."""

import functools
from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import lineax
import problems
from pages import table

import jaxsde_adapt as jsa

from .common import best_of, time_to_tolerance

STEPS = 256


def _solvers(x0: jax.Array) -> list[Callable[[jax.Array], Any]]:
    sde = jsa.SDE(
        lambda t, x, args: 0.05 * x, lambda t, x, args: 0.2 * x, x0, 1.0, noise="diagonal"
    )

    def ours(key: jax.Array) -> Any:
        return jsa.solve(
            sde, key, steps=STEPS, mesh=jsa.Uniform(), scheme=jsa.Euler(), throw=False
        ).x1

    def by_hand(key: jax.Array) -> Any:
        def step(x: jax.Array, key: jax.Array) -> Any:
            return x + 0.05 * x / STEPS + 0.2 * x * jr.normal(key, x.shape) / STEPS**0.5, None

        return jax.lax.scan(step, x0, jr.split(key, STEPS))[0]

    def with_diffrax(key: jax.Array) -> Any:
        def diffusion(t: Any, x: jax.Array, args: Any) -> Any:
            return lineax.DiagonalLinearOperator(0.2 * x) if x.ndim else 0.2 * x

        noise = diffrax.ControlTerm(diffusion, diffrax.UnsafeBrownianPath(x0.shape, key))
        terms = diffrax.MultiTerm(diffrax.ODETerm(sde.drift), noise)
        options = {"adjoint": diffrax.ForwardMode(), "max_steps": None, "throw": False}
        return diffrax.diffeqsolve(terms, diffrax.Euler(), 0.0, 1.0, 1 / STEPS, x0, **options).ys

    return [ours, by_hand, with_diffrax]


def steps_a_second() -> str:
    rows = []
    for shape, paths in (((), 8192), ((50,), 512)):
        keys = jr.split(jr.key(0), paths)
        works = [
            functools.partial(jax.jit(jax.vmap(solver)), keys)
            for solver in _solvers(jnp.ones(shape))
        ]
        times = best_of(*works)
        rates = [f"{paths * STEPS / time / 1e6:.3g}" for time in times]
        rows.append(
            [
                shape[0] if shape else 1,
                *rates,
                *(f"**{time / times[0]:.1f}**" for time in times[1:]),
            ]
        )
    return table(
        ["dimension", "ours", "`scan`", "diffrax", "speed-up over `scan`", "over diffrax"], rows
    )


def defaults() -> str:
    def seasonal(t: Any, x: Any, args: Any) -> Any:
        return (1 + jnp.cos(2 * jnp.pi * t)) * x

    gbm, rows = problems.gbm(), []
    cases = {
        "geometric Brownian motion": gbm,
        "the same, with a seasonal drift": gbm._replace(
            sde=jsa.SDE(seasonal, lambda t, x, args: x, 1.0, 1.0)
        ),
    }
    for name, problem in cases.items():
        default, uniform, adaptive = (
            time_to_tolerance(problem, 0.003, keys, mesh=mesh).warm
            for mesh, keys in ((None, 9), (jsa.Uniform(), 9), (jsa.Adaptive(), 3))
        )
        rows.append(
            [name, f"{uniform:.2f}", f"**{default / uniform:.2f}**", f"{adaptive / uniform:.1f}"]
        )
    return table(
        ["problem, tol 0.003", "`Uniform()`, s", "default, as a ratio", "`Adaptive()`, as a ratio"],
        rows,
    )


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


def gradients() -> str:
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
