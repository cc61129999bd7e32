"""Running under a user's mesh: inside `jax.shard_map`, or with explicit axes.

There JAX types every value by its place on the mesh, and requires a loop's carry to keep its type.
Nothing in the library talks to another shard, so those types are taken off at an entry point and
put back on its results.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jax.sharding import NamedSharding, PartitionSpec

Axes = frozenset[Any]
Result = TypeVar("Result")

# Unlike `lax.pcast`, this has a transpose that sums nothing.
retype_p = core.Primitive("retype")
retype_p.def_impl(lambda x, axes: x)
retype_p.def_abstract_eval(
    lambda x, axes: x.update(manual_axis_type=jax.sharding.ManualAxisType(varying=axes))
)
ad.deflinear2(retype_p, lambda cotangent, x, axes: [retype(cotangent, x.aval.mat.varying)])
batching.defvectorized(retype_p)
mlir.register_lowering(retype_p, lambda _, x, axes: [x])


def _type(value: Any) -> Any:
    return jax.typeof(value) if eqx.is_array(value) else value


def is_placed(value: Any) -> bool:
    """Whether an array, or its type, belongs to a mesh."""
    sharding = getattr(_type(value), "sharding", None)
    return isinstance(sharding, NamedSharding) and not sharding.mesh.empty


def plain_type(value: Any) -> Any:
    """The shape and the kind of number of an array or a type, without its place."""
    kind = _type(value)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


def on_host(constant: Any, kind: Any) -> Any:
    """A constant of the type `kind`, taken off its mesh if it lies on one."""
    if not is_placed(kind) or isinstance(constant, Tracer):
        return constant
    if jnp.issubdtype(kind.dtype, jax.dtypes.prng_key):
        data: Any = np.array(jax.random.key_data(constant))
        return jax.random.wrap_key_data(data, impl=jax.random.key_impl(constant))
    array = np.array(constant, kind.dtype)
    return array.item() if kind.weak_type and not kind.shape else array


def unplaced(tree: Any) -> Any:
    """Copy the arrays that lie on a mesh to the default device."""
    return jax.tree.map(lambda x: jnp.asarray(on_host(x, _type(x))) if is_placed(x) else x, tree)


def off_the_mesh() -> Any:
    """A context with no mesh, also within a trace."""
    return jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ()))


def varying(tree: Any) -> Axes:
    """The manual axes that any array of a pytree varies over."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return frozenset()
    arrays = filter(eqx.is_array, jax.tree.leaves(tree))
    return frozenset().union(*(jax.typeof(array).mat.varying for array in arrays))


def retype(tree: Any, axes: Axes) -> Any:
    """Declare that the arrays of a pytree vary over exactly these axes."""

    def one(leaf: Any) -> Any:
        return (
            retype_p.bind(leaf, axes=axes) if eqx.is_array(leaf) and varying(leaf) != axes else leaf
        )

    return jax.tree.map(one, tree)


def without_places(function: Callable[..., Result], *inputs: Any) -> Result:
    """`function(*inputs)`, in which no value is typed by an axis of a mesh."""
    arrays, rest = eqx.partition(inputs, eqx.is_array)
    meshes = [jax.typeof(x).sharding.mesh for x in jax.tree.leaves(arrays)]
    mesh = next((m for m in (jax.sharding.get_abstract_mesh(), *meshes) if m.explicit_axes), None)
    if mesh is None:
        return _on_this_shard(function, inputs)

    def run(arrays: Any) -> Result:
        return _on_this_shard(function, eqx.combine(arrays, rest))

    with jax.sharding.use_abstract_mesh(mesh):
        automatic: Any = jax.sharding.auto_axes(
            run, axes=mesh.explicit_axes, out_sharding=PartitionSpec()
        )
        return automatic(arrays)


def _on_this_shard(function: Callable[..., Result], inputs: Any) -> Result:
    if not (axes := varying(inputs)):
        return function(*inputs)

    def spread(leaf: Any) -> Any:
        # The transpose of this sums the gradient of a shared parameter over the shards.
        return (
            lax.pcast(leaf, tuple(axes - varying(leaf)), to="varying")
            if eqx.is_array(leaf)
            else leaf
        )

    return retype(function(*retype(jax.tree.map(spread, inputs), frozenset())), axes)
