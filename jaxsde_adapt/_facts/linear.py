"""The modes of a small drift that is linear in the state."""

import equinox as eqx
import jax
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


@eqx.filter_jit
def _jacobian(sde: FlatSDE) -> Float[Array, "d d"]:
    path, t, x = near_start(sde, probe_keys(1)[0])
    return jax.jacfwd(path.drift, 1)(t, x) * sde.duration
