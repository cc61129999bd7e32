"""How the coefficients grow with the state: the modes of a linear drift, and a steep noise."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._model.flat import FlatSDE
from .._model.structure import has_constant_jacobian, near_start, probe_keys

MOST_DENSE = 16
"""Components, up to which the drift's Jacobian is taken as a full matrix."""


def linear_rates(sde: FlatSDE) -> np.ndarray:
    """The eigenvalues times the horizon, at one time; none for any other drift."""
    none = np.zeros(0, complex)
    if not (sde.drift_reads_state and 1 < sde.layout.size <= MOST_DENSE):
        return none
    try:
        matrix = np.asarray(_jacobian(sde), float) if has_constant_jacobian(sde) else None
    except (NotImplementedError, TypeError, ValueError):  # It has no forward derivative.
        return none
    return none if matrix is None or not np.isfinite(matrix).all() else np.linalg.eigvals(matrix)


def noise_is_superlinear(sde: FlatSDE) -> bool:
    """Whether a smooth diffusion, far out, more than triples as the state doubles."""
    if sde.additive or not sde.is_analytic or sde.only_reverses:
        return False
    near, far = np.asarray(_noise_far_out(sde))
    return bool(far > 3 * near)


@eqx.filter_jit
def _noise_far_out(sde: FlatSDE) -> Float[Array, " 2"]:
    path, t, x = near_start(sde, probe_keys(1)[0])
    return jax.vmap(lambda scale: jnp.abs(path.diffusion(t, scale * x)).max())(
        jnp.array([2.0**12, 2.0**13])
    )


@eqx.filter_jit
def _jacobian(sde: FlatSDE) -> Float[Array, "d d"]:
    path, t, x = near_start(sde, probe_keys(1)[0])
    return jax.jacfwd(path.drift, 1)(t, x) * sde.duration
