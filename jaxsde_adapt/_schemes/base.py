"""What a scheme is: a step map, the times at which it reads the coefficients, and its error."""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._arrays.module import Module
from .._model.flat import FlatSDE, Scalar, Vector
from .expansion import Expansion
from .step import Step, Times

FlatCoefficient = Callable[[Scalar, Vector], Array]


class Move(NamedTuple):
    """A step's result, with the coefficients by which it is watched: as a rule, its first."""

    x: Vector
    drift: Vector
    diffusion: Array


class SquareRoot(NamedTuple):
    """A component with `dv = (inflow + rate v) dt + sqrt(slope v) dW`, at some value."""

    v: Scalar
    inflow: Scalar
    rate: Scalar
    slope: Scalar


class AbstractScheme(Module):
    """A one-step method. The dual recursion is the `vjp` of `advance`.

    Attributes:
        clip_roots: Whether a root of a negative number, in a coefficient, is taken as 0.
    """

    clip_roots: bool = eqx.field(static=True, default=False, kw_only=True)

    needs_jacobian: ClassVar[bool] = False
    """Whether it may be stable on steps that are too long to be accurate."""
    is_custom: ClassVar[bool] = False

    def prepared(self, sde: FlatSDE) -> FlatSDE:
        """The equation, with what the scheme must know of its structure."""
        return sde

    def is_antithetic(self, sde: FlatSDE) -> bool:
        """Whether a twin of the fine path, with its increments swapped, cancels the leading error.

        It does for Lévy areas, if the scheme has Milstein's other terms (Giles and Szpruch, 2014).
        """
        return False

    def reads_areas(self, sde: FlatSDE) -> bool:
        """Whether its steps should come with their `area`. It must also do without."""
        return False

    def draws(self, sde: FlatSDE, x0: Vector) -> list[SquareRoot]:
        """The components whose ends its steps should come with. It must also do without."""
        return []

    def without_draws(self) -> "AbstractScheme":
        """The scheme that takes its place for a derivative, or where the increments are shifted."""
        return self

    @property
    def is_pathwise(self) -> bool:
        """Whether a path is a function of its Wiener increments alone."""
        return self.without_draws() is self

    def cost(self, sde: FlatSDE) -> float:
        """The modelled time of one step, in Euler steps."""
        return 1.0

    def least_rate(self, sde: FlatSDE) -> float:
        """The weak rate to expect of it where its coarse and fine paths do not come together.

        With smooth coefficients it is 1 even for a payoff with steps, and for a barrier that is
        watched by bridges.
        """
        return 1.0 if sde.is_analytic and not sde.reads_time else 0.5

    def steps_to_resolve(self, rates: np.ndarray) -> np.ndarray:
        """The steps from which modes that evolve like `exp(rate t / T)` show in the level means.

        An explicit scheme asks for none: where it does not resolve a mode, it blows up.
        """
        return np.zeros(len(rates))

    def sample_time(
        self, coefficient: FlatCoefficient, left: Scalar, right: Scalar, x: Vector
    ) -> Scalar:
        """When to read a coefficient over the step from `left` to `right`."""
        return left

    def times(self, sde: FlatSDE, step: Step, x: Vector) -> Times:
        """When to read each coefficient.

        The choice has no gradient. A time is chosen and not a value, because the derivative
        of a rejected infinite value would be NaN.
        """
        left, right = step.ends(sde)
        frozen, x = jax.lax.stop_gradient((sde, x))

        def choose(coefficient: FlatCoefficient, reads_time: bool) -> Scalar:
            return self.sample_time(coefficient, left, right, x) if reads_time else left

        return Times(
            choose(frozen.drift, sde.drift_reads_time),
            choose(frozen.diffusion, sde.diffusion_reads_time),
        )

    @abc.abstractmethod
    def advance(self, sde: FlatSDE, step: Step, times: Times, x: Vector) -> Move:
        """Carry the state from a step's left end to its right.

        Add to `x` once: on its own, a term below the spacing of floats would be lost every time.
        """

    @abc.abstractmethod
    def local_error(self, terms: Expansion, steps: Scalar) -> Scalar:
        """The step's share of the mean square error, on a mesh of `steps` steps."""


class AbstractMidpointScheme(AbstractScheme):
    """Reads the coefficients at a step's middle time, unless a singularity lies there.

    Attributes:
        guarded: Whether each step looks for that. It takes three more evaluations of a coefficient
            that reads the time, and keeps the paths from sharing what depends on the time alone.
    """

    guarded: bool = eqx.field(static=True, default=True, kw_only=True)

    def sample_time(
        self, coefficient: FlatCoefficient, left: Scalar, right: Scalar, x: Vector
    ) -> Scalar:
        middle = (left + right) / 2
        if not self.guarded:
            return middle
        first, centre, last = (magnitude(coefficient, t, x) for t in (left, middle, right))
        end = jnp.where(last < jnp.inf, right, left)
        # Beside an infinite end the singularity is on the node, and the middle is safe.
        spoilt = towers_over(centre, jnp.maximum(first, last)) | (centre == jnp.inf)
        return jnp.where(spoilt, end, middle)


def magnitude(coefficient: FlatCoefficient, t: Scalar, x: Vector) -> Scalar:
    """The largest entry of a coefficient, or infinity if one is not finite."""
    value = jnp.abs(coefficient(jax.lax.stop_gradient(t), x))
    return jnp.max(jnp.where(jnp.isnan(value), jnp.inf, value))


def towers_over(size: Scalar, other: Scalar) -> Bool[Array, ""]:
    """Whether a coefficient is so large beside its neighbour that a singularity is near."""
    return (size >= 2 * other) & (size > 0) & (other < jnp.inf)
