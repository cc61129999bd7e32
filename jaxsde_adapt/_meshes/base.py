"""What a kind of mesh is: the steps of its levels, and how it solves and couples their paths."""

import abc
from typing import Any, ClassVar, NamedTuple, Protocol

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._arrays.module import Module
from .._jax.graph import Mode
from .._model.flat import FlatSDE, Scalar
from .._noise.square_root import ExactRoots
from .._noise.wiener import Wiener
from .._observables.flat import Model, Value
from .._schemes.step import Step
from .._steps.state import State
from .._steps.stepper import AbstractStepper
from .floor import FloorError
from .grid import grid_through
from .mesh import Mesh


class Path(NamedTuple):
    """One path, with its random arguments drawn, before it is solved."""

    stepper: AbstractStepper
    start: State
    wiener: Wiener
    nodes: Float[Array, " nodes"]
    """The times that its meshes must have."""

    def grid(self, steps: int) -> Float[Array, " steps+1"]:
        return grid_through(self.nodes, self.stepper.sde.duration, steps)

    def exact_roots(self) -> ExactRoots:
        stepper = self.stepper
        return ExactRoots(stepper.setting.scheme.draws(stepper.sde, self.start.x), self.wiener)

    def log_size(self, last: State) -> Scalar:
        """The logarithm of how far the state has grown, once that is far."""
        first, final = (jnp.abs(lax.stop_gradient(state.x)).max() for state in (self.start, last))
        return jnp.log(1 + final / (1e3 * (1 + first)))


class Steps(Protocol):
    """One path's steps on a level, which cut each cell of a grid into as many."""

    @property
    def grid(self) -> Float[Array, " cells+1"]: ...
    @property
    def size(self) -> Any: ...
    @property
    def noise_size(self) -> int: ...
    @property
    def lifetimes(self) -> int: ...
    @property
    def has_areas(self) -> bool: ...
    @property
    def is_even(self) -> bool:
        """Whether those of a cell are equally long, so that a twin can swap their noise."""
        ...

    def cell(self, row: Any) -> Any: ...
    def step(self, row: Any, w: Array) -> Step: ...


class Loops(NamedTuple):
    """What the loops over a level's steps are compiled for."""

    mode: Mode
    capacity: int
    """The most steps of a path, or 0 if that need not be known."""
    alone: bool = False
    """Whether the coarse path may be left out, as it is on level 0."""


class Coupled(NamedTuple):
    """The observable on both meshes of a level."""

    fine: Value
    coarse: Value
    steps: Scalar
    """With one more for each cut that an event has made."""
    floor: FloorError
    log_size: Scalar
    work: Any = None
    """The arrays that were lent to the mesh, if any."""


class AbstractMesh(Module):
    """Its levels refine one grid, which has a further cell for each of a path's `nodes`.

    A `level` may be traced, except where it is an `int`.
    """

    initial_steps: int = eqx.field(static=True)

    per_path: ClassVar[bool] = False
    """Whether each path finds a mesh of its own, which is dear, and is stored."""

    @abc.abstractmethod
    def cells(self, nodes: int) -> int:
        """The steps of the grid."""

    @abc.abstractmethod
    def steps(self, nodes: int, level: Any) -> Any:
        """The nominal steps of a level's fine mesh, within one of its `lives`."""

    @abc.abstractmethod
    def paths_a_sample(self, twin: bool, areas: bool) -> float:
        """The cost of `couple`, in units of one path on equal steps."""

    @abc.abstractmethod
    def couple(self, fine: Path, coarse: Path, level: Any, loops: Loops, work: Any) -> Coupled:
        """One sample of the paper's `g(X[l]) - g(X[l - 1])`. The coarse value of level 0 is void.

        The two paths are equal. They are two so that one backward pass gives the gradient of each.
        """

    @abc.abstractmethod
    def meshes(self, path: Path, level: int) -> tuple[Mesh, Mesh]:
        """The coarse and the fine mesh that `couple` solves on. Level 0 has the fine one twice."""

    @abc.abstractmethod
    def solve(self, path: Path, steps: int) -> tuple[Mesh, State, State]:
        """One path of about so many steps: its mesh, its state at every node, and the last."""

    @property
    def own_nodes(self) -> tuple[float, ...]:
        """Times that it adds to the breakpoints."""
        return ()

    @property
    def lives(self) -> int:
        """How many times its nominal steps fit into the horizon."""
        return 1

    def has_twin(self, antithetic: bool) -> bool:
        """Whether each fine path has a twin, given whether the scheme gains from one."""
        return False

    def follows_pole(self, exponent: float) -> bool:
        """Whether it makes a singularity of this strength, at a path's own time, look smooth."""
        return False

    def around(self, stepper: AbstractStepper, x0: Array) -> AbstractStepper:
        """One path's stepper, with what the mesh adds to it."""
        return stepper

    def last_level(self, sde: FlatSDE, nodes: int) -> int | None:
        """If floats cannot hold the steps of a later one."""
        return None

    def capacity(self, steps: int) -> int:
        """The room that a level of so many steps needs, if that must be known."""
        return 0

    def work_numbers(self, model: Model, capacity: int) -> int:
        """How many numbers it keeps for one path."""
        return 0

    def blank_work(self, path: Path, loops: Loops) -> Any:
        """Arrays that one path after another can use."""
        return None

    def skeleton_needed(self, nodes: int, level: Any, processes: int, dimensions: int) -> Any:
        """How many of the skeleton's first normals a level reads."""
        return dimensions

    def assess(self, path: Path, mesh: Mesh, ts: Array, states: State) -> tuple[Any, Any]:
        """A solved path's duals and error indicators, each `None` if it has none."""
        return None, None
