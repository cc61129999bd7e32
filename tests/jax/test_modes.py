"""The library under JAX's ordinary modes."""

import pathlib
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from problems import CATALOGUE, identity

import jaxsde_adapt as jsa
from tests.support import KEY, one, zero

MESHES = [jsa.Uniform(), pytest.param(jsa.Adaptive(), marks=pytest.mark.slow)]


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    ["solve uniform", "solve adaptive", "estimate uniform", "estimate adaptive", "expectation"],
)
@pytest.mark.study_for("solve", "estimate")
def test_under_a_users_mesh_values_and_gradients_are_those_of_one_device(case):
    command = [sys.executable, "-m", "tests.jax.modes", *case.split()]
    root = pathlib.Path(__file__).parents[2]
    process = subprocess.run(command, cwd=root, capture_output=True, text=True)
    assert process.returncode == 0, process.stdout + process.stderr


def both_entry_points(make, mesh):
    """The values and the derivatives of `solve` and `estimate`, at the parameter 0.5."""

    def values(rate):
        path = jsa.solve(make(rate), KEY, steps=8, mesh=mesh)
        return path.x1, jsa.estimate(make(rate), identity, KEY, jsa.Plan([1], [64], mesh))

    found, transpose = jax.vjp(values, jnp.asarray(0.5))
    return np.array([*found, *transpose(jax.tree.map(jnp.ones_like, found))])


def in_a_cond(function):
    return lambda x: jax.lax.cond(x < 100, function, function, x)


@pytest.mark.usefixtures("quick_compile")
@pytest.mark.parametrize("mesh", MESHES)
@pytest.mark.slow
@pytest.mark.study_for("mesh1")
def test_the_safe_roots_reach_into_checkpoints_and_control_flow(mesh):
    def make(wrap):
        root = wrap(lambda x: jnp.sqrt(jnp.maximum(x, 0)))
        return lambda m: jsa.SDE(
            lambda t, x, m: m - x, lambda t, x, m: 3 * root(x), 0.0, 1.0, args=m
        )

    plain = both_entry_points(make(lambda f: f), mesh)
    wrapped = both_entry_points(make(lambda f: jax.checkpoint(in_a_cond(jax.checkpoint(f)))), mesh)
    assert np.isfinite(plain).all()
    np.testing.assert_allclose(wrapped, plain, rtol=1e-6)


def on_host(function, x):
    return jax.pure_callback(function, jax.typeof(x), x, vmap_method="expand_dims")


@jax.custom_jvp
def host_sine(x):
    return on_host(np.sin, x)


@jax.custom_jvp
def host_cosine(x):
    return on_host(np.cos, x)


host_sine.defjvp(lambda x, dx: (host_sine(*x), host_cosine(*x) * dx[0]))
host_cosine.defjvp(lambda x, dx: (host_cosine(*x), -host_sine(*x) * dx[0]))


def pendulum(sine):
    return lambda rate: jsa.SDE(lambda t, x, rate: -rate * sine(x), one, 1.0, 1.0, args=rate)


@pytest.fixture
def x64_on_this_thread_only():
    jax.config.update("jax_enable_x64", False)
    with jax.enable_x64():
        yield
    jax.config.update("jax_enable_x64", True)


@pytest.mark.usefixtures("quick_compile", "x64_on_this_thread_only")
class TestAFloat64Callback:
    @pytest.mark.parametrize("mesh", MESHES)
    @pytest.mark.slow
    @pytest.mark.study_for("mesh1")
    def test_in_the_pure_functions(self, mesh):
        host, plain = (both_entry_points(pendulum(sine), mesh) for sine in (host_sine, jnp.sin))
        np.testing.assert_allclose(host, plain, rtol=1e-6)  # Normals are single precision.

    @pytest.mark.slow
    def test_in_expectation(self):
        host, plain = (
            jsa.expectation(pendulum(sine)(0.5), identity, KEY, tol=0.1).value
            for sine in (lambda x: on_host(np.sin, x), jnp.sin)
        )
        assert host == pytest.approx(plain, rel=1e-6)

    def test_of_complex_numbers(self):
        def final(conjugate):
            sde = jsa.SDE(lambda t, z, args: conjugate(z) / 3, zero, 1 + 2j, 1.0)
            return complex(jsa.solve(sde, KEY, steps=4).x1)

        assert final(lambda z: on_host(np.conj, z)) == pytest.approx(final(jnp.conj), rel=1e-14)

    def test_without_a_rule_it_has_no_derivative(self):
        with pytest.raises(ValueError, match="custom_jvp"):
            both_entry_points(pendulum(lambda x: on_host(np.sin, x)), jsa.Uniform())


@pytest.mark.usefixtures("quick_compile")
class TestDebugNans:
    @pytest.fixture(autouse=True)
    def _on_every_thread(self):
        jax.config.update("jax_debug_nans", True)
        yield
        jax.config.update("jax_debug_nans", False)

    @pytest.mark.parametrize("mesh", MESHES)
    @pytest.mark.study_for("mesh1")
    def test_the_pure_functions_are_silent_on_a_healthy_model(self, mesh):
        def make(rate):
            def drift(t, x, rate):
                return rate * jnp.cos(t) - x

            return jsa.SDE(drift, lambda t, x, _: jsa.safe_sqrt(x), 0.1, 1.0, args=rate)

        assert np.isfinite(both_entry_points(make, mesh)).all()

    @pytest.mark.slow
    @pytest.mark.parametrize(
        "name", ["blow-up, p = 1/2", "down-and-out call", "Heston, Feller fails"]
    )
    @pytest.mark.study_for("Heston")
    def test_so_are_they_on_singular_models_and_path_payoffs(self, name):
        sde, observable, _ = CATALOGUE[name][0]()

        def value(args):
            moved = eqx.tree_at(lambda sde: sde.args, sde, args)
            return jsa.solve(moved, KEY, steps=16, observable=observable, save_at=[0.5]).value

        assert np.isfinite(jax.tree.leaves(jax.value_and_grad(value)(sde.args))).all()

    @pytest.mark.parametrize("grad", [False, pytest.param(True, marks=pytest.mark.slow)])
    def test_expectation_is_silent_although_its_probes_overflow(self, grad):
        def drift(t, x, rate):
            return rate * jnp.cos(t) * x - x**3

        sde = jsa.SDE(drift, lambda t, x, rate: 0.5, 0.0, 1.0, args=0.5)
        assert jsa.expectation(sde, lambda x, _: x**2, KEY, tol=0.01, grad=grad).converged


@pytest.mark.usefixtures("quick_compile")
@pytest.mark.parametrize("impl", ["rbg", "unsafe_rbg", "threefry2x32"])
def test_a_batch_of_any_kind_of_keys_gives_each_keys_own_path(impl):
    def final(key):
        return jsa.solve(jsa.models.ornstein_uhlenbeck(), key, steps=2).x1

    keys = jr.split(jr.key(0, impl=impl), 3)
    alone = [float(final(key)) for key in keys]
    assert len(set(alone)) == 3
    np.testing.assert_allclose(jax.vmap(final)(keys), alone, rtol=1e-6)
    with jax.threefry_partitionable(False):
        assert final(keys[0]) == alone[0]
