"""Memory, time, cores, and the shapes that a GPU gets."""

import re
import subprocess
import sys
import threading

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import identity

import jaxsde_adapt as jsa
from jaxsde_adapt import models
from jaxsde_adapt._guards.rounding import working_precision
from jaxsde_adapt._noise.random import Key
from jaxsde_adapt._problem.problem import pose
from jaxsde_adapt._sampling import machine
from jaxsde_adapt._sampling.compilation import lower
from jaxsde_adapt._sampling.kernel import Job, summarise
from jaxsde_adapt._sampling.machine import Machine
from jaxsde_adapt._sampling.sampler import Sampler, Span
from tests.support import KEY, assert_solves, one

GPU = Machine("gpu", 1, 40 * 2**30)


@pytest.fixture
def on(monkeypatch):
    """Choose shapes and loops as for another machine, but run them here."""

    def pretend(other):
        monkeypatch.setattr(Machine, "of", lambda devices: other)
        monkeypatch.setattr(jax, "default_backend", lambda: other.platform)

    return pretend


def sampler(sde, observable=identity, mesh=None, grad=False, batch_size=None):
    problem = pose(sde, observable, mesh, None)
    return Sampler(problem, Key.of(KEY), True, grad, batch_size, tuple(jax.devices()))


def lowered(sampler, span):
    inputs = sampler.problem, sampler.key
    return lower(inputs, sampler.shape(span), sampler.devices)


def bytes_of(lowered):
    used = lowered.compile().memory_analysis()
    return used.temp_size_in_bytes + used.output_size_in_bytes


def test_a_gpus_batch_follows_its_memory_and_batch_size(on):
    on(GPU)
    adaptive = sampler(models.drift_blow_up())
    assert [adaptive.shape(Span(level, 0, 1)).paths for level in (0, 12)] == [4096, 2048]
    assert sampler(models.drift_blow_up(), batch_size=16384).shape(Span(3, 0, 1)).paths == 16384
    on(GPU._replace(memory=2**28))
    assert sampler(models.drift_blow_up(), batch_size=16384).shape(Span(12, 0, 1)).paths == 8


WATCHED = jsa.PathFunctional(
    lambda x, path, args: path["at"].sum() + path["top"], at=jsa.At([0.3, 0.6]), top=jsa.Maximum()
)


@pytest.mark.usefixtures("quick_compile")
@pytest.mark.parametrize(
    "mesh",
    [
        jsa.Uniform(),
        pytest.param(jsa.Adaptive(), marks=pytest.mark.slow),
        pytest.param(jsa.Adaptive(recomputations="log", min_step=1e-3), marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
@pytest.mark.study_for("mesh1", "mesh2")
def test_a_gpus_loops_and_a_small_memory_give_the_usual_samples(mesh, on):
    def sums(batch_size=None):
        source = sampler(models.drift_blow_up(), WATCHED, mesh, batch_size=batch_size)
        tally = source.tally(Span(3, 0, 3))
        return source.shape(Span(3, 0, 3)), np.append(tally.sums, tally.moments.mean)

    usual = sums()[1]
    on(GPU)
    np.testing.assert_allclose(sums(64)[1], usual, rtol=1e-6, atol=1e-9)
    on(Machine("cpu", 1, 2**14 if mesh == jsa.Uniform() else 2**24))
    shape, found = sums()
    assert shape.replicates < 32
    np.testing.assert_allclose(found, usual, rtol=1e-6, atol=1e-9)


@pytest.mark.study
@pytest.mark.usefixtures("quick_compile")
def test_estimate_in_a_small_memory_gives_the_usual_value(on):
    def value():
        jax.clear_caches()
        plan = jsa.Plan([0, 1], [100, 20], sampling="sobol")
        return float(jsa.estimate(models.geometric_brownian_motion(), identity, KEY, plan))

    usual = value()
    on(Machine("cpu", 1, 2**13))
    assert value() == pytest.approx(usual, rel=1e-7)


def innermost_loops(jaxpr):
    """The names of the loops that hold no other."""
    for equation in getattr(jaxpr, "jaxpr", jaxpr).eqns:
        inner = [
            name
            for each in jax.extend.core.jaxprs_in_params(equation.params)
            for name in innermost_loops(each)
        ]
        yield from inner or {equation.primitive.name} & {"while", "scan"}


@pytest.mark.parametrize("mesh", [jsa.Uniform(), jsa.Adaptive()])
def test_off_the_cpu_the_inner_loops_have_static_counts_and_lower_for_cuda(mesh, on):
    def kernel():
        source, span = sampler(models.drift_blow_up(), mesh=mesh, batch_size=64), Span(5, 0, 2)
        inputs, shape = (source.problem, source.key, 1.0), source.shape(span)
        return jax.jit(lambda job: summarise(*inputs, Job(*job), shape, None)[0])

    job = jnp.zeros(5, "i4")
    assert "while" in innermost_loops(kernel().trace(job).jaxpr)
    on(GPU)
    assert set(innermost_loops(kernel().trace(job).jaxpr)) == {"scan"}
    module = jax.export.export(kernel(), platforms=["cuda"])(job).mlir_module()
    assert not re.search(r"custom_call @\w*callback", module)


@pytest.mark.usefixtures("float32")
@pytest.mark.study
def test_products_that_may_use_tf32_widen_the_rounding_bound(on):
    def linear(**options):
        def drift(t, x, args):
            return jnp.matmul(-jnp.eye(2), x, **options)

        return jsa.SDE(drift, one, jnp.ones(2), 1.0, noise="scalar")

    def first(x, args):
        return x[0]

    assert working_precision(pose(linear(), first, None, None), "cpu") < 2e-7
    assert working_precision(pose(linear(), first, None, None), "gpu") > 9e-4
    on(GPU)
    assert_solves(linear(), first, np.exp(-1), 1e-3, batch_size=1024)
    with pytest.raises(jsa.ConvergenceError, match=r"rounding.*TF32"):
        jsa.expectation(linear(precision="tensorfloat32"), first, KEY, tol=1e-3, batch_size=1024)


def queue(t1=10.0):
    def diffusion(t, x, args):
        return jnp.sqrt(jnp.maximum(3 * x + 50, 0))

    return jsa.SDE(lambda t, x, args: 50 - x, diffusion, 5.0, t1)


def moments_at(dates):
    return jsa.At(np.linspace(0, 10, dates + 1)[1:], lambda x, args: jnp.stack([x, x**2]))


@pytest.mark.parametrize(
    "mesh", [jsa.Uniform(), pytest.param(jsa.Adaptive(), marks=pytest.mark.slow)]
)
@pytest.mark.slow
@pytest.mark.study_for("mesh1")
def test_many_dates_add_to_the_memory_of_a_step_and_do_not_multiply_it(mesh):
    assert bytes_of(lowered(sampler(queue(), moments_at(200), mesh), Span(2, 0, 2))) < 1e8


@pytest.mark.study
def test_two_moments_at_two_hundred_dates():
    result = jsa.expectation(queue(), moments_at(200), KEY, rtol=1e-3, max_seconds=300)
    t = np.linspace(0, 10, 201)[1:]
    mean = 50 - 45 * np.exp(-t)
    variance = 100 - 135 * np.exp(-t) + 35 * np.exp(-2 * t)
    exact = np.stack([mean, variance + mean**2], 1)
    np.testing.assert_array_less(np.abs(result.value - exact), 2 * result.error)  # 400 entries


def field(rate, size=256):
    def drift(t, x, rate):
        return rate * jnp.cos(t) * (jnp.roll(x, 1, 0) + jnp.roll(x, 1, 1) - 2 * x) - jnp.tanh(x)

    return jsa.SDE(drift, one, jnp.ones((size, size)), 1.0, args=rate, noise="diagonal")


@pytest.mark.slow
def test_the_gradient_of_a_large_solve_fits_and_an_adaptive_one_is_refused():
    def total(rate, mesh=None):
        return jsa.solve(field(rate), KEY, steps=1000, mesh=mesh).x1.sum()

    assert bytes_of(jax.jit(jax.grad(total)).lower(0.5)) < 1.2e9
    with pytest.raises(MemoryError, match=r"GB of memory.*mesh=jsa\.Uniform"):
        total(0.5, jsa.Adaptive())
    result = jsa.expectation(
        field(0.5), lambda x, _: x.sum(), KEY, tol=1, mesh=jsa.Adaptive(), throw=False
    )
    assert "mesh=jsa.Uniform" in result.message


@pytest.mark.usefixtures("quick_compile")
@pytest.mark.study
def test_reverse_mode_recomputes_long_paths_and_gets_the_same_gradient(monkeypatch):
    def gradient(steps_level):
        def total(rate):
            plan = jsa.Plan([steps_level], [2], jsa.Uniform(initial_steps=5))
            sde = eqx.tree_at(lambda sde: sde.x0, field(0.5, 16), jnp.full((16, 16), rate.sum()))
            return jsa.estimate(sde, lambda x, _: x.sum(), KEY, plan)

        jax.clear_caches()
        compiled = jax.jit(jax.grad(total)).lower(jnp.full(5, 0.1))
        return bytes_of(compiled), compiled.compile()(jnp.full(5, 0.1))

    small, recomputed = gradient(8)
    monkeypatch.setattr("jaxsde_adapt._meshes.footprint._MOST_STORED", np.inf)
    large, stored = gradient(8)
    assert small < large / 10
    np.testing.assert_allclose(recomputed, stored, rtol=1e-6)


@pytest.mark.usefixtures("quick_compile")
def test_a_run_ends_at_its_deadline_while_a_job_is_still_at_work():
    release, finished = threading.Event(), threading.Event()

    def stall(x):
        release.wait(60)
        finished.set()
        return x

    def drift(t, x, args):
        return jax.pure_callback(stall, jax.typeof(x), x, vmap_method="expand_dims")

    try:
        result = jsa.expectation(
            jsa.SDE(drift, one, 0.0, 1.0), identity, KEY, tol=0.1, max_seconds=3, throw=False
        )
        assert not finished.is_set()
    finally:
        release.set()
    assert result.message.startswith("Time ran out")


@pytest.mark.parametrize(
    ("membership", "files", "cores", "memory"),
    [
        ("0::/a/b", {"a/cpu.max": "50000 100000", "a/b/cpu.max": "max 100000"}, 1, None),
        ("0::/", {"cpu.max": "250000 100000", "memory.max": "1000"}, 3, 1000),
        ("0::/", {"cpu.max": "max 100000", "memory.max": "max"}, 64, None),
        (
            "2:cpu,cpuacct:/gone\n3:memory:/",
            {
                "cpu,cpuacct/cpu.cfs_quota_us": "200000",
                "cpu,cpuacct/cpu.cfs_period_us": "100000",
                "memory/memory.limit_in_bytes": "4096",
            },
            2,
            4096,
        ),
        ("2:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64, None),
    ],
)
def test_a_containers_limits_count(membership, files, cores, memory, tmp_path, monkeypatch):
    for name, text in {"membership": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(machine, "_quota", machine._quota.__wrapped__)
    monkeypatch.setattr(machine.os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert machine.cores() == cores
    found = machine.host_memory.__wrapped__()
    assert found == memory if memory else found > 2**28


@pytest.mark.slow
def test_a_call_that_ends_leaves_no_job_running(monkeypatch):
    """One batch of these paths takes many minutes. The deadline passes as the first job starts."""
    rate = jsa.Jumps(lambda t, x, args: 1e5 * (1 + 0.2 * jnp.sin(t)), lambda *_: 1.0)
    run, ended = Sampler._run, threading.Event()

    def overtaken(sampler, *inputs):
        threading.Timer(0.2, sampler.deadline.end).start()
        try:
            return run(sampler, *inputs)
        finally:
            ended.set()

    monkeypatch.setattr(Sampler, "_run", overtaken)
    result = jsa.expectation(
        jsa.SDE(one, one, 0.0, 1.0, jumps=rate), identity, KEY, tol=1, throw=False
    )
    assert result.message.startswith("Time ran out") and ended.is_set()
    assert not result.levels  # What a job gives after the deadline is void.


_SOLVES_ON_EVERY_CORE = """
import jax.numpy as jnp, jax.random as jr, jaxsde_adapt as jsa
drift = lambda t, x, a: -jnp.linalg.solve(jnp.eye(6) + jnp.outer(x, x), x + (x @ x) * x)
sde = jsa.SDE(drift, lambda t, x, a: 0.5, jnp.ones(6), 1.0, noise="diagonal")
print(jsa.expectation(sde, lambda x, a: x[0] ** 2, jr.key(0), tol=3e-3, confidence=0.999).value)
"""


@pytest.mark.slow
def test_a_drift_that_solves_a_system_does_not_hang():
    value = subprocess.check_output([sys.executable, "-c", _SOLVES_ON_EVERY_CORE], timeout=300)
    assert float(value) == pytest.approx(np.exp(-2) - np.expm1(-2) / 8, abs=3e-3)
