import math

import jax
import jax.numpy as jnp
import numpy as np
import problems
import pytest
from problems.orders import squared_disc
from problems.practice import heston_no_touch
from scipy import stats

import jaxsde_adapt as jsa
from jaxsde_adapt import models
from tests.support import KEY, assert_solves, one, zero

BROWNIAN = jsa.SDE(zero, one, 0.0, 1.0)
PRICES = {
    "asian": (problems.asian, 0.002),
    "digital": (problems.digital, 0.2),
    "down_and_out": (problems.down_and_out, 0.06),
    "lookback": (problems.lookback, 0.08),
    "cube_exit": (problems.cube_exit, 0.005),
    "heston": (problems.heston, 0.15),
    "heston_without_feller": (problems.heston_without_feller, 0.12),
}


@pytest.mark.parametrize("name", PRICES)
@pytest.mark.slow
@pytest.mark.study_for("heston", "lookback", "digital", "cube_exit")
def test_reference_values(name):
    problem, tol = PRICES[name]
    assert_solves(*problem(), tol)


STUDIED = ("digital", "down_and_out", "lookback", "cube_exit", "heston")


@pytest.mark.parametrize(
    "name", ["asian", *(pytest.param(name, marks=pytest.mark.study) for name in STUDIED)]
)
@pytest.mark.slow
def test_reference_values_on_adaptive_meshes(name):
    problem, tol = PRICES[name]
    assert_solves(*problem(), 4 * tol, mesh=jsa.Adaptive())


def test_the_series_for_the_cube_gives_the_published_value():
    assert problems.cube_exit().exact == pytest.approx(0.435930, abs=1e-6)


def test_giles_table_for_euler_with_four_times_the_steps_a_level():
    test = jsa.convergence_test(
        *problems.european()[:2],
        KEY,
        max_level=5,
        samples=50_000,
        mesh=jsa.Uniform(initial_steps=1, factor=4),
        scheme=jsa.Euler(),
    )
    quoted = np.array([161.1, 4.430, 1.063, 0.2729, 0.06873, 0.01730])
    np.testing.assert_array_less(
        np.abs(test.variance / quoted - 1), 4 * np.sqrt(test.kurtosis / test.samples)
    )


@pytest.mark.slow
def test_a_digital_has_the_right_delta_and_a_good_variance_rate():
    result = assert_solves(*problems.digital(), 0.2, grad=True)
    assert abs(result.grad["x0"] - 1.876202) < result.grad_error["x0"] < 0.1
    smooth, bare = (
        jsa.convergence_test(*make()[:2], KEY, samples=100_000)
        for make in (problems.digital, problems.bare_digital)
    )
    assert smooth.variance_rate > 1.3 > 1.15 > bare.variance_rate


@pytest.mark.slow
def test_gradients_of_a_barrier_and_of_a_maximum():
    # By reflection, P(no exit) = 2 Phi(b / s) - 1, and E max = s sqrt(2 / pi).
    sde = jsa.SDE(zero, lambda t, x, args: args["s"], 0.0, 1.0, args={"s": 0.8, "b": 1.0})
    survival = jsa.Barrier(lambda x, args: args["b"] - x, lambda x, args: 1.0)
    result = assert_solves(sde, survival, 2 * stats.norm.cdf(1.25) - 1, 0.003, grad=True)
    assert abs(result.grad["b"] - 2.5 * stats.norm.pdf(1.25)) < result.grad_error["b"] < 0.05
    high = jsa.PathFunctional(lambda x, path, args: path["high"], high=jsa.Maximum())
    result = assert_solves(sde, high, 0.8 * math.sqrt(2 / math.pi), 0.005, grad=True)
    assert abs(result.grad["s"] - math.sqrt(2 / math.pi)) < result.grad_error["s"] < 0.01


@pytest.mark.parametrize("mesh", [jsa.Uniform(), jsa.Adaptive()])
@pytest.mark.slow
@pytest.mark.study_for("mesh1")
def test_values_at_dates_have_the_brownian_covariance(mesh):
    times = np.array([0.9, 0.0, 0.13, 1.0])
    products = jsa.PathFunctional(
        lambda x, path, args: jnp.outer(path["w"], path["w"]), w=jsa.At(times)
    )
    result = jsa.expectation(BROWNIAN, products, KEY, tol=0.03, mesh=mesh, confidence=0.999)
    assert np.all(np.abs(result.value - np.minimum.outer(times, times)) <= result.error)


@pytest.mark.study
def test_two_extremes_give_the_second_moment_of_the_range():
    squared_range = jsa.PathFunctional(
        lambda x, path, args: (path["high"] - path["low"]) ** 2,
        high=jsa.Maximum(),
        low=jsa.Minimum(),
    )
    assert_solves(BROWNIAN, squared_range, 4 * math.log(2), 0.02)


@pytest.mark.slow
def test_a_rebate_is_paid_at_the_time_and_place_of_exit():
    # exp(W - t / 2) is a martingale, so its mean is 1 at any bounded stopping time.
    def martingale(t, x, args):
        return jnp.exp(x - t / 2)

    corridor = jsa.Barrier(
        lambda x, args: jnp.array([0.6 - x, x + 1]),
        lambda x, args: martingale(1, x, args),
        martingale,
    )
    assert_solves(BROWNIAN, corridor, 1.0, 0.004)


@pytest.mark.usefixtures("quick_compile")
def test_a_face_at_infinity_is_never_met():
    def survival(faces):
        barrier = jsa.Barrier(lambda x, args: jnp.array(faces) - x, lambda x, args: 1.0)
        return float(jsa.estimate(BROWNIAN, barrier, KEY, jsa.Plan(samples=[256])))

    assert survival([1.0, np.inf]) == pytest.approx(survival([1.0]), rel=1e-12)


@pytest.mark.usefixtures("quick_compile")
def test_a_traced_date_beyond_the_interval_gives_nan():
    @jax.jit
    def at(t1):
        sde, dates = jsa.SDE(one, zero, 0.0, t1), np.array([0.5, 1.0])
        path = jsa.solve(sde, KEY, steps=4, observable=jsa.At(dates), save_at=dates, throw=False)
        return path.value, path.saved

    np.testing.assert_allclose(at(1.0), [[0.5, 1.0]] * 2)
    np.testing.assert_allclose(at(0.75), [[0.5, np.nan]] * 2)


def test_a_path_that_starts_outside_exits_at_once():
    outside = jsa.ExitTime(lambda x, args: x - 1)
    assert (
        jsa.solve(jsa.SDE(zero, one, 0.0, 5.0, t0=2.0), KEY, steps=4, observable=outside).value == 2
    )


@pytest.mark.parametrize(
    ("name", "mesh"),
    [
        *((name, jsa.Uniform(initial_steps=1)) for name in ("down_and_out", "lookback", "digital")),
        ("lookback", jsa.Adaptive(initial_steps=2)),
        pytest.param("down_and_out", jsa.Adaptive(initial_steps=2), marks=pytest.mark.study),
        pytest.param("digital", jsa.Adaptive(initial_steps=2), marks=pytest.mark.study),
    ],
)
@pytest.mark.slow
def test_the_levels_telescope_even_on_very_long_steps(name, mesh):
    sde = models.geometric_brownian_motion(x0=100.0, mu=0.05, sigma=0.6)
    test = jsa.convergence_test(
        sde, PRICES[name][0]().observable, KEY, max_level=2, samples=60_000, mesh=mesh
    )
    assert test.check.max() < 4 / 3


@pytest.mark.usefixtures("quick_compile")
def test_the_mesh_refines_where_the_functional_looks():
    early = jsa.PathFunctional(lambda x, path, args: path["x"], x=jsa.At(0.25))
    path = jsa.solve(
        models.geometric_brownian_motion(),
        KEY,
        steps=64,
        observable=early,
        mesh=jsa.Adaptive(),
        scheme=jsa.Euler(),
    )
    ts = np.asarray(path.ts[: path.num_steps + 1])
    assert np.diff(ts)[ts[1:] <= 0.25].mean() < np.diff(ts)[ts[1:] > 0.25].mean() / 2
    assert np.all(path.dual[path.ts >= 0.25] == 0)


@pytest.mark.study
@pytest.mark.usefixtures("quick_compile")
def test_the_mesh_refines_near_a_wall():
    sde, faces, _ = problems.cube_exit()
    path = jsa.solve(sde, KEY, steps=64, observable=faces, mesh=jsa.Adaptive())
    shortest = np.diff(path.ts[: path.num_steps + 1]).argmin()
    assert np.diff(path.ts)[shortest] < 1 / 512
    assert abs(np.abs(path.xs[shortest]).max() - 1) < 0.1


def test_bad_statistics_are_named():
    with pytest.raises(TypeError, match="low must be"):
        jsa.PathFunctional(lambda x, path, args: x, low=min)
    low = jsa.PathFunctional(lambda x, path, args: path["low"], low=jsa.Minimum())
    with pytest.raises(ValueError, match="Minimum follows one number"):
        jsa.solve(models.levy_area(), KEY, steps=4, observable=low)
    with pytest.raises(ValueError, match="times of At must lie"):
        jsa.solve(BROWNIAN, KEY, steps=4, observable=jsa.At([2.0]))


@pytest.mark.parametrize(
    "distance",
    [lambda x, args: x - 85, pytest.param(lambda x, args: jnp.log(x / 85), marks=pytest.mark.slow)],
)
def test_a_volatility_that_varies_towards_a_barrier_leaves_little_bias(distance):
    """With the volatility frozen, the first form is 0.09 too low on these four steps."""
    sde, payoff, exact = problems.down_and_out()
    plan = jsa.Plan(samples=[2**17], sampling="sobol")
    assert abs(jsa.estimate(sde, jsa.Barrier(distance, payoff.payoff), KEY, plan) - exact) < 0.01


@pytest.mark.slow
@pytest.mark.study_for("heston")
@pytest.mark.parametrize(
    ("make", "scheme", "most"),
    [(squared_disc, jsa.Platen(), 4e-3), (heston_no_touch, jsa.MomentMatching(), 1e-3)],
)
def test_a_bridge_has_the_volatility_that_its_step_implies(make, scheme, most):
    """Without that, the biases on these 16 steps are 9e-3 and 1.4e-3."""
    sde, observable, exact = make()
    plan = jsa.Plan([2], [2**20], scheme=scheme, sampling="sobol")
    assert abs(jsa.estimate(sde, observable, KEY, plan) - exact) < most


@pytest.mark.slow
def test_a_path_that_fails_is_not_taken_for_one_that_a_smooth_barrier_stopped():
    sde = jsa.SDE(
        lambda t, x, args: jnp.stack([jnp.log(x[1]), 0.0]),
        lambda t, x, args: jnp.array([0.0, 1.0]),
        jnp.array([0.0, 1.0]),
        1.0,
        noise="scalar",
    )
    stays = jsa.Barrier(lambda x, args: 10 - x[0], lambda x, args: 1.0)
    with pytest.raises(jsa.ConvergenceError, match="not finite"):
        jsa.expectation(sde, stays, KEY, tol=0.05, scheme=jsa.Platen())


@pytest.mark.usefixtures("quick_compile")
def test_a_captured_number_that_changes_is_seen_within_the_steps():
    sde, level = jsa.SDE(one, zero, 0.0, 1.0), [0.3]
    hit = jsa.Barrier(lambda x, _: 0.6 - x, lambda x, _: 0.0, lambda t, x, _: level[0] + t)
    for level[0] in (0.3, 2.0):
        assert float(jsa.solve(sde, KEY, steps=4, observable=hit).value) == pytest.approx(
            level[0] + 0.6
        )


@pytest.mark.usefixtures("quick_compile")
def test_the_order_of_the_keywords_is_part_of_a_compiled_program():
    sde, first, second = (
        jsa.SDE(zero, zero, 2.0, 1.0),
        jsa.Integral(),
        jsa.Integral(lambda x, _: x * x),
    )
    for parts in ({"a": first, "b": second}, {"b": first, "a": second}):
        observable = jsa.PathFunctional(lambda x, path, _: path["a"], **parts)
        for each in (observable, jax.tree.map(lambda leaf: leaf, observable)):
            value = jsa.solve(sde, KEY, steps=1, observable=each).value
            assert value == (2 if parts["a"] is first else 4)
