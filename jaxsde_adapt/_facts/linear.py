"""How the coefficients grow with the state: in proportion, by linear modes, or steeply."""

import contextlib

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays.probing import probe
from .._arrays.unrolled import UNROLL
from .._model.flat import FlatSDE
from .._model.scaling import Scaling
from .._model.structure import has_constant_jacobian, near_start, probe_keys
from .._observables.flat import Model
from .._reading.degrees import BENT, SCALED, STEADY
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


def _is_small_and_real(sde: FlatSDE) -> bool:
    small = max(sde.layout.size, sde.noise_size) <= MOST_DENSE
    return small and not (sde.additive or sde.stratonovich or any(sde.layout.complex))


@eqx.filter_jit  # so that a model is read once, and not in every call
def _each_scales_alone(sde: FlatSDE) -> bool:
    found = Scaling(sde)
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
    found = Scaling(sde)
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
