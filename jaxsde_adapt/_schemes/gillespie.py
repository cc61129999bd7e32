"""The scheme of a state that only jumps move, which needs no steps."""

import jax.numpy as jnp

from .._model.event import Role
from .._model.flat import FlatSDE, Scalar, Vector
from .base import AbstractScheme, Move
from .expansion import Expansion
from .step import Step, Times


class Gillespie(AbstractScheme):
    """Exact simulation, where the drift and the diffusion are written as zero.

    Rates that read the time are thinned under a ceiling, which interval arithmetic proves for a
    short window ahead. A path fails if a rate has none, as at a pole. For other rates every scheme
    is exact, unless there is a wall.
    """

    def prepared(self, sde: FlatSDE) -> FlatSDE:
        if not sde.still or sde.events_read_time(Role.WALL):
            raise ValueError(
                "Gillespie needs a model that only jumps move: a drift and a diffusion that "
                "return 0, and no boundary that moves. Leave the scheme to the library."
            )
        return sde.used(ceiled=True)

    def advance(self, sde: FlatSDE, step: Step, times: Times, x: Vector) -> Move:
        return Move(x, jnp.zeros_like(x), sde.diffusion(times.diffusion, x))

    def local_error(self, terms: Expansion, steps: Scalar) -> Scalar:
        return jnp.zeros(())
