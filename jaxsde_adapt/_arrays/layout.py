"""How a pytree of real or complex arrays lies in one real vector."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree


@dataclasses.dataclass(frozen=True)
class Layout:
    """Leaves lie end to end, a complex one as its real part and then its imaginary part."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    complex: tuple[bool, ...]

    @classmethod
    def of(cls, tree: PyTree) -> "Layout":
        leaves, structure = jax.tree.flatten(tree)
        shapes = tuple(tuple(np.shape(leaf)) for leaf in leaves)
        kinds = (jnp.issubdtype(jnp.result_type(leaf), jnp.complexfloating) for leaf in leaves)
        return cls(structure, shapes, tuple(kinds))

    @property
    def sizes(self) -> list[int]:
        """The number of entries, real or complex, in each leaf."""
        return [math.prod(shape) for shape in self.shapes]

    @property
    def entries(self) -> np.ndarray:
        """For each real number in the vector, the entry of the pytree that it belongs to."""
        starts = np.cumsum([0, *self.sizes])
        ranges = zip(starts, starts[1:], self.complex, strict=False)
        parts = [np.tile(np.arange(a, b), 1 + both) for a, b, both in ranges]
        return np.concatenate([np.zeros(0, int), *parts])

    @property
    def imaginary(self) -> np.ndarray:
        """For each real number in the vector, whether it is an imaginary part."""
        entries = self.entries
        return ~np.isin(np.arange(len(entries)), np.unique(entries, return_index=True)[1])

    @property
    def size(self) -> int:
        """The length of the vector."""
        return sum(size * (1 + both) for size, both in zip(self.sizes, self.complex, strict=True))

    def flatten(self, tree: PyTree, trailing: tuple[int, ...] = ()) -> Float[Array, "size ..."]:
        """Lay out a pytree whose leaves may have `trailing` axes, or be scalars to repeat."""
        parts = []
        leaves = self.structure.flatten_up_to(tree)
        for leaf, shape, both in zip(leaves, self.shapes, self.complex, strict=True):
            # Long chains of slices and joins of nothing can defeat jaxlib 0.10's export to XLA.
            if not math.prod(shape):
                continue
            leaf = jnp.broadcast_to(leaf, shape + trailing).reshape(math.prod(shape), *trailing)
            parts += [part.astype(float) for part in ((leaf.real, leaf.imag) if both else (leaf,))]
        return jnp.concatenate(parts) if parts else jnp.zeros((0, *trailing))

    def unflatten(self, vector: Any) -> PyTree:
        """The inverse of `flatten`, over the last axis of a NumPy or JAX array."""
        leaves, start = [], 0
        for shape, size, both in zip(self.shapes, self.sizes, self.complex, strict=True):
            empty = not size and isinstance(vector, jax.Array)
            leaf = (
                jnp.zeros((*vector.shape[:-1], 0), vector.dtype)
                if empty
                else vector[..., start : start + size]
            )
            if both:
                imaginary = vector[..., start + size : start + 2 * size]
                join: Any = jax.lax.complex if isinstance(vector, jax.Array) else _join
                leaf = join(leaf, imaginary)
            leaves.append(leaf.reshape(vector.shape[:-1] + shape)[()])
            start += size * (1 + both)
        return jax.tree.unflatten(self.structure, leaves)

    def magnitudes(self, vector: np.ndarray) -> PyTree:
        """Like `unflatten`, but with the modulus of each complex entry."""
        return jax.tree.map(np.abs, self.unflatten(vector))


def _join(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    """Of complex parts only the real halves count, as in `jax.jacrev(holomorphic=True)`."""
    joined = real.astype(complex)
    joined.imag = np.real(imaginary)  # `1j * inf` would put NaN in the real part
    return joined
