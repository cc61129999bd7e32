import functools

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from hypothesis import given, seed, settings
from hypothesis import strategies as st
from problems import identity

import jaxsde_adapt as jsa
from jaxsde_adapt._meshes.grid import grid_through

LEVEL = 4


@functools.cache
def sampler(mesh):
    @jax.jit
    def sample(key, xi, p, sigma):
        sde = jsa.SDE(
            lambda t, x, args: jnp.abs(t - xi) ** -p * x / 5, lambda t, x, args: sigma * x, 1.0, 1.0
        )
        return jsa.sample_level(sde, identity, key, LEVEL, mesh=mesh, scheme=jsa.GuardedEuler())

    return sample


@pytest.mark.usefixtures("quick_compile")
@pytest.mark.parametrize(
    "mesh", [jsa.Adaptive(), jsa.Adaptive(recomputations="log", min_step=2.0**-12)]
)
@seed(1)
@settings(max_examples=200, deadline=None, database=None)
@given(
    number=st.integers(0, 2**31 - 1),
    xi=st.floats(0, 1) | st.sampled_from([0.0, 0.25, 0.5, 1.0]),
    p=st.floats(0, 0.95),
    sigma=st.floats(0, 2),
)
@pytest.mark.slow
@pytest.mark.study_for("mesh1")
def test_meshes_are_nested_bounded_and_share_their_noise(mesh, number, xi, p, sigma):
    sample = jax.tree.map(np.asarray, sampler(mesh)(jr.key(number), xi, p, sigma))
    nodes = []
    for path, nominal in ((sample.coarse_path, 2 << LEVEL), (sample.fine_path, 4 << LEVEL)):
        ts = path.ts[: path.num_steps + 1]
        assert nominal <= path.num_steps < 2 * nominal
        assert (ts[0], ts[-1]) == (0, 1)
        assert np.all((np.diff(ts) > 0) & (np.diff(ts) >= (mesh.min_step or 0)))
        assert np.diff(ts).max() <= 1 / nominal
        assert np.all(path.ts[path.num_steps :] == 1)
        assert np.isfinite(path.indicators).all()
        nodes.append(ts)
    rows = np.searchsorted(nodes[1], nodes[0])
    np.testing.assert_array_equal(nodes[1][rows], nodes[0])
    np.testing.assert_allclose(
        sample.fine_path.ws[rows], sample.coarse_path.ws[: len(rows)], atol=1e-12
    )
    np.testing.assert_allclose(
        [sample.fine, sample.coarse], [sample.fine_path.x1, sample.coarse_path.x1]
    )


@seed(2)
@settings(max_examples=100, deadline=None, database=None)
@given(
    st.lists(st.floats(1e-3, 2.999), min_size=4, max_size=4, unique=True),
    st.sampled_from([5, 6, 17]),
)
def test_a_grid_passes_through_its_nodes(nodes, steps):
    grid = np.asarray(
        jax.jit(grid_through, static_argnums=2)(np.sort(nodes), jnp.array(3.0), steps)
    )
    assert (len(grid), grid[0], grid[-1]) == (steps + 1, 0, pytest.approx(3))
    assert np.all(np.diff(grid) >= 0)
    assert np.abs(grid[:, None] - nodes).min(0).max() < 1e-14
