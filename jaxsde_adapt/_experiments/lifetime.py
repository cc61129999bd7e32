"""How long paths last before they leave their observable's domain.

This only sets the length of level 0's steps. A path that lasts longer goes on with the same ones.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays.loops import Index, index
from .._noise.random import Key, Stream, word
from .._noise.wiener import Wiener
from .._problem.problem import Problem
from .._schemes.step import Step
from .._steps.state import State
from .._steps.stepper import AbstractStepper

_SHARES = np.append(0, 2 ** np.linspace(-16, 0, 129))  # of the horizon, at the nodes
_PATHS, _ENDED = 128, 0.75


def lifetimes(problem: Problem) -> int:
    """How many lives fit into the horizon, rounded down to a power of two.

    By the end of a life most paths have ended, and most of all the time that paths last has passed.
    From a start near the boundary the first comes at once, while a few paths take all of the work.
    """
    if not problem.observable.stops or problem.is_exact:
        return 1
    living = np.cumprod(np.asarray(_survivors(problem), float))
    lived = np.cumsum(living * np.diff(_SHARES))
    if not lived[-1] > 0:  # All start outside.
        return 1
    ended = (living <= (1 - _ENDED) * living[0]) & (lived >= _ENDED * lived[-1])
    life = _SHARES[np.argmax(np.append(ended, True))]
    # Nodes within a life have made its steps shorter already.
    nodes = np.sum(np.asarray(problem.nodes) < life * float(problem.sde.duration))
    return 1 << int(max(-np.log2(life * (1 + nodes)), 0))


@eqx.filter_jit
def _survivors(problem: Problem) -> Float[Array, " steps"]:
    """The share of the paths that are alive at the start of each step, of those at the one before.

    Copies of the living take the places of the others, so that the longest lives are met too. The
    steps grow in proportion to the time, so that one pass meets every scale. A path that blows up
    counts as ended: the steps have then outgrown its dynamics.
    """
    times = problem.sde.duration * jnp.asarray(_SHARES, float)
    lanes = jnp.arange(_PATHS, dtype="u4")

    def realise(number: Array) -> tuple[AbstractStepper, State]:
        # Not from the user's key, or each key might compile another mesh.
        return problem.path(Wiener(Key(word(0), number), None))[:2]

    def advance(row: Index, lane: Array, number: Array, state: State) -> tuple[State, Array]:
        (path, _), key, dt = realise(number), Key(word(1), lane), times[row + 1] - times[row]
        normals = key.normals(Stream.INCREMENT, row, path.sde.noise_size)
        after = path.take_step(state, Step(times[row], dt, jnp.sqrt(dt) * normals), key, row)
        before, now = (path.observable.alive(path.sde, each.memory) for each in (state, after))
        lives = now > before * key.uniforms(Stream.SWEEP, row, 1)[0]
        return after, lives & jnp.isfinite(after.x).all()

    def body(carry: tuple[Array, State, Array], row: Index) -> tuple[Any, Array]:
        numbers, states, alive = carry
        living = jnp.nonzero(alive, size=_PATHS)[0][
            index(lanes) % jnp.maximum(index(alive.sum()), 1)
        ]
        numbers, states = jax.tree.map(lambda rows: rows[living], (numbers, states))
        states, after = jax.vmap(advance, (None, 0, 0, 0))(row, lanes, numbers, states)
        return (numbers, states, after), alive.astype(float).mean()

    def start(number: Array) -> tuple[State, Array]:
        path, state = realise(number)
        return state, path.observable.alive(path.sde, state.memory) > 0

    rows = jnp.arange(len(_SHARES) - 1, dtype="i4")
    return jax.lax.scan(body, (lanes, *jax.vmap(start)(lanes)), rows)[1]
