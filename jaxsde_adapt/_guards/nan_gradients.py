"""Finding the function whose derivative is NaN where its value is finite."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._meshes.dates import DateRecorder
from .._meshes.problem import End, Problem, State
from .._meshes.uniform import UniformSteps
from .._noise.random import Key
from .._noise.wiener import Wiener
from .._sampling.batch import with_args
from .._sampling.derivatives import parameters
from .._sampling.hierarchy import first_steps
from .._sampling.shapes import is_large

_FUNCTIONS = ("x0 or sample_args", "the drift", "the diffusion", "the observable")
_NOISE_SCALES = (1.0, 2.0, 4.0)  # Stronger noise finds what only a rare path meets.
_PARTS = 8


def explain_nan_gradient(problem: Problem, key: Key, names: str, reverse: bool) -> str:
    """Say where the gradient for the parameters `names` turns NaN, and how to mend it."""
    numbers = np.arange(8 if is_large(problem) else 1024, dtype=np.uint32)
    found = (_faults(problem, key, numbers, np.asarray(s), reverse) for s in _NOISE_SCALES)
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
    def one(number: Array) -> Array:
        wiener = Wiener(key.child(number, 2**32 - 3), None, scale.astype(float))
        (path, start), size = problem.realise(wiener.key), problem.sde.noise_size
        source = UniformSteps.over(path.grid(first_steps(path)), _PARTS, wiener, size)
        dates = DateRecorder(path, source.grid)

        def fails(function: Callable[..., Any], *point: Any, of: Problem = path) -> Array:
            free, fixed = parameters(of)

            def call(free: Any, *point: Any) -> Any:
                return function(with_args(of, eqx.combine(free, fixed)), *point)

            return _fails(call, reverse, free, *point)

        def begin(problem: Problem) -> Any:
            sde, x0 = problem.sde.realise(wiener.key.for_user())
            return eqx.filter(sde.args, eqx.is_inexact_array), x0

        def body(carry: Any, row: Array) -> Any:
            (state, table), step = carry, source.step(row, jnp.zeros(size))
            times, segment = path.scheme.times(path.sde, step, state.x), path.segment(step, state.x)
            parts = [path.whole(step, path.uniforms(wiener.key, row))]
            faults = (
                fails(lambda p, x: p.sde.drift(times.drift, x), state.x),
                fails(lambda p, x: p.sde.diffusion(times.diffusion, x), state.x),
                fails(lambda p, *both: p.observe(*both, parts), state.memory, segment),
            )
            state = State(segment.right, path.observe(state.memory, segment, parts))
            return (state, dates.write(table, source.cell(row), state.x)), jnp.stack(faults)

        rows = jnp.arange(source.size, dtype="i4")
        (state, table), faults = jax.lax.scan(body, (start, dates.begin(start.x)), rows)
        drift, diffusion, observed = faults.any(0)
        observed |= fails(Problem.value, End(state, dates.read(table)))
        return jnp.stack([fails(begin, of=problem), drift, diffusion, observed])

    return jax.vmap(one)(numbers).any(0)
