"""Jumps as users write them, and on flat states."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._jax.tracing import Traced
from .._model.calls import call_user, one_real_array
from .._model.checks import check_instance, is_traced
from .._model.event import AbstractEvent, Role, Use
from .._model.flat import FlatSDE, Scalar, Vector
from .._model.inputs import Inputs, example_key
from .._model.noise import as_flat_state
from .._noise.wiener import Wiener
from .._steps.stepper import AbstractStepper
from .arrivals import EARLY, arrivals_of
from .jumping import FAULTS, Jumping
from .rates import Rates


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


class FlatJumps(AbstractEvent):
    rates: Traced
    """With an entry for each kind."""
    sizes: Traced
    """With a row for each kind."""
    constant: tuple[bool, ...] = eqx.field(static=True)
    free: tuple[bool, ...] = eqx.field(static=True)
    use: Use = eqx.field(static=True, default=Use())

    functions: ClassVar = {
        "rates": ("a jump's rate", Role.RATES),
        "sizes": ("a jump's size", Role.SIZES),
    }
    faults: ClassVar = FAULTS
    cuts_steps: ClassVar[bool] = True
    is_weighted: ClassVar[bool] = True

    def _are_steady(self, sde: FlatSDE) -> bool:
        """Whether the rates stay as they are from one jump to the next."""
        resting = sde.still and len(sde.events) == 1
        return not self.rates.reads(0) and (resting or not self.rates.reads(1))

    def is_exact(self, sde: FlatSDE) -> bool:
        return self._are_steady(sde)

    def sobol_dimensions(self, sde: FlatSDE) -> int:
        return EARLY * self._are_steady(sde)

    def used(self, **use: bool) -> Self:
        return dataclasses.replace(self, use=self.use._replace(**use))

    @property
    def may_weigh_nothing(self) -> bool:
        return self.use.differentiated or self.use.old_file

    def around(self, stepper: AbstractStepper, wiener: Wiener) -> AbstractStepper:
        arrivals = arrivals_of(stepper.sde, wiener, self._are_steady(stepper.sde))
        return Jumping(stepper, arrivals, Rates(self.constant, self.free, self.use))

    @property
    def draws(self) -> int:
        return len(self.constant)

    def generic_move(
        self, sde: FlatSDE, key: PRNGKeyArray, t: Scalar, x: Vector, dt: Scalar, draws: Array
    ) -> Vector:
        (rates,), (sizes,) = sde.call(Role.RATES, t, x), sde.call(Role.SIZES, t, x, key)
        return jnp.sum(jnp.where(rates * dt > 0, jnp.abs(draws), 0)[:, None] * sizes, 0)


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
