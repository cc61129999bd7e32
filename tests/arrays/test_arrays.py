import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsde_adapt._arrays.layout import Layout
from jaxsde_adapt._arrays.unrolled import UNROLL, contract, dot, total
from jaxsde_adapt._arrays.waves import wave


def test_a_complex_leaf_lies_as_its_real_and_then_its_imaginary_part():
    tree = {"a": np.array([1 + 2j, 3 + 4j]), "b": 5.0, "c": np.zeros(0)}
    layout = Layout.of(tree)
    np.testing.assert_array_equal(vector := layout.flatten(tree), [1, 3, 2, 4, 5])
    np.testing.assert_equal(layout.unflatten(np.asarray(vector)), tree)


@pytest.mark.parametrize("size", [UNROLL, UNROLL + 1])
def test_short_and_long_axes_give_the_plain_products(size):
    matrix = np.random.default_rng(0).normal(size=(3, size))
    np.testing.assert_allclose(contract(matrix, matrix[0]), matrix @ matrix[0])
    np.testing.assert_allclose(dot(matrix[0], matrix[1]), matrix[0] @ matrix[1])
    np.testing.assert_allclose(total(lambda i: jnp.asarray(matrix)[:, i], size), matrix.sum(1))


@pytest.mark.parametrize(("dtype", "reach"), [("f8", 6e7), ("f8", 4.0), ("f4", 4e3)])
def test_waves_are_right_to_two_roundings(dtype, reach):
    x = np.random.default_rng(0).uniform(-reach, reach, 4096).astype(dtype)
    value, slope = jax.jvp(lambda x: wave(x, 0), (x,), (np.ones_like(x),))
    for found, exact in ((value, np.sin), (slope, np.cos)):
        np.testing.assert_allclose(found, exact(x.astype(float)), 0, 2 * np.finfo(dtype).eps)


def test_waves_keep_their_special_values():
    x = jnp.array([0.0, 1e-300, np.pi, np.inf, np.nan])
    np.testing.assert_allclose(wave(x, 0), [0, 1e-300, np.sin(np.pi), np.nan, np.nan], 1e-15)
    np.testing.assert_array_equal(wave(x, 1), [1, 1, -1, np.nan, np.nan])
