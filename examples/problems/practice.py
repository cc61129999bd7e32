"""Diffusions from published practice, each with the tolerance that its field asks for.

Parameters credited to a benchmark suite or a library are from there. Those credited to a paper are
usual values for its model. No answer comes from this library.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import Legendre
from scipy import integrate, linalg, special

import jaxsde_adapt as jsa
from problems import Problem
from problems.hard import long_heston, two_volatilities


def black(forward: Any, strike: Any, variance: Any) -> Any:
    d = (np.log(forward / strike) + variance / 2) / np.sqrt(variance)
    return forward * special.ndtr(d) - strike * special.ndtr(d - np.sqrt(variance))


def sabr_smile() -> Problem:
    """Set I of BENCHOP-SLV (von Sydow and others, 2019), with its published prices."""
    strikes = 0.5 * np.exp(0.1 * math.sqrt(2) * np.array([-1, 0, 1]))
    sde = jsa.SDE(
        lambda t, x, args: 0.0,
        lambda t, x, args: {"f": x["vol"] * jsa.safe_sqrt(x["f"]), "vol": 0.4 * x["vol"]},
        {"f": 0.5, "vol": 0.5},
        2.0,
        noise="diagonal",
    )
    prices = np.array([0.2213832, 0.1938367, 0.1662408])
    return Problem(sde, lambda x, args: jnp.maximum(x["f"] - strikes, 0), prices)


def heston_no_touch(xi: float = 1.0) -> Problem:
    """The double no-touch of BENCHOP-SLV, with its published price, which is for `xi = 1`."""
    sde = jsa.SDE(
        lambda t, x, args: {"s": 0.0, "v": 2.58 * (0.043 - x["v"])},
        lambda t, x, args: {"s": jsa.safe_sqrt(x["v"]) * x["s"], "v": xi * jsa.safe_sqrt(x["v"])},
        {"s": 100.0, "v": 0.114},
        1.0,
        noise="diagonal",
        correlation=[[1, -0.36], [-0.36, 1]],
    )
    stays = jsa.Barrier(lambda x, args: jnp.array([x["s"] - 50, 150 - x["s"]]), lambda x, args: 1.0)
    return Problem(sde, stays, 0.8998293 if xi == 1 else math.nan)


def libor_caplets() -> Problem:
    """Ten rates under the spot measure, as in QuantLib's test suite. Black's formula is exact."""
    dates = np.arange(12) / 2
    bonds = np.exp(-(0.04 + 0.04 * dates / 6) * dates)
    fixings, start = dates[1:-1], 2 * (bonds[1:-1] / bonds[2:] - 1)
    rho = np.exp(-0.5 * np.abs(np.subtract.outer(np.arange(10), np.arange(10))))

    def hump(left: Any, exp: Any) -> Any:
        return (0.291 * left + 1e-5) * exp(-1.483 * left) + 0.116

    def vol(t: Any) -> Any:
        return jnp.where(t < fixings, hump(fixings - t, jnp.exp), 0.0)

    sde = jsa.SDE(
        lambda t, f, args: f * vol(t) * (np.tril(rho) @ (vol(t) * f / (2 + f))),
        lambda t, f, args: vol(t) * f,
        start,
        5.0,
        noise="diagonal",
        correlation=rho,
        breakpoints=fixings[:-1],
    )
    variances = [integrate.quad(lambda left: hump(left, math.exp) ** 2, 0, t)[0] for t in fixings]
    return Problem(
        sde,
        lambda f, args: bonds[1] * jnp.maximum(f - start, 0) / 2 / jnp.cumprod(1 + f / 2),
        bonds[2:] / 2 * black(start, start, np.array(variances)),
    )


def macrospin() -> Problem:
    """Brown's (1963) magnetic particle in a reversed field, by Legendre's polynomials."""
    damping, heat, applied = 0.1, 1 / 6, -0.1

    def torque(m: Any, field: Any) -> Any:
        turn = jnp.cross(m, field)
        return -(turn + damping * jnp.cross(m, turn)) / (1 + damping**2)

    sde = jsa.SDE(
        lambda t, m, args: torque(m, jnp.array([0.0, 0.0, applied + m[2]])),
        lambda t, m, args: (
            (2 * damping * heat) ** 0.5 * jax.vmap(torque, (None, 0), 1)(m, jnp.eye(3))
        ),
        jnp.array([0.0, 0.0, 1.0]),
        50.0,
        calculus="stratonovich",
    )
    z, generator = Legendre([0, 1]), np.zeros((42, 40))
    for n in range(1, 40):
        flux = (1 - z**2) * Legendre.basis(n).deriv()
        generator[: n + 3, n] = ((applied + z) * flux + heat * flux.deriv()).coef
    exact = linalg.expm(50 * damping / (1 + damping**2) * generator[:40])[:, 1].sum()
    return Problem(sde, lambda m, args: m[2], exact)


def _damped(c: Any, rho: Any) -> Any:
    return c @ rho @ c.T - (c.T @ c @ rho + rho @ c.T @ c) / 2


def measured_qubit() -> Problem:
    """A decaying qubit under a weak measurement. Its mean obeys a linear equation."""
    lower, spin, times = np.array([[0, 1], [0, 0j]]), np.diag([-0.5, 0.5 + 0j]), np.arange(1.0, 6)

    def height(rho: Any, args: Any) -> Any:
        return 2 * jnp.trace(spin @ rho).real

    sde = jsa.SDE(
        lambda t, rho, args: _damped(lower, rho) + _damped(spin, rho),
        lambda t, rho, args: spin @ rho + rho @ spin - (height(rho, args) * (1 + 0j)) * rho,
        jnp.full((2, 2), 0.5 + 0j),
        5.0,
        noise="scalar",
    )
    return Problem(sde, jsa.At(times, height), np.expm1(-times))


def homodyne_cavity() -> Problem:
    """The example of `smesolve` in QuTiP's guide: a 20 by 20 density matrix, read at 400 times."""
    a, times = np.diag(np.sqrt(np.arange(1.0, 20)), 1), np.arange(1, 401) * 0.0025
    energy, c, psi = 10 * math.pi * a.T @ a, math.sqrt(2) * a, linalg.expm(2 * (a.T - a))[:, 0]

    def diffusion(t: Any, rho: Any, args: Any) -> Any:
        measured = c @ rho + rho @ c.T
        return measured - jnp.trace(measured) * rho

    sde = jsa.SDE(
        lambda t, rho, args: -1j * (energy @ rho - rho @ energy) + _damped(c, rho),
        diffusion,
        np.outer(psi, psi) + 0j,
        1.0,
        noise="scalar",
    )
    exact = 2 * (psi @ a @ psi) * np.exp(-times) * np.cos(10 * math.pi * times)
    return Problem(sde, jsa.At(times, lambda rho, args: jnp.trace((a + a.T) @ rho).real), exact)


def first_excursion() -> Problem:
    """Au and Beck's (2001) oscillator. The answer is from exact Gaussian steps, to 1.7e-4."""
    w, zeta = 2 * math.pi, 0.02
    limit = 3 * math.sqrt(math.pi / (2 * zeta * w**3))
    sde = jsa.SDE(
        lambda t, x, args: jnp.array([x[1], -2 * zeta * w * x[1] - w**2 * x[0]]),
        lambda t, x, args: jnp.array([[0.0], [math.sqrt(2 * math.pi)]]),
        jnp.zeros(2),
        15.0,
    )
    fails = jsa.Barrier(
        lambda x, args: jnp.array([limit - x[0], limit + x[0]]),
        lambda x, args: 0.0,
        rebate=lambda t, x, args: 1.0,
    )
    return Problem(sde, fails, 0.05091)


def cycle_slip() -> Problem:
    """The mean time for a phase-locked loop to slip (Viterbi, 1963)."""
    sde = jsa.SDE(lambda t, phase, args: -jnp.sin(phase), lambda t, phase, args: 1.0, 0.0, 5000.0)
    slips = jsa.ExitTime(lambda phase, args: 2 * math.pi + jnp.array([-phase, phase]))
    return Problem(sde, slips, 4 * math.pi**2 * special.i0(2.0) ** 2)


PRACTICE: dict[str, tuple[Callable[[], Problem], dict[str, float]]] = {
    "SABR smile": (sabr_smile, {"rtol": 1e-3}),
    "long Heston": (long_heston, {"tol": 0.02}),
    "Heston no-touch": (heston_no_touch, {"rtol": 1e-3}),
    "LIBOR caplets": (libor_caplets, {"rtol": 1e-3}),
    "two volatilities": (two_volatilities, {"tol": 5e-3}),
    "macrospin": (macrospin, {"tol": 5e-3}),
    "measured qubit": (measured_qubit, {"tol": 3e-3}),
    "homodyne cavity": (homodyne_cavity, {"tol": 0.04}),
    "first excursion": (first_excursion, {"rtol": 0.02}),
    "cycle slip": (cycle_slip, {"rtol": 0.01}),
}
