import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from problems import identity, window

import jaxsde_adapt as jsa
from jaxsde_adapt import models
from tests.support import KEY, assert_mean, linear, one, paths, zero

PAPER = {"scheme": jsa.Euler(), "mesh": jsa.Adaptive(density="diffusion")}


def last(x, args):
    return x[-1]


@pytest.mark.usefixtures("quick_compile")
@pytest.mark.parametrize(
    ("sde", "observable", "density"),
    [
        (models.geometric_brownian_motion(), identity, lambda p: p.x1**2 / 2),
        (models.ito_integral(), last, lambda p: 0.5),
        (models.levy_area(), last, lambda p: 1.0),
        (models.cubic_martingale(), last, lambda p: 18 * p.xs[:-1, 0] ** 2),
    ],
)
def test_the_papers_densities(sde, observable, density):
    path = jsa.solve(sde, KEY, steps=32, observable=observable, **PAPER)
    np.testing.assert_allclose(path.indicators, density(path) * np.diff(path.ts) ** 2, atol=1e-15)
    np.testing.assert_allclose(path.mse_estimate, path.indicators.sum())


@pytest.mark.usefixtures("quick_compile")
def test_the_papers_density_with_its_drift_term():
    sde = jsa.SDE(lambda t, x, args: jnp.exp(t) * x, lambda t, x, args: x / 2, 1.0, 1.0)
    path = jsa.solve(
        sde, KEY, steps=16, scheme=jsa.Euler(), mesh=jsa.Adaptive(density="diffusion+drift")
    )
    t, dt = np.asarray(path.ts[:-1]), np.diff(path.ts)
    density = int(path.num_steps) * ((np.exp(t) + np.exp(2 * t)) * dt) ** 2 + 1 / 16
    np.testing.assert_allclose(path.indicators, path.x1**2 * density * dt**2 / 2, rtol=1e-10)


def nonlinear(x0, scale=1.0, t1=1.5):
    def diffusion(t, x, args):
        return args * jnp.array([[jnp.cos(x[1]), 0.3], [x[0] / 2, jnp.sin(t)]])

    return jsa.SDE(lambda t, x, args: jnp.sin(x[::-1]) / jnp.sqrt(t), diffusion, x0, t1, args=scale)


@pytest.mark.usefixtures("quick_compile")
@pytest.mark.slow
def test_the_dual_is_the_gradient_of_the_solve_and_a_replay_agrees():
    x0, goal = jnp.array([0.3, -0.4]), lambda x, args: x[0] * jnp.exp(x[1])

    def value(x0, scale, t1):
        path = jsa.solve(
            nonlinear(x0, scale, t1), KEY, steps=24, observable=goal, scheme=jsa.GuardedEuler()
        )
        return path.value, path

    derivatives, path = jax.grad(value, (0, 1, 2), has_aux=True)(x0, 1.0, 1.5)
    np.testing.assert_allclose(path.dual[0], derivatives[0], rtol=1e-10)
    np.testing.assert_allclose(path.dual[-1], jax.grad(goal)(path.x1, None), rtol=1e-12)
    # A small bump leaves the mesh as it is, so these are finite differences on a fixed mesh.
    shifted = jax.jit(lambda scale, t1: value(x0, scale, t1)[0])
    np.testing.assert_allclose(
        (shifted(1 + 1e-6, 1.5) - shifted(1 - 1e-6, 1.5)) / 2e-6, derivatives[1], rtol=1e-6
    )
    np.testing.assert_allclose(
        (shifted(1.0, 1.5 + 1e-6) - shifted(1.0, 1.5 - 1e-6)) / 2e-6, derivatives[2], rtol=1e-6
    )


@pytest.mark.usefixtures("quick_compile")
def test_an_adaptive_path_is_eulers_on_its_own_mesh_and_noise():
    path = jsa.solve(models.cubic_martingale(), KEY, steps=50, observable=last, **PAPER)
    t, w = np.asarray(path.ts), np.asarray(path.ws)[:, 0]
    np.testing.assert_allclose(path.x1[1], np.sum(3 * (w**2 - t)[:-1] * np.diff(w)))
    assert 50 <= path.num_steps < 100
    assert len(np.unique(np.diff(t[: path.num_steps + 1]).round(12))) > 1


@pytest.mark.study
def test_adaptivity_beats_a_uniform_mesh_on_the_papers_fourth_example():
    def scaled_error(path):
        return path.num_steps.astype(float), (path.x1[1] - path.x1[0] ** 3 + 3 * path.x1[0]) ** 2

    options = {"steps": 128, "observable": last, "scheme": jsa.Euler()}
    sde = models.cubic_martingale()
    _, uniform = paths(sde, 20_000, scaled_error, mesh=jsa.Uniform(), **options)
    mesh = jsa.Adaptive(density="diffusion", max_step_ratio=2)  # The paper's, for this example.
    steps, adaptive = paths(sde, 20_000, scaled_error, mesh=mesh, **options)
    assert_mean(128 * uniform, 9, allowance=0.05)
    # The best mesh gives 6.75. Steps in powers of two, and the largest step, cost a tenth more.
    assert_mean(steps.mean() * adaptive, 6.75 * 1.05, allowance=6.75 * 0.05)


@pytest.mark.usefixtures("quick_compile")
def test_the_mesh_of_geometric_brownian_motion_tends_to_uniform():
    steps = paths(
        models.geometric_brownian_motion(), 200, lambda p: p.num_steps, steps=512, **PAPER
    )
    assert steps.mean() / 512 < 1.05


@pytest.mark.study
def test_refinement_does_not_bias_the_window_martingale():
    # Ranking by the raw indicator gives +0.003 here, which is 7 of these standard errors.
    def error(path):
        return path.x1 - jnp.exp(jnp.sqrt(16 / 5) * jnp.interp(5 / 16, path.ts, path.ws) - 0.5)

    errors = paths(window().sde, 24_000, error, steps=256, **PAPER)
    assert errors.std() / np.sqrt(len(errors)) < 5.5e-4
    assert_mean(errors, 0)


@pytest.mark.usefixtures("quick_compile")
@pytest.mark.parametrize("mesh", [jsa.Uniform(), jsa.Adaptive()])
def test_save_at_and_breakpoints_are_nodes(mesh):
    sde = jsa.SDE(
        lambda t, x, args: jnp.where(t <= 2.3, 1.0, -2.0), one, 0, 3.0, t0=2.0, breakpoints=[2.3]
    )
    save_at = np.array([2.95, 2.0, 2.31, 3.0, 2.3])
    path = jsa.solve(sde, KEY, steps=10, mesh=mesh, save_at=save_at, scheme=jsa.Euler())
    assert np.abs(path.ts[:, None] - save_at[None, :]).min(0).max() < 1e-15
    drifted = np.minimum(save_at - 2, 0.3) - 2 * np.maximum(save_at - 2.3, 0)
    np.testing.assert_allclose(
        path.saved, drifted + np.interp(save_at, path.ts, path.ws), atol=1e-13
    )
    assert path.num_steps == 10 if mesh == jsa.Uniform() else 10 <= path.num_steps < 20


@pytest.mark.usefixtures("quick_compile")
@pytest.mark.parametrize("mesh", [jsa.Uniform(), jsa.Adaptive()])
@pytest.mark.slow
@pytest.mark.study_for("mesh1")
def test_a_batch_and_a_scan_give_each_keys_own_path(mesh):
    sde, keys = models.drift_blow_up(), jr.split(KEY, 3)

    def final(key):
        return jsa.solve(sde, key, steps=16, mesh=mesh).x1

    alone = [final(key) for key in keys]
    np.testing.assert_allclose(jax.vmap(jax.vmap(final))(keys[None])[0], alone, rtol=1e-6)
    np.testing.assert_allclose(jax.lax.map(final, keys), alone, rtol=1e-6)


@pytest.mark.usefixtures("quick_compile")
def test_traced_dates_may_repeat_and_touch_the_ends():
    def saved(x0, times):
        return jsa.solve(jsa.SDE(linear, linear, x0, 1.0), KEY, steps=8, save_at=times).saved

    values, derivatives = jax.jit(lambda t: (saved(2.0, t), jax.jacrev(saved)(2.0, t)))(
        jnp.array([0, 0.5, 0.5, 1])
    )
    assert values[0] == 2
    assert values[1] == values[2]
    np.testing.assert_allclose(derivatives, values / 2)


@pytest.mark.usefixtures("quick_compile")
def test_zero_indicators_give_the_uniform_mesh():
    path = jsa.solve(jsa.SDE(zero, one, 0.0, 1.0), jr.PRNGKey(0), steps=16, mesh=jsa.Adaptive())
    np.testing.assert_allclose(path.ts[:17], np.arange(17) / 16)
    assert (path.num_steps, path.mse_estimate) == (16, 0)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"steps": 0}, "steps must be at least 1"),
        ({"steps": 2.5}, "whole number"),
        ({"mesh": jsa.Adaptive}, r"mesh must be.*Adaptive\(\)"),
        ({"scheme": "euler"}, "scheme must be"),
        ({"save_at": [1.5]}, "save_at must lie"),
        ({"observable": lambda x: x}, r"observable\(x, args\)"),
        ({"observable": lambda x, args: "a"}, "observable must return"),
        ({"key": 0}, "jax.random.key"),
    ],
)
def test_a_bad_argument_is_named(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jsa.solve(jsa.SDE(zero, one, 0.0, 1.0), **{"key": KEY, "steps": 4, **options})


@pytest.mark.usefixtures("quick_compile")
def test_a_uniform_mesh_passes_through_its_nodes_and_ignores_those_beyond_the_end():
    def path(t1):
        sde = jsa.SDE(lambda t, x, args: jnp.where(t <= 2.3, 1.0, 0.0), zero, 0.0, t1, t0=2.0)
        return jsa.solve(sde, KEY, steps=6, mesh=jsa.Uniform(nodes=[7.0, 0.3]), scheme=jsa.Euler())

    for found in (path(3.0), jax.jit(path)(3.0)):
        assert (float(found.x1), float(found.ts[-1])) == pytest.approx((0.3, 3))
    with pytest.raises(ValueError, match="nodes must be above 0"):
        jsa.Uniform(nodes=[-1.0])
