import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsde_adapt as jsa
from jaxsde_adapt._jax.tracing import Traced
from jaxsde_adapt._meshes.problem import pose
from tests.support import one, zero

INF, EDGES = np.inf, np.linspace(-1, 1, 5)
pytestmark = pytest.mark.usefixtures("quick_compile")

CASES = {
    "indicator": (lambda x: 3 * (x > 1).astype(float) - 1, -1, 2),
    "spread": (lambda x: jnp.clip(x - 1, 0, 2), 0, 2),
    "choice": (lambda x: jnp.where(x > 0, jnp.tanh(x), -5), -5, 1),
    "kernel": (lambda x: jnp.exp(-((x - 1) ** 2) / 2), 0, 1),
    "Lorentzian": (lambda x: 2 / (1 + jnp.square(x)), 0, 2),
    "histogram": (lambda x: jnp.histogram(x[None], EDGES)[0].astype(float), 0, 1),
    "one hot": (lambda x: jax.nn.one_hot(jnp.digitize(x, EDGES), 6), 0, 1),
    "set": (lambda x: jnp.zeros(3).at[x.astype(int)].set(-2.0), -2, 0),
    "truncated": (lambda x: (1.5 + jnp.sin(x)).astype(int).astype(float), 0, 3),
    "call": (lambda x: jnp.maximum(x - 1, 0), 0, INF),
    "masked": (lambda x: x * (x > 1).astype(float), -INF, INF),
    "pole": (lambda x: 1 / jnp.sin(x), -INF, INF),
    "logarithm": (lambda x: jnp.log(jnp.abs(jnp.cos(x))), -INF, 0),
    "cube": (lambda x: -(x**3), -INF, INF),
    "loop": (lambda x: jax.lax.fori_loop(0, 3, lambda _, y: 2 * y, jnp.tanh(x)), -INF, INF),
    "wrapped": (lambda x: ((x > 0).astype("u4") - 1).astype(float), -INF, INF),
    "complex": (lambda x: jnp.exp(jax.lax.complex(x, x)).real, -INF, INF),
}


@pytest.mark.parametrize("name", CASES)
def test_the_limits_of_a_function(name):
    function, low, high = CASES[name]
    found = jax.jit(lambda: Traced(function, jnp.zeros(())).limits({}))()
    assert (found.low.min(), found.high.max()) == (low, high)
    values = jax.jit(jax.vmap(function))(np.linspace(-9, 9, 1000))
    assert low <= values.min() and values.max() <= high


def ranges(observable, **options):
    problem = pose(jsa.SDE(zero, one, 0.0, 2.0, args=3.0, **options), observable, None, None)
    return jax.jit(lambda: problem.observable.ranges(problem.sde))().tolist()


def test_the_range_of_a_path_payoff_is_that_of_its_outcomes():
    def wall(x, args):
        return 1 - x

    assert ranges(jsa.ExitTime(wall)) == [2]
    assert ranges(jsa.Digital(wall, lambda args: args)) == [3]
    assert ranges(jsa.Barrier(wall, lambda x, args: (x, args))) == [INF, 3]
    assert ranges(jsa.Barrier(wall, lambda x, args: 1.0, lambda t, x, args: -args * t)) == [7]
    assert ranges(jsa.Maximum()) == [INF]


def test_random_arguments_have_no_range():
    def paid(x, args):
        return jnp.where(x > 0, args, 0)

    assert ranges(paid) == [3]
    assert ranges(paid, sample_args=lambda _, args: 2 * args) == [6]
    assert ranges(paid, sample_args=lambda key, _: jax.random.normal(key)) == [INF]
