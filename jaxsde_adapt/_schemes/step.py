"""One step of a mesh."""

from typing import NamedTuple

from .._model.flat import FlatSDE, Increment, Scalar


class Step(NamedTuple):
    """An interval, measured from `t0`, and the independent Wiener increments over it."""

    t: Scalar
    dt: Scalar
    dw: Increment
    area: Increment | None = None
    """The space-time Lévy area: the mean height of `W` over its chord. It is independent of `dw`,
    with the variance `dt / 12`. Only a uniform mesh draws it, and only for a scheme that asks."""
    drawn: tuple[Scalar, ...] = ()
    """Where those components end that the scheme draws from their exact law, as it does on the
    levels of a shared mesh. A coarse path then takes them from the fine one."""

    def ends(self, sde: FlatSDE) -> tuple[Scalar, Scalar]:
        """The two ends, each on the step's own side of any breakpoint."""
        return sde.beside(self.t, 1), sde.beside(self.t + self.dt, -1)


class Times(NamedTuple):
    """When a step reads each coefficient."""

    drift: Scalar
    diffusion: Scalar
