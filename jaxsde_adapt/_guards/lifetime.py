"""How long paths last before they leave their observable's domain.

This only sets the length of level 0's steps. A path that lasts longer goes on with the same ones.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays.loops import Index, repeat
from .._meshes.problem import Problem
from .._noise.random import Key, Stream, word
from .._schemes.step import Step
from .._steps.state import State

_OCTAVES, _STEPS_AN_OCTAVE, _PATHS = 16, 8, 128
_ENDED = 0.75  # of the paths, within one life


def lifetimes(problem: Problem) -> int:
    """How many lives fit into the horizon, rounded down to a power of two.

    The steps grow in proportion to the time, so that one pass meets every scale. A path that blows
    up counts as ended: the steps have then outgrown its dynamics.
    """
    if not problem.observable.stops or problem.is_exact:
        return 1
    shares = np.asarray(_shares_lived(problem))
    shares = shares[shares > 0]  # The rest start outside.
    life = np.quantile(shares, _ENDED) if len(shares) else 1.0
    # Nodes within a life have made its steps shorter already.
    nodes = np.sum(np.asarray(problem.nodes) < life * float(problem.sde.duration))
    return 1 << int(max(-np.log2(life * (1 + nodes)), 0))


@eqx.filter_jit
def _shares_lived(problem: Problem) -> Float[Array, " paths"]:
    count = _OCTAVES * _STEPS_AN_OCTAVE
    shares = jnp.asarray(np.append(0, 2 ** np.linspace(-_OCTAVES, 0, count + 1)), float)

    def one(number: Array) -> Array:
        key = Key(word(0), number)  # Not the user's, or each key might compile another mesh.
        path, start = problem.realise(key)

        def body(row: Index, carry: tuple[State, Array]) -> tuple[State, Array]:
            (state, lived), sde = carry, path.sde
            alive = (path.observable.alive(sde, state.memory) > 0.5) & jnp.isfinite(state.x).all()
            t, dt = sde.duration * shares[row], sde.duration * (shares[row + 1] - shares[row])
            step = Step(t, dt, jnp.sqrt(dt) * key.normals(Stream.INCREMENT, row, sde.noise_size))
            return path.take_step(state, step, key, row), jnp.where(alive, shares[row + 1], lived)

        return repeat(body, count + 1, (start, jnp.zeros(())))[1]

    return jax.vmap(one)(jnp.arange(_PATHS, dtype="u4"))
