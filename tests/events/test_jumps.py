import math

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
import pytest
from problems import identity
from problems import jumps as jump_problems
from problems.jumps import JUMPS, SLOPES, dimerisation
from scipy import stats

import jaxsde_adapt as jsa
from jaxsde_adapt import models
from jaxsde_adapt._jax.tracing import Traced
from jaxsde_adapt._noise.random import Key
from tests.support import KEY, assert_derivatives, assert_mean, assert_solves, one, paths, zero

slow = pytest.mark.slow


def unit(key, t, x, args):
    return 1.0


def counting(rate, t1=1.0, **options):
    return jsa.SDE(zero, zero, 0.0, t1, jumps=jsa.Jumps(rate, unit), **options)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(
            n,
            marks=()
            if "003" in n
            else pytest.mark.study
            if n in ("Bates", "Kou", "Merton, small jumps", "self-exciting, 2^-count")
            else slow,
        )
        for n in JUMPS
    ],
)
@pytest.mark.study_for("DSMTS 004", "Kou, up", "self-exciting, count")
def test_reference_values(name):
    problem = JUMPS[name]()
    assert_solves(*problem, 0.02 * problem.exact)


@pytest.mark.parametrize(
    ("name", "parameter", "slope"),
    [SLOPES[1], SLOPES[3], pytest.param(*SLOPES[2], marks=pytest.mark.study)],
)
@slow
@pytest.mark.study_for("Merton, rare")
def test_reference_derivatives(name, parameter, slope):
    problem = JUMPS[name]()
    result = assert_solves(
        *problem, (0.02 if parameter is None else 0.002) * problem.exact, grad=True
    )
    found, bound = (
        each[parameter] if parameter else each for each in (result.grad, result.grad_error)
    )
    assert abs(found - slope) < bound < (0.5 if parameter is None else 0.1) * abs(slope)


def test_pure_jumps_take_one_level_and_have_the_published_deviation():
    def deviation(means):
        return jnp.sqrt(means[1] - means[0] ** 2)

    sde = dimerisation()
    result = assert_solves(
        sde, lambda x, k: (x["P2"], x["P2"] ** 2), 2.394665, 0.03, transform=deviation
    )
    assert result.plan.levels == (0,) and "exact" in result.message and result.bias < 1e-3


@slow
def test_a_jump_happens_at_its_own_time():
    """A decaying state keeps `1 - exp(-1)` of unit jumps at rate 1, even on four steps."""
    sde = jsa.SDE(lambda t, x, _: -x, zero, 0.0, 1.0, jumps=jsa.Jumps(1.0, unit))
    x1, ts, count = paths(
        sde, 20_000, lambda p: (p.x1, p.jump_ts, p.num_jumps), steps=4, max_jumps=16
    )
    np.testing.assert_allclose(x1, np.nansum(np.exp(ts - 1), axis=1), rtol=0.02)
    assert_mean(count, 1.0)
    assert stats.kstest(ts[np.isfinite(ts)], "uniform").pvalue > 1e-4


@pytest.mark.parametrize(
    ("rate", "least"), [(2.0, 1.7), (lambda t, x, _: 2 + 2 * jnp.sin(4 * x), 0.75)]
)
@slow
@pytest.mark.study_for("<lambda>")
def test_the_levels_share_their_jumps_and_telescope(rate, least):
    """The jump does not commute with the diffusion, so the noise at its time must be shared too."""
    sde = jsa.SDE(zero, lambda t, x, _: 0.4 * x, 1.0, 1.0, jumps=jsa.Jumps(rate, unit))
    test = jsa.convergence_test(sde, identity, KEY, max_level=4, samples=100_000)
    assert test.variance_rate > least and test.check.max() < 4 / 3


@pytest.mark.parametrize(
    ("rate", "mean"),
    [
        (lambda t, x, _: 300 * t**2, 100.0),
        (lambda t, x, _: jnp.where(abs(t - 0.3) < 0.004, 500.0, 0.0), 4.0),
    ],
)
@slow
@pytest.mark.study_for("<lambda>-4")
def test_a_rate_that_rises_from_zero_needs_no_bound(rate, mean):
    assert_solves(counting(rate), identity, mean, 0.02 * mean)


@slow
def test_a_jump_crosses_a_barrier_and_overshoots_it():
    """The rebate is paid where the jump lands, and the drift is not defined there."""
    claims = jsa.Jumps(1.0, lambda key, t, x, _: -2 - jr.exponential(key))
    sde = jsa.SDE(lambda t, x, _: 1e-9 * jnp.sqrt(x), zero, 1.0, 1.0, jumps=claims)
    deficit = jsa.Barrier(identity, lambda x, _: 0.0, lambda t, x, _: x)
    assert_solves(sde, deficit, -2 * -math.expm1(-1), 0.03)


@pytest.mark.study
def test_a_jump_into_a_wall_counts_as_local_time():
    sde = jsa.SDE(
        zero, zero, 1.5, 1.0, jumps=jsa.Jumps(2.0, lambda *_: -1.0), boundary=jsa.Reflect(identity)
    )
    assert_solves(
        sde, jsa.LocalTime(), stats.poisson(2).expect(lambda n: np.maximum(n - 1.5, 0)), 0.03
    )


@slow
def test_the_dual_passes_through_a_jump():
    doubling = jsa.Jumps(3.0, lambda key, t, x, _: x)
    sde = jsa.SDE(zero, lambda t, x, _: 0.1 * x, 1.0, 1.0, jumps=doubling)
    path = jsa.solve(sde, KEY, steps=16, mesh=jsa.Adaptive())
    assert path.num_jumps > 0
    np.testing.assert_allclose(path.dual * path.xs, path.x1, rtol=1e-9)
    assert (
        len(jsa.plot_path(path).axes[0].lines[0].get_xdata())
        == path.num_steps + 1 + 2 * path.num_jumps
    )


@pytest.mark.study
def test_a_reference_value_on_adaptive_meshes():
    problem = jump_problems.kou()
    assert_solves(*problem, 0.5, mesh=jsa.Adaptive())


@pytest.mark.study
def test_gradients_in_a_rate_and_a_size_inside_a_program():
    """A large start would drown the likelihood ratio, were the values not centred."""

    def mean(args, observable):
        jumps = jsa.Jumps(args[0], lambda key, t, x, _: args[1] * jr.exponential(key))
        return jsa.estimate(
            jsa.SDE(zero, one, 1e4, 1.0, jumps=jumps), observable, KEY, jsa.Plan(samples=[2**15])
        )

    args = jnp.array([[2.0, 3.0], [0.5, 1.0]])
    found = jax.jit(jax.vmap(jax.grad(lambda p: mean(p, identity))))(args)
    np.testing.assert_allclose(found, args[:, ::-1], rtol=0.08)
    both = jax.jacrev(lambda p: mean(p, lambda x, _: jnp.stack([x, -x])))(args[0])
    np.testing.assert_allclose(both, [found[0], -found[0]], rtol=1e-9)


@slow
def test_the_gradient_of_one_path_has_the_right_mean():
    def value(rate, key):
        return jsa.solve(counting(rate), key, steps=2, max_jumps=32, throw=False).value

    assert_mean(jax.vmap(jax.grad(value), (None, 0))(2.0, jr.split(KEY, 20_000)), 1.0)


@slow
def test_calibrate_finds_a_rate():
    sde = counting(lambda t, x, log_rate: jnp.exp(log_rate), args=0.0)
    fit = jsa.calibrate(
        sde,
        identity,
        KEY,
        jsa.Plan(samples=[2048]),
        targets=3.0,
        optimizer=optax.sgd(0.03),
        steps=60,
    )
    assert float(jnp.exp(fit.sde.args)) == pytest.approx(3.0, rel=0.05)


@pytest.mark.parametrize(
    "size",
    [
        lambda key, t, x, p: jr.bernoulli(key, p["p"]) * jnp.ones((), bool),
        lambda key, t, x, p: jr.poisson(key, p["p"]),
        lambda key, t, x, p: jnp.floor(p["p"] + jr.uniform(key)),
    ],
)
@pytest.mark.study
def test_a_chance_within_a_size_is_bumped_and_the_rate_is_not(size):
    def sde(args):
        return jsa.SDE(
            zero, zero, 0.0, 1.0, args=args, jumps=jsa.Jumps(lambda t, x, p: p["rate"], size)
        )

    result = assert_solves(sde({"p": 0.3, "rate": 2.0}), identity, 0.6, 0.01, grad=True)
    assert "finite differences in args['p'], and" in result.message
    assert_derivatives(result, {"rate": 0.3, "p": 2.0}, 0.1)
    plan = jsa.Plan(samples=[32])
    with pytest.warns(RuntimeWarning, match="a jump's size|size or rate has a step"):
        jax.make_jaxpr(
            jax.grad(lambda p: jsa.estimate(sde({"p": p, "rate": 2.0}), identity, KEY, plan))
        )(0.3)
    jax.make_jaxpr(
        jax.grad(lambda r: jsa.estimate(sde({"p": 0.3, "rate": r}), identity, KEY, plan))
    )(2.0)


@pytest.mark.parametrize(
    ("rate", "words"),
    [
        (lambda t, x, _: 2.5 - x, "rate is negative"),
        pytest.param(lambda t, x, _: 1 / (2 - x), "not finite", marks=slow),
        pytest.param(lambda t, x, _: (1 + x) ** 3, "jumps explode", marks=slow),
    ],
)
def test_a_bad_rate_is_named(rate, words):
    with pytest.raises(jsa.ConvergenceError, match=words):
        jsa.expectation(counting(rate, 5.0), identity, KEY, tol=0.1)


@pytest.mark.usefixtures("quick_compile")
def test_bad_jumps_are_named():
    with pytest.raises(Exception, match="Raise max_jumps"):
        jsa.solve(counting(50.0), KEY, steps=2, max_jumps=4)
    with pytest.raises(ValueError, match="rate is negative"):
        jsa.Jumps(-1.0, unit)
    with pytest.raises(ValueError, match="size returned shape"):
        jsa.SDE(zero, one, 0.0, 1.0, jumps=jsa.Jumps(1.0, lambda *_: jnp.ones(2)))
    with pytest.raises(TypeError, match="jumps must be"):
        jsa.SDE(zero, one, 0.0, 1.0, jumps=[(1.0, unit)])


@slow
def test_a_run_with_jumps_resumes_from_its_checkpoint(tmp_path):
    call = models.merton(), identity, KEY
    jsa.expectation(*call, tol=0.5, checkpoint=tmp_path / "run.json")
    result = jsa.expectation(*call, tol=0.1, confidence=0.999, checkpoint=tmp_path / "run.json")
    assert abs(result.value - 100) < result.error <= 0.1


@pytest.mark.parametrize("x64", [False, True])
def test_a_users_random_numbers_are_those_of_jax(x64):
    def draw(key, _=None):
        return jnp.append(jr.normal(key, (2, 3)), jr.uniform(key))

    with jax.enable_x64(x64):
        np.testing.assert_allclose(Traced(draw, KEY)(KEY), draw(KEY), rtol=1e-6)


@slow
def test_the_gradient_in_the_horizon_counts_the_jumps_that_it_adds():
    def mean(t1):
        sde = counting(lambda t, x, _: 2 + x / 2, t1)
        return jsa.estimate(sde, identity, KEY, jsa.Plan(samples=[2**16], sampling="sobol"))

    assert float(jax.grad(mean)(1.0)) == pytest.approx(2 * math.exp(0.5), rel=0.05)


@pytest.mark.slow
def test_counts_are_compared_exactly_and_a_long_run_of_jumps_needs_a_tilt():
    assert_solves(counting(1.0), lambda x, _: x <= 1, 2 / math.e, 3e-3)
    with pytest.raises(jsa.ConvergenceError, match="too rare to sample"):
        plain = jsa.Tuning(importance_sampling=False)
        jsa.expectation(counting(1.0), lambda x, _: x > 11.5, KEY, rtol=0.1, tuning=plain)


@pytest.mark.usefixtures("quick_compile")
def test_a_jump_onto_a_wall_resets():
    sde = counting(20.0, boundary=jsa.Reset(lambda x, _: 5 - x, lambda *_: 0.0))
    path = jsa.solve(sde, KEY, steps=2)
    assert path.num_jumps > 5 and path.x1 == int(path.num_jumps) % 5


def test_the_second_number_of_a_key_resolves_a_rare_kind():
    shares = jax.vmap(lambda i: Key.of(KEY).child(i, 0).halves()[1])(jnp.arange(20_000))
    assert min(stats.kstest(shares * scale % 1, "uniform").pvalue for scale in (1, 2**30)) > 1e-4


@pytest.mark.parametrize(
    ("make", "observable", "words"),
    [
        (
            lambda p: counting(lambda t, x, p: jnp.where(t < p, 5.0, 1.0), args=p),
            identity,
            "size or rate has a step",
        ),
        (lambda p: models.merton(sigma=p), lambda x, _: x > 100, "piecewise constant"),
        (
            lambda p: jsa.SDE(lambda t, x, _: -p, zero, -2.0, 1.0, jumps=jsa.Jumps(1.0, unit)),
            jsa.Barrier(lambda x, _: -x, lambda x, _: 1.0),
            "With no diffusion",
        ),
    ],
)
@pytest.mark.study
def test_a_step_that_no_gradient_sees_is_flagged(make, observable, words):
    with pytest.warns(RuntimeWarning, match=words):
        jax.make_jaxpr(
            jax.grad(lambda p: jsa.estimate(make(p), observable, KEY, jsa.Plan(samples=[32])))
        )(0.5)


@slow
def test_a_rate_of_zero_is_not_simulated_without_a_gradient():
    ruin = jsa.Jumps(0.0, lambda key, t, x, args: -x)
    sde = jsa.SDE(zero, lambda t, x, args: 0.2 * x, 100.0, 1.0, jumps=ruin)
    result = assert_solves(sde, lambda x, _: jnp.log(x), math.log(100) - 0.02, 0.01)
    assert result.levels[0].steps == 4 * 2 ** result.levels[0].level


@slow
@pytest.mark.parametrize(
    ("rate", "value", "slope"),
    [
        (lambda t, x, a: jnp.where(t < 0.5, a, 2.0), 1.0, 0.5),
        (lambda t, x, a: a + x, 0.0, math.e - 1),
        (lambda t, x, a: 1 + a * x, 1.0, 0.5),
    ],
    ids=["that reads the time", "of immigrants", "that adds to another"],
)
@pytest.mark.study_for("that")
def test_the_gradient_in_a_rate_of_zero(rate, value, slope):
    sde = counting(rate, args=0.0, breakpoints=[0.5])
    options = {"tol": 0.05, "confidence": 0.999, "grad": True, "grad_tol": 0.1 * slope}
    result = jsa.expectation(sde, identity, KEY, **options)
    assert abs(result.value - value) <= result.error  # Without immigrants it is 0 exactly.
    assert abs(result.grad - slope) < result.grad_error <= 0.1 * slope


@slow
@pytest.mark.usefixtures("quick_compile")
def test_one_path_has_no_derivative_in_a_rate_of_zero_but_keeps_the_others():
    def value(rate, drift):
        sde = jsa.SDE(lambda *_: drift, zero, 5.0, 1.0, jumps=jsa.Jumps(rate, unit))
        return jsa.solve(sde, KEY, steps=2).value

    by_rate, by_drift = jax.grad(value, (0, 1))(0.0, 1.0)
    assert np.isnan(by_rate) and by_drift == 1


@slow
def test_the_likelihood_goes_on_after_an_exit():
    def weighted(rate, key):
        leaves = jsa.ExitTime(lambda x, _: 0.5 - x)
        path = jsa.solve(counting(rate), key, steps=1, observable=leaves, max_jumps=16)
        return path.likelihood * path.x1

    assert_mean(jax.jit(jax.vmap(jax.grad(weighted), (None, 0)))(1.0, jr.split(KEY, 8000)), 1.0)


@slow
def test_a_custom_vjp_beside_jumps():
    minus = jax.custom_vjp(lambda x: -x)
    minus.defvjp(lambda x: (-x, None), lambda _, g: (-g,))
    sde = jsa.SDE(
        lambda t, x, a: a * minus(x), lambda *_: 0.1, 1.0, 1.0, args=1.0, jumps=jsa.Jumps(1.0, unit)
    )
    result = assert_solves(sde, identity, 1.0, 0.02, grad=True)
    assert abs(result.grad - math.expm1(-1)) < result.grad_error < 0.05


@slow
@pytest.mark.parametrize(
    ("x0", "drift", "size", "tol"),
    [(8e7, 0.0, -1.0, 0.5), (8e7, 0.0, 5.0, 20.0), (1e6, 0.0, 0.1, 0.5), (1e7, 0.3, 1.0, 0.2)],
)
@pytest.mark.study_for("80000000.0-0.0-5", "1000000.0", "10000000.0")
def test_whole_numbers_are_rounded_too(x0, drift, size, tol, float32):
    sde = jsa.SDE(lambda *_: drift, zero, x0, 1.0, jumps=jsa.Jumps(50.0, lambda *_: size))
    with pytest.raises(jsa.ConvergenceError, match=r"rounding.*jax_enable_x64"):
        jsa.expectation(sde, lambda x, _: x - x0, KEY, tol=tol)


def test_an_index_by_a_count_is_explained():
    with pytest.raises(TypeError, match=r"States are floats.*astype\(int\)"):
        counting(lambda t, x, _: jnp.array([1.0, 2.0])[x])
