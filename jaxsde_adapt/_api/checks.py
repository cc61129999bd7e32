"""The checks that a scheme or an observable must pass before its bounds can be believed."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._arrays.loops import Index, choose, repeat
from .._meshes.base import AbstractMesh
from .._meshes.uniform import Uniform
from .._model.checks import check_between, check_instance, check_key
from .._noise.random import Key, Stream
from .._noise.wiener import Wiener
from .._problem.problem import Problem, pose
from .._problem.sde import SDE
from .._schemes.base import AbstractScheme
from .._schemes.step import Step
from .._statistics.rates import falling_rate
from .convergence import convergence_test

_PATHS, _MOST_STEPS = 256, 2048
_GROUPS = 2 ** np.arange(5, -1, -1, dtype="i4")  # of the shortest steps, in one of each mesh
_SLACK = 0.15  # of a fitted order
_APART = 6  # times their last changes, which two schemes of order 1/2 stay well within
_MOST_CHECK = 4 / 3  # four standard errors


@eqx.filter_jit
def _final_states(problem: Problem, key: Key) -> Float[Array, "meshes paths d"]:
    """The meshes share their noise, which is the same for any scheme."""
    dt, size = problem.sde.duration / _MOST_STEPS, problem.sde.noise_size

    def solve(group: Index, number: Index) -> Array:
        stepper, start, wiener, _ = problem.path(Wiener(key.child(number, 0), None))

        def turn(row: Index, carry: Any) -> Any:
            state, dw = carry
            dw += jnp.sqrt(dt) * wiener.normals(Stream.INCREMENT, row, size)
            step = Step((row + 1 - group).astype(float) * dt, group.astype(float) * dt, dw)
            after = stepper.take_step(state, step, wiener.key, row), jnp.zeros(size)
            return choose((row + 1) % group == 0, after, (state, dw))

        return repeat(turn, _MOST_STEPS, (start, jnp.zeros(size)))[0].x

    on_each_path = jax.vmap(solve, (None, 0))
    return jax.lax.map(lambda group: on_each_path(group, jnp.arange(_PATHS, dtype="i4")), _GROUPS)


def _distance(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The mean over the paths, which a rare one sways less than it does a mean square."""
    return np.linalg.norm(one - other, axis=-1).mean(-1)


def check_order(sde: SDE, scheme: AbstractScheme, key: PRNGKeyArray, order: float) -> float:
    """Check that a scheme converges to the solution path by path, and with this strong order.

    It solves the same paths on 64 to 2,048 equal steps. The order is how fast their final states
    settle, and the finest must agree with the default scheme's. Choose a smooth equation that
    is not stiff, and that has every kind of term which you will use the scheme on.

    Args:
        sde: The equation.
        scheme: The scheme.
        key: A PRNG key.
        order: The least strong order to accept, to within 0.15.

    Returns:
        The measured order, which is infinite if the scheme is exact to rounding.

    Raises:
        AssertionError: If the order is lower, or the limit is another.

    Examples:
        >>> sde = jsa.models.geometric_brownian_motion(mu=0.05, sigma=0.4)
        >>> round(jsa.check_order(sde, jsa.Milstein(), jr.key(0), order=1))
        1
    """
    check_instance("scheme", scheme, AbstractScheme, "jsa.Euler()")
    if not scheme.is_pathwise:
        raise ValueError("Exact draws have no strong order. Pass exact=False.")
    order, own_key = check_between("order", order, 0, np.inf, 0.5), Key.of(check_key(key))
    name, problems = type(scheme).__name__, [pose(sde, None, Uniform(), s) for s in (scheme, None)]
    own, default = (np.asarray(_final_states(each, own_key), float) for each in problems)
    if not (np.isfinite(own).all() and np.isfinite(default[-2:]).all()):
        culprit = "the default scheme" if np.isfinite(own).all() else name
        raise AssertionError(f"Some paths of {culprit} are not finite on this equation.")
    eps = np.finfo(problems[0].sde.duration.dtype).eps
    rounding = eps * np.sqrt(_MOST_STEPS) * _distance(own[-1], np.zeros(()))
    changes = _distance(own[1:], own[:-1])
    measured = changes[changes > 4 * rounding]
    rate = float(falling_rate(measured[:, None], 1)[0]) if len(measured) > 1 else np.inf
    if rate < order - _SLACK:
        raise AssertionError(
            f"{name} has the strong order {rate:.2f}, and not {order:g}. Doubling the steps moves "
            f"the final states by {', '.join(f'{change:.2g}' for change in changes)}."
        )
    gap = _distance(own[-1], default[-1])
    if gap > (allowed := _APART * (changes[-1] + _distance(*default[-2:]) + rounding)):
        raise AssertionError(
            f"{name} converges to the solution of another equation: its final states are "
            f"{gap:.2g} from the default scheme's, where the steps explain {allowed:.2g}. The "
            "drift that it is given is Itô's."
        )
    return rate


def check_telescoping(
    sde: SDE,
    observable: Any,
    key: PRNGKeyArray,
    *,
    mesh: AbstractMesh | None = None,
    scheme: AbstractScheme | None = None,
    samples: int = 200_000,
) -> None:
    """Check that each level's coarse paths have the mean of the fine paths of the level before.

    The multilevel sum is biased if not. A fault shows most on long steps, so this takes the first
    four levels.

    Args:
        sde: The equation.
        observable: As for `convergence_test`.
        key: A PRNG key.
        mesh: As for `solve`.
        scheme: As for `solve`.
        samples: The samples on each level.

    Raises:
        AssertionError: If two such means differ by four standard errors, or are not finite.

    Examples:
        >>> sde = jsa.models.geometric_brownian_motion(mu=0.05, sigma=0.4)
        >>> jsa.check_telescoping(sde, lambda x, args: x**2, jr.key(0))
    """
    method = {"mesh": mesh, "scheme": scheme}
    test = convergence_test(sde, observable, key, max_level=3, samples=samples, **method)
    if (failed := ~(test.check <= _MOST_CHECK)).any():
        level = failed.argmax()
        raise AssertionError(
            f"The levels do not telescope: the coarse paths of level {level} have the mean "
            f"{test.fine_mean[level] - test.mean[level]:.6g}, and the fine paths before them "
            f"{test.fine_mean[level - 1]:.6g}, which is {3 * test.check[level]:.1f} standard "
            "errors away."
        )
