"""`sample_level`: one sample of one level, for other drivers and for replaying a path."""

from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._model.checks import check_choice, check_count, check_key
from .._model.sde import SDE
from .._paths.lean import Mode
from .._paths.loops import take
from .._paths.mesh import Mesh, all_states
from .._paths.options import MeshKind
from .._paths.problem import Problem, pose
from .._paths.random import Key, word
from .._paths.solution import Solution, describe
from .._schemes.base import AbstractScheme
from .hierarchy import BLOCK, draw, level_steps
from .level import couple, level_meshes
from .plan import Sampling
from .tally import REPLICATES


class LevelSample(eqx.Module):
    """A fine and a coarse solve on the same noise.

    Attributes:
        fine: The observable on the level's mesh; with an antithetic twin, the mean of the two.
        coarse: The observable on the mesh of the level before, or 0 on level 0.
        difference: `fine - coarse`.
        fine_path: The fine path.
        coarse_path: The coarse path, or `None` on level 0.
    """

    fine: PyTree
    coarse: PyTree
    difference: PyTree
    fine_path: Solution
    coarse_path: Solution | None


def sample_level(
    sde: SDE,
    observable: Any,
    key: PRNGKeyArray,
    level: int,
    index: Any = 0,
    *,
    mesh: MeshKind | None = None,
    scheme: AbstractScheme | None = None,
    sampling: Sampling = "random",
) -> LevelSample:
    """The sample that `expectation` and `estimate` draw for this key, level and index.

    This is pure. Use `vmap` over `key` or `index`; under `jit`, unused paths cost nothing. To
    replay a sample of a result, pass the `mesh`, `scheme` and `sampling` of `result.plan`.

    Args:
        sde: The equation.
        observable: `g(x, args)` or a path observable.
        key: A PRNG key.
        level: The level, a Python int.
        index: The sample's number within the level.
        mesh: As for `solve`.
        scheme: As for `solve`.
        sampling: As for `Plan`.

    Example:
        >>> sde = jsa.models.drift_blow_up(p=0.5)
        >>> sample = jsa.sample_level(sde, lambda x, args: x, jr.key(0), 3, mesh=jsa.Uniform())
        >>> int(sample.coarse_path.num_steps), int(sample.fine_path.num_steps)
        (16, 32)
    """
    check_choice("sampling", sampling, ("random", "sobol"))
    if not isinstance(index, jax.Array):
        index = check_count("index", index, 0)
    problem, level = pose(sde, observable, mesh, scheme), check_count("level", level, 0)
    return replay(problem, Key.of(check_key(key)), level, index, sampling == "sobol")


def replay(problem: Problem, key: Key, level: int, index: Any, quasi: bool) -> LevelSample:
    point, replicate = divmod(index, REPLICATES)
    return _sample(problem, key, level, tuple(map(word, (replicate, *divmod(point, BLOCK)))), quasi)


@eqx.filter_jit
def _sample(
    problem: Problem, key: Key, level: int, address: tuple[Array, ...], quasi: bool
) -> LevelSample:
    wiener = draw(problem, key, quasi, level, *address)
    fine, coarse, *_ = couple(
        (problem, problem), wiener, level, 2 * level_steps(problem, level), Mode.REVERSE
    )
    realised, start = problem.realise(wiener.key)

    def path(mesh: Mesh) -> Solution:
        states = all_states(realised, start, mesh, wiener.key)
        return describe(realised, mesh, states, take(states, mesh.capacity))

    coarse_mesh, fine_mesh = level_meshes(realised, start, wiener, level)
    values = tuple(map(problem.observable.layout.unflatten, (fine, coarse, fine - coarse)))
    return LevelSample(
        values[0], values[1], values[2], path(fine_mesh), path(coarse_mesh) if level else None
    )
