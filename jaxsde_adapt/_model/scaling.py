"""How a model's coefficients scale with its components, as its text proves for any arguments."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays.roots import Extension
from .._jax.listing import Listing
from .._reading.degrees import BENT, ROOT, SCALED, STEADY, degrees
from .._reading.marks import Marks, marks, union
from .event import Role
from .flat import FlatSDE
from .inputs import example, example_key


class Scaling:
    """Of the drift, the diffusion's columns and the events' moves, as rows; and of the rates."""

    def __init__(self, sde: FlatSDE) -> None:
        def results(x: Array, t: Array, key: Any, args: list[Array]) -> list[Array]:
            path = sde.with_args(args)
            rows = [path.drift(t, x)[None], path.columns(path.diffusion(t, x))]
            rows += path.call(Role.SIZES, t, x, key)
            return [jnp.concatenate(rows), *path.call(Role.RATES, t, x)]

        key, self.processes = jax.eval_shape(example_key), sde.noise_size
        args = jax.eval_shape(sde.realise, key)[0].args
        self.listing = Listing.of(results, example(sde.layout.size), example(), key, args)

    def results(self, state: Any, time: np.uint64 = STEADY) -> list[Marks]:
        others = (marks(self.listing.types[slot].shape, STEADY) for slot in self.listing.inputs[2:])
        return degrees(self.listing, [np.asarray(state, np.uint64), marks((), time), *others])

    def of(self, state: Any) -> tuple[np.ndarray, np.ndarray, np.uint64]:
        """For each component, in all its moves and in its noise alone; and in the rates."""
        rows, *rates = self.results(state)
        merged = (np.bitwise_or.reduce(part, 0) for part in (rows, rows[1 : 1 + self.processes]))
        return *merged, union(*rates)  # pyright: ignore[reportReturnType]

    def alone(self, own: np.ndarray) -> np.uint64:
        """Of one component in itself; `BENT` if anything else reads it."""
        moves, _, rates = self.of(np.where(own, SCALED, STEADY))
        return moves[own][0] if union(moves[~own]) | rates | STEADY == STEADY else BENT


@eqx.filter_jit  # so that a model is read once, and not in every call
def _sharers(sde: FlatSDE, roots: tuple[int, ...]) -> tuple[int, ...] | None:
    found, sharers = Scaling(sde.with_roots(Extension.NAN)), set()
    for index in roots:
        own = np.arange(sde.layout.size) == index
        drift, *noise = found.results(np.where(own, SCALED, BENT), BENT)[0][:, index]
        shared = found.results(np.where(own, SCALED, STEADY))[0][1:][np.array(noise) != 0]
        if drift & ~(STEADY | SCALED) or union(np.array(noise), shared) != ROOT:
            return None
        sharers |= set(np.flatnonzero(shared.any(0) & ~own).tolist())
    return tuple(sorted(sharers))


def sharing_square_roots(sde: FlatSDE, roots: tuple[int, ...]) -> tuple[int, ...] | None:
    """The other components that the noise of these `roots` moves, if they are Feller's processes.

    Each must have `dv = (b + k v) dt + s sqrt(v) dW`, with rates that read neither the time nor
    another component. And `dW` must reach the others as `sqrt(v) dW` alone, since the path of `v`
    shows nothing else of it. Otherwise the result is `None`.
    """
    if not roots or sde.events or sde.stratonovich:
        return None
    return eqx.filter_eval_shape(_sharers, sde, roots)
