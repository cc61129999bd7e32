import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest

import jaxsde_adapt as jsa
from jaxsde_adapt._facts.timeline import Survey, Timeline, survey
from jaxsde_adapt._noise.random import Key
from jaxsde_adapt._problem.problem import pose
from tests.support import one


def timelines(forcing, count, **options):
    """`forcing(t, u)` has a uniform `u` for each path."""
    sde = jsa.SDE(
        lambda t, x, u: forcing(t, u),
        one,
        0.0,
        1.0,
        sample_args=lambda key, _: jr.uniform(key),
        **options,
    )
    model = pose(sde, None, None, None).model
    return [Timeline(model, Key.of(jr.key(number))) for number in range(count)]


def surveys(forcing, count, **options):
    return list(map(survey, timelines(forcing, count, **options)))


def with_nodes(timeline):
    return survey(timeline, timeline.nodes(timeline.shared))


@pytest.mark.parametrize(
    ("forcing", "steps"),
    [
        (lambda t, u: jnp.cos(2 * jnp.pi * 4096 * t), 8192),
        (lambda t, u: t**2 + jnp.where(jnp.abs(t - u) < 5e-5, 1e4, 0), 2048),
        (lambda t, u: jnp.where(jnp.abs(t - 0.5 - u) < 1e-3, 1.0, 0), 128),
    ],
    ids=["an oscillation that the nodes alias", "a pulse within a cell", "a pulse on some paths"],
)
def test_a_narrow_feature_calls_for_many_steps(forcing, steps):
    assert min(seen.steps for seen in surveys(forcing, 10)) >= steps


@pytest.mark.slow
@pytest.mark.parametrize(
    ("forcing", "rough"),
    [
        (lambda t, u: jnp.abs(t - u) ** -0.75, True),
        (lambda t, u: jnp.where(t < u, 1.0, 0), True),
        (lambda t, u: jnp.sin(3 * t + u), False),
    ],
)
def test_what_shows_on_coarse_meshes_calls_for_few(forcing, rough):
    seen = surveys(forcing, 40)
    assert {each.rough for each in seen} == {rough}
    assert sum(each.steps > 256 for each in seen) <= 1  # A singularity needs as many anyway.


def test_a_declared_pulse_is_no_feature():
    def forcing(t, u):
        return jnp.where((t > 0.3) & (t < 0.3002), 1e4, 0)

    assert surveys(forcing, 1, breakpoints=[0.3, 0.3002]) == [Survey()]


TABLE = np.random.default_rng(0).normal(size=500)


@pytest.mark.parametrize(
    ("forcing", "jumps"),
    [
        (lambda t, u: jnp.where(t < 0.3, u, jnp.sin(9 * t)), [0.3]),
        (lambda t, u: t + jnp.where(jnp.abs(t - 0.7) < 2e-5, 1e4, 0), [0.69998, 0.70002]),
        (lambda t, u: jnp.asarray(TABLE)[(t * 500).astype(int)], np.arange(1, 500) / 500),
        (lambda t, u: jnp.cos(2 * jnp.pi * 1500 * t), []),
    ],
    ids=["a jump of random size", "a pulse within a cell", "a table", "a fast oscillation"],
)
def test_shared_jumps_are_located_to_rounding(forcing, jumps):
    for seen in timelines(forcing, 3):
        assert not with_nodes(seen).rough
        np.testing.assert_allclose(seen.shared.jumps, jumps, rtol=1e-15)


@pytest.mark.parametrize("pole", [0.0, 0.3, 0.37, 0.5, 1.0])
def test_a_shared_pole_is_located_with_its_exponent(pole):
    (seen,) = timelines(lambda t, u: u * jnp.abs(t - pole) ** -0.6 + (t > 0.8).astype(float), 1)
    np.testing.assert_allclose([*seen.shared.poles, *seen.shared.jumps], [pole, 0.8], atol=1e-15)
    assert with_nodes(seen).exponent == pytest.approx(0.6, abs=0.01)


@pytest.mark.parametrize(
    "forcing",
    [
        lambda t, u: jnp.where(t < u, 1.0, 0) + jnp.where(t < 0.5, 1.0, 0),
        lambda t, u: jnp.abs(t - u) ** -0.5,
        lambda t, u: jnp.abs(t - 0.3) ** -0.95,
    ],
    ids=["a random jump beside a shared one", "a random pole", "a pole too strong to grade"],
)
def test_what_nodes_cannot_serve_stays_rough(forcing):
    assert all(with_nodes(seen).rough for seen in timelines(forcing, 10))


@pytest.mark.parametrize("power", [0.1, 0.25])
def test_a_weak_pole_midway_between_two_nodes_is_rough_and_a_kink_on_one_is_not(power):
    assert surveys(lambda t, u: jnp.abs(t - 1515.5 / 4096) ** -power, 1)[0].rough
    assert not surveys(lambda t, u: jnp.abs(t - 0.25), 1)[0].rough
