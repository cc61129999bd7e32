"""Reflection and resets."""

import math

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from problems import derivatives, identity
from problems.boundaries import WALLS, neuron, queue, spike_count
from scipy import stats

import jaxsde_adapt as jsa
from tests.support import KEY, assert_derivatives, assert_mean, assert_solves, one, paths, zero

FLOOR = jsa.Reflect(identity)
QUOTED = [0.4527274, 0.9527274, 0.24987813, 0.48277638, 2.448382, 1.782758]


def test_the_formulas_give_the_quoted_values():
    np.testing.assert_allclose([make().exact for make in WALLS.values()], QUOTED, rtol=3e-7)


@pytest.mark.parametrize(
    "name", ["queue", *(pytest.param(n, marks=pytest.mark.slow) for n in list(WALLS)[1:])]
)
@pytest.mark.study_for("reflected in an", "time between")
def test_reference_values(name):
    problem = WALLS[name]()
    assert_solves(*problem, 0.006 * problem.exact)


@pytest.mark.parametrize("make", [queue, pytest.param(spike_count, marks=pytest.mark.study)])
@pytest.mark.slow
def test_reference_values_on_adaptive_meshes(make):
    problem = make()
    assert_solves(*problem, 0.03 * problem.exact, mesh=jsa.Adaptive())


@pytest.mark.slow
def test_a_count_of_resets_may_be_compared_with_a_whole_number():
    """It has not fired while its free path has stayed below 1."""
    never = stats.norm.cdf(-3 / 2**0.5) - math.exp(4) * stats.norm.cdf(-5 / 2**0.5)
    assert_solves(derivatives.spike_count().sde, lambda x, args: x[1] == 0, never, 0.002)


def test_a_flat_wall_has_no_bias_even_in_two_steps():
    sde, _, exact = queue()
    both = paths(
        sde, 40_000, lambda path: (path.xs, path.value), steps=2, observable=jsa.LocalTime()
    )
    assert both[0].min() >= 0
    assert_mean(both[0][:, -1], exact)
    assert_mean(both[1], exact + 0.5)


def test_solve_resets_a_path():
    xs = paths(neuron(), 20_000, lambda path: path.xs, steps=128)
    assert xs["v"].max() < 1
    assert_mean(xs["spikes"][:, -1], spike_count().exact, 0.01)


@pytest.mark.slow
def test_path_payoffs_and_gradients_at_a_wall():
    """Reflected Brownian motion from `x0` is `|x0 + s W|`."""
    sde = jsa.SDE(
        zero,
        lambda t, x, p: p["s"],
        lambda key, p: p["x0"],
        1.0,
        args={"s": 1.0, "x0": 0.5},
        boundary=FLOOR,
    )
    lowest = 0.5 * (2 * stats.norm.cdf(0.5) - 1) - 2 * (stats.norm.pdf(0) - stats.norm.pdf(0.5))
    result = assert_solves(sde, jsa.Minimum(), lowest, 1e-3, grad=True)
    assert result.plan.levels[-1] < 7
    assert_derivatives(result, {"x0": 2 * stats.norm.cdf(0.5) - 1}, 0.05)
    area = assert_solves(sde, jsa.Integral(lambda x, p: x**2), 0.75, 3e-3, grad=True)
    assert_derivatives(area, {"s": 1.0, "x0": 1.0}, 0.05)


@pytest.mark.study
def test_an_exit_from_behind_a_wall():
    sde = jsa.SDE(zero, one, 0.0, 100.0, boundary=FLOOR)
    assert_solves(sde, jsa.ExitTime(lambda x, _: 1 - x), 1.0, 0.005)


@pytest.mark.study
def test_a_wall_that_moves_and_an_oblique_corner():
    rising = jsa.SDE(zero, one, 0.5, 1.0, boundary=jsa.Reflect(lambda t, x, _: x - t))
    assert_solves(rising, identity, queue().exact + 1, 2e-3)
    # Each face's normal is at right angles to the radius, so `|X|^2 - 2 t` is a martingale.
    wedge = jsa.Reflect(lambda x, _: jnp.array([x[1], x[0] - x[1]]))
    sde = jsa.SDE(zero, one, jnp.array([0.5, 0.2]), 1.0, noise="diagonal", boundary=wedge)
    assert_solves(sde, lambda x, _: jnp.sum(x**2), 2.29, 0.02)


@pytest.mark.slow
def test_a_reset_keeps_the_overshoot_and_its_payoffs_stay_inside():
    """Less 1 at each reset, `2 t + W` is unchanged; and the path never passes the wall."""
    reset = jsa.Reset(lambda x, _: 1 - x[0], lambda t, x, _: x + jnp.array([-1.0, 1.0]))
    sde = jsa.SDE(
        lambda t, x, _: jnp.array([2.0, 0]),
        lambda t, x, _: jnp.array([[1.0], [0]]),
        jnp.zeros(2),
        1.0,
        boundary=reset,
    )
    payoff = jsa.PathFunctional(
        lambda x, path, _: jnp.stack(
            [x.sum() ** 2, path["high"] > 1 + 1e-9, (x[1] > 0) * 1.0]
        ).astype(float),
        high=jsa.Maximum(lambda x, _: x[0]),
    )
    with jax.numpy_dtype_promotion("standard"):
        result = jsa.expectation(sde, payoff, KEY, tol=0.02, confidence=0.999, throw=False)
    hit = stats.norm.cdf(1) + math.exp(4) * stats.norm.cdf(-3)
    assert np.all(np.abs(result.value - [5, 0, hit]) <= result.error)
    assert result.value[1] == 0 and result.error[0] < 0.1


@pytest.mark.usefixtures("quick_compile")
def test_a_gradient_through_resets_is_flagged():
    with pytest.warns(RuntimeWarning, match="number of resets"):
        jax.grad(lambda rest: jsa.solve(neuron(rest), KEY, steps=4).x1["v"])(0.8)


def test_a_start_outside_is_an_error():
    with pytest.raises(ValueError, match="x0 lies outside"):
        jsa.SDE(zero, one, -0.1, 1.0, boundary=FLOOR)
    with pytest.raises(Exception, match="x0 lies outside"):
        jax.jit(lambda x0: jsa.solve(jsa.SDE(zero, one, x0, 1.0, boundary=FLOOR), KEY, steps=2).x1)(
            -0.1
        )
    with pytest.raises(ValueError, match="LocalTime needs a wall"):
        jsa.solve(neuron(), KEY, steps=2, observable=jsa.LocalTime())


@pytest.mark.parametrize(
    ("x0", "boundary", "words"),
    [
        (lambda key, _: jnp.where(jr.uniform(key) < 0.02, -1.0, 1.0), FLOOR, "x0 lies outside"),
        (0.5, jsa.Reflect(lambda x, _: jnp.maximum(x, 0)), "no slope"),
        (0.5, jsa.Reset(identity, lambda t, x, _: x), "A reset landed"),
        (0.5, jsa.Reset(identity, lambda t, x, _: 0.0), "A reset landed"),
    ],
)
@pytest.mark.slow
def test_a_fault_at_the_boundary_is_named(x0, boundary, words):
    with pytest.raises(jsa.ConvergenceError, match=words):
        jsa.expectation(jsa.SDE(zero, one, x0, 1.0, boundary=boundary), identity, KEY, tol=0.1)


@pytest.mark.study
@pytest.mark.parametrize("count", [1, 3])
def test_the_time_of_a_spike_that_a_reset_counts(count):
    """The intervals between spikes are independent."""
    spikes = jsa.ExitTime(lambda x, _: count - 0.5 - x["spikes"])
    assert_solves(neuron(t1=200.0), spikes, count * 2.448382, 0.03 * count)


@pytest.mark.parametrize(
    "boundary", [jsa.Reset(identity, lambda *_: 1.0), pytest.param(FLOOR, marks=pytest.mark.slow)]
)
def test_an_exit_through_the_wall_itself_is_counted_once(boundary):
    sde, survival = (
        jsa.SDE(zero, one, 1.0, 1.0, boundary=boundary),
        jsa.Barrier(identity, lambda x, _: 1.0),
    )
    assert_mean(
        paths(sde, 20_000, lambda path: path.value, steps=4, observable=survival),
        2 * stats.norm.cdf(1) - 1,
    )


@pytest.mark.usefixtures("float32")
def test_a_long_count_beside_a_small_voltage_is_no_stuck_reset():
    reset = jsa.Reset(lambda x, _: -0.05 - x[0], lambda t, x, _: jnp.stack([-0.065, x[1] + 1]))
    sde = jsa.SDE(
        lambda t, x, _: jnp.array([1.5, 0]),
        zero,
        jnp.array([-0.065, 1e4]),
        0.105,
        noise="scalar",
        boundary=reset,
    )
    assert jsa.solve(sde, KEY, steps=64).x1[1] == 10_010


@pytest.mark.study
def test_a_stiff_model_with_a_reset():
    """A fast variable follows the voltage and acts on nothing, so the count is the neuron's."""
    sde = jsa.SDE(
        lambda t, x, _: jnp.stack([0.8 - x[0], 0.0, 1e5 * (x[0] - x[2])]),
        lambda t, x, _: jnp.array([[0.5], [0], [0]]),
        jnp.zeros(3),
        5.0,
        boundary=jsa.Reset(lambda x, _: 1 - x[0], lambda t, x, _: jnp.stack([0.0, x[1] + 1, x[2]])),
    )
    assert_solves(sde, lambda x, _: x[1], spike_count().exact, 0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("x0", "boundary", "barrier"),
    [
        (0.5, jsa.Reflect(identity), lambda x, _: x + 0.002),
        (0.5, jsa.Reset(identity, lambda *_: 0.5), lambda x, _: x + 1e-6),
        (np.zeros(2), jsa.Reflect(lambda x, _: 1 - x @ x), lambda x, _: 1.01 - jnp.linalg.norm(x)),
    ],
    ids=["reflecting", "resetting", "round"],
)
@pytest.mark.study_for("resetting", "round")
def test_a_barrier_just_behind_a_wall_is_never_reached(x0, boundary, barrier):
    sde = jsa.SDE(zero, one, x0, 1.0, noise="diagonal", boundary=boundary)
    assert_solves(sde, jsa.Barrier(barrier, lambda x, _: 1.0), 1.0, 0.02)


@pytest.mark.study
def test_a_step_that_is_thrown_far_beyond_the_threshold_is_no_stuck_reset():
    """The exponential integrate-and-fire neuron, against small Euler steps."""

    def pull(xp, v):
        return 1.2 - v + 0.1 * xp.exp((v - 1) / 0.1)

    (v, spikes), random, dt = np.zeros((2, 10_000)), np.random.default_rng(0), 5e-4
    for _ in range(10_000):
        v = v + pull(np, v) * dt + 0.3 * dt**0.5 * random.standard_normal(len(v))
        v, spikes = np.where(v > 1.5, 0, v), spikes + (v > 1.5)
    sde = jsa.SDE(
        lambda t, x, args: jnp.array([pull(jnp, x[0]), 0]),
        lambda t, x, args: jnp.array([0.3, 0]),
        jnp.zeros(2),
        5.0,
        noise="scalar",
        boundary=jsa.Reset(lambda x, args: 1.5 - x[0], lambda t, x, args: jnp.array([0, x[1] + 1])),
    )
    result = jsa.expectation(sde, lambda x, args: x[1], KEY, tol=0.05, confidence=0.999)
    assert_mean(spikes, result.value, result.error)
