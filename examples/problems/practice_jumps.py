"""Jump processes and a fan chart from published practice. No answer comes from this library."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import jax.random as jr
import numpy as np
from scipy import linalg, special, stats

import jaxsde_adapt as jsa
from problems import Problem, identity
from problems.jumps import zero
from problems.risks import Measure


def self_repressing_gene() -> Problem:
    """`prob_jump_dnarepressor` of SciML's JumpProblemLibrary. The answer is simulated, to 0.44."""
    half = math.log(2)
    # The state is the free gene, mRNA, protein and the bound gene.
    changes = jnp.array(
        [[0, 1, 0, 0], [0, 0, 1, 0], [0, -1, 0, 0], [0, 0, -1, 0], [-1, 0, -1, 1], [1, 0, 1, -1]]
    )

    def rates(t: Any, x: Any, args: Any) -> Any:
        gene, rna, protein, bound = x
        decays = half / 120 * rna, half / 600 * protein
        return jnp.stack([gene / 2, half / 6 * rna, *decays, gene * protein / 40, bound])

    jumps = jsa.Jumps(rates, lambda key, t, x, args, index: changes[index])
    sde = jsa.SDE(zero, zero, jnp.array([1, 0, 0, 0]), 1000.0, noise="scalar", jumps=jumps)
    return Problem(sde, lambda x, args: x[2], 592.62)


def timed_births() -> Problem:
    births = jsa.Jumps(lambda t, x, a: 60 * (jnp.exp(-0.3 * t) - jnp.exp(-2 * t)), lambda *_: 1)
    exact = 30 * math.expm1(-20) - 200 * math.expm1(-3)
    return Problem(jsa.SDE(zero, zero, 0, 10.0, jumps=births), identity, exact)


def seasonal_epidemic() -> Problem:
    """SIR with a contact rate that follows the year. The answer is simulated, to 3.7."""

    def infections(t: Any, x: Any, args: Any) -> Any:
        return 0.00125 * (0.75 + 0.25 * jnp.cos(2 * jnp.pi * t / 365)) * x[0] * x[1]

    jumps = (
        jsa.Jumps(infections, lambda key, t, x, args: jnp.array([-1, 1, 0])),
        jsa.Jumps(lambda t, x, args: x[1] / 8, lambda key, t, x, args: jnp.array([0, -1, 1])),
    )
    sde = jsa.SDE(zero, zero, jnp.array([999, 1, 0]), 250.0, noise="scalar", jumps=jumps)
    return Problem(sde, lambda x, args: x[2], 899.4)


def driven_qubit() -> Problem:
    """The quantum jumps of a driven atom, whose mean follows Lindblad's equation."""

    def excited(psi: Any, args: Any) -> Any:
        return jnp.abs(psi[1]) ** 2

    def drift(t: Any, psi: Any, args: Any) -> Any:
        return -1.5j * psi[::-1] - (jnp.array([0.0, 1.0]) - excited(psi, args)) * psi / 2

    emits = jsa.Jumps(lambda t, *at: excited(*at), lambda key, t, psi, a: jnp.array([1, 0j]) - psi)
    sde = jsa.SDE(drift, zero, jnp.array([1, 0j]), 5.0, noise="scalar", jumps=emits)
    damped, lower, one = np.array([[0, -1.5j], [-1.5j, -0.5]]), np.eye(2, k=1), np.eye(2)
    generator = np.kron(damped, one) + np.kron(one, damped.conj()) + np.kron(lower, lower)
    times = np.arange(1.0, 6)
    exact = linalg.expm(times[:, None, None] * generator)[:, 3, 0].real
    return Problem(sde, jsa.At(times, excited), exact)


def many_clocks() -> Problem:
    """100 particles, each halved by a clock of its own."""
    halves = jsa.Jumps(
        np.full(100, 0.2), lambda key, t, x, a, i: jnp.zeros(100).at[i].set(-x[i] / 2)
    )
    sde = jsa.SDE(
        lambda t, x, a: 0.01,
        lambda t, x, a: 0.1,
        jnp.ones(100),
        10.0,
        noise="diagonal",
        jumps=halves,
    )
    return Problem(sde, lambda x, args: x.mean(), 0.1 + 0.9 / math.e)


def insurer_ruin() -> Problem:
    """Dufresne and Gerber's model with exponential claims, by inverting its transform."""
    claims = jsa.Jumps(1.0, lambda key, t, x, args: -jr.exponential(key))
    sde = jsa.SDE(lambda t, x, args: 1.2, lambda t, x, args: 0.5, 10.0, 100.0, jumps=claims)

    def transform(q: complex) -> float:
        roots = np.roots(np.polyadd(np.polymul([0.125, -1.2, -1 - q], [-1, 1]), [1]))
        roots = roots[roots.real > 0]
        return (np.linalg.solve([[1, 1], 1 / (1 - roots)], [1, 1]) @ np.exp(-10 * roots) / q).real

    terms = [
        (-1) ** k * transform((9 + 1j * math.pi * k) / 100) / (1 + (k == 0)) for k in range(40)
    ]
    exact = math.exp(9) / 100 * np.cumsum(terms)[-12:] @ stats.binom.pmf(np.arange(12), 11, 0.5)
    return Problem(sde, jsa.Barrier(identity, lambda x, a: 0.0, lambda t, x, a: 1.0), exact)


def fan_chart(dates: int = 50) -> Measure:
    """Three quantiles of a price, at the last so many of 50 dates."""
    times, chances = np.arange(51 - dates, 51) / 10, np.array([0.05, 0.5, 0.95])
    sde = jsa.SDE(lambda t, x, args: 0.05 * x, lambda t, x, args: 0.2 * x, 100.0, 5.0)
    exact = 100 * np.exp(0.03 * times + 0.2 * np.sqrt(times) * special.ndtri(chances)[:, None])
    return Measure(sde, jsa.At(times), exact, functools.partial(jsa.quantile, probability=chances))


def long_run() -> Problem:
    """Eight claims or more, where one is expected in ten periods."""
    sde = jsa.SDE(zero, zero, 0, 1.0, jumps=jsa.Jumps(0.1, lambda *_: 1))
    return Problem(sde, lambda x, args: x >= 8, stats.poisson.sf(7, 0.1))


WITH_JUMPS: dict[str, tuple[Callable[[], Any], dict[str, float]]] = {
    "self-repressing gene": (self_repressing_gene, {"rtol": 5e-3}),
    "timed births": (timed_births, {"tol": 0.1}),
    "seasonal epidemic": (seasonal_epidemic, {"rtol": 0.01}),
    "driven qubit": (driven_qubit, {"tol": 5e-3}),
    "many clocks": (many_clocks, {"tol": 1e-3}),
    "insurer's ruin": (insurer_ruin, {"rtol": 0.01}),
    "fan chart": (fan_chart, {"rtol": 5e-3}),
    "its last date alone": (functools.partial(fan_chart, 1), {"rtol": 5e-3}),
}
COVERED: dict[str, tuple[Callable[[], Any], float]] = {
    "timed births": (timed_births, 0.5),
    "driven qubit": (driven_qubit, 0.02),
    "many clocks": (many_clocks, 4e-3),
    "insurer's ruin": (insurer_ruin, 5e-3),
    "a long run": (long_run, 1e-14),
    "fan of 3 dates": (functools.partial(fan_chart, 3), 1.5),
}
