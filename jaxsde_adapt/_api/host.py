"""The settings under which `expectation` runs."""

import contextlib
import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp

from .._model.checks import is_traced
from .._sampling.devices import without_nan_checks

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

TRACED = (
    "expectation decides on the host how much to sample, so it cannot run under jit, vmap or "
    "grad. Call it once outside, and jsa.estimate(sde, observable, key, result.plan) inside."
)


def in_host_loop(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a function that places its own work on devices, and bounds its rounding.

    Unless the user has chosen a precision, float32 products keep all their bits on a GPU too.
    """

    @functools.wraps(function)
    def run(*args: Arguments.args, **options: Arguments.kwargs) -> Result:
        if is_traced((args, list(options.values()), jnp.zeros(()))):
            raise TypeError(TRACED)
        precision = getattr(jax.config, "jax_default_matmul_precision", None)
        if jax.default_backend() != "cpu":
            precision = precision or "highest"
        has_mesh = not jax.sharding.get_abstract_mesh().empty
        no_mesh = jax.set_mesh(None) if has_mesh else contextlib.nullcontext()
        with no_mesh, without_nan_checks(), jax.default_matmul_precision(precision):
            return function(*args, **options)

    return run
