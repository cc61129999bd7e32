"""Second derivatives, with a bound and in a program."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import identity
from problems.derivatives import GREEKS, ask_greeks
from scipy import stats

import jaxsde_adapt as jsa
from jaxsde_adapt._runs.run import Run
from tests.support import KEY, one, zero

SURE = {"confidence": 0.999}
ARGS = {"mean": 0.5, "size": 1.0, "unused": 3}


def normal(args):
    return jsa.SDE(lambda t, x, a: a["mean"], lambda t, x, a: a["size"], 0.0, 1.0, args=args)


def call(x, args):
    return jnp.maximum(x, 0)


def call_price(args):
    z = args["mean"] / args["size"]
    return args["mean"] * jax.scipy.stats.norm.cdf(z) + args["size"] * jax.scipy.stats.norm.pdf(z)


FLOATS = {"mean": 0.5, "size": 1.0}


def ask(observable=call, **options):
    options = {"tol": 0.01, "hessian": ["size", "mean"], "hessian_tol": 0.04} | options
    return jsa.expectation(normal(ARGS), observable, KEY, **options, **SURE)


def assert_hessian(result, exact, tol):
    for found, right, error in zip(
        *map(jax.tree.leaves, (result.hessian, exact, result.hessian_error)), strict=True
    ):
        assert np.shape(found) == np.shape(right)
        assert np.all(np.abs(found - right) <= error) and np.all(error <= tol)


@pytest.fixture(scope="module")
def kinked():
    return ask()


def test_a_kink_has_its_second_derivatives(kinked):
    assert_hessian(kinked, jax.hessian(call_price)(FLOATS), 0.04)
    assert abs(kinked.grad["mean"] - stats.norm.cdf(0.5)) < kinked.grad_error["mean"] < 0.02
    assert "hessian['mean']['size'] = " in repr(kinked)


def test_they_are_saved_and_resumed(kinked, tmp_path):
    jsa.save(tmp_path / "result.json", kinked)
    loaded = jsa.load(tmp_path / "result.json")
    assert loaded.hessian == kinked.hessian and loaded.plan == kinked.plan
    assert ask(resume=loaded).hessian == kinked.hessian
    assert_hessian(ask(resume=loaded, hessian_tol=0.02), jax.hessian(call_price)(FLOATS), 0.02)
    for other in ({"hessian": ["mean"]}, {"hessian": False, "hessian_tol": None, "grad": True}):
        with pytest.raises(ValueError, match="another hessian"):
            ask(resume=loaded, **other)


@pytest.mark.slow
def test_a_bump_far_too_long_is_shortened_at_once(monkeypatch):
    changes, change = [], Run.with_differences
    monkeypatch.setattr(Run, "with_differences", lambda *a: changes.append(a) or change(*a))
    sde, options = jsa.SDE(zero, one, 0.0, 1.0, args=1.0), {"hessian": True, "hessian_tol": 0.005}
    result = jsa.expectation(sde, lambda x, a: x + jnp.sin(4 * a), KEY, tol=0.01, **options)
    assert_hessian(result, -16 * np.sin(4), 0.005)
    assert len(changes) == 1


@pytest.mark.slow
def test_the_plan_gives_them_in_a_program(kinked):
    found = jax.hessian(lambda args: jsa.estimate(normal(args), call, KEY, kinked.plan))(FLOATS)
    exact = jax.hessian(call_price)(FLOATS)
    np.testing.assert_allclose(jax.tree.leaves(found), jax.tree.leaves(exact), atol=0.06)


@pytest.mark.parametrize("kinks", [False, True])
def test_a_plan_by_hand_warns_of_a_kink(kinks, recwarn):
    def value(args):
        payoff = call if kinks else lambda x, a: x**2
        return jsa.estimate(normal(args), payoff, KEY, jsa.Plan(samples=[32]))

    jax.eval_shape(jax.grad(value), FLOATS)
    assert not recwarn
    jax.eval_shape(jax.hessian(value), FLOATS)
    assert any("gamma comes out as 0" in str(each.message) for each in recwarn) == kinks


@pytest.mark.slow
def test_a_step_has_them_too():
    exact = jax.hessian(lambda a: jax.scipy.stats.norm.cdf(a["mean"] / a["size"]))(FLOATS)
    assert_hessian(ask(lambda x, a: x > 0, hessian_tol=0.3), exact, 0.3)


@pytest.mark.slow
def test_arrays_and_pytrees_nest_as_in_jax():
    def moments(args):
        mean = args[0] @ args[0] * args[1]
        return {"first": jnp.stack([mean, 2 * mean]), "second": mean**2 + 1}

    args = (jnp.array([0.5, -1.0]), 0.7)
    sde = jsa.SDE(lambda t, x, a: a[0] @ a[0] * a[1], one, 0.0, 1.0, args=args)
    result = jsa.expectation(
        sde,
        lambda x, a: {"first": jnp.stack([x, 2 * x]), "second": x**2},
        KEY,
        tol=0.01,
        hessian=True,
        hessian_tol=0.1,
        **SURE,
    )
    exact = jax.hessian(moments)(args)
    assert jax.tree.structure(result.hessian) == jax.tree.structure(exact)
    assert_hessian(result, exact, 0.1)


@pytest.mark.study
@pytest.mark.parametrize("name", GREEKS)
def test_reference_values(name):
    result = ask_greeks(name, KEY, 0.25, **SURE)
    for (row, column), exact in GREEKS[name][1].items():
        assert abs(result.hessian[row][column] - exact) < result.hessian_error[row][column]


@pytest.mark.parametrize(
    ("args", "options", "error", "words"),
    [
        (jnp.ones(5000), {"hessian": True}, ValueError, "25,000,000 entries.*list fewer"),
        (ARGS, {"hessian": ["unused"]}, ValueError, "no floats under that key"),
        (ARGS, {"hessian": ["spot"]}, ValueError, "names..'spot'"),
        (1.0, {"hessian": ["spot"]}, TypeError, "if sde.args is a dict"),
        (1j, {"hessian": True}, ValueError, "real parameters"),
        (1.0, {"hessian_tol": 0.1}, ValueError, "Pass hessian=True"),
        (ARGS, {"hessian": True, "hessian_tol": {"spot": 1}}, ValueError, "does not fit"),
        (1.0, {"hessian": True, "transform": jnp.exp}, ValueError, "has no Hessian"),
    ],
)
def test_a_wrong_request_is_named(args, options, error, words):
    with pytest.raises(error, match=words):
        jsa.expectation(jsa.SDE(zero, one, 0.0, 1.0, args=args), identity, KEY, tol=0.1, **options)


@pytest.mark.slow
def test_a_few_among_many_parameters_have_theirs():
    sde = normal(FLOATS | {"idle": np.ones(6)})
    result = jsa.expectation(
        sde, call, KEY, tol=0.01, hessian=["size", "mean"], hessian_tol=0.04, **SURE
    )
    assert_hessian(result, jax.hessian(call_price)(FLOATS), 0.04)
    assert not result.grad["idle"].any()
