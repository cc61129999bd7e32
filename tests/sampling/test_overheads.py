"""The work of a small call, counted in traces, kernels and jobs."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest

import jaxsde_adapt as jsa
from jaxsde_adapt._jax.tracing import Traced
from jaxsde_adapt._noise.wiener import bridge_path
from jaxsde_adapt._runs.run import Run
from jaxsde_adapt._sampling import compilation
from jaxsde_adapt._sampling.sampler import Sampler

PRICE = jsa.models.geometric_brownian_motion(x0=100.0, mu=0.05, sigma=0.2)


def call(x, args):
    return jnp.maximum(x - 100, 0)


@pytest.fixture
def counted(monkeypatch):
    def count(owner, name):
        calls, function = [], getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, **k: calls.append(a) or function(*a, **k))
        return calls

    return count


def test_a_loose_call_takes_one_kernel_and_few_rounds(counted):
    kernels, rounds = counted(Sampler, "_kernel"), counted(Run, "accept")
    batches = counted(Sampler, "_sample")
    jsa.expectation(PRICE, call, jr.key(0), tol=0.1)
    assert len({shape for _, shape in kernels}) == 1
    assert len(rounds) <= 3
    assert len(batches) <= len(rounds) + 4  # An empty one, the fingerprint, rounding, the audit.


def test_a_warm_barrier_traces_only_the_users_functions(counted):
    barrier = jsa.Barrier(lambda x, args: x - 85, call)
    jsa.expectation(PRICE, barrier, jr.key(0), tol=0.1)
    traces, lowered = counted(Traced, "__init__"), counted(compilation, "lower")
    jsa.expectation(PRICE, barrier, jr.key(1), tol=0.1)
    assert len(traces) <= 7
    assert not lowered


@pytest.mark.parametrize("steps", [1, 5, 32])
@pytest.mark.study_for("32")
def test_a_bridge_has_the_covariance_of_w_and_takes_no_product(steps):
    times, units = jnp.linspace(0, 1, steps + 1) ** 2, jnp.eye(steps)[..., None]
    columns = jax.vmap(lambda times, normals: bridge_path(times, normals, 1.0), (None, 0))
    factor = columns(times, units)[..., 0]
    np.testing.assert_allclose(factor.T @ factor, np.minimum.outer(times, times), atol=1e-14)
    apart = jax.vmap(bridge_path, (0, 0, None))(np.tile(times, (steps, 1)), units, 1.0)[..., 0]
    np.testing.assert_allclose(apart, factor, atol=1e-14)
    stretched = jax.grad(lambda scale: jnp.sum(columns(scale * times, units) ** 2))(1.0)
    assert stretched == pytest.approx(float(times.sum()))
    assert "dot_general" not in jax.jit(columns).lower(times, units).as_text()
