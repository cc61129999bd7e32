"""Jumps as users write them, and on flat states."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._jax.tracing import Traced
from .._model.calls import accepts, call_user, one_real_array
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
from .tilting import Tilt


class Jumps(eqx.Module):
    """A kind of jump, or a vector of kinds. The drift is not compensated for them.

    Attributes:
        rate: The mean number of jumps in a unit of time: a number, a vector, or `f(t, x, args)`
            that returns either. It needs no upper bound.
        size: `f(key, t, x, args)`, the change of the state, from the state just before the jump.
            With a vector of rates it is `f(key, t, x, args, index)`, for the entry that fired.

    Examples:
        >>> claims = jsa.Jumps(3.0, lambda key, t, x, args: -jr.exponential(key))
        >>> sde = jsa.SDE(lambda t, x, args: 4.0, lambda t, x, args: 0.0, 10.0, 2.0, jumps=claims)
        >>> print(f"{jsa.expectation(sde, lambda x, args: x, jr.key(0), tol=0.02).value:.1f}")
        12.0
    """

    rate: Any
    size: Callable[..., PyTree]

    def __init__(self, rate: Any, size: Callable[..., PyTree]) -> None:
        if not callable(rate):
            rate = np.asarray(rate) if isinstance(rate, list) and not is_traced(rate) else rate
            if not eqx.is_array_like(rate) or np.ndim(rate) > 1:
                raise TypeError(
                    "rate must be a number, a vector or a function `rate(t, x, args)`, but got "
                    f"{rate!r}."
                )
            if not is_traced(rate) and not all(
                0 <= each < math.inf for each in np.asarray(rate).flat
            ):
                raise ValueError(f"A jump's rate is negative or not finite: {rate}.")
            rate = jnp.asarray(rate, float)
        self.rate, self.size = rate, size


class FlatJumps(AbstractEvent):
    rates: Traced
    """With an entry for each kind."""
    sizes: Traced
    """With a row for each of the user's `Jumps`. It takes the entry that has fired in each."""
    counts: tuple[int, ...] = eqx.field(static=True)
    """The kinds in each of those."""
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
        resting = self.use.ceiled or (sde.still and len(sde.events) == 1)
        return not self.rates.reads(0) and (resting or not self.rates.reads(1))

    def is_exact(self, sde: FlatSDE) -> bool:
        return self.use.ceiled or (len(sde.events) == 1 and self._are_steady(sde))

    def call(self, field: str, *inputs: Any) -> Array:
        """The sizes have a row for each kind."""
        if field != "sizes":
            return super().call(field, *inputs)
        counts = np.array(self.counts, np.int32)
        if (most := counts.max()) == 1:
            return self.sizes(*inputs, 0 * counts)
        entries = np.minimum(np.arange(most, dtype=np.int32)[:, None], counts - 1)
        rows = jax.vmap(functools.partial(self.sizes, *inputs))(entries)
        return jnp.concatenate([rows[:count, i] for i, count in enumerate(self.counts)])

    def sobol_dimensions(self, sde: FlatSDE) -> int:
        return EARLY * (self._are_steady(sde) and (all(self.constant) or not self.use.many))

    def used(self, **use: Any) -> Self:
        return dataclasses.replace(self, use=self.use._replace(**use))

    @property
    def may_weigh_nothing(self) -> bool:
        return self.use.differentiated or self.use.old_file

    @property
    def can_tilt(self) -> bool:
        return not (self.use.ceiled and self.rates.reads(0))

    def around(self, stepper: AbstractStepper, wiener: Wiener) -> AbstractStepper:
        sde, use = stepper.sde, self.use
        constant = all(self.constant) and use.stream > 0 and not use.tilted
        arrivals = arrivals_of(sde, wiener, self._are_steady(sde), use.ceiled, constant)
        tilt = use.tilted and Tilt.drawn(use.tilted, wiener.key)
        rates = Rates(self.counts, self.constant, self.free, use)
        return Jumping(stepper, arrivals, rates, tilt)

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
    state, shapes = inputs.state, {}

    def rate(kind: Jumps, t: Array, x: Array, args: list[Array]) -> Array:
        found, point = kind.rate, (t, state.unflatten(x), inputs.args(args))
        found = call_user("rate", "t, x, args", found, *point) if callable(found) else found
        if (found := one_real_array("rate", found)).ndim > 1 and found.size != 1:
            raise ValueError(
                f"rate must return a number or a vector, but got shape {found.shape}. Flatten it."
            )
        if not found.size:
            raise ValueError("rate returned an empty vector. Leave that Jumps out.")
        shapes[id(kind)] = found.shape
        return found.reshape(-1)

    def rates(*point: Any) -> Array:
        return jnp.concatenate([rate(kind, *point) for kind in kinds])

    def size(kind: Jumps, entry: Array, *point: Any) -> Array:
        shape = shapes[id(kind)]
        # A vector of one rate may stand for a number.
        if math.prod(shape) > 1 or (shape and not accepts(kind.size, 4)):
            found = call_user("size", "key, t, x, args, index", kind.size, *point, entry)
        else:
            found = call_user("size", "key, t, x, args", kind.size, *point)
        return as_flat_state("size", found, state)

    def sizes(t: Array, x: Array, args: list[Array], key: PRNGKeyArray, entries: Array) -> Array:
        point = key, t, state.unflatten(x), inputs.args(args)
        return jnp.stack([size(kind, entries[i], *point) for i, kind in enumerate(kinds)])

    def is_constant(kind: Jumps) -> bool:
        own = Traced(functools.partial(rate, kind), *inputs.point)
        return not (own.reads(0) or own.reads(1))

    traced = Traced(rates, *inputs.point)
    counts = tuple(math.prod(shapes[id(kind)]) for kind in kinds)
    constant = tuple(np.repeat(list(map(is_constant, kinds)), counts).tolist())
    chosen = jax.eval_shape(example_key), jax.ShapeDtypeStruct((len(kinds),), jnp.int32)
    free = tuple(map(is_traced, traced.captured))
    return FlatJumps(traced, Traced(sizes, *inputs.point, *chosen), counts, constant, free)
