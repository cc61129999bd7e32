"""Whether the observable forgets the early part of a long horizon, so that steps there can be long.

This only saves time. Every level halves the early steps too, so the bound sees what they miss.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays.loops import Index, index
from .._noise.random import Key
from .._noise.wiener import Wiener
from .._problem.problem import Problem
from .pilot_paths import visit_path

_SHARES = 2.0 ** -np.arange(0, 7)  # of the horizon, at its end, over which two paths share noise
_FORGOTTEN = 1e-3  # of the variance
_RATIO = 8  # of an early step to a late one


def late_nodes(problem: Problem, key: Key, steps: int) -> list[float]:
    """Nodes that make the steps short only while they matter; none, if they always do.

    Paths with different pasts get the same noise from some time on, which couples them from the
    past. If they come together, what went before that time is forgotten.
    """
    numbers = jnp.arange(32 if problem.is_large else 256, dtype="u4")
    values = np.asarray(
        _values(problem, key, numbers, index(max(steps // problem.cells, 1))), float
    )
    with np.errstate(all="ignore"):
        gaps = np.mean((values - values[:, :1]) ** 2, axis=0)
        forgotten = np.all(gaps <= _FORGOTTEN * values[:, 0].var(0), axis=-1)
    share = _SHARES[np.logical_and.accumulate(forgotten)].min(initial=1)
    if share > 1 / 4:
        return []
    late = np.linspace(1 - share, 1, _RATIO, endpoint=False)
    return (
        float(problem.sde.duration) * np.append(np.arange(share, 1 - share, share), late)
    ).tolist()


@eqx.filter_jit
def _values(
    problem: Problem, key: Key, numbers: Array, parts: Index
) -> Float[Array, "paths shares k"]:
    def one(number: Array, time: Array) -> Array:
        wiener, other = Wiener(key.child(number, 2**32 - 6), None), key.child(number, 2**32 - 7)
        path, end, _ = visit_path(problem, wiener, parts, past=(time, other))
        return path.value(end)

    times = problem.sde.duration * jnp.asarray(1 - _SHARES, float)
    return jax.vmap(jax.vmap(one, (None, 0)), (0, None))(numbers, times)
