import jax
import numpy as np
import pytest
from scipy import special

from jaxsde_adapt._arrays.elementary import BY_PRIMITIVE, plain_power

EPS = np.finfo(float).eps
EDGES = [0.0, 1.0, -1.0, 709.78, 709.79, -708.0, -800.0, 1e300, -1e300, np.inf, -np.inf, np.nan]
RIGHT = {
    "exp": np.exp,
    "expm1": np.expm1,
    "log": np.log,
    "log1p": np.log1p,
    "tanh": np.tanh,
    "logistic": special.expit,
}


def numbers(seed, widest):
    random = np.random.default_rng(seed)
    sizes = 10 ** random.uniform(-widest, widest, 50_000) * random.choice([-1, 1], 50_000)
    return np.concatenate([sizes, random.uniform(-2, 2, 50_000), random.uniform(-700, 700, 9_999)])


@pytest.mark.parametrize("name", RIGHT)
def test_a_function_is_right_to_three_roundings(name):
    x = np.append(numbers(0, 300), EDGES)
    with np.errstate(all="ignore"):
        right = RIGHT[name](x)
    np.testing.assert_allclose(jax.jit(BY_PRIMITIVE[name])(x), right, 3 * EPS, 3e-308)


def test_the_inverse_error_function_and_its_slope_are_jaxs():
    x = np.array([-1, -0.999999, -0.3, 0, 0.8, 1, 1.5])
    own, right = (jax.jvp(f, (x,), (x,)) for f in (BY_PRIMITIVE["erf_inv"], jax.lax.erf_inv))
    np.testing.assert_allclose(own, right, 1e-14)


def test_a_power_is_right_at_its_edges_and_exact_on_short_numbers():
    power = jax.jit(plain_power)
    bases = [0.0, 1.0, -1.0, 2.0, -2.0, 3.0, -3.0, 0.25, 1.5, 9.0, 10.0, np.inf, -np.inf, np.nan]
    x, p = np.meshgrid(bases, [0.0, 1.0, 2.0, 3.0, 7.0, -1.0, -4.0, 0.5, -0.5, np.nan])
    with np.errstate(all="ignore"):
        right = x**p
    np.testing.assert_allclose(power(x, p), right, 16 * EPS)
    short = right == right.astype("f4")
    np.testing.assert_array_equal(np.asarray(power(x, p))[short], right[short])
    x, p = np.abs(numbers(1, 20)), numbers(2, 0.5).clip(-3, 3)
    np.testing.assert_array_less(
        np.abs(power(x, p) / x**p - 1), (70 + np.abs(2 * p * np.log(x))) * EPS
    )
