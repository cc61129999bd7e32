"""The primitives that the package knows, and when it may trust that knowledge.

JAX adds primitives and parameters in most releases. Whatever replaces or reads an equation goes by
`operation`, which names it only if the package knows every parameter. An equation without a name
runs as JAX has it, and is read in the cautious way.
"""

import enum
import os
from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core

from .._arrays import threefry
from .._arrays.roots import power, root

# These say where or how exactly a result is computed, and not what it is.
_HINTS = {"accuracy", "precision", "sharding", "out_sharding", "unroll"}
_INDEXING = "dimension_numbers indices_are_sorted unique_indices mode"
_PARAMETERS = {
    name: set(parameters.split())
    for names, parameters in {
        "argmax argmin": "axes index_dtype",
        "bitcast_convert_type": "new_dtype",
        "broadcast_in_dim": "broadcast_dimensions shape",
        "concatenate": "dimension",
        "cond": "branches branches_platforms",
        "conj": "input_dtype",
        "conv_general_dilated": "batch_group_count dimension_numbers feature_group_count "
        "lhs_dilation padding preferred_element_type rhs_dilation window_strides",
        "convert_element_type": "new_dtype weak_type",
        "cumlogsumexp cummax cummin cumprod cumsum": "axis reverse",
        "custom_linear_solve": "const_lengths jaxprs",
        "dot_general": "dimension_numbers preferred_element_type",
        "dynamic_slice": "slice_sizes",
        "eigh": "algorithm lower sort_eigenvalues subset_by_index",
        "fft": "fft_lengths fft_type",
        "gather": f"{_INDEXING} fill_value slice_sizes",
        "integer_pow": "y",
        "pad": "padding_config",
        "pure_callback": "callback result_avals vmap_method",
        "pvary": "axes axis_index_groups",
        "random_bits": "bit_width shape",
        "random_split": "shape",
        "reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum": "axes",
        "reduce_precision": "exponent_bits mantissa_bits",
        "reshape": "dimensions new_sizes",
        "reshard": "dst_sharding concrete_mesh",
        "rev squeeze": "dimensions",
        "round": "rounding_method",
        "scan": "jaxpr length reverse num_carry num_consts ft_in ft_out",
        "scatter scatter-add scatter-mul": f"{_INDEXING} update_consts update_jaxpr",
        "slice": "limit_indices start_indices strides",
        "sort": "dimension is_stable num_keys",
        "split": "axis sizes",
        "stack unstack": "axis",
        "tile": "reps",
        "transpose": "permutation",
        "triangular_solve": "conjugate_a left_side lower transpose_a unit_diagonal",
    }.items()
    for name in names.split()
}
# A primitive with one of these values is what it was before it had the parameter.
_NEUTRAL = {"num_streams": 1, "out_dtype": None}

# Readers take these as unknown.
_SEALED = {
    "custom_vmap_call": {"call", "in_tree", "out_tree", "rule"},
    "random_wrap": {"impl"},
    "while": {"body_jaxpr", "body_nconsts", "cond_jaxpr", "cond_nconsts"},
}
_ROOTS = {"root": root, "power": power}

CALLS = frozenset(("jit", "remat2", "custom_jvp_call", "custom_vjp_call"))
"""These call one jaxpr on their inputs, whatever further parameters they have."""


def opened(jaxpr: Any) -> Any:
    """A jaxpr without its constants, whether it was closed or not."""
    return getattr(jaxpr, "jaxpr", jaxpr)


def is_jaxpr(value: Any) -> bool:
    return isinstance(value, core.Jaxpr | core.ClosedJaxpr)


def called(equation: Any) -> Any:
    """The jaxpr that one of `CALLS` runs."""
    return equation.params.get("call_jaxpr", equation.params.get("jaxpr"))


class Author(enum.Enum):
    JAX = os.path.dirname(jax.__file__) + os.sep
    THIS_FOLDER = os.path.dirname(__file__) + os.sep
    HASH = threefry.__file__
    USER = ""


def author(jaxpr: Any) -> Author:
    """Of the function that it was traced from."""
    source = opened(jaxpr).debug_info.func_filename or ""
    return next(author for author in Author if source.startswith(author.value))


def _types(variables: Any) -> list[Any]:
    return [(v.aval.shape, v.aval.dtype) for v in variables]


def operation(equation: Any) -> str:
    """The name of an equation's primitive, or `""` if a parameter may give it another meaning."""
    name = equation.primitive.name
    if name in CALLS:
        inner = opened(called(equation))
        fits = is_jaxpr(inner) and _types(inner.invars) == _types(equation.invars)
        return name if fits and _types(inner.outvars) == _types(equation.outvars) else ""
    known = _PARAMETERS.get(name, ())
    for parameter, value in equation.params.items():
        neutral = parameter in _NEUTRAL and value == _NEUTRAL[parameter]
        if not (parameter in known or parameter in _HINTS or neutral):
            return ""
    return name


def sealed_operation(equation: Any) -> str:
    """As `operation`, of those that only the making of faster code knows."""
    name = equation.primitive.name
    return name if equation.params.keys() == _SEALED.get(name) else ""


def parameters(equation: Any) -> dict[str, Any]:
    """Those that say what a named operation computes."""
    known = _PARAMETERS.get(equation.primitive.name, ())
    return {name: value for name, value in equation.params.items() if name in known}


def own_root(equation: Any) -> Callable[..., Any] | None:
    """The function behind an equation, if it is one of the safe roots."""
    if operation(equation) != "custom_jvp_call":
        return None
    source = opened(equation.params["call_jaxpr"]).debug_info
    function = _ROOTS.get(source.func_name)
    ours = function is not None and source.func_filename == function.fun.__code__.co_filename
    return function if ours else None
