"""Which of an equation's arrays its events depend on, and how. Results are shaped like the SDE."""

import operator
from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import PRNGKeyArray

from .._jax.tracing import Traced
from .flat import FlatSDE, Scalar, Vector
from .inputs import example, example_key

_RESETS = (
    "A reset makes the path jump at a time that the parameters move, so the pathwise gradient "
    "misses the change in the number of resets. Use finite differences of the value."
)
_STEPS = (
    "A jump's size or rate has a step that a parameter moves, such as the chance of a discrete "
    "draw, and the gradient misses it. Write each outcome as a Jumps of its own, with the chance "
    "in its rate; and clip a rate with jnp.maximum, not with jnp.where."
)
_CROSSINGS = (
    "With no diffusion, whether a jump crosses the boundary is a step in the parameters that move "
    "the state, and the gradient misses it. Use finite differences of the value."
)


def _traced(
    sde: FlatSDE, function: Callable[[FlatSDE, Vector, Scalar, Vector, PRNGKeyArray], Any]
) -> Traced:
    """A function of a path's equation, its start, a time, a state and a key. The state is first."""

    def run(x: Vector, sde: FlatSDE, t: Scalar, key: PRNGKeyArray) -> Any:
        return function(*sde.realise(key), t, x, key)

    return Traced(run, example(sde.layout.size), sde, example(), jax.eval_shape(example_key))


def _by_leaf(sde: FlatSDE, test: Callable[[int], bool]) -> Any:
    structure = jax.tree.structure(sde)
    return structure.unflatten([test(1 + leaf) for leaf in range(structure.num_leaves)])


def moves_the_state(sde: FlatSDE) -> Any:
    """What the state depends on, for given times of the jumps."""

    def moves(path: FlatSDE, x0: Vector, t: Scalar, x: Vector, key: PRNGKeyArray) -> Any:
        walls, found = path.walls, [x0, path.drift(t, x), path.diffusion(t, x), path.factor]
        found += [None if path.still else path.duration, path.breakpoints]
        if walls is not None:
            found += [walls.distance(t, x), walls.reset(t, x) if path.resets else None]
        return found, path.jumps and path.sizes(key, t, x)

    return _by_leaf(sde, _traced(sde, moves).reads)


def _moves_a_step_in_a_jump(sde: FlatSDE) -> Any:
    """What a size or a rate compares or rounds, as a discrete draw does its chances."""
    laws = _traced(sde, lambda path, _, t, x, key: (path.sizes(key, t, x), path.rates(t, x)))
    direct = _by_leaf(sde, laws.has_steps)
    return jax.tree.map(operator.or_, direct, moves_the_state(sde)) if laws.has_steps(0) else direct


def missed_by_gradients(
    sde: FlatSDE, is_outside: Callable[[FlatSDE, Scalar, Vector], Any] | None
) -> dict[str, Any]:
    """What neither the pathwise gradient nor the likelihood ratio sees, and of which arrays.

    `is_outside` is the domain of an observable that stops, if there is one.
    """
    found = {}
    if sde.resets:
        found[_RESETS] = moves_the_state(sde)
    if sde.jumps is not None:
        found[_STEPS] = _moves_a_step_in_a_jump(sde)
    if is_outside is not None and sde.noiseless:
        domain = _traced(sde, lambda path, _, t, x, key: is_outside(path, t, x))
        found[_CROSSINGS] = jax.tree.map(
            operator.or_, moves_the_state(sde), _by_leaf(sde, domain.reads)
        )
    return found
