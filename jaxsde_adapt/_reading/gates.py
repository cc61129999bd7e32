"""Whether a switch that did nothing where it was tried may do something elsewhere on its surface.

In `sign(x) * max(abs(x) - 1, 0)` the sign never matters at `x = 0`. In `sign(x) * max(y - 1, 0)` it
does, for some `y`. An entry's marks say which variables it reads: at all, through a line that can
be flat, and through the switch.
"""

from collections.abc import Sequence

import numpy as np

from .._jax.listing import Line, Listing
from .kinds import MOVES
from .marks import Marks, marks, spread, union
from .switches import is_switch

_COUNT = 21
_READ, _FOREIGN = np.uint64(2**_COUNT - 1), np.uint64(1 << 3 * _COUNT)
_FLAT, _SWITCHED = np.uint64(_COUNT), np.uint64(2 * _COUNT)


def has_foreign_gate(listing: Listing, switch: Line, varies: Sequence[bool]) -> bool:
    """Whether another variable than the switch's own can keep it from the outputs."""

    def change(line: Line, entries: Marks) -> Marks:
        if is_switch(listing, line) or line.name in ("max", "min", "clamp", "abs", "exp"):
            entries = entries | (entries & _READ) << _FLAT
        if line.outputs == switch.outputs:
            entries = entries | (entries & _READ) << _SWITCHED
        if line.name in MOVES or line.name in ("add", "sub", "reduce_sum"):
            return entries
        own, gates = entries >> _SWITCHED & _READ, entries >> _FLAT & _READ
        return entries | _FOREIGN * ((own > 0) & (np.bitwise_count(own | gates) > 1))

    inputs, first = [], 0
    for slot, variable in zip(listing.inputs, varies, strict=True):
        shape = listing.types[slot].shape
        numbers = first + np.arange(np.prod(shape, dtype=int)).reshape(shape)
        inputs.append(marks(shape, variable << numbers % _COUNT))
        first += variable * numbers.size
    return bool(union(*spread(listing, inputs, change)) & _FOREIGN)
