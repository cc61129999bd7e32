"""Calling a function of the user's, with errors that name it."""

import inspect
from typing import Any

import jax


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
