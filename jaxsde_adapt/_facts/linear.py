"""How the coefficients grow with the state: in proportion, by linear modes, or steeply."""

import contextlib
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays.probing import probe
from .._arrays.unrolled import UNROLL
from .._jax.listing import Listing
from .._model.event import Role
from .._model.flat import FlatSDE
from .._model.inputs import example, example_key
from .._model.structure import has_constant_jacobian, near_start, probe_keys
from .._observables.flat import Model
from .._reading.degrees import BENT, SCALED, STEADY, degrees
from .._reading.marks import marks, union
from .._steps.conditioning import Passenger

STIFF = 256
"""The drift's fastest rate times the horizon, from which it needs a method of its own."""

MOST_DENSE = 16
"""Components, up to which the drift's Jacobian is taken as a full matrix."""


def _jacobian_if_any(sde: FlatSDE, only_constant: bool) -> np.ndarray:
    """Times the horizon, near the start; empty if it is large, or is not to be had."""
    if sde.drift_reads_state and 0 < sde.layout.size <= MOST_DENSE:
        # The drift may have no forward derivative.
        with contextlib.suppress(NotImplementedError, TypeError, ValueError):
            if has_constant_jacobian(sde) or not only_constant:
                return np.nan_to_num(np.asarray(_jacobian(sde), float), posinf=0, neginf=0)
    return np.zeros((0, 0))


def linear_rates(sde: FlatSDE) -> np.ndarray:
    """The eigenvalues times the horizon, at one time; none for a drift that is not linear."""
    return np.linalg.eigvals(_jacobian_if_any(sde, only_constant=True))


def noisy_rates(sde: FlatSDE, noisy: np.ndarray) -> np.ndarray:
    """Those of the components that the `noisy` ones reach through a linear drift."""
    jacobian = _jacobian_if_any(sde, only_constant=True)
    for _ in jacobian:
        noisy = noisy | (jacobian != 0) @ noisy
    return np.linalg.eigvals(jacobian[np.ix_(noisy, noisy)])


def quickest_pull(sde: FlatSDE) -> float:
    """The fastest rate at which a component relaxes by itself, times the horizon."""
    return float(-np.diag(_jacobian_if_any(sde, only_constant=False)).min(initial=0))


def noise_is_superlinear(sde: FlatSDE) -> bool:
    """Whether a smooth diffusion, far out, more than triples as the state doubles."""
    if sde.additive or not sde.is_analytic or sde.only_reverses:
        return False
    near, far = np.asarray(_noise_far_out(sde))
    return bool(far > 3 * near)


class _Degrees:
    """Of the drift, the diffusion's columns and the events' moves, as rows; and of the rates."""

    def __init__(self, sde: FlatSDE) -> None:
        def results(x: Array, key: Any, t: Array, args: list[Array]) -> list[Array]:
            path = sde.with_args(args)
            rows = [path.drift(t, x)[None], path.columns(path.diffusion(t, x))]
            rows += path.call(Role.SIZES, t, x, key)
            return [jnp.concatenate(rows), *path.call(Role.RATES, t, x)]

        key, self.processes = jax.eval_shape(example_key), sde.noise_size
        args = jax.eval_shape(sde.realise, key)[0].args
        self.listing = Listing.of(results, example(sde.layout.size), key, example(), args)

    def of(self, state: Any) -> tuple[np.ndarray, np.ndarray, np.uint64]:
        """For each component, in all its moves and in its noise alone; and in the rates."""
        others = (marks(self.listing.types[slot].shape, STEADY) for slot in self.listing.inputs[1:])
        rows, *rates = degrees(self.listing, [np.asarray(state, np.uint64), *others])
        merged = (np.bitwise_or.reduce(part, 0) for part in (rows, rows[1 : 1 + self.processes]))
        return *merged, union(*rates)  # pyright: ignore[reportReturnType]

    def alone(self, own: np.ndarray) -> np.uint64:
        """Of one component in itself; `BENT` if anything else reads it."""
        moves, _, rates = self.of(np.where(own, SCALED, STEADY))
        return moves[own][0] if union(moves[~own]) | rates | STEADY == STEADY else BENT


def _is_small_and_real(sde: FlatSDE) -> bool:
    small = max(sde.layout.size, sde.noise_size) <= MOST_DENSE
    return small and not (sde.additive or sde.stratonovich or any(sde.layout.complex))


@eqx.filter_jit  # so that a model is read once, and not in every call
def _each_scales_alone(sde: FlatSDE) -> bool:
    found = _Degrees(sde)
    return all(found.alone(own) | SCALED == SCALED for own in np.eye(sde.layout.size, dtype=bool))


def is_geometric(sde: FlatSDE) -> bool:
    """Whether each component's coefficients are in proportion to it, and read no other."""
    if not _is_small_and_real(sde) or not sde.is_analytic or sde.events:
        return False
    return eqx.filter_eval_shape(_each_scales_alone, sde)


def find_passenger(model: Model) -> Passenger | None:
    """One whose volatility is another component's, if the observable reads only the last state."""
    sde, observable = model
    plain = not (sde.faces or observable.has_memory or observable.dates.size)
    if not (plain and _is_small_and_real(sde) and 2 <= sde.noise_size <= UNROLL):
        return None
    found = _Degrees(sde)
    for index, own in enumerate(np.eye(sde.layout.size, dtype=bool)):
        noise = found.of(np.where(own, STEADY, BENT))[1]
        drivers = tuple(np.flatnonzero((noise != 0) & ~own).tolist())
        fits = noise[index] & BENT and 0 < len(drivers) < sde.noise_size
        if fits and (degree := found.alone(own)) in (STEADY, SCALED):
            return Passenger(index, bool(degree == SCALED), drivers)
    return None


@probe
def _noise_far_out(sde: FlatSDE) -> Float[Array, " 2"]:
    path, t, x = near_start(sde, probe_keys(1)[0])
    return jax.vmap(lambda scale: jnp.abs(path.diffusion(t, scale * x)).max())(
        jnp.array([2.0**12, 2.0**13])
    )


@probe
def _jacobian(sde: FlatSDE) -> Float[Array, "d d"]:
    path, t, x = near_start(sde, probe_keys(1)[0])
    return jax.jacfwd(path.drift, 1)(t, x) * sde.duration
