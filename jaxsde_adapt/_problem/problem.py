"""A model with its scheme and its mesh: all that fixes the value of a path, given its noise."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays.loops import Halt, chunk_for
from .._arrays.module import Module
from .._arrays.roots import Extension
from .._jax.tracing import with_forward_rules
from .._meshes.adaptive import Adaptive
from .._meshes.base import AbstractMesh, Path
from .._meshes.grid import inner_nodes
from .._meshes.uniform import Uniform
from .._model.checks import check_instance
from .._model.flat import FlatSDE
from .._noise.mixture import Mixture
from .._noise.rotation import Mirrors
from .._noise.wiener import Wiener
from .._observables.base import AbstractObservable, Exits, as_observable
from .._observables.flat import FlatObservable, Model, Value, join_times
from .._observables.tracing import flatten_observable
from .._schemes.base import AbstractScheme
from .._schemes.platen import default_scheme
from .._steps.conditioning import Conditioning, Passenger, ReducedSDE
from .._steps.damping import Damped
from .._steps.stepper import AbstractStepper, Diffusing, Setting
from .._steps.wrappers import Perturbation, Perturbed, Weighted
from .sde import SDE, fixed_breakpoints, flatten, since_start

_MOST_COLUMN_ENTRIES = 2**20
_DEAR_PATH = 2e5  # in Euler steps of one component


class Problem(Module):
    sde: FlatSDE
    observable: FlatObservable
    scheme: AbstractScheme
    nodes: Float[Array, " nodes"]
    """Those that all paths share."""
    mesh: AbstractMesh
    perturbation: Perturbation | None = None
    centre: Value | np.ndarray | None = None
    """As for `Weighted`."""
    mixture: Mixture | None = None
    """The law of the skeleton, under importance sampling."""
    mirrors: Mirrors | None = None
    """They turn the skeleton's first coordinates to where the observable varies."""
    damping: Any = None
    """The rate of `Damped`."""

    goes_on: bool = eqx.field(static=True, default=False)
    """This and the next two are as in `Setting`."""
    chunk: int = eqx.field(static=True, default=1)
    halt: Halt = None
    busy: bool = eqx.field(static=True, default=False)
    """Whether a path is expected to have so many jumps that it is dear."""

    @property
    def model(self) -> Model:
        return Model(self.sde, self.observable)

    def path(self, wiener: Wiener) -> Path:
        """Draw one path's arguments, and build its stepper from the parts that the model has."""
        model, x0 = self.model.realise(wiener.key.for_user())
        sde, nodes = model.sde, self.nodes
        stepper: AbstractStepper = Diffusing(
            Setting(model, self.scheme, self.goes_on, self.chunk, self.halt)
        )
        if self.is_conditional:
            stepper = Conditioning(stepper, wiener.last)
        if self.perturbation is not None:
            stepper = Perturbed(stepper, self.perturbation)
        if wiener.weight is not None or self.is_weighted:
            may_vanish = any(event.may_weigh_nothing for event in sde.events)
            stepper = Weighted(stepper, wiener.weight, self.centre, may_vanish)
        for event in sde.events:
            stepper = event.around(stepper, wiener)
        if self.damping is not None:
            stepper = Damped(stepper, self.damping)
        if sde.moving:
            nodes = jnp.sort(jnp.concatenate([nodes, sde.breakpoints[: sde.moving]]))
        stepper = self.mesh.around(stepper, x0)
        start = stepper.start(x0)
        start = start if wiener.spare is None else stepper.resting_if(wiener.spare, start)
        return Path(stepper, start, wiener, nodes)

    def used(self, **use: Any) -> "Problem":
        """The problem, for paths whose `Use` differs in these fields."""
        return dataclasses.replace(self, sde=self.sde.used(**use)) if self.sde.events else self

    def with_args(self, args: list[Any]) -> "Problem":
        return dataclasses.replace(self, sde=self.model.with_args(args).sde)

    def with_method(self, mesh: AbstractMesh, scheme: AbstractScheme) -> "Problem":
        """The problem on another mesh and with another scheme, with what those need."""
        sde, nodes = self.sde, self.nodes
        if mesh.own_nodes and mesh != self.mesh:
            further = np.array(mesh.own_nodes, sde.duration.dtype)
            nodes = inner_nodes([nodes, further], sde.duration)
            sde = dataclasses.replace(sde, breakpoints=jnp.append(sde.breakpoints, further))
        sde = scheme.prepared(
            sde.with_roots(Extension.ZERO if scheme.clip_roots else Extension.NAN)
        )
        return dataclasses.replace(self, sde=sde, nodes=nodes, mesh=mesh, scheme=scheme)

    def with_damping(self, rate: float) -> "Problem":
        if rate and self.mesh.per_path:
            raise ValueError("damping needs a mesh that all paths share. Pass mesh=jsa.Uniform().")
        damping = np.asarray(rate, self.sde.duration.dtype) if rate else None
        return dataclasses.replace(self, damping=damping)

    def without_noise_of(self, passenger: Passenger | None) -> "Problem":
        if passenger is None or self.mesh.per_path:
            return self
        return dataclasses.replace(self, sde=ReducedSDE.of(self.sde, passenger))

    @property
    def is_conditional(self) -> bool:
        return isinstance(self.sde, ReducedSDE)

    @property
    def is_weighted(self) -> bool:
        """Whether a path's steps add to a likelihood ratio."""
        return self.sde.is_weighted or self.damping is not None

    @property
    def is_exact(self) -> bool:
        """Whether only events move the state, and the mesh changes nothing."""
        sde = self.sde
        exact = sde.still and all(event.is_exact(sde) for event in sde.events)
        return exact and not (self.observable.reads_time or self.observable.is_custom)

    @property
    def node_count(self) -> int:
        return self.nodes.size + self.sde.moving

    @property
    def cells(self) -> int:
        """The steps of the grid that the levels refine."""
        return self.mesh.cells(self.node_count)

    def steps(self, level: Any) -> Any:
        """The nominal steps of a level's fine mesh, within one of the mesh's `lives`."""
        return self.mesh.steps(self.node_count, level)

    def most_steps(self, level: Any) -> Any:
        """The same over the whole horizon."""
        return self.steps(level) * self.mesh.lives

    @property
    def is_antithetic(self) -> bool:
        return self.mesh.has_twin(self.scheme.is_antithetic(self.sde))

    @property
    def least_rate(self) -> float:
        """The weak rate to expect, until the levels show another."""
        is_plain = not (
            self.sde.events or self.observable.is_custom or self.observable.has_rough_gauges
        )
        return self.scheme.least_rate(self.sde) if is_plain else 0.5

    @property
    def paths_a_sample(self) -> float:
        return self.mesh.paths_a_sample(self.is_antithetic, self.scheme.reads_areas(self.sde))

    def cost(self, level: Any) -> Any:
        """The modelled time of one sample, in Euler steps. It never reads a clock."""
        return 24 + self.scheme.cost(self.sde) * self.paths_a_sample * self.steps(level)

    @property
    def step_cost(self) -> float:
        """About how many steps of a scalar equation take as long as one step of this."""
        return self.sde.layout.size + sum(leaf.size for leaf in jax.tree.leaves(self.sde)) / 100

    @property
    def is_large(self) -> bool:
        """Whether a small batch already fills the cache."""
        return self.step_cost > 16

    @property
    def is_dear(self) -> bool:
        """Whether one path of the first level takes milliseconds, so that each must be needed."""
        return self.busy or (self.is_large and self.cost(0) * self.step_cost > _DEAR_PATH)


def can_adapt(sde: FlatSDE) -> bool:
    """Whether a step's indicator is affordable. It takes the diffusion as a full matrix."""
    return sde.noise_size * sde.layout.size <= _MOST_COLUMN_ENTRIES


def pose(
    sde: SDE,
    observable: Any,
    mesh: AbstractMesh | None,
    scheme: AbstractScheme | None,
    save_at: Any = (),
    exits: Exits = Exits.CURVED,
    sampled: Callable[[AbstractObservable], tuple[Any, Any]] = lambda given: (given, None),
) -> Problem:
    """Check and flatten a user's inputs, and fill in the mesh and the scheme.

    The observable is a function, an observable object, or `None` for the state. `sampled` gives the
    one to sample in its place, and its first settings.
    """
    check_instance("mesh", mesh, AbstractMesh | None, "jsa.Adaptive() or jsa.Uniform()")
    check_instance("scheme", scheme, AbstractScheme | None, "jsa.Euler() or jsa.Milstein()")
    flat, inputs = flatten(sde)
    if scheme is not None and scheme.is_custom:
        flat = dataclasses.replace(flat, nesting=inputs.args)
    observable, settings = sampled(as_observable(observable))
    settings = jax.tree.map(lambda leaf: leaf.astype(flat.duration.dtype), settings)
    dates = join_times([since_start(sde, "the times of At", at.times) for at in observable.dated()])
    model = Model(flat, flatten_observable(observable, flat, inputs, dates, settings, exits))
    if flat.cuts_steps or flat.moving:  # These are differentiated in forward mode.
        model = with_forward_rules(model)
    times = [fixed_breakpoints(sde), since_start(sde, "save_at", save_at), dates]
    problem = Problem(
        sde=model.sde,
        observable=model.observable,
        nodes=inner_nodes(times, sde.t1 - sde.t0),
        scheme=default_scheme(flat),
        mesh=Adaptive() if flat.reads_time and can_adapt(flat) else Uniform(),
        chunk=chunk_for(jax.default_backend()),
        goes_on=exits is Exits.MIDWAY,
    )
    return problem.with_method(mesh or problem.mesh, scheme or problem.scheme)
