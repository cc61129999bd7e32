"""Argument checks shared by the entry points."""

import math
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

_TIME_SLACK = 1e-4


def is_traced(tree: Any) -> bool:
    """Whether any leaf is a tracer, whose value cannot be checked."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def check_count(name: str, value: Any, least: int = 1) -> int:
    """Return `value` as an int, if it is a whole number of at least `least`."""
    if is_traced(value):
        raise TypeError(f"{name} sets array sizes, so it cannot be traced. Pass a Python int.")
    is_number = isinstance(value, int | float | np.integer | np.floating)
    if isinstance(value, bool) or not is_number or not float(value).is_integer():
        raise TypeError(f"{name} must be a whole number, but got {value!r}.")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, but got {value}.")
    return int(value)


def check_power_of_two(name: str, value: int) -> int:
    if (count := check_count(name, value)).bit_count() != 1:
        raise ValueError(f"{name} must be a power of two, but got {value}.")
    return count


def check_between(name: str, value: Any, low: float, high: float, example: Any) -> float:
    """Return `value` as a float, if it lies strictly between `low` and `high`."""
    cure = f"Pass a number such as {name}={example}."
    try:
        number = float(value)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a number, but got {value!r}. {cure}") from None
    if not (low < number < high or number == high == math.inf):
        span = f"above {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
        raise ValueError(f"{name} must be {span}, but got {value}. {cure}")
    return number


def check_choice(name: str, value: Any, choices: Collection[str | None]) -> None:
    """Require one of a few named options."""
    if not isinstance(value, str | None) or value not in choices:
        raise ValueError(f"{name} must be one of {list(choices)}, but got {value!r}.")


def check_instance(name: str, value: Any, kind: Any, example: str) -> None:
    """Require an object of one of the library's classes."""
    if not isinstance(value, kind):
        shown = repr(value) if len(repr(value)) < 80 else f"a {type(value).__name__}"
        raise TypeError(f"{name} must be an object such as {example}, but got {shown}.")


def check_times(name: str, times: Any, t0: Any, t1: Any) -> Any:
    """Return `times` as a vector within `[t0, t1]`, in float64 unless it is traced."""
    if is_traced(times):
        return jnp.asarray(times, float).reshape(-1)
    times = np.asarray(times, float).reshape(-1)
    if not is_traced((t0, t1)):
        # Times made in float32, such as jnp.linspace(t0, t1), may pass an end by a rounding.
        slack = min(
            float(np.finfo(np.float32).eps) * max(abs(t0), abs(t1)), _TIME_SLACK * (t1 - t0)
        )
        if not np.all((times >= t0 - slack) & (times <= t1 + slack)):
            raise ValueError(
                f"{name} must lie within [t0, t1] = [{t0}, {t1}], but got {times}. "
                "Remove the times outside, or widen the interval."
            )
    return times


def lies_outside(elapsed: Any, duration: Any) -> Any:
    """Which times, measured from `t0`, `check_times` would have refused had they been concrete."""
    return jnp.abs(elapsed - duration / 2) > (0.5 + _TIME_SLACK) * duration


def check_key(key: Any) -> Any:
    """Return a typed PRNG key, from a typed or a legacy one."""
    dtype = getattr(key, "dtype", None)
    if dtype is not None and dtype == np.uint32 and key.ndim == 1:
        return jax.random.wrap_key_data(key)
    if dtype is None or not jnp.issubdtype(dtype, jax.dtypes.prng_key) or key.shape != ():
        raise TypeError(f"key must be one PRNG key, but got {key!r}. Pass jax.random.key(0).")
    return key
