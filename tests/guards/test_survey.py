import jax.numpy as jnp
import jax.random as jr
import pytest

import jaxsde_adapt as jsa
from jaxsde_adapt._guards.survey import survey
from jaxsde_adapt._model.sde import flatten
from jaxsde_adapt._noise.random import Key
from tests.support import one


def surveys(forcing, count, **options):
    """`forcing(t, u)` has a uniform `u` for each path."""
    sde = jsa.SDE(
        lambda t, x, u: forcing(t, u),
        one,
        0.0,
        1.0,
        sample_args=lambda key, _: jr.uniform(key),
        **options,
    )
    return [survey(flatten(sde)[0], Key.of(jr.key(number))) for number in range(count)]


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

    assert surveys(forcing, 1, breakpoints=[0.3, 0.3002]) == [(False, 1)]
