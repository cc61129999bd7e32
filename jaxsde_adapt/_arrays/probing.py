"""Compiling what runs once a call, on a few numbers. That takes far longer than running it."""

from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax

Inputs = ParamSpec("Inputs")
Result = TypeVar("Result")

# At level 1, LLVM can take minutes to schedule a long chain of interval arithmetic.
_QUICKLY: dict[str, Any] = {"xla_backend_optimization_level": 0}
if jax.__version_info__ < (0, 11):  # Only jax 0.10 still has XLA's older code generator.
    _QUICKLY["xla_cpu_use_fusion_emitters"] = False


def probe(function: Callable[Inputs, Result]) -> Callable[Inputs, Result]:
    """`equinox.filter_jit` with little optimisation. It cannot be called inside another `jit`."""
    options: dict[str, Any] = {"compiler_options": _QUICKLY}
    return eqx.filter_jit(function, **options)
