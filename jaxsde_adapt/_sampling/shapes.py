"""What a compiled batch is specialised to, and how that is chosen from the machine."""

from typing import NamedTuple

import jax

from .._jax.optimised_loop import Mode
from .._meshes.footprint import sample_numbers
from .._meshes.options import Adaptive
from .._meshes.problem import Problem
from .._statistics.tally import REPLICATES
from .hierarchy import level_steps
from .machine import Machine

DEEP = 8192
"""From this many steps a level gets few samples, and so a narrower batch."""
_CPU_BATCH_BYTES = 2**28  # A larger batch is no faster on a CPU.
_MANY_POINTS = 2048  # a replicate, from which a level pays for a kernel of its own in reverse


class Shape(NamedTuple):
    """A batch is `width` points of each of `replicates` replicates."""

    quasi: bool
    mode: Mode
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

    @property
    def paths(self) -> int:
        return self.replicates * self.width


def relative_step_cost(problem: Problem) -> float:
    """About how many steps of a scalar equation take as long as one step of this."""
    return problem.sde.layout.size + sum(leaf.size for leaf in jax.tree.leaves(problem.sde)) / 100


def is_large(problem: Problem) -> bool:
    """Whether a small batch already fills the cache."""
    return relative_step_cost(problem) > 16


def default_width(problem: Problem, platform: str) -> int:
    """On a CPU, enough paths to hide the cost of dispatch, and few enough to stay in cache."""
    width = 2 if isinstance(problem.mesh, Adaptive) else 4 if is_large(problem) else 32
    return width if platform == "cpu" else 64 * width


def shared_capacity(problem: Problem, level: int, mode: Mode) -> int:
    """Room for a level's steps, rounded far up so that many levels share a kernel."""
    steps, adaptive = (
        level_steps(problem, level) * problem.lifetimes,
        isinstance(problem.mesh, Adaptive),
    )
    if mode is Mode.REVERSE:  # Here spare room takes time.
        capacity, growth = 2048 if adaptive else 256, 8
    elif adaptive:
        capacity, growth = 4096, 4
    else:
        return 0
    while capacity < steps * (1 + adaptive):
        capacity *= growth
    return capacity


def _needs_own_kernel(problem: Problem, points: int, mode: Mode, platform: str) -> bool:
    """Whether a uniform level should have a static count of steps."""
    if isinstance(problem.mesh, Adaptive):
        return False
    heavy = points > _MANY_POINTS or is_large(problem) or problem.observable.dates.size > 0
    heavy |= problem.observable.stops
    return platform != "cpu" or problem.is_exact or (mode is Mode.REVERSE and heavy)


def streaming_shape(
    problem: Problem, level: int, points: int, quasi: bool, mode: Mode, platform: str
) -> Shape:
    """The shape in which `expectation` draws `points` points a replicate, if memory allows."""
    width = default_width(problem, platform)
    if level_steps(problem, level) >= DEEP and not isinstance(problem.mesh, Adaptive):
        width = max(width // 8, 4)
    if not _needs_own_kernel(problem, points, mode, platform):
        return Shape(quasi, mode, REPLICATES, width, shared_capacity(problem, level, mode), None)
    if mode is Mode.REVERSE and is_large(problem) and points >= 64:
        width = max(width, 64)  # The replicates then take turns, and each should fill a product.
    return Shape(quasi, mode, REPLICATES, width, 0, level)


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
    steps = level_steps(problem, level)
    numbers = sample_numbers(problem, steps, shape.capacity, shape.mode)
    numbers += (directions - 1) * sample_numbers(problem, steps, 0, shape.mode)
    room, needed = machine.memory // (2 * machine.threads), check_fits(problem, numbers, machine)
    if batch_size is not None:
        shape = shape._replace(width=-(-batch_size // REPLICATES))
    elif machine.platform == "cpu":
        room = min(room, _CPU_BATCH_BYTES)
    if shape.paths * needed <= room:
        return shape
    paths = 1 << max(room // needed, 1).bit_length() - 1
    return shape._replace(replicates=min(paths, REPLICATES), width=max(paths // REPLICATES, 1))


def check_fits(problem: Problem, numbers: int, machine: Machine) -> int:
    """The bytes of one path that holds so many numbers, if each thread has room for one."""
    needed = numbers * problem.sde.duration.dtype.itemsize
    if needed * machine.threads <= machine.memory:
        return needed
    if isinstance(problem.mesh, Adaptive):
        cure = "An adaptive mesh stores every step with its dual: pass mesh=jsa.Uniform()."
    elif problem.reads_columns:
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
