import math
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import problems
import pytest
from problems import identity

import jaxsde_adapt as jsa
from jaxsde_adapt import models
from jaxsde_adapt._multilevel.jumps import moves_a_jump
from jaxsde_adapt._paths.problem import pose
from jaxsde_adapt._paths.random import Key
from tests.support import KEY, assert_solves, one, zero


def assert_slopes(result, exact, widest):
    for name, slope in exact.items():
        assert abs(result.grad[name] - slope) < result.grad_error[name] < widest * abs(slope)


def test_the_greeks_of_a_european_call():
    result = assert_solves(*problems.european(), 0.02, grad=True)
    assert_slopes(result, {"x0": 0.636831, "sigma": 37.524035, "mu": 53.232482}, 0.02)
    assert "grad['sigma'] = 37." in str(result)


def test_a_tolerance_on_the_gradient_draws_more_samples():
    loose = assert_solves(*problems.european(), 0.5, grad=True)
    tight = assert_solves(
        *problems.european(), 0.5, grad=True, grad_tol={"x0": 1e-3, "sigma": np.inf, "mu": np.inf}
    )
    assert (
        abs(tight.grad["x0"] - 0.636831) < tight.grad_error["x0"] <= 1e-3 < loose.grad_error["x0"]
    )


@pytest.mark.parametrize(
    ("p", "by_r", "by_p"),
    [(1 / 2, 4.895240, 2.636125), (2 / 3, 12.109823, 8.979032), (3 / 4, 25.333444, 23.888625)],
)
def test_the_slopes_of_the_blow_up_mean(p, by_r, by_p):
    grad_tol = {"r": 0.04 * by_r, "p": 0.04 * by_p, "sigma": np.inf}
    result = assert_solves(*problems.blow_up(p), 0.03, grad=True, grad_tol=grad_tol)
    assert_slopes(result, {"r": by_r, "p": by_p}, 0.05)
    assert abs(result.grad["sigma"]) < result.grad_error["sigma"]


def test_an_array_observable_and_mixed_args_nest_as_in_jacrev():
    args = {"rates": jnp.array([0.1, 0.2]), "count": jnp.array(2), "name": "a"}
    sde = jsa.SDE(lambda t, x, args: args["rates"].sum(), one, 0.0, 1.0, args=args)
    result = jsa.expectation(
        sde,
        lambda x, args: jnp.array([x, x**2, args["rates"][1]]),
        KEY,
        tol=0.01,
        grad=True,
        confidence=0.999,
    )
    assert (result.grad["count"], result.grad["name"]) == (None, None)
    exact = [[1, 1], [0.6, 0.6], [0, 1]]
    assert np.all(np.abs(result.grad["rates"] - exact) <= result.grad_error["rates"] + 1e-15)
    assert result.grad_error["rates"].max() < 0.05


@jax.custom_vjp
def only_in_reverse(x):
    return x


only_in_reverse.defvjp(lambda x: (x, None), lambda _, slope: (slope,))


@pytest.mark.usefixtures("quick_compile")
@pytest.mark.parametrize(
    ("through", "idle"),
    [(jnp.asarray, 0), (jnp.asarray, 8), (only_in_reverse, 0)],
    ids=["few parameters", "many parameters", "a custom_vjp"],
)
def test_both_modes_give_the_slope_of_a_complex_parameter_as_jax_does(through, idle):
    def make(args):
        return jsa.SDE(lambda t, x, args: through((args[0] ** 2).real), one, 0.0, 1.0, args=args)

    args, exact = (0.5 + 0.25j, jnp.ones(idle)), jax.grad(lambda z: (z**2).real)(0.5 + 0.25j)
    result = jsa.expectation(make(args), identity, KEY, tol=0.1, grad=True)
    assert abs(result.grad[0] - exact) <= result.grad_error[0] < 0.02
    pure = jax.grad(lambda args: jsa.estimate(make(args), identity, KEY, jsa.Plan(samples=[32])))
    np.testing.assert_allclose(pure(args)[0], exact, rtol=1e-12)


@pytest.mark.parametrize("smooth_part", [0.0, 0.01])
def test_a_bare_digital_does_not_pass_with_a_wrong_delta(smooth_part):
    def payoff(x, args):
        return jnp.where(x > 100, 1.0, 0.0) + smooth_part * x

    with pytest.warns(RuntimeWarning, match=r"args\['x0'\].*jsa.Digital"):
        result = jsa.expectation(problems.black_scholes(), payoff, KEY, tol=0.01, grad=True)
    assert result.grad_error["x0"] == np.inf
    with pytest.raises(jsa.ConvergenceError, match="cannot be trusted"):
        jsa.expectation(problems.black_scholes(), payoff, KEY, tol=0.01, grad=True, grad_tol=1.0)


@pytest.mark.usefixtures("quick_compile")
@pytest.mark.parametrize(
    ("drift", "payoff"),
    [
        (lambda x: 0.0, lambda x: x + jnp.where(x > 3.5, 1.0, 0.0)),
        (lambda x: -jnp.sign(x), lambda x: x),
    ],
    ids=["a payoff that few paths earn", "a drift"],
)
def test_a_jump_is_flagged_although_a_small_bump_moves_no_path_across_it(drift, payoff):
    args = {"mu": 1e-7, "weight": 2.0}
    sde = jsa.SDE(lambda t, x, args: args["mu"] + drift(x), one, 0.0, 1.0, args=args)
    with pytest.warns(RuntimeWarning, match=r"for args\['mu'\] cannot"):
        jsa.expectation(sde, lambda x, args: args["weight"] * payoff(x), KEY, tol=0.1, grad=True)


@pytest.mark.parametrize("x64", [True, False])
def test_a_kink_a_cusp_and_a_steep_rise_are_no_jumps(x64):
    def payoff(x, args):
        return jnp.where(x > 0.5, x - 0.5, 0.0) + jsa.safe_sqrt(x) + jax.nn.sigmoid(200 * (x + 1))

    with jax.enable_x64(x64):
        sde = jsa.SDE(lambda t, x, mu: mu, one, 0.0, 1.0, args=0.1)
        assert not moves_a_jump(pose(sde, payoff, None, None), Key.of(KEY), 8).any()
        stepped = pose(sde, lambda x, args: payoff(x, args) + jnp.floor(x) / 20, None, None)
        assert moves_a_jump(stepped, Key.of(KEY), 8).all()


def test_the_position_of_a_singularity_is_flagged_and_its_exponent_is_not():
    sde, observable, _ = problems.fixed_singularity(0.3, 0.5)
    with pytest.warns(RuntimeWarning, match=r"for args\['xi'\] cannot"):
        result = jsa.expectation(sde, observable, KEY, tol=0.01, grad=True, confidence=0.999)
    assert result.grad_error["xi"] == np.inf
    above, below = (problems.fixed_singularity(0.3, 0.5 + step).exact for step in (1e-5, -1e-5))
    assert_slopes(result, {"p": (above - below) / 2e-5}, 0.05)


def test_a_wrong_slope_at_the_edge_of_a_domain_is_flagged_and_a_right_one_is_not():
    def drift(t, x, args):
        return args["edge"] + 0 * jnp.sqrt(1 - args["edge"]) * jnp.sqrt(1 - args["weight"])

    def payoff(x, args):
        return jnp.where(x > 1, args["weight"], 0.0)

    sde = jsa.SDE(drift, one, 0.0, 1.0, args={"edge": 0.999, "weight": 0.999})
    with pytest.warns(RuntimeWarning, match=r"for args\['edge'\] cannot"):
        result = jsa.expectation(sde, payoff, KEY, tol=1e-3, grad=True, confidence=0.999)
    assert_slopes(result, {"weight": 0.499601}, 0.02)


@pytest.mark.usefixtures("quick_compile")
def test_a_digital_keeps_its_delta_when_a_traced_date_falls_on_t1():
    def price(x0, dates):
        sde = jsa.SDE(zero, one, x0, 1.0, breakpoints=dates)
        plan = jsa.Plan([1], [8192], sampling="sobol")
        return jsa.estimate(sde, jsa.Digital(lambda x, args: x), KEY, plan)

    delta = jax.jit(jax.grad(price))(0.0, jnp.array([0.5, 1.0]))
    assert delta == pytest.approx((2 * math.pi) ** -0.5, rel=0.02)


@pytest.mark.parametrize(
    "function", [only_in_reverse, lambda x: jax.lax.while_loop(lambda x: x > 1, jnp.log, x)]
)
def test_an_adaptive_mesh_says_when_it_lacks_a_derivative(function):
    sde = jsa.SDE(lambda t, x, args: t * function(x), one, 0.0, 1.0)
    with pytest.raises(TypeError, match=r"mesh=jsa\.Uniform"):
        jsa.solve(sde, KEY, steps=8)


def test_the_position_of_a_jump_is_flagged():
    sde = jsa.SDE(lambda t, x, when: jnp.where(t < when, 1.0, 0.0), one, 0.0, 1.0, args=0.4)
    with pytest.warns(RuntimeWarning, match="cannot be trusted"):
        assert jsa.expectation(sde, identity, KEY, tol=0.01, grad=True).grad_error == np.inf


def test_differentiating_the_estimate_of_a_step_function_warns():
    def price(x0):
        sde = models.geometric_brownian_motion(x0=x0)
        return jsa.estimate(
            sde, lambda x, args: jnp.where(x > 1, 1.0, 0.0), KEY, jsa.Plan(samples=[32])
        )

    jax.eval_shape(price, 1.0)
    with pytest.warns(RuntimeWarning, match="piecewise constant"):
        jax.eval_shape(jax.grad(jax.jit(price)), 1.0)


def test_grad_needs_a_float_in_args():
    with pytest.raises(ValueError, match=r"floats in sde\.args"):
        jsa.expectation(jsa.SDE(one, one, 0.0, 1.0, args=3), identity, KEY, tol=0.1, grad=True)


class Pull(eqx.Module):
    rate: jax.Array

    def __call__(self, t, x, args):
        return -self.rate * x


def second_moment(parameters, plan, key=KEY, parts=1):
    """Each parameter enters in another way: module, closure, x0, args and observable."""
    rate, sigma, x0, shift, weight = parameters
    sde = jsa.SDE(Pull(rate), lambda t, x, args: sigma * jnp.cos(x), x0, 1.0, args=shift)
    return jsa.estimate(sde, lambda x, args: weight * (x + args) ** 2 * jnp.ones(parts), key, plan)[
        0
    ]


POINT = jnp.array([0.7, 0.4, 1.2, 0.3, 1.5])
PLANS = {
    "uniform": jsa.Plan([0, 1], [1100, 50], jsa.Uniform()),
    "adaptive": jsa.Plan([0, 1], [70, 9], jsa.Adaptive(), jsa.Euler()),
}


@pytest.mark.usefixtures("quick_compile")
@pytest.mark.parametrize("name", PLANS)
def test_estimate_under_every_transformation(name):
    def value(parameters):
        return second_moment(parameters, PLANS[name])

    both = jax.jit(jax.value_and_grad(value))
    pairs = [(both(POINT + bump), both(POINT - bump)) for bump in 1e-6 * jnp.eye(5)]
    slopes, curvature = (np.array([(up[i] - down[i]) / 2e-6 for up, down in pairs]) for i in (0, 1))
    np.testing.assert_allclose(both(POINT)[1], slopes, rtol=1e-6)
    np.testing.assert_allclose(jax.jit(jax.hessian(value))(POINT), curvature, rtol=1e-5, atol=1e-8)

    def in_a_scan(points):
        def body(_, batch):
            return None, jax.vmap(lambda p: jax.jvp(value, (p,), (jnp.ones(5),)))(batch)

        return jax.lax.scan(body, None, points)[1]

    values, changes = jax.jit(in_a_scan)(jnp.stack([POINT, 2 * POINT])[None])
    np.testing.assert_allclose(values[0], [both(POINT)[0], both(2 * POINT)[0]], rtol=1e-7)
    np.testing.assert_allclose(changes[0, 0], slopes.sum(), rtol=1e-6)


@pytest.mark.usefixtures("quick_compile")
def test_an_array_estimate_has_the_gradient_of_a_scalar_one():
    slopes = [jax.grad(second_moment)(POINT, PLANS["uniform"], KEY, parts) for parts in (1, 2)]
    np.testing.assert_allclose(*slopes, rtol=1e-7)


@pytest.mark.parametrize("name", PLANS)
def test_the_pure_functions_lower_for_cuda_without_callbacks(name):
    mesh = PLANS[name].mesh

    def everything(parameters, key):
        sde = models.drift_blow_up(r=parameters[0])
        path = jsa.solve(sde, key, steps=8, mesh=mesh, throw=False)
        return path.x1 + second_moment(
            parameters, jsa.Plan(samples=[64, 32], mesh=mesh, sampling="sobol"), key
        )

    exported = jax.export.export(jax.jit(jax.value_and_grad(everything)), platforms=["cuda"])(
        POINT, KEY
    )
    assert exported.platforms == ("cuda",)
    assert not re.search(r"custom_call @\w*callback", exported.mlir_module())


@pytest.mark.usefixtures("quick_compile")
def test_gradient_memory_does_not_grow_with_the_samples():
    def memory(samples, parts):
        slope = jax.jit(jax.grad(lambda p: second_moment(p, jsa.Plan([3], [samples]), KEY, parts)))
        return slope.lower(POINT).compile().memory_analysis().temp_size_in_bytes

    for parts in (1, 2):
        assert memory(400_000, parts) < 1.05 * memory(4_000, parts)


@pytest.mark.usefixtures("quick_compile")
def test_a_bad_path_makes_the_estimate_nan_or_an_error():
    sde, plan = jsa.SDE(lambda t, x, args: jnp.log(x), one, 0.5, 1.0), jsa.Plan(samples=[256])
    assert math.isnan(jsa.estimate(sde, identity, KEY, plan))
    with pytest.raises(Exception, match="not finite"):
        jsa.estimate(sde, identity, jr.key(1), plan, throw=True)
