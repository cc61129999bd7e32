"""The defaults solve hard problems, name what they chose, and name the cause of a refusal."""

import math
import re

import jax.numpy as jnp
import numpy as np
import pytest
from problems import hard, identity
from problems.hard import HARD, square

import jaxsde_adapt as jsa
from jaxsde_adapt._driver.pilots import Pilots
from jaxsde_adapt._sampling.budget import Budget
from tests.support import KEY, assert_solves, one, zero

slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("inertia", "Implicit scheme.*stiff"),
        ("dosing", r"Jumps in time were found and made nodes \(39\)"),
        ("fractional kernel", "graded towards the singular times"),
        ("rate table", r"nodes \(364\)"),
        *(
            pytest.param(*case, marks=slow)
            for case in [
                ("heat", "Implicit scheme"),
                ("ring", "Implicit scheme"),
                ("Allen-Cahn", "Implicit scheme"),
                ("fast relaxation", "Implicit scheme"),
                ("fast isomerisation", "Implicit scheme"),
                ("resonator", "Exponential scheme.*oscillates"),
                ("steep well", "Implicit scheme"),
                ("Bessel", "Implicit scheme"),
                ("repelling pair", "Implicit scheme"),
                ("bare root", "MomentMatching scheme.*like a root"),
                ("fast forcing", "Uniform meshes"),
            ]
        ),
    ],
)
@pytest.mark.slow
@pytest.mark.study_for(
    "fast isomerisation",
    "rate table",
    "heat",
    "repelling",
    "steep well",
    "Allen-Cahn",
    "inertia",
    "ring-",
)
def test_a_hard_problem_is_solved_and_the_choice_is_named(name, words):
    make, tol = HARD[name]
    result = assert_solves(*make(), 2 * tol, max_seconds=150)
    assert re.search(words, result.message), result.message


@pytest.mark.study
def test_a_horizon_that_is_forgotten_gets_long_early_steps():
    result = assert_solves(*hard.long_well(1000.0), 0.015, max_seconds=150)
    gaps = np.diff([0, *result.mesh.nodes])
    assert gaps[0] > 7 * gaps[-1]
    assert result.levels[0].steps < 5000  # Equal explicit steps need 20,000.


STIFF = jsa.SDE(lambda t, x, k: -k * x, lambda t, x, k: 100.0, 1.0, 1.0, args=1e4)


@slow
def test_a_chosen_method_has_gradients_a_plan_and_a_checkpoint(tmp_path, monkeypatch):
    def run(**options):
        return assert_solves(STIFF, square, 0.5, 0.01, grad=True, **options)

    result = run()
    assert result.scheme == jsa.Implicit()
    assert abs(result.grad + 5e-5) < result.grad_error < 5e-6
    jsa.save(tmp_path / "plan.json", result.plan)
    again = jsa.estimate(STIFF, square, KEY, jsa.load(tmp_path / "plan.json"))
    assert float(again) == pytest.approx(result.value, rel=1e-6)

    for pieces in (6, 30):  # before the change of scheme, and after it
        calls, path = iter(range(pieces)), tmp_path / f"{pieces}.json"

        def interrupt(*_, calls=calls):
            if next(calls, None) is None:
                raise KeyboardInterrupt

        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(Budget, "check_time", interrupt)
            run(checkpoint=path)
        resumed = run(checkpoint=path)
        assert (resumed.plan, resumed.message) == (result.plan, result.message)


@slow
def test_fast_modes_are_resolved_before_every_date():
    observable = jsa.PathFunctional(lambda x, path, k: path["x"] ** 2, x=jsa.At([0.3, 0.8]))
    assert assert_solves(STIFF, observable, 0.5, 0.02).levels[0].steps < 500


@slow
def test_a_pole_is_not_crossed_when_the_sign_matters():
    sde, _, exact = hard.bessel()
    assert_solves(sde, identity, exact, 0.01, max_seconds=100)


@pytest.mark.slow
def test_a_mesh_or_a_scheme_that_is_given_is_kept():
    result = assert_solves(*hard.inertia(), 1.0, mesh=jsa.Uniform())
    assert (result.mesh, result.scheme) == (jsa.Uniform(), jsa.Implicit())
    with pytest.raises(jsa.ConvergenceError, match=r"drift is stiff.*jsa\.Implicit") as caught:
        jsa.expectation(*hard.inertia()[:2], KEY, tol=1.0, scheme=jsa.Platen())
    assert "TamedEuler" not in str(caught.value)


@slow
@pytest.mark.parametrize(
    ("sde", "words"),
    [
        (jsa.SDE(zero, lambda t, x, args: x**2, 1.0, 1.0), "strict local martingale"),
        (jsa.SDE(lambda t, x, args: x**2, one, 1.0, 2.0), "may explode"),
    ],
)
@pytest.mark.study_for("sde1")
def test_a_refusal_names_its_cause(sde, words):
    with pytest.raises(jsa.ConvergenceError, match=words):
        jsa.expectation(sde, lambda x, args: jnp.tanh(x), KEY, tol=0.02)


@pytest.mark.study
def test_slow_coupling_is_named_when_it_costs_the_budget():
    with pytest.raises(jsa.ConvergenceError, match="come together only slowly"):
        jsa.expectation(*hard.two_volatilities()[:2], KEY, tol=1e-4, max_samples=1e8)


@pytest.mark.study
def test_a_barrier_on_a_fast_mode_is_not_judged_by_long_steps():
    # Over a long step, a bridge is sure to cross. The true path has a deviation of 1, and the
    # chance of reaching 7 is about 1e4 * 7 * pdf(7), or 6e-7.
    sde = jsa.SDE(lambda t, x, args: -1e4 * x, lambda t, x, args: 2e4**0.5, 0.0, 1.0)
    survival = jsa.Barrier(lambda x, args: 7 - x, lambda x, args: 1 + x / 100)
    assert_solves(sde, survival, 1.0, 0.02, max_seconds=200)


@slow
def test_a_barrier_under_an_implicit_scheme_is_solved():
    sde, touches = jsa.SDE(zero, one, 0.0, 1.0), jsa.Barrier(lambda x, a: 1 - x, lambda x, a: 1.0)
    assert_solves(sde, touches, math.erf(0.5**0.5), 0.01, scheme=jsa.Implicit())


@slow
def test_no_rival_is_compiled_once_a_level_is_stable(monkeypatch):
    offered = []
    monkeypatch.setattr(Pilots, "overtaking", lambda _, methods, seen: offered.extend(methods))
    mild = jsa.SDE(
        lambda t, x, k: -k * x,
        lambda t, x, k: 800**0.5,
        jnp.ones(40),
        1.0,
        args=400.0,
        noise="diagonal",
    )
    assert_solves(mild, lambda x, k: x[0] ** 2, 1.0, 0.5)
    assert not offered


@pytest.mark.study
def test_no_rival_is_compiled_whose_cheapest_level_would_lose(monkeypatch):
    """The variance takes so many paths that dense implicit steps cannot pay."""
    offered = []
    monkeypatch.setattr(Pilots, "overtaking", lambda _, methods, seen: offered.extend(methods))
    coupled = jsa.SDE(
        lambda t, x, k: -k * x + jnp.sin(x - x.mean()),
        lambda t, x, k: (2 * k) ** 0.5,
        jnp.ones(60),
        1.0,
        args=20.0,
        noise="diagonal",
    )
    with pytest.raises(jsa.ConvergenceError, match="max_samples"):
        jsa.expectation(coupled, lambda x, k: x[0] ** 2, KEY, tol=0.003, max_samples=100_000)
    assert not any(method.scheme.needs_jacobian for method in offered)
