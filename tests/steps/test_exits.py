"""Paths that end early, and functions that read the time."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from problems import boundaries, identity, structured
from scipy import integrate, stats

import jaxsde_adapt as jsa
from jaxsde_adapt._arrays.early_exit import repeat_while
from tests.support import KEY, assert_derivatives, assert_solves, one, zero

BROWNIAN = jsa.SDE(zero, one, 0.0, 1.0)


def steps_taken(result):
    return sum(level.steps * level.samples for level in result.levels)


@pytest.mark.slow
def test_a_horizon_100_times_longer_takes_no_more_steps():
    short, long = (assert_solves(*boundaries.first_spike(t1), 1e-4) for t1 in (2.0, 256.0))
    assert long.mesh.lifetimes == 128 * short.mesh.lifetimes > 128
    assert steps_taken(long) < 1.5 * steps_taken(short)


def test_only_active_paths_take_turns():
    turns = []

    def turn(_, i, carry):
        return jax.pure_callback(
            lambda x: turns.append(np.size(x)) or np.maximum(x - 1, 0),
            carry,
            carry,
            vmap_method="expand_dims",
        )

    lives = np.where(np.arange(2048) == 77, 400, 4).astype("i4")
    left = jax.vmap(lambda life: repeat_while(turn, lambda _, c: c > 0, 10**6, (), life, 4, 128))(
        lives
    )
    assert not left.any()
    assert sum(turns) <= 2048 * 4 + 128 * 400


@pytest.mark.study
def test_a_few_paths_that_last_far_longer_are_counted_whole():
    """One path in 200 moves 100 times more slowly, and makes up a third of the mean."""
    sde = jsa.SDE(
        zero,
        lambda t, x, sigma: sigma,
        0.0,
        1e4,
        sample_args=lambda key, _: jnp.where(jr.uniform(key) < 0.005, 0.1, 1.0),
    )
    result = assert_solves(sde, jsa.ExitTime(lambda x, _: jnp.array([1 - x, 1 + x])), 1.495, 0.1)
    assert result.mesh.lifetimes >= 4096


@pytest.mark.parametrize(
    "beyond",
    [
        jnp.sqrt,
        jnp.log,
        lambda x: -1e9 * x,
    ],
)
@pytest.mark.slow
@pytest.mark.study_for("<lambda>", "log")
def test_the_coefficients_beyond_the_exit_do_not_matter(beyond):
    sde = jsa.SDE(lambda t, x, mu: jnp.where(x < 0, beyond(x), -mu), one, 1.0, 50.0, args=2.0)
    result = assert_solves(sde, jsa.ExitTime(identity), 0.5, 0.005)
    assert result.plan.levels[-1] < 7


@pytest.mark.study
def test_a_root_that_ends_at_the_barrier_has_a_value_a_gradient_and_a_path():
    """Feller's diffusion is a martingale that dies at 0."""
    sde = jsa.SDE(zero, lambda t, x, s: s * jnp.sqrt(x), 1.0, 1.0, args=1.0)
    mass = jsa.Barrier(identity, lambda x, s: jnp.sqrt(x) ** 2)
    plan = assert_solves(sde, mass, 1.0, 0.01, scheme=jsa.Platen()).plan
    assert np.isfinite(
        jax.grad(
            lambda s: jsa.estimate(
                eqx.tree_at(lambda e: e.args, sde, s), mass, KEY, jsa.Plan([3], [256], plan.mesh)
            )
        )(1.0)
    )
    ends = jax.vmap(lambda key: jsa.solve(sde, key, steps=64, observable=mass).value)(
        jr.split(KEY, 64)
    )
    assert np.isfinite(ends).all() and (ends == 0).any()


@pytest.mark.study
def test_the_gradient_of_an_exit_time_in_both_modes():
    """Brownian motion leaves `(-a, b)` after `a b / s^2` on average."""
    args = {"a": 0.5, "b": 1.0, "s": 1.0}
    corridor = jsa.ExitTime(lambda x, p: jnp.array([p["a"] + x, p["b"] - x]))

    def sde(args):
        return jsa.SDE(zero, lambda t, x, p: p["s"], 0.0, 40.0, args=args)

    result = assert_solves(sde(args), corridor, 0.5, 0.004, grad=True)
    assert_derivatives(result, {"a": 1.0, "b": 0.5, "s": -1.0}, 0.2)
    plan = jsa.Plan([2], [8192], result.mesh, sampling="sobol")
    many = {**args, "unused": jnp.zeros(8)}
    found = [jax.grad(lambda p: jsa.estimate(sde(p), corridor, KEY, plan))(p) for p in (args, many)]
    assert float(found[0]["b"]) == pytest.approx(float(found[1]["b"]), rel=1e-9)
    assert float(found[0]["b"]) == pytest.approx(0.5, abs=0.15)


def martingale(t, x, args):
    return jnp.exp(x[0] - t / 2)


PLANE = jsa.SDE(zero, one, jnp.zeros(2), 1.0, noise="diagonal", correlation=[[1, 0.5], [0.5, 1]])
TIGHT = {
    "corner": jsa.Barrier(lambda x, _: jnp.concatenate([0.7 - x, 1 + x]), lambda x, _: 1.0),
    "curve": jsa.ExitTime(boundaries.in_disc),
    "rebate": jsa.Barrier(lambda x, _: jnp.array([0.6 - x[0], x[0] + 1]), martingale, martingale),
    "range": jsa.PathFunctional(
        lambda x, path, _: (path["high"] - path["low"]) ** 2,
        high=jsa.Maximum(lambda x, _: x[0]),
        low=jsa.Minimum(lambda x, _: x[0]),
    ),
}


@pytest.mark.parametrize("name", TIGHT)
@pytest.mark.slow
@pytest.mark.study_for("curve", "range", "corner")
def test_every_boundary_couples_tightly_and_telescopes_on_long_steps(name):
    mesh = jsa.Uniform(initial_steps=1)
    test = jsa.convergence_test(PLANE, TIGHT[name], KEY, max_level=6, samples=100_000, mesh=mesh)
    assert test.check.max() < 4 / 3
    assert test.variance_rate > (0.9 if name == "corner" else 1.25)


@pytest.mark.slow
def test_a_barrier_that_moves():
    """Brownian motion stays below `1 + t / 2` as one with the drift -1/2 stays below 1."""
    exact = stats.norm.cdf(1.5) - math.exp(-1) * stats.norm.cdf(-0.5)
    assert_solves(
        BROWNIAN, jsa.Barrier(lambda t, x, _: 1 + t / 2 - x, lambda x, _: 1.0), exact, 2e-3
    )


@pytest.mark.parametrize("breakpoints", [(0.3,), ()])
@pytest.mark.slow
def test_a_barrier_that_is_lifted(breakpoints):
    sde = jsa.SDE(zero, one, 0.0, 1.0, breakpoints=breakpoints)
    window = jsa.Barrier(lambda t, x, _: jnp.where(t < 0.3, 0.5 - x, jnp.inf), lambda x, _: 1.0)
    assert_solves(sde, window, 2 * stats.norm.cdf(0.5 / math.sqrt(0.3)) - 1, 5e-3)


@pytest.mark.usefixtures("quick_compile")
@pytest.mark.slow
def test_statistics_read_the_time_and_old_functions_keep_their_defaults():
    payoff = jsa.PathFunctional(
        lambda x, path, _: path,
        area=jsa.Integral(lambda t, x, _: t),
        at=jsa.At([2.5, 3.0], lambda t, x, _: t * x),
        high=jsa.Maximum(lambda t, x, _: t + x),
        old=jsa.Integral(lambda x, _, scale=3.0: scale * x),
    )
    sde = jsa.SDE(zero, zero, 2.0, 3.0, t0=1.0)
    for found in (
        jsa.solve(sde, KEY, steps=4, observable=payoff).value,
        jsa.estimate(sde, payoff, KEY, jsa.Plan(samples=[1, 1])),
    ):
        np.testing.assert_allclose(np.hstack(jax.tree.leaves(found)), [4, 5, 6, 5, 12])


@pytest.mark.parametrize("random", [False, True])
@pytest.mark.slow
@pytest.mark.study_for("False")
def test_breakpoints_that_depend_on_the_arguments(random):
    def draw(key, args):
        return {"off": args["off"] * jr.uniform(key, minval=0.5, maxval=1.5)}

    sde = jsa.SDE(
        lambda t, x, args: jnp.where(t < args["off"], x, 0.0),
        lambda t, x, args: 0.2 * x,
        1.0,
        1.0,
        args={"off": 0.37},
        sample_args=draw if random else None,
        breakpoints=lambda args: [args["off"]],
    )
    exact, slope = (
        integrate.quad(lambda u, n=n: u**n * math.exp(0.37 * u), 0.5, 1.5)[0]
        if random
        else math.exp(0.37)
        for n in (0, 1)
    )
    result = assert_solves(sde, identity, exact, 2e-3, grad=True)
    assert result.mesh == jsa.Uniform() and result.plan.levels[-1] < 7
    assert_derivatives(result, {"off": slope}, 0.02)


@pytest.mark.slow
def test_a_start_next_to_the_barrier_is_solved_on_long_steps():
    exact = stats.norm.cdf(0.101) - math.exp(-2e-4) * stats.norm.cdf(0.099)
    sde = jsa.SDE(lambda t, x, args: 0.1, one, 0.001, 1.0)
    assert (
        assert_solves(sde, jsa.Barrier(identity, lambda x, _: 1.0), exact, 2e-5).mesh.lifetimes < 4
    )


@pytest.mark.slow
def test_a_barrier_that_no_noise_moves_is_met_between_the_nodes():
    sde, below, exact = structured.swing()
    plan = jsa.Plan([2], [2**20], scheme=jsa.Exponential())
    # On these 16 steps the nodes alone would give 0.005 more. The standard error is 0.0005.
    assert jsa.estimate(sde, below, KEY, plan) == pytest.approx(exact, abs=0.002)
