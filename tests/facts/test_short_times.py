"""Levels can agree because all of them miss the same thing."""

import math

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from problems import identity

import jaxsde_adapt as jsa
from tests.support import assert_solves, one, zero

slow = pytest.mark.slow


def dose(t, at=0.5, width=2e-4):
    return jax.scipy.stats.norm.pdf(t, at, width)


@pytest.mark.slow
def test_a_narrow_dose_on_a_node_gets_nodes_of_its_own():
    sde = jsa.SDE(lambda t, x, a: dose(t), lambda *_: 0.3, jnp.zeros(10), 1.0, noise="diagonal")
    result = assert_solves(sde, lambda x, a: x.mean(), 1.0, 0.01)
    assert 10 < len(result.mesh.nodes) < 60 and "Pulses in time" in result.message


@slow
def test_a_pulse_that_only_a_jump_opens():
    def drift(t, x, args):
        return jnp.array([jnp.where((x[1] >= 1) & (t > 0.7) & (t < 0.7005), 2000.0, 0.0), 0.0])

    count = jsa.Jumps(3.0, lambda *_: jnp.array([0.0, 1.0]))
    sde = jsa.SDE(drift, lambda *_: jnp.array([[0.3], [0.0]]), jnp.zeros(2), 1.0, jumps=count)
    assert_solves(sde, lambda x, a: x[0], -math.expm1(-2.1), 0.02)


def brownian(drift=zero, **options):
    return jsa.SDE(drift, one, 0.0, 1.0, **options)


def tent(t):
    return jnp.interp(t, 0.37 + np.array([-1e-6, 0, 1e-6]), np.array([0, 1e6, 0]))


def bolus(t, x, when):
    return jnp.where(t > when, 1e5 * jnp.exp(-1e5 * jnp.abs(t - when)), 0.0)


CASES = {
    "in an integrand, beside a breakpoint": lambda: (
        brownian(breakpoints=[0.2]),
        jsa.Integral(lambda t, x, a: x + dose(t, 0.31, 1e-7)),
        1.0,
    ),
    "in a table": lambda: (brownian(lambda t, x, a: t + tent(t)), identity, 1.5),
    "after a declared jump": lambda: (brownian(bolus, args=0.3, breakpoints=[0.3]), identity, 1.0),
    "in the diffusion": lambda: (
        jsa.SDE(zero, lambda t, x, a: jnp.sqrt(1 + dose(t, 0.6, 1e-6)), 0.0, 1.0),
        lambda x, a: x**2,
        2.0,
    ),
    "in a rate": lambda: (
        jsa.SDE(zero, zero, 0.0, 1.0, jumps=jsa.Jumps(lambda t, *_: dose(t, 0.31), lambda *_: 1.0)),
        identity,
        1.0,
    ),
    "in a barrier that is watched for an instant": lambda: (
        brownian(breakpoints=[0.2]),
        jsa.Barrier(lambda t, x, a: jnp.where(jnp.abs(t - 0.7) < 1e-7, -x, 1e3), lambda x, a: 1.0),
        0.5,
    ),
    "on one path in fifty": lambda: (
        brownian(
            lambda t, x, on: on * dose(t, 0.31, 1e-6),
            sample_args=lambda key, _: jnp.where(jr.bernoulli(key, 0.02), 10.0, 0.0),
        ),
        identity,
        0.2,
    ),
    "at a random time": lambda: (
        brownian(
            lambda t, x, at: dose(t, at, 1e-4),
            sample_args=lambda key, _: jr.uniform(key, minval=0.1, maxval=0.9),
        ),
        identity,
        1.0,
    ),
}


@slow
@pytest.mark.parametrize("name", CASES)
@pytest.mark.study_for("in the diffusion", "in a rate", "at a random")
def test_a_pulse(name):
    assert_solves(*CASES[name](), 0.03)


@pytest.mark.study
def test_a_fast_mode_that_is_not_gaussian():
    """The stationary law is the exponential one."""
    sde = jsa.SDE(lambda t, x, a: 2e4 * (1 - x), lambda t, x, a: jsa.safe_sqrt(4e4 * x), 1.0, 1.0)
    result = assert_solves(sde, lambda x, a: jnp.cos(x), 0.5, 0.04, scheme=jsa.Implicit())
    assert result.levels[-1].steps >= 2e4
