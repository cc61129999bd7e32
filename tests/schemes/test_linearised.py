"""The orders and the stability of the schemes for stiff and oscillating drifts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import identity
from problems.hard import bessel

import jaxsde_adapt as jsa
from jaxsde_adapt._model.flat import Band
from jaxsde_adapt._model.structure import find_band
from jaxsde_adapt._problem.sde import flatten
from jaxsde_adapt._schemes.linear_solves import resolvent
from tests.support import KEY, assert_mean, one, paths, rate, zero

SCHEMES = [jsa.Implicit(), jsa.Exponential()]


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.study_for("scheme1")
def test_the_orders_for_additive_noise(scheme):
    # This is a Brownian motion with the drift 1 or -1, whose odds are exp(2 X0).
    sde = jsa.SDE(lambda t, x, args: jnp.tanh(x), one, 0.5, 2.0)
    exact = 2 + np.average(np.square([2.5, -1.5]), weights=[np.e, 1])
    test = jsa.convergence_test(
        sde, lambda x, _: x**2, KEY, scheme=scheme, max_level=4, samples=2**19
    )
    assert rate(test.steps[2:], np.abs(test.mean[2:])) == pytest.approx(2, abs=0.2)
    assert abs(test.fine_mean[-1] - exact) < 4 * np.sqrt(test.fine_variance[-1] / test.samples)

    def strong_error(level):
        def gap(index):
            sample = jsa.sample_level(sde, identity, KEY, level, index, scheme=scheme)
            return sample.fine_path.x1 - sample.coarse_path.x1

        return jax.jit(jax.vmap(gap))(jnp.arange(4000)).std()

    assert rate([128, 1024], [strong_error(5), strong_error(8)]) == pytest.approx(1, abs=0.06)


@pytest.mark.usefixtures("quick_compile")
@pytest.mark.parametrize("scheme", SCHEMES)
def test_no_step_grows_on_the_linear_test_equation_in_the_left_half_plane(scheme):
    def sizes(z):
        sde = jsa.SDE(lambda t, x, z: z * x, zero, 1 + 0j, 3.0, args=z)
        return jnp.abs(jsa.solve(sde, KEY, steps=3, scheme=scheme).xs)

    radii, angles = np.geomspace(1e-2, 1e8, 21), np.linspace(np.pi / 2, np.pi, 7)
    found = jax.vmap(jax.vmap(sizes))(radii[:, None] * np.exp(1j * angles))
    assert np.all(np.diff(found) <= 1e-9 * found[..., :-1])
    # On the imaginary axis, energy is kept once the first step is done.
    np.testing.assert_allclose(found[:, 0, 3], found[:, 0, 1], rtol=1e-6)


def test_the_implicit_scheme_keeps_the_variance_of_a_mode_that_it_does_not_resolve():
    sde = jsa.SDE(lambda t, x, args: -1e4 * x, lambda t, x, args: 2e4**0.5, 3.0, 1.0)
    final = paths(sde, 20_000, lambda path: path.x1, steps=128, scheme=jsa.Implicit())
    assert_mean(np.stack([final, final**2], 1), [0, 1])


def test_the_exponential_scheme_follows_an_oscillator_with_a_turn_in_every_step():
    sde = jsa.SDE(lambda t, z, args: 50j * z, lambda t, z, args: 1.0, 1 + 0j, 1.0)
    final = paths(sde, 20_000, lambda path: path.x1, steps=8, scheme=jsa.Exponential())
    assert_mean(np.stack([final.real, final.imag, abs(final) ** 2], 1), [np.cos(50), np.sin(50), 2])


def test_an_implicit_step_crosses_only_a_pole_that_the_solution_can_cross():
    def least(sde):
        return paths(sde, 2000, lambda path: path.xs.min(), steps=256, scheme=jsa.Implicit())

    assert least(bessel().sde).min() > 0
    for drift in (lambda x: 0.1 / x, lambda x: jnp.sign(x) * jnp.abs(x) ** -0.5):
        assert np.mean(least(jsa.SDE(lambda t, x, _, f=drift: f(x), one, 0.2, 1.0)) < 0) > 0.05


def test_an_implicit_step_does_not_pass_through_an_explosion():
    sde = jsa.SDE(lambda t, x, args: x**2, zero, 1.0, 2.0)
    assert not jsa.solve(sde, KEY, steps=64, scheme=jsa.Implicit(), throw=False).finite


def banded(size, width):
    matrix = np.random.default_rng(0).normal(size=(size, size))
    return np.triu(np.tril(matrix, width), -width) - 4 * width * np.eye(size)


@pytest.mark.usefixtures("quick_compile")
@pytest.mark.parametrize(("size", "width"), [(3, 2), (7, 6), (11, 1), (23, 3), (40, 6)])
def test_the_band_is_found_in_any_order_and_solved_exactly(size, width):
    order = np.random.default_rng(1).permutation(size)
    matrix, r = banded(size, width)[order][:, order], np.arange(size) + 1.0
    sde = jsa.SDE(lambda t, x, args: matrix @ x, one, jnp.zeros(size), 1.0, noise="scalar")
    band = find_band(flatten(sde)[0])
    assert band.constant
    assert band.width <= 2 * width
    found = jax.jit(lambda r: resolvent(lambda x: matrix @ x, r, jnp.asarray(0.7), band)(r))(r)
    np.testing.assert_allclose(found, np.linalg.solve(np.eye(size) - 0.7 * matrix, r), rtol=1e-10)


def test_the_band_of_a_nonlinear_drift_is_found_under_jit():
    def check(scale):
        def drift(t, x, args):
            return scale * jnp.diff(x, 2, prepend=0, append=0) - x**3

        assert find_band(
            flatten(jsa.SDE(drift, one, jnp.zeros(300), 1.0, noise="scalar"))[0]
        ) == Band(1, None, False)

    jax.jit(check)(2.0)


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compile")
@pytest.mark.parametrize("mesh", [jsa.Uniform(), jsa.Adaptive()])
@pytest.mark.parametrize(("scheme", "size"), [(jsa.Implicit(), 6), (jsa.Exponential(), 2)])
@pytest.mark.study_for("scheme0-6-mesh0", "scheme1-2-mesh1")
def test_gradients_of_a_path_payoff_agree_with_differences(scheme, size, mesh):
    def value(k):
        def drift(t, x, k):
            return k * jnp.diff(x, 2, prepend=0, append=0) - x**3

        sde = jsa.SDE(drift, one, jnp.ones(size), 1.0, args=k, noise="scalar")
        area = jsa.Integral(lambda x, k: x[0] ** 2)
        return jsa.solve(sde, KEY, steps=16, observable=area, mesh=mesh, scheme=scheme).value

    both = jax.jit(jax.value_and_grad(value))
    difference = (both(30 + 1e-5)[0] - both(30 - 1e-5)[0]) / 2e-5
    np.testing.assert_allclose(both(30.0)[1], difference, rtol=1e-5)


def test_a_drift_without_a_jacobian_is_named():
    def drift(t, x, args):
        return jax.pure_callback(np.negative, jax.typeof(x), x)

    with pytest.raises(TypeError, match="needs the drift's forward derivative"):
        jsa.solve(jsa.SDE(drift, one, 0.0, 1.0), KEY, steps=4, scheme=jsa.Implicit())
