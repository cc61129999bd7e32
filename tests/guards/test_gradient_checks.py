import math

import jax
import jax.numpy as jnp
import problems
import pytest
from problems import identity
from scipy import stats

import jaxsde_adapt as jsa
from jaxsde_adapt import models
from tests.support import KEY, assert_derivatives, one

SURE = {"confidence": 0.999}


@pytest.mark.parametrize("smooth_part", [0.0, 0.01])
@pytest.mark.slow
@pytest.mark.study_for("0.01")
def test_a_bare_digital_has_its_delta(smooth_part):
    def payoff(x, args):
        return jnp.where(x > 100, 1.0, 0.0) + smooth_part * x

    result = jsa.expectation(problems.black_scholes(), payoff, KEY, tol=0.01, grad=True, **SURE)
    assert_derivatives(result, {"x0": math.exp(0.05) * (0.01876202 + smooth_part)}, 0.5)


@pytest.mark.slow
def test_a_rare_step_counts_although_a_small_bump_moves_no_path_across_it():
    sde = jsa.SDE(lambda t, x, mu: mu, one, 0.0, 1.0, args=1e-7)
    result = jsa.expectation(
        sde,
        lambda x, mu: jnp.where(x > 3.5, x + 99, x),
        KEY,
        tol=0.1,
        grad=True,
        grad_tol=1,
        **SURE,
    )
    assert abs(result.grad - 1 - 99 * stats.norm.pdf(3.5)) < result.grad_error < 1


@pytest.mark.slow
def test_the_position_of_a_singularity_is_bumped_and_its_exponent_is_not():
    def exact(xi, p):
        return problems.fixed_singularity(0.3 + xi, 0.5 + p).exact / 2e-5

    result = jsa.expectation(
        *problems.fixed_singularity(0.3, 0.5)[:2], KEY, tol=0.01, grad=True, **SURE
    )
    assert "finite differences in args['xi'], and" in result.message
    assert_derivatives(result, {"xi": exact(1e-5, 0) - exact(-1e-5, 0)}, 1)
    assert_derivatives(result, {"p": exact(0, 1e-5) - exact(0, -1e-5)}, 0.05)


@pytest.mark.slow
def test_parameters_at_the_edge_of_a_domain_are_moved_to_one_side():
    def drift(t, x, args):
        return args["edge"] + 0 * jnp.sqrt(1 - args["edge"]) * jnp.sqrt(1 - args["weight"])

    def payoff(x, args):
        return jnp.where(x > 1, args["weight"], 0.0)

    sde = jsa.SDE(drift, one, 0.0, 1.0, args={"edge": 0.999, "weight": 0.999})
    result = jsa.expectation(sde, payoff, KEY, tol=1e-3, grad=True, grad_tol=0.07, **SURE)
    assert_derivatives(result, {"weight": 0.499601, "edge": 0.398543}, 0.2)


@pytest.mark.study
def test_the_position_of_a_jump_at_a_fixed_breakpoint():
    def drift(t, x, args):
        return jnp.where(t < args["when"], args["rate"] * x, 0.0)

    sde = jsa.SDE(drift, one, 1.0, 1.0, args={"when": 0.4, "rate": 1.0}, breakpoints=[0.4])
    result = jsa.expectation(sde, identity, KEY, tol=0.01, grad=True, **SURE)
    assert_derivatives(result, {"rate": 0.4 * math.exp(0.4), "when": math.exp(0.4)}, 0.1)


@pytest.mark.slow
def test_a_variance_of_zero_under_a_root_has_its_slope():
    sde = jsa.SDE(lambda t, x, v: -x, lambda t, x, v: jnp.sqrt(v), 1.0, 1.0, args=0.0)
    result = jsa.expectation(sde, lambda x, v: x**2, KEY, tol=1e-3, grad=True, **SURE)
    assert abs(result.grad + math.expm1(-2) / 2) < result.grad_error < 0.05


def test_differentiating_the_estimate_of_a_step_function_warns():
    def price(x0):
        sde = models.geometric_brownian_motion(x0=x0)
        return jsa.estimate(
            sde, lambda x, args: jnp.where(x > 1, 1.0, 0.0), KEY, jsa.Plan(samples=[32])
        )

    jax.eval_shape(price, 1.0)
    with pytest.warns(RuntimeWarning, match="piecewise constant"):
        jax.eval_shape(jax.grad(jax.jit(price)), 1.0)


@pytest.mark.slow
def test_a_front_that_no_sample_meets_has_its_slope():
    sde = jsa.SDE(lambda t, x, level: 0.0, one, 0.0, 1.0, args=0.3)
    result = jsa.expectation(
        sde, lambda x, level: x + jnp.tanh(1e9 * (x - level)), KEY, tol=0.02, grad=True, **SURE
    )
    assert abs(result.grad + 2 * stats.norm.pdf(0.3)) < result.grad_error < 0.5
