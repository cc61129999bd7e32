"""The operations, by what a reader may assume of them. Of any other it assumes nothing."""

from typing import Any

import jax.numpy as jnp


def _names(*groups: str) -> frozenset[str]:
    return frozenset(" ".join(groups).split())


MOVES = _names(
    "broadcast_in_dim concatenate stack unstack split reshape squeeze slice transpose rev pad tile",
    "row copy stop_gradient optimization_barrier",
)
"""They only place entries."""
INDEXED = {
    **dict.fromkeys(("gather", "dynamic_slice"), (0,)),
    **dict.fromkeys(("scatter", "scatter-add"), (0, 2)),
    "dynamic_update_slice": (0, 1),
}
"""They place or add the entries of the operands at these positions. The rest are indices."""
COMPARISONS = _names("lt le gt ge eq ne")
ROUNDINGS = _names("floor ceil round sign")
RISING = ROUNDINGS | _names(
    "exp exp2 expm1 log log2 log1p sqrt cbrt tanh atan sinh asinh acosh asin atanh logistic",
    "erf erf_inv ndtr log_ndtr add add_any max min clamp reduce_precision",
)
"""Entry by entry, and no output falls when an input rises."""
ELEMENTWISE = (
    COMPARISONS
    | RISING
    | _names(
        "sub mul div rem neg abs square integer_pow pow rsqrt sin cos tan acos cosh atan2 erfc",
        "lgamma digamma polygamma zeta igamma igammac regularized_incomplete_beta polynomial",
        "bessel_i0e bessel_i1e nextafter complex real imag conj convert_element_type select_n",
        "is_finite and or xor not",
    )
)
REDUCTIONS = _names("reduce_sum reduce_prod reduce_max reduce_min reduce_and reduce_or")
SWITCHES = COMPARISONS | ROUNDINGS | _names("rem searchsorted convert_element_type")
"""They can turn a small change of a float into a large one."""
KINKS = _names("max min abs clamp reduce_max reduce_min cummax cummin interp sort")
"""They are continuous, but their derivatives are not."""
CONTINUOUS = (ELEMENTWISE - SWITCHES).union(
    MOVES,
    INDEXED,
    REDUCTIONS,
    _names(
        "cumsum cumprod cummax cummin cumlogsumexp dot_general conv_general_dilated fft interp",
        "cholesky lu triangular_solve custom_linear_solve eigh scatter-mul random_gamma declared",
    ),
)
"""In their floats, apart from poles and cuts. An index or a condition is made by a switch."""
ENTIRE = MOVES | _names(
    "add add_any sub mul neg square exp exp2 expm1 tanh logistic atan sin cos sinh cosh asinh erf",
    "erfc ndtr complex real imag conj reduce_sum cumsum dot_general conv_general_dilated fft",
    "select_n gather dynamic_slice",
)
"""Smooth at every value of their floats."""
FRONTS = _names("tanh logistic atan erf erfc ndtr")
"""They are smooth, but a large factor within makes them a step to any sample."""


def is_a(kind: Any, *families: Any) -> bool:
    return any(jnp.issubdtype(kind.dtype, family) for family in families)


def is_real(kind: Any) -> bool:
    return is_a(kind, jnp.floating, jnp.integer, bool)
