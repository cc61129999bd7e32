import itertools

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from problems import orders
from scipy import linalg

import jaxsde_adapt as jsa
from jaxsde_adapt._meshes.coupling import merged
from jaxsde_adapt._problem.problem import pose
from jaxsde_adapt._schemes.step import Step, Times
from tests.support import KEY, assert_derivatives, assert_solves, one, rate

DRIFT = np.array([[-0.3, 0.5], [1.0, -1.0]])
NOISES = np.array([[[0.0, 0.6], [-0.6, 0.0]], [[0.5, 0.0], [0.0, -0.4]]])


def mean_after_a_step(sde, scheme, dt, function):
    """By Gauss-Hermite quadrature over the increments and the areas."""
    flat, x0 = (problem := pose(sde, None, jsa.Uniform(), scheme)).sde.realise(KEY)
    nodes, weights = np.polynomial.hermite_e.hermegauss(4)
    picks = np.array(list(itertools.product(range(4), repeat=2 * flat.noise_size)))

    def end(normals):
        dw, area = np.sqrt(dt) * normals.reshape(2, -1)
        area = area / 12**0.5 if scheme.reads_areas(flat) else None
        step, t = Step(jnp.asarray(1.0), jnp.asarray(dt), dw, area), jnp.asarray(0.0)
        return function(problem.scheme.advance(flat, step, Times(t, t), x0).x)

    return np.prod(weights[picks] / weights.sum(), 1) @ jax.jit(jax.vmap(end))(nodes[picks])


@pytest.mark.parametrize(
    ("scheme", "order"),
    [
        (jsa.Platen(), 1),
        (jsa.Platen(areas=True), 2),
        (jsa.Implicit(areas=True), 2),
        pytest.param(jsa.Exponential(areas=True), 2, marks=pytest.mark.slow),
    ],
)
def test_areas_give_weak_order_two_to_noise_that_does_not_commute(scheme, order):
    generator = np.kron(DRIFT, np.eye(2)) + np.kron(np.eye(2), DRIFT)
    generator += sum(np.kron(noise, noise) for noise in NOISES)
    steps = np.array([128, 256])
    errors = [
        mean_after_a_step(orders.bilinear().sde, scheme, 1 / n, lambda x: x[0] ** 2)
        - linalg.expm(generator / n)[0].sum()
        for n in steps
    ]
    assert rate(steps, np.abs(errors)) == pytest.approx(order + 1, abs=0.15)


@pytest.mark.parametrize("count", [2, 4])
def test_merged_areas_are_those_of_the_whole_path(count):
    path = np.cumsum(np.append(0, np.random.default_rng(0).normal(size=64)))

    def step(part):
        height = np.trapezoid(part - np.linspace(part[0], part[-1], len(part))) / (len(part) - 1)
        return Step(0.0, len(part) - 1.0, part[-1] - part[0], height)

    parts = [step(path[first : first + 64 // count + 1]) for first in range(0, 64, 64 // count)]
    np.testing.assert_allclose(merged(parts)[:4], step(path)[:4])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheme", "drift", "expected"),
    [
        (jsa.Platen(areas=True), lambda t, x, args: -jnp.sin(x), 3),
        (jsa.Exponential(areas=True), lambda t, x, args: -x, 4),
    ],
)
def test_areas_raise_the_strong_order_for_additive_noise(scheme, drift, expected):
    sde, method = jsa.SDE(drift, one, 1.0, 2.0), {"mesh": jsa.Uniform(), "scheme": scheme}
    test = jsa.convergence_test(sde, lambda x, args: x, KEY, max_level=5, samples=4096, **method)
    assert rate(test.steps[2:], test.variance[2:]) == pytest.approx(expected, abs=0.25)


@pytest.mark.study
@pytest.mark.parametrize("factor", [2, 4])
def test_the_levels_telescope_beside_a_barrier_with_twins(factor):
    sde = orders.bilinear().sde
    kept = jsa.Barrier(lambda x, args: 1.6 - x[0], lambda x, args: x[1])
    mesh, scheme = jsa.Uniform(initial_steps=1, factor=factor), jsa.Platen(areas=True)

    def mean(seed, *levels):
        plan = jsa.Plan(levels, [2**19] * len(levels), mesh, scheme)
        return float(jsa.estimate(sde, kept, jr.key(seed), plan))

    assert mean(0, 0, 1) == pytest.approx(mean(1, 1), abs=6e-3)  # That is four standard errors.


@pytest.mark.slow
@pytest.mark.parametrize(("make", "tol"), [(orders.ringing, 0.01), (orders.kramers, 4.0)])
@pytest.mark.study_for("kramers")
def test_areas_are_chosen_where_paths_must_agree_for_long(make, tol):
    assert assert_solves(*make(), tol).scheme.areas


@pytest.mark.slow
def test_the_gradient_passes_through_the_areas():
    sde = jsa.SDE(
        lambda t, x, a: -a["pull"] * x,
        lambda t, x, a: a["noise"],
        0.0,
        1.0,
        args={"pull": 1.0, "noise": 1.0},
    )
    options = {"tol": 2e-3, "grad": True, "confidence": 0.999, "scheme": jsa.Platen(areas=True)}
    result = jsa.expectation(sde, lambda x, args: x**2, KEY, **options)
    exact = {"pull": (3 * np.exp(-2) - 1) / 2, "noise": 1 - np.exp(-2)}
    assert_derivatives(result, exact, 0.1)


@pytest.mark.study
def test_an_adaptive_mesh_does_without_areas():
    sde = jsa.SDE(lambda t, x, args: -jnp.sin(x), one, 1.0, 2.0)
    ends = [
        jsa.solve(sde, KEY, steps=8, mesh=jsa.Adaptive(), scheme=jsa.Platen(areas=areas)).x1
        for areas in (False, True)
    ]
    assert ends[0] == ends[1]
