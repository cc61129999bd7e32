"""Calling a function of the user's, with errors that name it."""

import contextlib
import contextvars
import inspect
import re
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

_calls: contextvars.ContextVar[dict[int, str]] = contextvars.ContextVar("calls")
_INDEXING = (
    "States are floats, even if x0 holds integers, so cast one to index with it, as in "
    "table[jnp.round(x).astype(int)]."
)


@contextlib.contextmanager
def recorded_calls() -> Iterator[dict[int, str]]:
    """The name of each of the user's functions that is called within, by its `id`."""
    token = _calls.set(calls := {})
    try:
        yield calls
    finally:
        _calls.reset(token)


def call_user(name: str, signature: str, function: Any, *inputs: Any) -> Any:
    """Call a user's function, and name it in any error."""
    wanted = f"{name} must be a function `{name}({signature})`"
    if not callable(function):
        raise TypeError(f"{wanted}, but got {function!r}.")
    try:
        inspect.signature(function).bind(*inputs)
    except TypeError as error:
        raise TypeError(f"{wanted}, but it takes {inspect.signature(function)}.") from error
    except ValueError:
        pass  # Some built-in callables have no signature to check.
    _calls.get({})[id(function)] = name
    try:
        return function(*inputs)
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            f"{name} needs the concrete value of an input, but JAX traces it. Use jax.numpy in "
            "place of numpy or math, and jnp.where in place of a Python `if`, `max` or `min`. To "
            f"look up a table, make it a jnp.array. {_INDEXING}"
        ) from error
    except (TypeError, ValueError, LookupError, AttributeError) as error:
        kind = ValueError if isinstance(error, ValueError) else TypeError
        text = f"{name}({signature}) raised {type(error).__name__}: {error}"
        indexes = re.search("integer", str(error)) and re.search("ind(ex|ices)", str(error), re.I)
        raise kind(f"{text.rstrip('.')}. {_INDEXING}" if indexes else text) from error


def call_at(name: str, function: Any, t: Any, x: Any, args: Any) -> Any:
    """`function(x, args)`, or `function(t, x, args)` if it needs three arguments."""
    if not accepts(function, 2) and accepts(function, 3):
        return call_user(name, "t, x, args", function, t, x, args)
    return call_user(name, "x, args", function, x, args)


def accepts(function: Any, count: int) -> bool:
    try:
        inspect.signature(function).bind(*range(count))
    except (TypeError, ValueError):
        return False
    return True


def one_real_array(name: str, output: Any) -> Array:
    if not eqx.is_array_like(output) or jnp.iscomplexobj(output):
        raise TypeError(f"{name} must return one real number or array, not {output!r}.")
    return jnp.asarray(output, float)
