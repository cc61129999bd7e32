"""Making a failure show in every derivative, and making a check survive `jit` and `grad`."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float


def tripwire(
    failed: Bool[Array, ""], inputs: Any, causes: dict[str, Any] | None = None
) -> Float[Array, ""]:
    """A zero to add to results. If `failed`, its derivatives in all of `inputs` are NaN.

    A NaN result is not enough: `where` and `maximum` stop it on the way back. With `causes`, a
    failure raises the first message whose condition holds, in whatever reads the zero or its
    derivative.
    """
    floats = jax.tree.leaves(eqx.filter(inputs, eqx.is_inexact_array))
    cause = jnp.argmax(jnp.stack(list(causes.values()))) if causes else 0
    return _tripwire(tuple(causes or ()), failed, cause, floats)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _tripwire(messages: tuple[str, ...], failed: Array, cause: Any, floats: list[Array]) -> Array:
    # Under vmap, JAX needs the zero to be batched whenever its derivative is.
    zero = sum(
        (x.ravel()[:0].real.sum().astype(float) for x in floats), jnp.where(failed, 0.0, 0.0)
    )
    if not messages:
        return zero
    return eqx.branched_error_if(zero, failed, jnp.where(failed, cause, 0), list(messages))


@_tripwire.defjvp
def _tripwire_jvp(messages: tuple[str, ...], primals: Any, tangents: Any) -> tuple[Array, Array]:
    zero, failed = _tripwire(messages, *primals), primals[0]
    parts = (
        part for t in tangents[2] for part in ((t.real, t.imag) if jnp.iscomplexobj(t) else (t,))
    )
    moved = sum((part.sum().astype(zero.dtype) for part in parts), jnp.zeros(()))
    return zero, (zero + jnp.where(failed, jnp.nan, 0)) * jnp.where(failed, moved, 0)


def without_derivative(inputs: Any, which: Any) -> Float[Array, ""]:
    """A zero whose derivative is NaN in the entries of `inputs` that `which` marks."""
    pairs = zip(jax.tree.leaves(inputs), jax.tree.leaves(which), strict=True)
    zeros = (tripwire(marked.any(), jnp.where(marked, leaf, 0)) for leaf, marked in pairs)
    return sum(zeros, jnp.zeros(()))
