"""Jumps as users write them, and on flat states."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray, PyTree

from .._jax.tracing import Traced
from .calls import call_user, one_real_array
from .checks import check_instance, is_traced
from .inputs import Inputs, example_key
from .noise import as_flat_state
from .tripwire import without_derivative

BAD_RATE = (
    "A jump's rate is negative or not finite. If the state can step just outside its range, clip "
    "the rate, as in jnp.maximum(x, 0)."
)


class Jumps(eqx.Module):
    """One kind of jump. The drift is used as it is written, with no compensation.

    Attributes:
        rate: The mean number of jumps in a unit of time: a number, or `f(t, x, args)`. It needs no
            upper bound.
        size: `f(key, t, x, args)`, the change of the state, from the state just before the jump.

    Example:
        >>> claims = jsa.Jumps(3.0, lambda key, t, x, args: -jr.exponential(key))
        >>> sde = jsa.SDE(lambda t, x, args: 4.0, lambda t, x, args: 0.0, 10.0, 2.0, jumps=claims)
        >>> print(f"{jsa.expectation(sde, lambda x, args: x, jr.key(0), tol=0.02).value:.1f}")
        12.0
    """

    rate: Any
    size: Callable[[Any, Any, Any, Any], PyTree]

    def __init__(self, rate: Any, size: Callable[[Any, Any, Any, Any], PyTree]) -> None:
        if not callable(rate):
            if not eqx.is_array_like(rate) or np.shape(rate) != ():
                raise TypeError(
                    f"rate must be a number or a function `rate(t, x, args)`, but got {rate!r}."
                )
            if not is_traced(rate) and not 0 <= float(rate) < math.inf:
                raise ValueError(f"A jump's rate is negative or not finite: {rate}.")
            rate = jnp.asarray(rate, float)
        self.rate, self.size = rate, size


class FlatJumps(eqx.Module):
    rates: Traced
    """Of the time, the state and the arguments, with an entry for each kind."""
    sizes: Traced
    """Of those and a key, with a row for each kind."""
    constant: tuple[bool, ...] = eqx.field(static=True)
    """For each kind, whether its rate is free of the time and the state."""
    free: tuple[bool, ...] = eqx.field(static=True)
    """For each array that the rates have captured, whether it may be differentiated."""

    @property
    def kinds(self) -> int:
        return len(self.constant)

    def _parameters(self, args: list[Array]) -> tuple[list[Any], Callable[..., Array]]:
        """The floats that may be differentiated, and the rates of those, a time and a state."""
        own = eqx.filter(self.rates.captured, list(self.free))
        free = eqx.filter([own, args], eqx.is_inexact_array)

        def rates(free: list[Any], t: Array, x: Array) -> Array:
            captured, moved = eqx.combine(free, [self.rates.captured, args])
            return eqx.tree_at(lambda rates: rates.captured, self.rates, captured)(t, x, moved)

        return free, rates

    def have_slopes(self, t: Array, x: Array, args: list[Array]) -> Bool[Array, " kinds"]:
        """Whether each rate changes with the parameters."""
        jumps, t, x, args = jax.lax.stop_gradient((self, t, x, args))
        (free, rates), random = jumps._parameters(args), np.random.default_rng(0)
        way = jax.tree.map(lambda p: jnp.asarray(random.uniform(1, 2, p.shape), p.dtype), free)
        return jax.jvp(lambda free: rates(free, t, x), (free,), (way,))[1] != 0

    def unsampled(self, ts: Array, xs: Array, args: list[Array]) -> Array:
        """A zero whose derivative is NaN in the parameters that move a rate of 0 at these points.

        A path at the true rates has no jump of that kind, and so cannot show what one would add.
        """
        jumps, ts, xs, fixed = jax.lax.stop_gradient((self, ts, xs, args))
        free, rates = jumps._parameters(fixed)

        def closed(free: list[Any], t: Array, x: Array) -> Array:
            found = rates(free, t, x)
            return jnp.where(
                found == 0, found * jnp.sqrt(2.0 + jnp.arange(0.0, self.kinds)), 0
            ).sum()

        def slopes(t: Array, x: Array) -> Any:
            return jax.tree.map(lambda s: jnp.abs(s) > 0, jax.grad(closed)(free, t, x))

        moved = jax.tree.map(lambda s: s.any(0), jax.vmap(slopes)(ts, xs))
        return without_derivative(self._parameters(args)[0], moved)


def as_kinds(jumps: Any) -> tuple[Jumps, ...]:
    kinds = () if jumps is None else tuple(jumps) if isinstance(jumps, Sequence) else (jumps,)
    for kind in kinds:
        check_instance("jumps", kind, Jumps, "jsa.Jumps(rate, size), or a list of them")
    return kinds


def flatten_jumps(kinds: tuple[Jumps, ...], inputs: Inputs) -> FlatJumps:
    state = inputs.state

    def rate(kind: Jumps, *point: Any) -> Array:
        found = (
            call_user("rate", "t, x, args", kind.rate, *point) if callable(kind.rate) else kind.rate
        )
        if (found := one_real_array("rate", found)).size != 1:
            raise ValueError(
                f"rate must return one number, but got shape {found.shape}. Pass a Jumps "
                "for each kind."
            )
        return found.reshape(())

    def rates(t: Array, x: Array, args: list[Array]) -> Array:
        return jnp.stack([rate(kind, t, state.unflatten(x), inputs.args(args)) for kind in kinds])

    def sizes(t: Array, x: Array, args: list[Array], key: PRNGKeyArray) -> Array:
        point = key, t, state.unflatten(x), inputs.args(args)
        changes = (call_user("size", "key, t, x, args", kind.size, *point) for kind in kinds)
        return jnp.stack([as_flat_state("size", change, state) for change in changes])

    def is_constant(kind: Jumps) -> bool:
        own = Traced(
            lambda t, x, args: rate(kind, t, state.unflatten(x), inputs.args(args)), *inputs.point
        )
        return not (own.reads(0) or own.reads(1))

    key, constant = jax.eval_shape(example_key), tuple(map(is_constant, kinds))
    traced = Traced(rates, *inputs.point)
    free = tuple(map(is_traced, traced.captured))
    return FlatJumps(traced, Traced(sizes, *inputs.point, key), constant, free)
