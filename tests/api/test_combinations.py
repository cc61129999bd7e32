"""Features taken together, on problems with answers in closed form."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from problems import identity
from scipy import stats

import jaxsde_adapt as jsa
from tests.support import KEY, one, zero

WALL = jsa.Reflect(lambda x, args: x)
BROWNIAN, REFLECTED = jsa.SDE(zero, one, 0.0, 1.0), jsa.SDE(zero, one, 0.0, 1.0, boundary=WALL)
CLAIMS = jsa.SDE(zero, zero, 0.0, 50.0, jumps=jsa.Jumps(2.0, lambda *_: 1.0))
STIFF = jsa.SDE(lambda t, x, args: -1e5 * x, lambda t, x, args: 2e5**0.5, 5.0, 1.0)
SINGULAR = jsa.SDE(lambda t, x, args: jnp.abs(t - 0.5) ** -0.5, one, 0.0, 1.0)
RARE_CRASH = jsa.SDE(zero, one, 0.0, 1.0, jumps=jsa.Jumps(1e-4, lambda *_: -1000.0))
Z = stats.norm.ppf(0.9)


def variance(sde, observable, key, **options):
    return jsa.expectation(sde, observable, key, transform=lambda m: m[1] - m[0] ** 2, **options)


def decile(sde, observable, key, **options):
    return jsa.quantile(sde, observable, key, 0.9, **options)


def shortfall(sde, observable, key, **options):
    return jsa.tail_mean(sde, observable, key, 0.1, **options)


def powers(x):
    return jnp.stack([x, x * x])


CASES = {
    "the quantile of a local time": (
        decile,
        REFLECTED,
        jsa.LocalTime(),
        stats.norm.ppf(0.95),
        0.03,
    ),
    "the quantile of a stiff model": (decile, STIFF, identity, Z, 0.1),
    "the quantile past a singularity": (decile, SINGULAR, identity, 8**0.5 + Z, 0.05),
    "the quantile of an integral": (decile, BROWNIAN, jsa.Integral(), Z / 3**0.5, 0.02),
    "the quantile of an exit by jumps": (
        *(decile, CLAIMS, jsa.ExitTime(lambda x, args: 2.5 - x)),
        *(stats.gamma(3, scale=0.5).ppf(0.9), 0.03),
    ),
    "the tail mean with a rare crash": (
        *(shortfall, RARE_CRASH, identity),
        *(-1 - 10 * math.exp(-1e-4) * stats.norm.pdf(stats.norm.ppf(0.9 * math.exp(1e-4))), 0.03),
    ),
    "the variance of an exit time": (
        *(variance, jsa.SDE(one, one, 0.0, 200.0)),
        jsa.Barrier(lambda x, _: 1 - x, lambda x, _: jnp.zeros(2), lambda t, x, _: powers(t)),
        *(1.0, 0.03),
    ),
    "the variance at a wall": (variance, REFLECTED, lambda x, _: powers(x), 1 - 2 / math.pi, 2e-3),
    "the variance of a count": (variance, CLAIMS, lambda x, _: powers(x), 100.0, 2.0),
    "a far tail at a wall": (
        *(jsa.expectation, REFLECTED, lambda x, args: x > 6),
        *(2 * stats.norm.sf(6), 2e-10),
    ),
    "a far maximum": (
        *(jsa.expectation, BROWNIAN),
        jsa.PathFunctional(lambda x, path, args: path["top"] > 6, top=jsa.Maximum()),
        *(2 * stats.norm.sf(6), 2e-10),
    ),
}


@pytest.mark.study
@pytest.mark.parametrize("name", CASES)
def test_features_combine(name):
    solve, sde, observable, exact, tol = CASES[name]
    result = solve(sde, observable, KEY, tol=tol, confidence=0.999)
    assert np.abs(result.value - exact) <= result.error <= tol
