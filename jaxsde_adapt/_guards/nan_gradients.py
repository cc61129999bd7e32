"""Finding the function whose derivative is NaN where its value is finite."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._meshes.problem import Problem
from .._noise.random import Key
from .._noise.wiener import Wiener
from .._observables.bridges import Segment
from .._sampling.batch import with_args
from .._sampling.derivatives import parameters
from .._sampling.shapes import is_large
from .._schemes.step import Step
from .._steps.state import State
from .pilot_paths import walk

_FUNCTIONS = ("x0 or sample_args", "the drift", "the diffusion", "the observable")
_NOISE_SCALES = (1.0, 2.0, 4.0)  # Stronger noise finds what only a rare path meets.
_PARTS = 8


def explain_nan_gradient(problem: Problem, key: Key, names: str, reverse: bool) -> str:
    """Say where the gradient for the parameters `names` turns NaN, and how to mend it."""
    numbers = jnp.arange(8 if is_large(problem) else 1024, dtype="u4")
    found = (_faults(problem, key, numbers, jnp.asarray(s), reverse) for s in _NOISE_SCALES)
    faults = next((each for each in map(np.asarray, found) if each.any()), [False] * 4)
    where = " and ".join(name for name, bad in zip(_FUNCTIONS, faults, strict=True) if bad)
    return (
        f"The gradient for {names} is NaN, although the value is finite: "
        f"{where or 'the drift, the diffusion or the observable'} has a derivative that is not "
        "finite on some path. The usual cause is jnp.where(ok, f(x), other), which differentiates "
        "f also where it is not chosen. Give f a safe input there: "
        "jnp.where(ok, f(jnp.where(ok, x, 1.0)), other)."
    )


def _fails(function: Callable[..., Any], reverse: bool, *point: Any) -> Bool[Array, ""]:
    def finite(tree: Any) -> Array:
        return jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)], bool).all()

    if reverse:
        value, transpose = jax.vjp(function, *point)
        derivative = transpose(jax.tree.map(jnp.ones_like, value))
    else:
        value, derivative = jax.jvp(function, point, jax.tree.map(jnp.ones_like, point))
    return finite(value) & ~finite(derivative)


@eqx.filter_jit
def _faults(
    problem: Problem, key: Key, numbers: Array, scale: Array, reverse: bool
) -> Bool[Array, " functions"]:
    def fails(function: Callable[..., Any], problem: Problem, *point: Any) -> Array:
        free, fixed = parameters(problem)

        def call(free: Any, *point: Any) -> Any:
            return function(with_args(problem, eqx.combine(free, fixed)), *point)

        return _fails(call, reverse, free, *point)

    def visit(seen: Array, path: Problem, step: Step, state: State) -> Array:
        times, segment = path.scheme.times(path.sde, step, state.x), path.segment(step, state.x)
        part = path.part(step, path.uniforms(None, 0))

        def observe(path: Problem, state: State, segment: Segment) -> State:
            return path.close(state, path.watch(path.unseen(state), segment, part), segment)

        drift = fails(lambda p, x: p.sde.drift(times.drift, x), path, state.x)
        diffusion = fails(lambda p, x: p.sde.diffusion(times.diffusion, x), path, state.x)
        observed = fails(observe, path, state, segment)
        return seen | jnp.stack([drift, diffusion, observed])

    def one(number: Array) -> Array:
        wiener = Wiener(key.child(number, 2**32 - 3), None, scale.astype(float))
        path, end, (drift, diffusion, observed) = walk(
            problem, wiener, _PARTS, visit, jnp.zeros(3, bool)
        )

        def begin(problem: Problem) -> Any:
            sde, x0 = problem.sde.realise(wiener.key.for_user())
            return eqx.filter(sde.args, eqx.is_inexact_array), x0

        observed |= fails(Problem.value, path, end)
        return jnp.stack([fails(begin, problem), drift, diffusion, observed])

    return jax.vmap(one)(numbers).any(0)
