"""Calling a function of the user's, with errors that name it."""

import inspect
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array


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
    try:
        return function(*inputs)
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            f"{name} needs the concrete value of an input, but JAX traces it. Use jax.numpy in "
            "place of numpy or math, and jnp.where in place of a Python `if`, `max` or `min`."
        ) from error
    except (TypeError, ValueError, LookupError, AttributeError) as error:
        kind = ValueError if isinstance(error, ValueError) else TypeError
        raise kind(f"{name}({signature}) raised {type(error).__name__}: {error}") from error


def call_at(name: str, function: Any, t: Any, x: Any, args: Any) -> Any:
    """`function(x, args)`, or `function(t, x, args)` if it needs three arguments."""
    if not _accepts(function, 2) and _accepts(function, 3):
        return call_user(name, "t, x, args", function, t, x, args)
    return call_user(name, "x, args", function, x, args)


def _accepts(function: Any, count: int) -> bool:
    try:
        inspect.signature(function).bind(*range(count))
    except (TypeError, ValueError):
        return False
    return True


def one_real_array(name: str, output: Any) -> Array:
    if not eqx.is_array_like(output) or jnp.iscomplexobj(output):
        raise TypeError(f"{name} must return one real number or array, not {output!r}.")
    return jnp.asarray(output, float)
