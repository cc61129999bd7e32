"""The levels at which a component's noise vanishes like a root, such as 0 for `sqrt(x)`.

That the noise is zero there is proved from the text, for any other state, time and arguments;
but an exponent among the arguments is taken as positive if it is so on one path.
That it vanishes like a root is only probed, since a mistake in that costs time and not accuracy.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arrays.probing import probe
from .._jax.listing import Listing
from .._reading.intervals import Interval, limits
from .flat import FlatSDE, Scalar, Vector, Zeros
from .scaling import sharing_square_roots
from .structure import near_start, probe_keys, stand_in_for

_MOST_COMPONENTS, _MOST_LEVELS = 16, 16
_BELOW_LINEAR = 3.9  # times the variance, at twice the distance
_SHRINK = 0.9


def find_zeros(sde: FlatSDE) -> Zeros:
    size = sde.layout.size
    if not sde.diffusion_has_roots or size > _MOST_COMPONENTS or any(sde.layout.complex):
        return Zeros()
    constants = np.array(sde.diffusion_constants)
    levels = np.unique(np.concatenate([[0, 1], constants, -constants]))
    levels = np.sort(levels[np.argsort(np.abs(levels))[:_MOST_LEVELS]])
    with stand_in_for(sde) as generic:
        vanishes, steep, ratios = map(np.asarray, _tried(generic, jnp.asarray(levels, float)))
    roots = np.flatnonzero((found := vanishes & steep).any(1))
    tied = np.any(np.abs(ratios[roots] - 1) > 1e-5, 0)
    geometric = (np.abs(np.diag(ratios) - _SHRINK) < 1e-5) & vanishes[:, levels == 0][:, 0]
    tied, geometric = (tuple(np.flatnonzero(k & ~found.any(1)).tolist()) for k in (tied, geometric))
    return Zeros(tuple((int(i), tuple(levels[found[i]].tolist())) for i in roots), tied, geometric)


def with_draws(sde: FlatSDE, zeros: Zeros) -> Zeros:
    """The same, marked if the roots can be drawn from their exact law."""
    sharers = sharing_square_roots(sde, tuple(i for i, _ in zeros.levels))
    if sharers is None:
        return zeros
    return zeros._replace(tied=tuple(sorted({*zeros.tied, *sharers})), are_drawn=True)


def _with_positive_powers(listing: Listing) -> Listing:
    """Read `x ** p` as `x * p`, which is as unknown unless `x` is 0, if `p` is an argument."""
    free = listing.depending_on(listing.inputs[2:]) - listing.depending_on(listing.inputs[:2])
    listing.lines = [
        line._replace(name="mul") if line.name == "pow" and line.inputs[1] in free else line
        for line in listing.lines
    ]
    return listing


@probe
def _tried(
    sde: FlatSDE, levels: Float[Array, " levels"]
) -> tuple[Bool[Array, "d levels"], Bool[Array, "d levels"], Float[Array, "d d"]]:
    """Whether each component's noise is 0 on each level, and steep there; and how it scales all."""
    path, t, x = near_start(sde, probe_keys(1)[0])
    components = jnp.arange(len(x))

    def sizes(t: Scalar, x: Vector, args: list[Array] = path.args) -> Vector:
        return jnp.abs(path.with_args(args).diffusion(t, x)).reshape(len(x), -1).sum(1)

    listing = _with_positive_powers(Listing.of(sizes, t, x, path.args))
    free, *args = (Interval.anything(leaf.shape) for leaf in (x, *path.args))

    def is_root(i: Array, level: Scalar) -> tuple[Array, Array]:
        on_level = Interval(*(jnp.where(components == i, level, end) for end in free))
        inputs = Interval(jnp.zeros(()), sde.duration), on_level, *args
        vanishes = Interval.of(listing.results(limits(listing, inputs))[0]).high[i] == 0
        vanishes &= sizes(t, x.at[i].set(level))[i] == 0
        gaps = 1e-3 * jnp.where(level == 0, 1e-3, level) * jnp.array([1.0, -1.0, 2.0, -2.0])
        near, far = jax.vmap(lambda y: sizes(t, x.at[i].set(y))[i])(level + gaps).reshape(2, 2)
        return vanishes, jnp.any((near > 0) & (far**2 < _BELOW_LINEAR * near**2))

    found = jax.vmap(lambda i: jax.vmap(functools.partial(is_root, i))(levels))(components)
    return *found, jax.vmap(lambda i: sizes(t, x.at[i].mul(_SHRINK)) / sizes(t, x))(components)
