"""Helpers for statistical tests."""

import jax
import jax.random as jr
import numpy as np

import jaxsde_adapt as jsa

KEY = jr.key(0)


def zero(t, x, args):
    return 0.0


def one(t, x, args):
    return 1.0


def linear(t, x, args):
    return x


def paths(sde, count, pick, **options):
    """`pick(solution)` for many paths, as NumPy arrays."""
    run = jax.jit(jax.vmap(lambda key: pick(jsa.solve(sde, key, throw=False, **options))))
    return jax.tree.map(np.asarray, run(jr.split(KEY, count)))


def assert_mean(samples, expected, allowance=0.0):
    """The sample mean is within 4 standard errors, plus an allowance for bias."""
    samples = np.asarray(samples)
    error = samples.std(0, ddof=1) / np.sqrt(len(samples))
    np.testing.assert_array_less(np.abs(samples.mean(0) - expected), 4 * error + allowance)


def assert_solves(sde, observable, exact, tol, **options):
    """The bound meets the tolerance, and holds. At 99.9% a right answer seldom fails by chance."""
    result = jsa.expectation(sde, observable, KEY, tol=tol, confidence=0.999, **options)
    assert result.converged
    np.testing.assert_array_less(np.abs(result.value - exact), result.error)
    assert np.all(result.error <= tol)
    return result


def assert_derivatives(result, exact, widest):
    for name, derivative in exact.items():
        assert (
            abs(result.grad[name] - derivative) < result.grad_error[name] < widest * abs(derivative)
        )


def rate(steps, errors):
    return -np.polyfit(np.log(steps), np.log(errors), 1)[0]
