import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsde_adapt._jax.listing import Listing
from jaxsde_adapt._reading.intervals import Interval, limits

INF, EDGES = np.inf, np.linspace(-1, 1, 5)
pytestmark = pytest.mark.usefixtures("quick_compile")


@jax.jit
def ndtr(x):
    """It has the name of one of JAX's functions, which rises."""
    return jnp.cos(x)


CASES = {
    "normal distribution": (jax.scipy.stats.norm.cdf, 0, 1),
    "namesake": (ndtr, -1, 1),
    "indicator": (lambda x: 3 * (x > 1).astype(float) - 1, -1, 2),
    "spread": (lambda x: jnp.clip(x - 1, 0, 2), 0, 2),
    "choice": (lambda x: jnp.where(x > 0, jnp.tanh(x), -5), -5, 1),
    "kernel": (lambda x: jnp.exp(-((x - 1) ** 2) / 2), 0, 1),
    "Lorentzian": (lambda x: 2 / (1 + jnp.square(x)), 0, 2),
    "histogram": (lambda x: jnp.histogram(x[None], EDGES)[0].astype(float), 0, 1),
    "one hot": (lambda x: jax.nn.one_hot(jnp.digitize(x, EDGES), 6), 0, 1),
    "set": (lambda x: jnp.zeros(3).at[x.astype(int)].set(-2.0), -2, 0),
    "truncated": (lambda x: (1.5 + jnp.sin(x)).astype(int).astype(float), 0, 2),
    "call": (lambda x: jnp.maximum(x - 1, 0), 0, INF),
    "masked": (lambda x: x * (x > 1).astype(float), -INF, INF),
    "pole": (lambda x: 1 / jnp.sin(x), -INF, INF),
    "logarithm": (lambda x: jnp.log(jnp.abs(jnp.cos(x))), -INF, 0),
    "cube": (lambda x: -(x**3), -INF, INF),
    "loop": (lambda x: jax.lax.fori_loop(0, 3, lambda _, y: 2 * y, jnp.tanh(x)), -8, 8),
    "wrapped": (lambda x: ((x > 0).astype("u4") - 1).astype(float), -INF, INF),
    "table": (lambda x: jnp.interp(x, EDGES, EDGES), -1, 1),
    "extrapolated": (lambda x: jnp.interp(x, EDGES, EDGES, right="extrapolate"), -INF, INF),
    "alternating": (lambda x: (-1.0) ** jnp.floor(x), -1, 1),
    "complex": (lambda x: jnp.exp(jax.lax.complex(x, x)).real, -INF, INF),
}


def over(function, low, high):
    listing = Listing.of(function, jnp.zeros(()))
    found = limits(listing, [Interval(jnp.asarray(low, float), jnp.asarray(high, float))])
    return Interval.of(*listing.results(found))


@pytest.mark.parametrize("name", CASES)
def test_the_limits_of_a_function(name):
    function, low, high = CASES[name]
    found = jax.jit(lambda: over(function, -INF, INF))()
    assert (found.low.min(), found.high.max()) == (low, high)
    values = jax.jit(jax.vmap(function))(np.linspace(-9, 9, 1000))
    assert low <= values.min() and values.max() <= high


def many_operations(x):
    table, whole = jnp.array([3.0, -1.0, 4.0, 1.0, -5.0]), jnp.floor(x).astype(int)
    looked_up = table[whole], table[whole[None]][0], jnp.interp(x, EDGES, table)
    chosen = (
        jnp.where((x > 0.3) & ~(x > 1) | (x == -2), x, -x),
        jax.lax.cond(x < 1, jnp.sin, jnp.cos, x),
    )
    powers = x**-2, x**-1, x**3, x**2.0, x**-3.0, jnp.abs(x) ** -0.5, 2**x, jax.lax.rsqrt(x)
    powers += ((x - 1) ** jnp.floor(x),)
    waves = jnp.sin(3 * x), jnp.cos(2 * x), jnp.tan(x), jnp.cosh(x), jax.scipy.special.ndtr(x)
    others = x % 0.7, jnp.fmod(x, 0.7), 1 / (x - 1), x * x, jnp.round(x), table @ (x * table - x**2)
    counts = whole // 2, jnp.searchsorted(EDGES, x), jnp.any(x[None] > EDGES), jax.nn.softplus(x)
    return jnp.stack(
        [y.astype(float) for y in (*looked_up, *chosen, *powers, *waves, *others, *counts)]
    )


def test_every_rule_holds_and_is_tight_on_a_short_cell():
    random = np.random.default_rng(0)
    left, lengths = random.uniform(-4, 4, 3000), 10 ** random.uniform(-6, 1, 3000)
    low, high = jax.jit(jax.vmap(lambda a, b: over(many_operations, a, b)))(left, left + lengths)
    points = left[:, None] + lengths[:, None] * np.linspace(0, 1, 41)
    values = np.asarray(jax.jit(jax.vmap(jax.vmap(many_operations)))(points))
    slack = 1e-12 * (1 + np.abs(values))
    assert not np.any((values < low[:, None] - slack) | (values > high[:, None] + slack))
    short = (lengths < 1e-5) & (left > 0)
    assert np.median((high - low)[short], 0).max() < 1e-3
