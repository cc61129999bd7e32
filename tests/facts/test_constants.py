"""A value that no path has moved is constant only if the model's text shows that."""

import math

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from problems import identity
from scipy import stats

import jaxsde_adapt as jsa
from jaxsde_adapt._facts.constants import limits_of
from jaxsde_adapt._problem.problem import pose
from tests.support import KEY, assert_solves, linear, one, zero

INF, slow = np.inf, pytest.mark.slow


def limits(sde, observable):
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        model = pose(sde(), observable, None, None).model
    return limits_of(model)


def layer(key, t, x, args):
    return jnp.maximum(jr.pareto(key, 2.5) - 1e3, 0)


def pair(drift, noise, **options):
    return lambda: jsa.SDE(drift, noise, jnp.array([1.0, 2.0]), 1.0, noise="scalar", **options)


def opposite(t, x, args):
    return jnp.array([1.0, -1.0]) * jsa.safe_sqrt(x[0] * x[1])


def epidemic():
    infects = jsa.Jumps(lambda t, x, a: x[0] * x[1] / 50, lambda *_: jnp.array([-1, 1, 0]))
    recovers = jsa.Jumps(lambda t, x, a: x[1], lambda *_: jnp.array([0, -1, 1]))
    start = jnp.array([99, 1, 0])
    return jsa.SDE(zero, zero, start, 5.0, noise="scalar", jumps=[infects, recovers])


def measured_qubit():
    spin = np.diag([-0.5, 0.5 + 0j])

    def diffusion(t, rho, args):
        return spin @ rho + rho @ spin - 2 * jnp.trace(spin @ rho) * rho

    def drift(t, rho, args):
        return spin @ rho @ spin - rho / 4

    return jsa.SDE(drift, diffusion, jnp.full((2, 2), 0.5 + 0j), 1.0, noise="scalar")


def chain():
    noise = np.eye(200)[0]
    return jsa.SDE(
        lambda t, x, a: jnp.pad(x, (1, 0))[:-1],
        lambda *_: noise,
        jnp.zeros(200),
        1.0,
        noise="scalar",
    )


def brownian(**options):
    return lambda: jsa.SDE(zero, one, 0.0, 2.0, args=3.0, **options)


def total(x, args):
    return x.sum()


# For each value: constant (c), conserved (s), or neither (-).
CASES = {
    "a component that the noise does not reach": (
        pair(lambda t, x, a: np.array([[-1.0, 0], [1, -1]]) @ x, lambda *_: jnp.array([0.0, 1.0])),
        lambda x, a: (x, jnp.exp(x[0]), x[0] * x[1]),
        "c-c-",
    ),
    "noise that a parameter switches off": (
        lambda: jsa.models.geometric_brownian_motion(sigma=0.0),
        jsa.Barrier(lambda x, a: 2 - x, jsa.Maximum()),
        "c",
    ),
    "a start that absorbs": (lambda: jsa.SDE(linear, linear, 0.0, 1.0), identity, "c"),
    "dates before the noise begins": (
        lambda: jsa.SDE(one, lambda t, x, a: jnp.where(t >= 0.5, 1.0, 0.0), 0.0, 1.0),
        jsa.At([0.0, 0.25, 0.5, 0.75]),
        "ccc-",
    ),
    "a change between two dates": (
        brownian(),
        jsa.PathFunctional(lambda x, p, a: jnp.diff(p["at"]), at=jsa.At([0.5, 1.0])),
        "-",
    ),
    "a population": (epidemic, lambda x, a: (x.sum(), x[0] + x[1], x[2] >= 0), "s-c"),
    "the integral of a sum": (pair(opposite, opposite), jsa.Integral(total), "s"),
    "a trace": (measured_qubit, lambda rho, a: (jnp.trace(rho).real, rho[0, 0].real), "s-"),
    "the size of a phase, and shares of a whole": (
        brownian(),
        lambda x, a: (jnp.abs(jnp.exp(1j * x)), jax.nn.softmax(jnp.stack([x, -x])).sum()),
        "ss",
    ),
    "a sum that a rare claim moves": (
        pair(zero, opposite, jumps=jsa.Jumps(1.0, layer)),
        total,
        "-",
    ),
    "a sum that a short pulse of noise moves": (
        pair(zero, lambda t, x, a: opposite(t, x, a) + (jnp.abs(t - 0.3) < 1e-9)),
        total,
        "-",
    ),
    "the far end of a long chain": (chain, lambda x, a: x[-1], "-"),
    "values that underflow or are lost in a sum": (
        brownian(),
        lambda x, a: (jnp.exp(-((x - 60) ** 2)), x > 1e30, jnp.tanh(1e-30 * x), x - 1e20 + 1e20),
        "----",
    ),
    "a wall that is far": (
        brownian(boundary=jsa.Reflect(lambda x, a: 50 - x)),
        jsa.LocalTime(),
        "-",
    ),
    "a rare argument": (
        lambda: jsa.SDE(
            lambda t, x, a: a, zero, 0.0, 1.0, sample_args=lambda k, _: 1.0 * jr.bernoulli(k, 1e-9)
        ),
        identity,
        "-",
    ),
}


@pytest.mark.usefixtures("quick_compile")
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[slow] * (n % 3 > 0)) for n, name in enumerate(CASES)]
)
def test_what_the_text_shows(name):
    sde, observable, expected = CASES[name]
    found = limits(sde, observable)
    shown = "".join(np.where(found.constant, "c", np.where(found.conserved, "s", "-")))
    # What cancels to the last bit passes for constant.
    assert all(a == b or a + b == "cs" for a, b in zip(shown, expected, strict=True))


def wall(x, args):
    return 1 - x


def paid(x, args):
    return jnp.where(x > 0, args, 0)


@slow
@pytest.mark.usefixtures("quick_compile")
@pytest.mark.parametrize(
    ("observable", "options", "widths"),
    [
        (jsa.ExitTime(wall), {}, [2]),
        (jsa.Digital(wall, lambda args: args), {}, [3]),
        (jsa.Barrier(wall, lambda x, args: (x, args)), {}, [INF, 3]),
        (jsa.Barrier(wall, lambda x, args: 1.0, lambda t, x, args: -args * t), {}, [7]),
        (jsa.Maximum(), {}, [INF]),
        (paid, {"sample_args": lambda _, args: 2 * args}, [6]),
        (paid, {"sample_args": lambda key, _: jr.normal(key)}, [INF]),
    ],
)
def test_the_range_of_a_payoff_is_that_of_its_outcomes(observable, options, widths):
    assert limits(brownian(**options), observable).widths.tolist() == widths


def counting(rate):
    return jsa.SDE(zero, zero, 0.0, 1.0, jumps=jsa.Jumps(rate, lambda *_: 1.0))


LAYER = 1e3**-1.5 / 1.5


def with_layer(drift):
    return jsa.SDE(lambda *_: drift, zero, 0.0, 1.0, jumps=jsa.Jumps(1.0, layer))


@slow
@pytest.mark.parametrize(
    ("call", "exact"),
    [
        (lambda ask: ask(jsa.expectation, with_layer(0.0), identity, rtol=0.05), LAYER),
        (lambda ask: ask(jsa.expectation, with_layer(1.0), identity, tol=1e-6), 1 + LAYER),
        (lambda ask: ask(jsa.tail_mean, with_layer(0.0), identity, 0.99, tol=1e-4), 100 * LAYER),
        (
            lambda ask: ask(jsa.expectation, counting(0.01), lambda x, a: x >= 3, rtol=0.1),
            stats.poisson.sf(2, 0.01),
        ),
    ],
    ids=["a loss layer", "with a premium", "its tail mean", "a run of jumps"],
)
@pytest.mark.study_for("with a premium", "its tail")
def test_a_value_that_no_path_has_moved_is_not_reported_as_exact(call, exact):
    def ask(entry, sde, observable, *more, **tolerance):
        options = {"max_samples": 1e7, "tuning": jsa.Tuning(importance_sampling=False)}
        return entry(sde, observable, KEY, *more, throw=False, **options, **tolerance)

    result = call(ask)
    assert not result.converged and abs(result.value - exact) <= result.error


def test_its_range_bounds_it_within_an_absolute_tolerance():
    exact = stats.poisson.sf(2, 0.001)
    result = assert_solves(counting(0.001), lambda x, a: x >= 5, exact, 1e-3)
    assert result.value == 0 and "bounded by their range" in result.message


@slow
def test_a_conserved_sum_and_the_first_date_converge_and_the_message_says_why():
    result = jsa.expectation(epidemic(), total, KEY, rtol=1e-3)
    assert result.value == 100 and "taken as conserved" in result.message
    result = jsa.expectation(jsa.models.geometric_brownian_motion(), jsa.At([0, 1]), KEY, rtol=0.02)
    assert result.value[0] == 1 and "taken as constant" in result.message
    assert abs(result.value[1] - math.e) < 2 * result.error[1]
