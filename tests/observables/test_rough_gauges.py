"""A bridge does not follow a distance that steps or turns, so its weak order is only 1/2."""

import jax.numpy as jnp
import jax.random as jr
import pytest
from scipy import stats

import jaxsde_adapt as jsa
from jaxsde_adapt._problem.problem import pose
from tests.support import KEY, one, zero

BROWNIAN = jsa.SDE(zero, one, 0.0, 1.0)


def stays(distance, **options):
    return jsa.Barrier(lambda x, args: distance(x), lambda x, args: 1.0, **options)


BELOW_ONE = {
    "a flag": stays(lambda x: jnp.where(x < 1, 1.0, 0.0)),
    "a steep front": stays(lambda x: jnp.tanh(1e4 * (1 - x))),
    "a distance with no sign": stays(lambda x: jnp.abs(1 - x)),
    "the least of a flag": jsa.Minimum(lambda x, args: (x < 1).astype(float)),
}


@pytest.mark.parametrize("name", BELOW_ONE)
def test_order_one_is_not_expected(name):
    assert pose(BROWNIAN, BELOW_ONE[name], None, None).least_rate == 0.5


def test_a_step_in_the_rebate_alone_keeps_order_one():
    stepped = stays(lambda x: 1 - x**2, rebate=lambda t, x, args: x > 0)
    assert pose(BROWNIAN, stepped, None, None).least_rate == 1


@pytest.mark.study
@pytest.mark.parametrize("name", BELOW_ONE)
def test_a_loose_bound_holds_as_often_as_it_says(name):
    results = [
        jsa.expectation(BROWNIAN, BELOW_ONE[name], key, tol=0.08, confidence=0.9)
        for key in jr.split(KEY, 200)
    ]
    failed = sum(abs(each.value - 2 * stats.norm.cdf(1) + 1) > each.error for each in results)
    assert failed <= stats.binom.ppf(0.99, 200, 0.1)
