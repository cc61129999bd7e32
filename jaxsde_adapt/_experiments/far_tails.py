"""Where a far quantile lies, roughly, by Au and Beck's subset simulation.

In each stage the lowest quarter of the paths is copied, and shaken within its own range.
"""

import math

import numpy as np

from .._noise.mixture import Importance
from .._statistics.readout import Tail
from .chains import CHAINS, Evaluate
from .routes import find_importance

_KEPT, _MOVES = 1 / 4, 8
_MOST_TAILS = 8  # that get a search. Shifts towards those serve their neighbours too.


def _descend(
    evaluate: Evaluate, random: np.random.Generator, size: int, tail: Tail
) -> tuple[float, float]:
    """The quantile, and how far it moves if the probability is a few times larger."""

    def values(normals: np.ndarray) -> np.ndarray:
        return np.nan_to_num(tail.sign * evaluate(normals, 0)[:, tail.entry], nan=np.inf)

    normals, length = random.standard_normal((CHAINS, size)), 0.5
    stages = max(round(math.log(tail.probability, _KEPT)), 2)
    share, found, edges = tail.probability ** (1 / stages), values(normals), []
    for stage in range(stages):
        lowest = np.argsort(found)[: round(share * CHAINS)]
        edges.append(float(found[lowest[-1]]))
        normals, found = (each[np.resize(lowest, CHAINS)] for each in (normals, found))
        for _ in range(_MOVES * (stage < stages - 1)):
            kicks = length * random.standard_normal(normals.shape)
            new = values(tried := math.sqrt(1 - length**2) * normals + kicks)
            taken = new <= edges[-1]
            normals[taken], found[taken] = tried[taken], new[taken]
            length = min(length * math.exp(taken.mean() - 0.35), 1)
    return edges[-1], edges[-2] - edges[-1]


def find_tails(
    evaluate: Evaluate, random: np.random.Generator, size: int, tails: tuple[Tail, ...]
) -> tuple[Importance, dict[int, tuple[float, float]]] | None:
    """Shifts that lead to the tails, and for some windows what `_descend` has found."""
    picked = np.unique(np.linspace(0, len(tails) - 1, _MOST_TAILS).round().astype(int))
    tails = tuple(tails[i] for i in picked)
    found = {tail.window: _descend(evaluate, random, size, tail) for tail in tails}
    edges, spreads = np.array(list(found.values())).T
    if not np.all(np.isfinite(edges) & (spreads > 0)):  # An atom, or the end of the range.
        return None
    entries, signs = [tail.entry for tail in tails], np.array([tail.sign for tail in tails])

    def beyond(normals: np.ndarray, number: int) -> np.ndarray:
        return 1.0 * (signs * evaluate(normals, number)[:, entries] <= edges)

    importance = find_importance(beyond, random, size, np.arange(len(tails)))
    return importance and (importance, found)
