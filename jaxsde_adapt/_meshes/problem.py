"""A step map and a mesh together: all that fixes the value of a path, given its noise."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._jax.roots import Extension
from .._jax.tracing import with_forward_rules
from .._model.checks import check_instance
from .._model.flat import FlatSDE, Vector
from .._model.sde import SDE, fixed_breakpoints, flatten, since_start
from .._model.structure import find_band
from .._model.tripwire import tripwire
from .._noise.mixture import Mixture
from .._noise.random import Key
from .._noise.wiener import Wiener
from .._observables.flat import Value
from .._observables.snapshots import Dated
from .._observables.tracing import flatten_observable
from .._schemes.base import AbstractScheme
from .._schemes.platen import default_scheme
from .._steps.arrivals import arrivals_of
from .._steps.jumping import JumpingMap
from .._steps.state import State
from .grid import grid_through, inner_nodes
from .options import Adaptive, MeshKind, Uniform

MOST_CHUNK = 8
_MOST_COLUMN_ENTRIES = 2**20


class End(NamedTuple):
    """All that the value of a path is computed from."""

    state: State
    dated: Dated


class Problem(JumpingMap):
    nodes: Float[Array, " nodes"]
    """Those that all paths share."""
    mesh: MeshKind
    perturbation: Float[Array, "2 2 d"] | np.ndarray | None = None
    """Relative errors put on the first and the last state, to measure what rounding does. The
    second row is for a component that is a whole number, if the equation has jumps."""
    centre: Value | np.ndarray | None = None
    """A typical value. A path's weight multiplies only its distance from that."""
    mixture: Mixture | None = None
    """The law of the skeleton, under importance sampling."""
    chunk: int = eqx.field(static=True, default=1)
    """The turns that a loop with a traced count takes at a time, for which see `repeat`."""

    def _perturbed(self, x: Vector, end: int) -> Vector:
        if self.perturbation is None:
            return x
        (shares, whole), exact = self.perturbation[end], jnp.abs(x) < 1 / jnp.finfo(x.dtype).eps
        if self.sde.jumps is not None:
            shares = jnp.where(exact & (x == jnp.round(x)), whole, shares)
        return x * (1 + shares)

    def realise(self, noise: Wiener | Key) -> tuple["Problem", State]:
        """One path's problem, with its random arguments drawn, and its first state."""
        wiener = noise if isinstance(noise, Wiener) else Wiener(noise, None)
        sde, x0 = self.sde.realise(wiener.key.for_user())
        arrivals = None if sde.jumps is None else arrivals_of(sde, wiener.key, wiener.gaps)
        path = dataclasses.replace(self, sde=sde, arrivals=arrivals)
        start = path.first_state(self._perturbed(x0, 0), wiener.weight)
        return path, start if arrivals is None else path.with_clock(start)

    @property
    def is_exact(self) -> bool:
        """Whether only jumps move the state, and the mesh changes nothing."""
        sde = self.sde
        return (
            sde.still
            and sde.has_steady_rates
            and sde.boundary is None
            and not self.observable.reads_time
        )

    @property
    def node_count(self) -> int:
        return self.nodes.size + self.sde.moving

    @property
    def lifetimes(self) -> int:
        return self.mesh.lifetimes if isinstance(self.mesh, Uniform) else 1

    def grid(self, steps: int) -> Float[Array, " steps+1"]:
        nodes, sde = self.nodes, self.sde
        if sde.moving:
            nodes = jnp.sort(jnp.concatenate([nodes, sde.breakpoints[: sde.moving]]))
        return grid_through(nodes, sde.duration, steps)

    def value(self, end: End) -> Value:
        """The observable; NaN if the state is not finite, whatever the observable makes of it."""
        state, dated = end
        value = self.observable.finish(self.sde, state.memory, self._perturbed(state.x, 1), dated)
        value = jnp.where(jnp.isfinite(state.x).all() | self.has_ended(state), value, jnp.nan)
        if not state.weight.size:
            return value
        centre = jnp.asarray(0.0 if self.centre is None else self.centre)
        if self.lifts_zero_rates or self.lifts_constant_rates:
            # After a jump of rate 0 the path has no weight, and only the derivative reads it.
            void = (state.weight[0] == 0) & ~jnp.isfinite(value)
            value = jnp.where(void, centre, value)
            return centre + state.likelihood * (value - centre) + tripwire(void.any(), state.weight)
        return centre + state.likelihood * (value - centre)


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
    midway_exits: bool = False,
    quantiles: int = 0,
) -> Problem:
    """Check and flatten a user's inputs, and fill in the mesh and the scheme."""
    check_instance("mesh", mesh, MeshKind | None, "jsa.Adaptive() or jsa.Uniform()")
    check_instance("scheme", scheme, AbstractScheme | None, "jsa.Euler() or jsa.Milstein()")
    flat, inputs = flatten(sde)
    flat_observable = flatten_observable(observable, sde, flat, inputs, midway_exits, quantiles)
    if flat.jumps is not None:  # Their loops are differentiated in forward mode.
        flat, flat_observable = with_forward_rules((flat, flat_observable))
    times = [
        fixed_breakpoints(sde),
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
        goes_on=midway_exits,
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
