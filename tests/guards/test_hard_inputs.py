import math

import jax.numpy as jnp
import jax.random as jr
import numpy as np
import problems
import pytest
from problems import identity
from scipy import stats

import jaxsde_adapt as jsa
from jaxsde_adapt import models
from tests.support import KEY, assert_solves, linear, one, zero

FORCED = {
    "on a node": (0.5, 0.6),
    "at t0": (0.0, 0.75),
    "at t1": (1.0, 0.5),
    "off the grid": (0.3, 0.6),
}


@pytest.mark.parametrize("place", FORCED)
@pytest.mark.slow
@pytest.mark.study_for("at t0", "at t1")
def test_singular_forcing_with_additive_noise(place):
    assert_solves(*problems.fixed_singularity(*FORCED[place]), 0.01)


@pytest.mark.parametrize("xi", [0.0, 0.5, 0.37])
@pytest.mark.slow
@pytest.mark.study_for("0.0", "0.5")
def test_a_singular_diffusion(xi):
    assert_solves(*problems.singular_diffusion(xi), 0.03)


@pytest.mark.parametrize("declared", [(), (0.2, 0.7)])
def test_a_jump_in_time(declared):
    sde = problems.window(0.2, 0.7, breakpoints=declared).sde
    result = assert_solves(sde, lambda x, args: jnp.log(jnp.abs(x)), -0.5, 0.03)
    assert result.mesh.nodes == pytest.approx(() if declared else (0.2, 0.7), abs=1e-15)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("forcing", "mean"),
    [
        (lambda t: t + jnp.exp(-(((t - 0.413) / 0.002) ** 2)) / 0.002, 0.5 + math.sqrt(math.pi)),
        (lambda t: jnp.cos(2 * jnp.pi * 128 * t), 0.0),
    ],
    ids=["a narrow pulse", "an oscillation that coarse meshes alias"],
)
def test_features_that_the_coarse_levels_miss(forcing, mean):
    assert_solves(jsa.SDE(lambda t, x, args: forcing(t), one, 0.0, 1.0), identity, mean, 0.01)


@pytest.mark.slow
def test_a_pulse_in_the_state_that_the_coarse_levels_miss():
    def drift(t, x, args):
        return jnp.array([1, jnp.exp(-(((x[0] - 0.413) / 0.004) ** 2)) / 0.004])

    sde = jsa.SDE(drift, lambda t, x, args: jnp.array([[0.0], [1.0]]), jnp.zeros(2), 1.0)
    assert_solves(sde, lambda x, args: x[1], math.sqrt(math.pi), 0.05)


def test_a_jump_in_the_state_on_which_the_coarse_levels_agree():
    def drift(t, x, args):
        return jnp.where(x < 0.249, 1.0, 3.0)

    sde, options = jsa.SDE(drift, lambda t, x, args: 1e-5, 0.0, 1.0), {"scheme": jsa.Euler()}
    result = assert_solves(sde, identity, 2.502, 5e-4, **options)
    assert assert_solves(sde, identity, 2.502, 5e-4, resume=result, **options).plan == result.plan


@pytest.mark.parametrize("when", [0.26, 0.2503, 1 / 3])
@pytest.mark.study_for("0.2503")
def test_a_uniform_mesh_is_not_fooled_by_a_jump_close_to_its_nodes(when):
    sde = jsa.SDE(lambda t, x, when: jnp.where(t < when, 1.0, 0.0), one, 0.0, 1.0, args=when)
    assert_solves(sde, identity, when, 1e-3, mesh=jsa.Uniform())


@pytest.mark.parametrize("xi", [0.3, 0.5, 0.26, 0.123, 0.7501])
@pytest.mark.study_for("0.7501")
def test_a_uniform_mesh_is_not_fooled_by_a_singularity(xi):
    assert_solves(*problems.fixed_singularity(xi, 0.4), 0.02, mesh=jsa.Uniform())


@pytest.mark.slow
def test_a_jump_in_time_that_only_later_states_meet():
    def drift(t, x, args):
        return 10 + jnp.where((t > 0.51) & (x > 2), 1.0, 0.0)

    assert_solves(jsa.SDE(drift, lambda t, x, args: 0.1, 0.0, 1.0), identity, 10.49, 1e-3)


@pytest.mark.slow
def test_a_jump_in_the_payoff_near_the_edge_of_a_sobol_stratum():
    def parts(x, edge):
        return jnp.array([jnp.where(x > 0.001, 1.0, 0.0), jnp.maximum(x - edge, 0)])

    sde, exact = jsa.SDE(zero, one, 0.0, 1.0, args=0.001), stats.norm.sf(0.001)
    for seed in range(8):
        options = {"tol": np.array([1e-4, 1.0]), "confidence": 0.999}
        result = jsa.expectation(sde, parts, jr.key(seed), **options)
        assert abs(result.value[0] - exact) < result.error[0]
        result = jsa.expectation(
            sde, lambda x, edge: parts(x, edge)[1], jr.key(seed), tol=1, confidence=0.999, grad=True
        )
        assert abs(result.grad + exact) < result.grad_error


@pytest.mark.slow
def test_a_singular_time_hidden_in_the_state_turns_to_adaptive_meshes():
    sde = jsa.SDE(
        lambda t, x, args: jnp.array([1, (x[0] + 1e-12) ** -0.7]),
        zero,
        jnp.zeros(2),
        1.0,
        noise="scalar",
    )
    result = assert_solves(sde, lambda x, args: x[1], (1 - 1e-12**0.3) / 0.3, 0.01)
    assert result.mesh == jsa.Adaptive()


@pytest.mark.slow
def test_a_singular_time_hidden_in_the_state_has_a_floor_too():
    sde = jsa.SDE(
        lambda t, x, args: jnp.array([1, (jnp.abs(x[0] - 0.3) + 1e-17) ** -0.9]),
        zero,
        jnp.zeros(2),
        1.0,
        noise="scalar",
    )
    with pytest.raises(jsa.ConvergenceError, match="step floor"):
        jsa.expectation(sde, lambda x, args: x[1], KEY, tol=0.02, mesh=jsa.Adaptive())


def test_zero_diffusion_an_integer_start_and_a_legacy_key():
    result = jsa.expectation(jsa.SDE(linear, zero, 1, 1), identity, jr.PRNGKey(0), tol=1e-5)
    assert abs(result.value - math.e) <= result.error <= 1e-5
    assert result.std_error == 0


@pytest.mark.parametrize("mesh", [None, jsa.Adaptive()])
@pytest.mark.slow
@pytest.mark.study_for("mesh1")
def test_a_call_far_out_of_the_money(mesh):
    result = assert_solves(*problems.european(220.0 if mesh is None else 160.0), 0.02, mesh=mesh)
    assert result.value > 0


def scaled(horizon, t0):
    """Geometric Brownian motion with a seasonal drift, in any unit of time. The mean is `e`."""

    def drift(t, x, args):
        return 2 * (t - args["t0"]) / args["horizon"] * x / args["horizon"]

    def diffusion(t, x, args):
        return 0.5 * x / jnp.sqrt(args["horizon"])

    return jsa.SDE(drift, diffusion, 1.0, t0 + horizon, t0=t0, args={"horizon": horizon, "t0": t0})


@pytest.mark.parametrize("mesh", [None, jsa.Adaptive()])
@pytest.mark.parametrize(("horizon", "t0"), [(1e-9, 0.0), (1e6, 0.0), (1.0, 1e9), (1.0, -7.5)])
@pytest.mark.study_for("1e-09-0.0-mesh1", "1000000.0-0.0-mesh1")
def test_any_scale_of_time(horizon, t0, mesh):
    result = assert_solves(scaled(horizon, t0), identity, math.e, 0.02, mesh=mesh)
    assert result.mesh == (mesh or jsa.Uniform())


@pytest.mark.usefixtures("float32")
class TestFloat32:
    @pytest.mark.parametrize(("horizon", "t0"), [(1e-9, 0.0), (1e6, 0.0), (1.0, 1e3)])
    def test_any_scale_of_time(self, horizon, t0):
        assert_solves(scaled(horizon, t0), identity, math.e, 0.01)

    @pytest.mark.parametrize("x0", [1e-15, 1e15])
    def test_any_scale_of_value_and_a_start_beyond_its_resolution(self, x0):
        sde = jsa.SDE(linear, lambda t, x, args: x / 2, x0, 1e9 + 1, t0=1e9)
        assert_solves(sde, identity, math.e * x0, 0.01 * x0)

    @pytest.mark.parametrize(
        ("problem", "tol"), [(problems.european, 0.02), (problems.window, 0.05)]
    )
    def test_ordinary_problems(self, problem, tol):
        assert_solves(*problem(), tol)

    @pytest.mark.slow
    def test_a_mild_blow_up_is_solved_and_a_strong_one_asks_for_x64(self):
        assert_solves(*problems.blow_up(0.5), 0.02)
        with pytest.raises(jsa.ConvergenceError, match=r"step floor.*jax_enable_x64") as caught:
            jsa.expectation(models.drift_blow_up(), identity, KEY, tol=0.01)
        assert abs(caught.value.result.value - 3.7972) < caught.value.result.error

    @pytest.mark.slow
    def test_times_that_floats_cannot_tell_apart_ask_for_x64(self):
        with pytest.raises(jsa.ConvergenceError, match="jax_enable_x64"):
            jsa.expectation(scaled(1.0, 1e7), identity, KEY, tol=0.01)

    def test_a_tolerance_below_rounding_asks_for_x64(self):
        with pytest.raises(jsa.ConvergenceError, match=r"rounding.*jax_enable_x64"):
            jsa.expectation(*problems.european()[:2], KEY, tol=1e-6)

    @pytest.mark.parametrize(("x0", "drift", "noise"), [(1e4, 1e-3, 0.0), (1e6, 0.1, 0.1)])
    def test_a_small_change_in_a_large_state_asks_for_x64(self, x0, drift, noise):
        sde = jsa.SDE(lambda t, x, a: a[0], lambda t, x, a: a[1], x0, 1.0, args=(drift, noise, x0))
        with pytest.raises(jsa.ConvergenceError, match=r"rounding.*jax_enable_x64"):
            jsa.expectation(sde, lambda x, a: x - a[2], KEY, tol=drift / 10)

    @pytest.mark.parametrize("scheme", [jsa.Euler(), jsa.Milstein(), jsa.Platen()])
    def test_a_drift_below_the_spacing_of_floats_rides_on_the_noise(self, scheme):
        sde = jsa.SDE(lambda t, x, args: 5e-4, lambda t, x, args: 0.01, 100.0, 1.0)
        plan = jsa.Plan([7], [8192], scheme=scheme, sampling="sobol")
        gain = jsa.estimate(sde, lambda x, args: x - 100, KEY, plan)
        assert gain == pytest.approx(5e-4, rel=0.05)

    @pytest.mark.slow
    def test_fifty_dimensions(self):
        sde = models.geometric_brownian_motion(x0=np.ones(50), mu=0.1, sigma=0.3)
        assert_solves(sde, lambda x, args: x.mean(), math.exp(0.1), 0.003)


@pytest.mark.slow
def test_a_start_on_a_step_of_the_drift_is_not_taken_for_rounding():
    sde = jsa.SDE(lambda t, x, args: jnp.where(x > 1, -1.0, 1.0), one, 1.0, 1.0)
    assert_solves(sde, identity, 1.0, 0.01)  # by symmetry
