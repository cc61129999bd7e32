import math

import jax
import jax.numpy as jnp
import numpy as np
import problems
import pytest
from problems import identity

import jaxsde_adapt as jsa
from jaxsde_adapt import models
from tests.support import KEY, assert_derivatives, one


@pytest.mark.parametrize("smooth_part", [0.0, 0.01])
@pytest.mark.slow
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
@pytest.mark.slow
def test_a_jump_is_flagged_although_a_small_bump_moves_no_path_across_it(drift, payoff):
    args = {"mu": 1e-7, "weight": 2.0}
    sde = jsa.SDE(lambda t, x, args: args["mu"] + drift(x), one, 0.0, 1.0, args=args)
    with pytest.warns(RuntimeWarning, match=r"for args\['mu'\] cannot"):
        jsa.expectation(sde, lambda x, args: args["weight"] * payoff(x), KEY, tol=0.1, grad=True)


@pytest.mark.slow
def test_the_position_of_a_singularity_is_flagged_and_its_exponent_is_not():
    sde, observable, _ = problems.fixed_singularity(0.3, 0.5)
    with pytest.warns(RuntimeWarning, match=r"for args\['xi'\] cannot"):
        result = jsa.expectation(sde, observable, KEY, tol=0.01, grad=True, confidence=0.999)
    assert result.grad_error["xi"] == np.inf
    above, below = (problems.fixed_singularity(0.3, 0.5 + step).exact for step in (1e-5, -1e-5))
    assert_derivatives(result, {"p": (above - below) / 2e-5}, 0.05)


def test_a_wrong_slope_at_the_edge_of_a_domain_is_flagged_and_a_right_one_is_not():
    def drift(t, x, args):
        return args["edge"] + 0 * jnp.sqrt(1 - args["edge"]) * jnp.sqrt(1 - args["weight"])

    def payoff(x, args):
        return jnp.where(x > 1, args["weight"], 0.0)

    sde = jsa.SDE(drift, one, 0.0, 1.0, args={"edge": 0.999, "weight": 0.999})
    with pytest.warns(RuntimeWarning, match=r"for args\['edge'\] cannot"):
        result = jsa.expectation(sde, payoff, KEY, tol=1e-3, grad=True, confidence=0.999)
    assert_derivatives(result, {"weight": 0.499601}, 0.02)


@pytest.mark.parametrize("declared", [(), (0.4,)])
@pytest.mark.slow
@pytest.mark.study_for("declared1")
def test_the_position_of_a_jump_is_flagged_and_its_size_is_not(declared):
    def drift(t, x, args):
        return jnp.where(t < args["when"], args["rate"] * x, 0.0)

    sde = jsa.SDE(drift, one, 1.0, 1.0, args={"when": 0.4, "rate": 1.0}, breakpoints=declared)
    with pytest.warns(RuntimeWarning, match=r"for args\['when'\] cannot"):
        result = jsa.expectation(sde, identity, KEY, tol=0.01, grad=True, confidence=0.999)
    assert result.grad_error["when"] == np.inf
    assert_derivatives(result, {"rate": 0.4 * math.exp(0.4)}, 0.1)


def test_a_variance_of_zero_under_a_root_is_flagged():
    sde = jsa.SDE(lambda t, x, v: -x, lambda t, x, v: jnp.sqrt(v), 1.0, 1.0, args=0.0)
    with pytest.warns(RuntimeWarning, match="cannot be trusted"):
        result = jsa.expectation(sde, lambda x, v: x**2, KEY, tol=1e-3, grad=True)
    assert result.grad_error == np.inf


def test_differentiating_the_estimate_of_a_step_function_warns():
    def price(x0):
        sde = models.geometric_brownian_motion(x0=x0)
        return jsa.estimate(
            sde, lambda x, args: jnp.where(x > 1, 1.0, 0.0), KEY, jsa.Plan(samples=[32])
        )

    jax.eval_shape(price, 1.0)
    with pytest.warns(RuntimeWarning, match="piecewise constant"):
        jax.eval_shape(jax.grad(jax.jit(price)), 1.0)
