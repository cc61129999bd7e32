import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import special, stats

from jaxsde_adapt._arrays.threefry import as_key
from jaxsde_adapt._jax.optimised_loop import optimised_loop
from jaxsde_adapt._jax.tracing import Traced
from jaxsde_adapt._noise.random import Key, to_normal, word
from jaxsde_adapt._noise.sobol import directions, sobol_normals
from jaxsde_adapt._noise.wiener import MOST_SOBOL_DIMENSIONS, bridge_path, halve
from jaxsde_adapt._schemes.step import Step
from tests.support import KEY, assert_mean


def test_the_hash_is_jaxs_threefry():
    key = Key.of(KEY)
    expected = threefry_2x32(jnp.stack(key), word(np.array([7, 2**32 - 5])))
    np.testing.assert_array_equal(key.child(7, 2**32 - 5), expected)


def test_normal_quantiles_match_scipy_out_to_both_ends():
    low = np.unique(np.geomspace(1, 2**31, 5000).astype(np.uint32)) - 1
    bits = np.concatenate([low, ~low])
    np.testing.assert_allclose(to_normal(bits), special.ndtri((bits + 0.5) / 2**32), atol=3e-6)


def test_normal_quantiles_keep_their_precision_near_zero():
    bits = (2**31 + np.arange(-300, 300)).astype(np.uint32)
    np.testing.assert_allclose(to_normal(bits), special.ndtri((bits + 0.5) / 2**32), rtol=1e-6)


def test_a_halved_step_has_two_independent_brownian_increments():
    whole, normals = np.random.default_rng(0).normal(size=(2, 50_000))
    first, second = halve(Step(jnp.array(1.0), jnp.array(0.5), np.sqrt(0.5) * whole), normals)
    halves = np.stack([first.dw, second.dw], axis=1)
    assert_mean(halves[:, :, None] * halves[:, None, :], 0.25 * np.eye(2))
    assert (first.dt, second.t) == (0.25, 1.25)


def test_the_bridge_construction_has_the_brownian_covariance():
    times = np.array([0, 0.1, 0.1, 0.35, 0.4, 0.9, 2.0])
    weights = bridge_path(jnp.array(times), jnp.eye(6), 1.0)
    np.testing.assert_allclose(weights @ weights.T, np.minimum.outer(times, times), atol=1e-14)


def test_scrambled_points_stay_a_net_and_each_is_uniform():
    key = Key.of(KEY)
    points = special.ndtr(jax.vmap(lambda i: sobol_normals(key, i, 8, 8))(word(np.arange(256))))
    for column in points.T:
        assert len(np.unique(np.floor(256 * column))) == 256
    assert len(np.unique(np.floor(16 * points[:, :2]), axis=0)) == 256

    def fifth(scramble):
        return sobol_normals(key.child(scramble, 0), word(5), 8, 8)

    draws = np.asarray(jax.vmap(fifth)(jnp.arange(20_000)))
    assert_mean(draws[:, :, None] * draws[:, None, :], np.eye(8))
    assert stats.kstest(draws.ravel(), "norm").pvalue > 1e-4


def test_the_direction_numbers_are_scipys():
    engine = stats.qmc.Sobol(MOST_SOBOL_DIMENSIONS, scramble=False, bits=32)
    for bit, row in enumerate(directions()):
        # SciPy walks in Gray-code order, where this point is the direction number alone.
        engine.fast_forward(2 ** (bit + 1) - 1 - engine.num_generated)
        assert [int(f"{int(u * 2**32):032b}"[::-1], 2) for u in engine.random(1)[0]] == row.tolist()


DRAWS = {
    "a split": lambda key: [jr.normal(each) for each in jr.split(key)],
    "a long split": lambda key: jax.vmap(jr.exponential)(jr.split(key, (2, 3)).ravel()),
    "folds": lambda key: jr.uniform(jr.fold_in(jr.fold_in(key, 3), 2**32 - 1), (3,), "f4"),
    "a choice": lambda key: (jr.categorical(key, jnp.arange(4.0)), jr.randint(key, (9,), 0, 5)),
    "a rejection loop": lambda key: jr.gamma(key, 0.7),
}


@pytest.mark.parametrize("name", DRAWS)
@pytest.mark.study_for("a choice")
def test_a_users_draws_in_a_step_loop_are_jaxs_own(name, quick_compile):
    def draw(key):
        return jnp.concatenate(
            [jnp.ravel(x).astype(float) for x in jax.tree.leaves(DRAWS[name](key))]
        )

    def both(words):
        own = jr.wrap_key_data(jnp.stack([words + 1, words]))
        wanted = draw(own)
        traced = Traced(draw, own)

        def turn(i, carry):
            return traced(as_key((words + i.astype("u4"), words)))

        return optimised_loop(turn, 2, 0 * wanted, scalarise=True), wanted

    np.testing.assert_allclose(*jax.jit(jax.vmap(both))(jnp.arange(5, dtype="u4")), rtol=1e-13)
