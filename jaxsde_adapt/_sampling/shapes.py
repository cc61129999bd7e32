"""What a compiled batch is specialised to, and how that is chosen from the machine."""

from typing import NamedTuple

from .._jax.graph import Mode
from .._meshes.base import Loops
from .._meshes.footprint import path_numbers
from .._problem.problem import Problem
from .._statistics.tally import REPLICATES
from .derivatives import Differentiation
from .machine import Machine

DEEP = 8192
"""From this many steps a level gets few samples, and so a narrower batch."""
WIDER = 4
"""Times, for paths that end early. A batch ends with its longest life, which all then share."""
_MANY_OUTPUTS = 1024
_CPU_BATCH_BYTES = 2**28  # A larger batch is no faster on a CPU.


class Shape(NamedTuple):
    """A batch is `width` points of each of `replicates` replicates."""

    quasi: bool
    way: Differentiation
    replicates: int
    width: int
    capacity: int
    """The most steps of a path, if that must be known: on an adaptive mesh, or in reverse."""
    level: int | None
    """The one level that the kernel serves, or `None` if the level is traced."""
    alone: bool = False
    """Whether only the fine path is solved."""
    coarse_moments: bool = False
    """Whether to take those too. No bound needs them, and they are 0 otherwise."""
    spares_rest: bool = False
    """Whether the lanes beyond a job's points take no steps."""
    paths_last: bool = False
    """Whether every array has the paths on its last axis."""

    @property
    def paths(self) -> int:
        return self.replicates * self.width

    @property
    def loops(self) -> Loops:
        return Loops(self.way.mode, self.capacity, self.alone)


def default_width(problem: Problem, platform: str) -> int:
    """On a CPU, enough paths to hide the cost of dispatch, and few enough to stay in cache."""
    width = 2 if problem.mesh.per_path else 4 if problem.is_large else 32
    return width if platform == "cpu" else 64 * width


def streaming_shape(
    problem: Problem, level: int, points: int, quasi: bool, way: Differentiation, platform: str
) -> Shape:
    """The shape in which `expectation` draws `points` points a replicate, if memory allows."""
    width, capacity = default_width(problem, platform), way.capacity(problem, level)
    if problem.mesh.per_path:
        return Shape(quasi, way, REPLICATES, width, capacity, None)
    if problem.is_dear and platform == "cpu":  # The cores share even one point of a large state.
        replicates = REPLICATES // 4 if problem.is_large else REPLICATES
        return Shape(quasi, way, replicates, 1, capacity, 0 if problem.is_exact else None)
    if problem.steps(level) >= DEEP or problem.observable.layout.size > _MANY_OUTPUTS:
        width = max(width // 8, 4)
    shape = Shape(quasi, way, REPLICATES, width, capacity, None)
    if (problem.mesh.lives > 1 or problem.is_exact) and way.mode is Mode.FROZEN:
        shape = shape._replace(width=WIDER * width, spares_rest=True)
    if (own := way.own_width(problem, points)) or platform != "cpu" or problem.is_exact:
        return shape._replace(width=max(shape.width, own or 1), capacity=0, level=level)
    return shape


def fitted(
    shape: Shape,
    problem: Problem,
    level: int,
    machine: Machine,
    directions: int = 1,
    batch_size: int | None = None,
) -> Shape:
    """`shape`, with the width of `batch_size` if given, and cut down to what the device holds.

    `directions` is the number of derivatives that are carried side by side.
    """

    def held(capacity: int) -> int:
        kept = shape.way.tape(problem, level, capacity)
        kept += problem.mesh.work_numbers(problem.model, capacity)
        return path_numbers(problem.model, problem.node_count) + kept

    numbers = held(shape.capacity) + (directions - 1) * held(0)
    room, needed = machine.memory // (2 * machine.threads), check_fits(problem, numbers, machine)
    if batch_size is not None:
        shape = shape._replace(width=-(-batch_size // REPLICATES))
    elif machine.platform == "cpu":
        room = min(room, _CPU_BATCH_BYTES)
    if shape.paths * needed > room:
        paths = 1 << max(room // needed, 1).bit_length() - 1
        shape = shape._replace(replicates=min(paths, REPLICATES), width=max(paths // REPLICATES, 1))
    return shape._replace(paths_last=machine.platform == "cpu" and _suits_lanes(problem, shape))


def _suits_lanes(problem: Problem, shape: Shape) -> bool:
    """Whether the paths vectorise better than a path's own arrays, by enough to trace twice."""
    if problem.mesh.per_path or problem.scheme.needs_jacobian or shape.way.mode is Mode.REVERSE:
        return False
    return shape.paths >= 128 and 4 < problem.sde.layout.size <= 64


def check_fits(problem: Problem, numbers: int, machine: Machine) -> int:
    """The bytes of one path that holds so many numbers, if each thread has room for one."""
    needed = numbers * problem.sde.duration.dtype.itemsize
    if needed * machine.threads <= machine.memory:
        return needed
    if problem.mesh.per_path:
        cure = "An adaptive mesh stores every step with its dual: pass mesh=jsa.Uniform()."
    elif problem.model.reads_columns:
        cure = (
            "A barrier, an extreme or a digital takes the diffusion as a full matrix: use fewer "
            "Wiener processes, or watch at dates with jsa.At."
        )
    else:
        cure = "Use a smaller state, or fewer parameters and outputs."
    raise MemoryError(
        f"One path needs about {needed / 1e9:.3g} GB of memory, but there are only "
        f"{machine.memory / machine.threads / 1e9:.3g} GB for it. {cure}"
    )
