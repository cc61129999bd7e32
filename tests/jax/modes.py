"""JAX's modes of sharding, run in a process of its own because it needs four devices."""

import sys

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P

import jaxsde_adapt as jsa

jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)

MESH = jax.make_mesh((2, 2), ("paths", "other"))
KEYS, SHIFTS = jr.split(jr.key(0), 4), jnp.array([0.1, 0.2, 0.3, 0.4])
MESHES = {"uniform": jsa.Uniform(), "adaptive": jsa.Adaptive()}


def model(rate, shift):
    """One parameter is in `args`, and both are captured, also by a custom derivative."""

    def drift(t, x, args):
        return jnp.logaddexp(shift, rate) - args * x * t

    def diffusion(t, x, args):
        return jnp.sqrt(jnp.maximum(x, 0)) * rate

    return jsa.SDE(drift, diffusion, 1.0, 1.0, args=rate)


def function(entry, mesh):
    def solve(rate, shift, key):
        path = jsa.solve(model(rate, shift), key, steps=8, mesh=mesh, save_at=[0.4])
        return path.x1 + path.saved[0]

    def estimate(rate, shift, key):
        plan = jsa.Plan(levels=[1], samples=[40], mesh=mesh, sampling="sobol")
        return jsa.estimate(model(rate, shift), jsa.At(0.4), key, plan, throw=True)

    return jax.vmap({"solve": solve, "estimate": estimate}[entry], (None, 0, 0))


def with_gradients(batch):
    def total(rate, shifts, keys):
        return (values := batch(rate, shifts, keys)).sum(), values

    return jax.jit(jax.grad(total, (0, 1), has_aux=True))


def assert_same(found, expected):
    for pair in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(*pair, rtol=1e-6)


def pure(entry, name):
    batch = function(entry, MESHES[name])
    expected = with_gradients(batch)(0.5, SHIFTS, KEYS)
    sharded = jax.device_put((SHIFTS, KEYS), NamedSharding(MESH, P("paths")))
    mapped = jax.shard_map(
        batch, mesh=MESH, in_specs=(P(), P("paths"), P("paths")), out_specs=P("paths")
    )
    print("explicit axes", flush=True)
    assert_same(batch(0.5, *sharded), expected[1])
    assert_same(with_gradients(batch)(0.5, *sharded), expected)
    with jax.set_mesh(MESH):
        print("shard_map", flush=True)
        assert_same(mapped(0.5, *sharded), expected[1])
        assert_same(with_gradients(mapped)(0.5, *sharded), expected)
        print("set_mesh", flush=True)
        assert_same(with_gradients(batch)(jnp.asarray(0.5), *sharded), expected)


def host():
    def run(**options):
        sde = model(jnp.asarray(0.5), jnp.asarray(0.1))
        result = jsa.expectation(sde, lambda x, args: x, jr.key(0), tol=0.1, grad=True, **options)
        return result.value, result.grad

    expected = run(devices=jax.devices()[:1])
    with jax.set_mesh(MESH):
        assert_same(run(), expected)
        assert_same(run(devices=jax.devices()[:1]), expected)


if __name__ == "__main__":
    host() if sys.argv[1] == "expectation" else pure(*sys.argv[1:])
