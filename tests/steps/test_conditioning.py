import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import problems
import pytest
from problems import jumps, passengers

import jaxsde_adapt as jsa
from jaxsde_adapt._facts.linear import find_passenger, is_geometric
from jaxsde_adapt._problem.problem import pose
from tests.support import KEY, assert_solves


def price(drift=lambda s, v: s, noise=lambda s, v: s * v, pull=lambda s, v: -v, s0=1.0, **options):
    return jsa.SDE(
        lambda t, x, args: jnp.array([drift(*x), pull(*x)]),
        lambda t, x, args: jnp.array([noise(*x), 0.3]),
        jnp.array([s0, 0.2]),
        1.0,
        noise="diagonal",
        **options,
    )


def first(x, args):
    return x[0]


def passenger(sde, observable=first):
    return find_passenger(pose(sde, observable, None, None).model)


def crashes(rate=1.0, size=lambda s, v: -s / 10):
    return price(jumps=jsa.Jumps(rate, lambda key, t, x, args: jnp.array([size(*x), 0.0])))


def test_a_price_and_its_logarithm_are_passengers():
    assert passenger(price()) == (0, True, (1,))
    assert passenger(crashes()) == (0, True, (1,))
    assert passenger(price(lambda s, v: -(v**2) / 2, lambda s, v: v)) == (0, False, (1,))


@pytest.mark.parametrize(
    "sde",
    [
        price(noise=lambda s, v: v * jnp.sqrt(s)),
        price(noise=lambda s, v: v * jnp.minimum(s, 1e9)),
        price(noise=lambda s, v: v * s * jnp.where(s > 1e6, 2, 1)),
        price(noise=lambda s, v: v),
        price(drift=lambda s, v: s + 1e-12),
        price(drift=lambda s, v: s * jnp.floor(s) / s),
        price(pull=lambda s, v: jnp.where(s < 1e-9, 1, -v)),
        price(boundary=jsa.Reflect(lambda t, x, args: 50 - x[0])),
        price(boundary=jsa.Reset(lambda t, x, args: 50 - x[0], lambda t, x, args: x / 2)),
        price(calculus="stratonovich"),
        crashes(rate=lambda t, x, args: jnp.where(x[0] > 1e6, 2.0, 1.0)),
        crashes(size=lambda s, v: 0.1),
    ],
)
def test_noise_that_anything_else_reads_is_kept(sde):
    assert passenger(sde) is None


def test_noise_that_the_observable_sees_along_the_path_is_kept():
    for part in (jsa.Maximum(lambda t, x, args: x[0]), jsa.At([0.5], lambda t, x, args: x[0])):
        seen = jsa.PathFunctional(lambda x, path, args: path["it"].sum(), it=part)
        assert passenger(price(), seen) is None


def test_a_geometric_model_is_known_by_its_text():
    def geometric(drift):
        sde = jsa.SDE(lambda t, x, args: drift(x), lambda t, x, args: x * t, 1.0, 1.0)
        return is_geometric(pose(sde, None, None, None).sde)

    assert geometric(lambda x: x / 3 - 2 * x)
    assert not geometric(lambda x: x + 1e-30 * x**2)


@pytest.mark.slow
@pytest.mark.study_for("two_factors", "bates", "normal_volatility")
@pytest.mark.parametrize(
    ("make", "tol"),
    [*passengers.PASSENGERS.values(), (problems.heston_without_feller, 0.01), (jumps.bates, 0.1)],
)
def test_the_mean_is_right_with_the_noise_integrated_out(make, tol):
    assert assert_solves(*make(), tol).plan.sampling == "conditional"


@pytest.mark.slow
def test_a_price_keeps_the_noise_of_its_own_sign():
    sde = price(lambda s, v: 0.0, lambda s, v: v * jnp.minimum(s, 0), s0=-1.0)
    variance = 0.045 + (0.04 - 0.045) * (1 - np.exp(-2)) / 2
    result = assert_solves(sde, lambda x, args: jnp.log(-x[0]), -variance / 2, 1e-3)
    assert result.plan.sampling == "conditional"


@pytest.mark.study
def test_the_plan_and_the_file_keep_the_conditioning(tmp_path):
    sde, payoff, exact = passengers.normal_volatility()
    jsa.save(tmp_path / "run.npz", assert_solves(sde, payoff, exact, 0.02))
    result = assert_solves(sde, payoff, exact, 0.01, resume=jsa.load(tmp_path / "run.npz"))
    assert result.plan.sampling == "conditional"

    def values(plan):
        return jax.vmap(lambda key: jsa.estimate(sde, payoff, key, plan))(jax.random.split(KEY, 16))

    # Without conditioning these levels miss the Lévy areas, so only the spread is compared.
    kept, plain = values(result.plan), values(dataclasses.replace(result.plan, sampling="sobol"))
    assert abs(kept.mean() - exact) < 0.01
    assert kept.std() < plain.std()
