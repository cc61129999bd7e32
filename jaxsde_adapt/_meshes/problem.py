"""An SDE, an observable and a scheme together: one step map on the state and the memory."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._jax.roots import Extension
from .._model.checks import check_instance
from .._model.flat import FlatSDE, Scalar, Vector
from .._model.sde import SDE, flatten, since_start
from .._model.structure import find_band
from .._noise.random import Key, Stream
from .._observables.base import Part, Segment
from .._observables.flat import FlatObservable, Memory, Value, flatten_observable
from .._observables.snapshots import Dated
from .._schemes.base import AbstractScheme
from .._schemes.platen import default_scheme
from .._schemes.step import Step, Times
from .grid import grid_through, inner_nodes
from .options import Adaptive, MeshKind, Uniform

MOST_CHUNK = 8
_MOST_COLUMN_ENTRIES = 2**20


class State(NamedTuple):
    """Everything that a step changes. The dual has the same fields."""

    x: Vector
    memory: Memory


class End(NamedTuple):
    """All that the value of a path is computed from."""

    state: State
    dated: Dated


class Problem(eqx.Module):
    sde: FlatSDE
    observable: FlatObservable
    nodes: Float[Array, " nodes"]
    scheme: AbstractScheme
    mesh: MeshKind
    perturbation: Scalar | None = None
    """A relative error put on the first and the last state, to measure what rounding does."""
    chunk: int = eqx.field(static=True, default=1)
    """The turns that a loop with a traced count takes at a time, for which see `repeat`."""

    def _perturbed(self, x: Vector) -> Vector:
        if self.perturbation is None:
            return x
        # Equal shares would cancel in the difference of two components.
        return x * (1 + self.perturbation * jnp.asarray(np.cos(2.4 * np.arange(len(x))), float))

    def realise(self, key: Key) -> tuple["Problem", State]:
        """One path's problem, with its random arguments drawn, and its first state."""
        sde, x0 = self.sde.realise(key.for_user())
        x0 = self._perturbed(x0)
        return dataclasses.replace(self, sde=sde), State(x0, self.observable.start(sde, x0))

    def grid(self, steps: int) -> Float[Array, " steps+1"]:
        return grid_through(self.nodes, self.sde.duration, steps)

    def uniforms(self, key: Key | None, counter: Any) -> Float[Array, " extremes"]:
        """The numbers that sample a step's extremes. Without a key, they pick the medians."""
        count = self.observable.extremes
        if key is None or not count:
            return jnp.full(count, 0.5)
        return key.uniforms(Stream.EXTREME, counter, count)

    def whole(self, step: Step, uniforms: Float[Array, " extremes"]) -> Part:
        return Part(jnp.zeros_like(step.dt), jnp.zeros_like(step.dw), step.dt, step.dw, uniforms)

    def segment(self, step: Step, x: Vector, times: Times | None = None) -> Segment:
        """Solve over one step."""
        if times is None:
            times = self.scheme.times(self.sde, step, x)
        move = self.scheme.advance(self.sde, step, times, x)
        return Segment(*step, x, move.x, move.drift, self.sde.columns(move.diffusion))

    def observe(self, memory: Memory, segment: Segment, parts: Sequence[Part]) -> Memory:
        if not self.observable.has_memory:
            return memory
        for part in parts:
            memory = self.observable.watch(self.sde, memory, segment, part)
        return self.observable.record(self.sde, memory, segment)

    def advance(
        self,
        state: State,
        step: Step,
        uniforms: Float[Array, " extremes"],
        times: Times | None = None,
    ) -> State:
        """Carry the state and the memory from a step's left end to its right."""
        segment = self.segment(step, state.x, times)
        parts = [self.whole(step, uniforms)]
        return State(segment.right, self.observe(state.memory, segment, parts))

    def value(self, end: End) -> Value:
        """The observable; NaN if the state is not finite, whatever the observable makes of it."""
        state, dated = end
        value = self.observable.finish(self.sde, state.memory, self._perturbed(state.x), dated)
        return jnp.where(jnp.isfinite(state.x).all(), value, jnp.nan)


def chunk_for(platform: str) -> int:
    """On a CPU a traced count costs nothing. Elsewhere each of its turns waits for the host."""
    return 1 if platform == "cpu" else MOST_CHUNK


def can_adapt(sde: FlatSDE) -> bool:
    """Whether a step's indicator is affordable. It takes the diffusion as a full matrix."""
    return sde.noise_size * sde.layout.size <= _MOST_COLUMN_ENTRIES


def pose(
    sde: SDE,
    observable: Any,
    mesh: MeshKind | None,
    scheme: AbstractScheme | None,
    save_at: Any = (),
) -> Problem:
    """Check and flatten a user's inputs, and fill in the mesh and the scheme."""
    check_instance("mesh", mesh, MeshKind | None, "jsa.Adaptive() or jsa.Uniform()")
    check_instance("scheme", scheme, AbstractScheme | None, "jsa.Euler() or jsa.Milstein()")
    flat, inputs = flatten(sde)
    flat_observable = flatten_observable(observable, sde, flat, inputs)
    times = [
        since_start(sde, "breakpoints", sde.breakpoints),
        since_start(sde, "save_at", save_at),
        flat_observable.dates,
    ]
    problem = Problem(
        sde=flat,
        observable=flat_observable,
        nodes=inner_nodes(times, sde.t1 - sde.t0),
        scheme=default_scheme(flat),
        mesh=Adaptive() if flat.reads_time and can_adapt(flat) else Uniform(),
        chunk=chunk_for(jax.default_backend()),
    )
    return with_method(problem, mesh or problem.mesh, scheme or problem.scheme)


def with_method(problem: Problem, mesh: MeshKind, scheme: AbstractScheme) -> Problem:
    """The problem on another mesh and with another scheme, with what those need."""
    sde, nodes = problem.sde, problem.nodes
    if isinstance(mesh, Uniform) and mesh.nodes and mesh != problem.mesh:
        further = np.array(mesh.nodes, sde.duration.dtype)
        nodes = inner_nodes([nodes, further], sde.duration)
        sde = dataclasses.replace(sde, breakpoints=jnp.append(sde.breakpoints, further))
    sde = sde.with_roots(Extension.ZERO if scheme.clip_roots else Extension.NAN)
    if scheme.needs_jacobian and sde.band is None:
        sde = dataclasses.replace(sde, band=find_band(sde))
    return dataclasses.replace(problem, sde=sde, nodes=nodes, mesh=mesh, scheme=scheme)
