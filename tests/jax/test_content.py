"""Compiled code is shared exactly when two functions have the same content."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import identity

import jaxsde_adapt as jsa
from jaxsde_adapt._jax.tracing import Traced
from tests.support import KEY, zero

X = jnp.ones(())


def program(function):
    return Traced(function, X).program


def lookup(table):
    read = functools.partial(np.interp, xp=np.linspace(-1, 1, len(table)), fp=table)
    return lambda x: jax.pure_callback(read, jax.typeof(x), x, vmap_method="expand_dims")


def with_jvp(slope, curvature=0.0):
    @jax.custom_jvp
    def derivative(x):
        return slope + 0 * x

    derivative.defjvp(lambda x, dx: (derivative(*x), curvature * dx[0]))
    function = jax.custom_jvp(lambda x: x)
    function.defjvp(lambda x, dx: (function(*x), derivative(*x) * dx[0]))
    return function


def with_vjp(slope):
    function = jax.custom_vjp(lambda x: x)
    function.defvjp(lambda x: (x, None), lambda _, cotangent: (slope * cotangent,))
    return function


def in_a_jit(table):
    return jax.jit(lambda x: jnp.asarray(table)[1000] * x)


def inner_entries(value):
    return np.pad(np.full(1980, value), 10, constant_values=1.0)


@pytest.mark.parametrize(
    "make",
    [
        with_jvp,
        with_vjp,
        lambda value: with_jvp(1.0, value),
        lambda value: jax.checkpoint(with_jvp(value)),
        lambda value: with_jvp(jnp.asarray(inner_entries(value))[1000]),
        lambda value: in_a_jit(inner_entries(value)),
        lambda value: lambda x: x + (value + 1e9) * 1e-9,
    ],
    ids=["jvp", "vjp", "second derivative", "nested", "array", "table in a jit", "late digits"],
)
def test_functions_are_equal_exactly_if_their_content_is(make):
    assert program(make(1.0)) == program(make(1.0)) != program(make(5.0))


@pytest.mark.parametrize(
    "function", [jax.nn.relu, jax.nn.softplus, jnp.sinc, jsa.safe_sqrt, jax.scipy.stats.norm.logcdf]
)
def test_jaxs_own_rules_do_not_prevent_sharing(function):
    assert program(lambda x: function(x)) == program(lambda x: function(x))


def test_rules_that_never_repeat_count_as_different():
    def of_order(n):
        function = jax.custom_jvp(lambda x: x + n)
        function.defjvp(lambda x, dx: (function(*x), of_order(n + 1)(*x) * dx[0]))
        return function

    assert program(of_order(0)) != program(of_order(0))


@pytest.mark.usefixtures("quick_compile")
@pytest.mark.slow
def test_a_table_behind_a_callback_is_read_as_it_is_now():
    def mean(table):
        sde = jsa.SDE(lambda t, x, args: lookup(table)(0 * x), zero, 0.0, 1.0)
        return jsa.expectation(sde, identity, KEY, tol=0.01).value

    assert [mean(inner_entries(value)) for value in (1.0, 5.0)] == pytest.approx([1, 5])


@pytest.mark.usefixtures("quick_compile")
@pytest.mark.parametrize("make", [with_jvp, with_vjp])
def test_a_changed_rule_changes_the_gradient(make):
    def final(rate, function):
        sde = jsa.SDE(lambda t, x, rate: function(rate), zero, 0.0, 1.0, args=rate)
        return jsa.solve(sde, KEY, steps=1).x1

    assert [jax.grad(final)(1.0, make(slope)) for slope in (2.0, 3.0)] == [2, 3]


EDGES = np.array([0.0, 1.0])


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jnp.searchsorted(EDGES, x),
        lambda x: jnp.maximum(x, 0) != 0,
        lambda x: jnp.maximum(x, 0).astype(bool),
        lambda x: jnp.argsort(jnp.stack([x, -x])),
        lambda x: jax.lax.top_k(jnp.stack([x, -x]), 1)[1],
        lambda x: x / jnp.abs(x),
        lambda x: jnp.copysign(1.0, x),
        lambda x: jnp.log(jax.lax.complex(-X, x)).imag,
        lambda x: jax.checkpoint(jnp.floor)(x),
        lookup(np.ones(3)),
    ],
)
def test_what_is_not_known_to_be_continuous_may_jump(function):
    assert Traced(function, X).may_jump([0])


def test_a_kink_cannot_jump_and_nor_can_a_function_of_other_inputs():
    def call(x, strike):
        return jax.nn.relu(jnp.exp(x) - jnp.floor(strike)) / strike + jsa.safe_sqrt(x)

    assert not Traced(call, X, X).may_jump([0])
    assert Traced(call, X, X).may_jump([1])
