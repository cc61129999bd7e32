"""The base class of a user's own scheme, which sees states and arguments as the user wrote them."""

import abc
import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._model.calls import call_user
from .._model.flat import FlatSDE, Increment, Scalar, Vector
from .._model.noise import as_flat_state
from .base import AbstractScheme, Move
from .euler import Euler
from .expansion import Expansion
from .step import Step, Times


@dataclasses.dataclass(frozen=True)
class Equation:
    """One path's equation during one step, in Itô's form."""

    _sde: FlatSDE
    _ends: tuple[Scalar, Scalar]

    @property
    def args(self) -> PyTree:
        assert self._sde.nesting is not None
        return self._sde.nesting(self._sde.args)

    def _point(self, t: Any, x: PyTree) -> tuple[Scalar, Vector]:
        """A time at the step's end stays on its own side of a breakpoint."""
        left, right = self._ends
        t = jnp.asarray(t - self._sde.t0, float)
        t = jnp.where(t < left, left, jnp.where(t > right, right, t))
        return t, self._sde.layout.flatten(x)

    def drift(self, t: Any, x: PyTree) -> PyTree:
        return self._sde.layout.unflatten(self._sde.drift(*self._point(t, x)))

    def noise(self, t: Any, x: PyTree, dw: Increment) -> PyTree:
        sde = self._sde
        return sde.layout.unflatten(sde.apply(sde.diffusion(*self._point(t, x)), dw))


def _is_plain(value: Any) -> bool:
    if type(value) is tuple:
        return all(map(_is_plain, value))
    return isinstance(value, int | float | str | None)


class CustomScheme(AbstractScheme):
    """The base class of a scheme of your own. Give it a `step`.

    Its fields are compiled in and stored with results, so declare each with
    `equinox.field(static=True)`, and give it a number, a string, or a tuple of those. Parameters
    belong in `sde.args`.

    Examples:
        >>> class Heun(jsa.CustomScheme):
        ...     def step(self, equation, t, dt, x, dw):
        ...         shock, first = equation.noise(t, x, dw), equation.drift(t, x)
        ...         second = equation.drift(t + dt, x + first * dt + shock)
        ...         return x + ((first + second) * dt / 2 + shock)
        >>> sde = jsa.SDE(lambda t, x, args: -x, lambda t, x, args: 1.0, x0=1.0, t1=1.0)
        >>> mean = jsa.expectation(sde, lambda x, args: x, jr.key(0), tol=1e-3, scheme=Heun())
        >>> print(f"{mean.value:.2f}")
        0.37
    """

    needs_jacobian: ClassVar[bool] = True
    is_custom: ClassVar[bool] = True

    def __check_init__(self) -> None:
        fields = tuple(getattr(self, field.name) for field in dataclasses.fields(self))
        if jax.tree.leaves(self) or not _is_plain(fields):
            raise TypeError(
                f"Each field of {type(self).__name__} must be an equinox.field(static=True) that "
                "holds a number, a string, or a tuple of those. Put arrays in sde.args."
            )

    @abc.abstractmethod
    def step(self, equation: Equation, t: Scalar, dt: Scalar, x: PyTree, dw: Increment) -> PyTree:
        """The state at `t + dt`.

        Args:
            equation: Its `drift(t, x)` is Itô's drift, and its `noise(t, x, dw)` the diffusion
                times the increments. Both are shaped like the state, and are read within the
                step. Its `args` are those of this path.
            t: The step's first time.
            dt: Its length, which may be 0.
            x: The state at `t`.
            dw: A vector of independent Wiener increments. `noise` gives them their correlation.
        """

    def advance(self, sde: FlatSDE, step: Step, times: Times, x: Vector) -> Move:
        name, equation = f"{type(self).__name__}.step", Equation(sde, step.ends(sde))
        inputs = equation, sde.t0 + step.t, step.dt, sde.layout.unflatten(x), step.dw
        end = call_user(name, "equation, t, dt, x, dw", self.step, *inputs)
        start = sde.drift(times.drift, x), sde.diffusion(times.diffusion, x)
        return Move(as_flat_state(name, end, sde.layout), *start)

    # Nothing is known of its errors, so each of these takes the worst.

    def least_rate(self, sde: FlatSDE) -> float:
        return 0.5

    def steps_to_resolve(self, rates: np.ndarray) -> np.ndarray:
        return np.abs(rates)

    def local_error(self, terms: Expansion, steps: Scalar) -> Scalar:
        return Euler().local_error(terms, steps)
