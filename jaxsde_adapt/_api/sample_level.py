"""`sample_level`: one sample of one level, for other drivers and for replaying a path."""

from typing import Any

import jax
from jaxtyping import PRNGKeyArray

from .._meshes.base import AbstractMesh
from .._model.checks import check_choice, check_count, check_key, is_traced
from .._noise.mixture import Importance
from .._noise.random import Key
from .._problem.problem import pose
from .._problem.sde import SDE
from .._results.plan import SAMPLINGS, Sampling
from .._sampling.draws import with_importance, with_nodes_of
from .._sampling.replay import LevelSample, replay
from .._schemes.base import AbstractScheme
from .readings import as_sampled, refuse_if_unsolvable


def sample_level(
    sde: SDE,
    observable: Any,
    key: PRNGKeyArray,
    level: int,
    index: Any = 0,
    *,
    mesh: AbstractMesh | None = None,
    scheme: AbstractScheme | None = None,
    sampling: Sampling = "random",
    importance: Importance | None = None,
) -> LevelSample:
    """The sample that `expectation` and `estimate` draw for this key, level and index.

    This is pure. Use `vmap` over `key` or `index`; under `jit`, unused paths cost nothing. To
    replay a sample of a result, pass the `mesh`, `scheme`, `sampling` and `importance` of
    `result.plan`.

    Args:
        sde: The equation.
        observable: `g(x, args)` or a path observable.
        key: A PRNG key.
        level: The level, a Python int.
        index: The sample's number within the level.
        mesh: As for `solve`.
        scheme: As for `solve`.
        sampling: As for `Plan`.
        importance: As for `Plan`.

    Examples:
        >>> sde = jsa.models.drift_blow_up(p=0.5)
        >>> sample = jsa.sample_level(sde, lambda x, args: x, jr.key(0), 3, mesh=jsa.Uniform())
        >>> int(sample.coarse_path.num_steps), int(sample.fine_path.num_steps)
        (16, 32)
    """
    check_choice("sampling", sampling, SAMPLINGS)
    if not isinstance(index, jax.Array):
        index = check_count("index", index, 0)
    problem, level = pose(sde, observable, mesh, scheme), check_count("level", level, 0)
    refuse_if_unsolvable(problem)
    problem = with_nodes_of(problem, importance).used(differentiated=is_traced(problem.sde))
    problem = with_importance(problem, importance)
    problem = as_sampled(problem, sampling)
    return replay(problem, Key.of(check_key(key)), level, index, sampling != "random")
