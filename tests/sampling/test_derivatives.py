import math

import jax
import jax.numpy as jnp
import numpy as np
import problems
import pytest
from problems import identity

import jaxsde_adapt as jsa
from tests.support import KEY, assert_derivatives, assert_solves, one, zero


def test_the_greeks_of_a_european_call():
    result = assert_solves(*problems.european(), 0.02, grad=True)
    assert_derivatives(result, {"x0": 0.636831, "sigma": 37.524035, "mu": 53.232482}, 0.02)
    assert "grad['sigma'] = 37." in str(result)


def test_a_tolerance_on_the_gradient_draws_more_samples():
    loose = assert_solves(*problems.european(), 0.5, grad=True)
    tight = assert_solves(*problems.european(), 0.5, grad=True, grad_tol={"x0": 2e-5})
    assert abs(tight.grad["x0"] - 0.6368307) < tight.grad_error["x0"] <= 2e-5
    assert loose.grad_error["x0"] > 2e-5


@pytest.mark.parametrize(
    ("p", "by_r", "by_p"),
    [(1 / 2, 4.895240, 2.636125), (2 / 3, 12.109823, 8.979032), (3 / 4, 25.333444, 23.888625)],
)
@pytest.mark.slow
@pytest.mark.study_for("0.5", "0.6")
def test_the_slopes_of_the_blow_up_mean(p, by_r, by_p):
    grad_tol = {"r": 0.04 * by_r, "p": 0.04 * by_p, "sigma": np.inf}
    result = assert_solves(*problems.blow_up(p), 0.03, grad=True, grad_tol=grad_tol)
    assert_derivatives(result, {"r": by_r, "p": by_p}, 0.05)
    assert abs(result.grad["sigma"]) < result.grad_error["sigma"]


@pytest.mark.slow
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


@pytest.mark.usefixtures("quick_compile")
def test_a_complex_value_has_its_complex_derivative():
    sde = jsa.SDE(lambda t, x, z: z**2, one, 0j, 1.0, args=0.5 + 0.25j)
    result = jsa.expectation(sde, identity, KEY, tol=0.1, grad=True)
    assert abs(result.grad - (1 + 0.5j)) <= result.grad_error < 0.02


@jax.custom_vjp
def only_in_reverse(x):
    return x


only_in_reverse.defvjp(lambda x: (x, None), lambda _, derivative: (derivative,))


@pytest.mark.usefixtures("quick_compile")
@pytest.mark.parametrize(
    ("through", "idle"),
    [(jnp.asarray, 0), (jnp.asarray, 8), (only_in_reverse, 0)],
    ids=["few parameters", "many parameters", "a custom_vjp"],
)
@pytest.mark.slow
def test_both_modes_give_the_slope_of_a_complex_parameter_as_jax_does(through, idle):
    def make(args):
        return jsa.SDE(lambda t, x, args: through((args[0] ** 2).real), one, 0.0, 1.0, args=args)

    args, exact = (0.5 + 0.25j, jnp.ones(idle)), jax.grad(lambda z: (z**2).real)(0.5 + 0.25j)
    result = jsa.expectation(make(args), identity, KEY, tol=0.1, grad=True)
    assert abs(result.grad[0] - exact) <= result.grad_error[0] < 0.02
    pure = jax.grad(lambda args: jsa.estimate(make(args), identity, KEY, jsa.Plan(samples=[32])))
    np.testing.assert_allclose(pure(args)[0], exact, rtol=1e-12)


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


def test_grad_needs_a_float_in_args():
    with pytest.raises(ValueError, match=r"floats in sde\.args"):
        jsa.expectation(jsa.SDE(one, one, 0.0, 1.0, args=3), identity, KEY, tol=0.1, grad=True)


@pytest.mark.slow
def test_a_moving_breakpoint_has_its_slope_through_a_custom_vjp():
    def drift(t, x, end):
        return only_in_reverse(jnp.where(t < end, 1.0, 0.0) * (1 + 0 * x))

    sde = jsa.SDE(drift, one, 0.0, 1.0, args=0.4, breakpoints=lambda end: end)
    result = jsa.expectation(sde, lambda x, end: x, KEY, tol=0.01, grad=True, grad_tol=0.01)
    assert result.plan.differences is None and result.grad == pytest.approx(1, abs=0.01)
