"""The samples of a stencil. Each move takes the same kernel and the same noise as the others."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._problem.problem import Problem
from .._sampling.derivatives import Forward, Reverse, best_way
from .._sampling.parameters import shifted
from .._sampling.sampler import Sampler, Span, Variant
from .._statistics.tally import REPLICATES, Tally
from .stencil import VALUE, Stencil

_GROUP_COST = 4e8  # in Euler steps of one move: enough to keep all threads busy until its end
_SLOPE_COST, _MOST_SLOPES = 0.6, 5  # of a derivative, in values; and so many take a reverse pass


class Differencer(Sampler):
    """Only `draw` moves the parameters. The other methods give the middle of the stencil."""

    def __init__(
        self, stencil: Stencil, problem: Problem, key: Any, quasi: bool, *rest: Any
    ) -> None:
        self.stencil, slopes = stencil, (bool(stencil.pathwise.any()), stencil.moves_slopes)
        super().__init__(problem, key, quasi, slopes[0], *rest)
        way = _for_few(problem, stencil) if slopes[1] and isinstance(self.way, Reverse) else None
        self._moved = Sampler(problem, key, quasi, slopes[1], *rest, way=way)
        usual = 1 + _SLOPE_COST * min(stencil.parameters, _MOST_SLOPES)
        middle, other = (1 if own else 1 / usual for own in slopes)
        self.effort = middle + len(stencil.moves) * other
        self._step_cost /= self.effort

    @functools.cached_property
    def _variants(self) -> list[Variant]:
        stencil = self.stencil
        shifts = (stencil.differences.shift(move, stencil.parameters) for move in stencil.moves)
        return [Variant(shifted(self._moved.problem, shift)) for shift in shifts]

    def _groups(self, spans: Sequence[Span]) -> Iterator[list[Span]]:
        """Parts of the spans, in order. No group has two of one level."""
        group, room = [], _GROUP_COST
        for span in spans:
            cost = REPLICATES * self.costs[span.level] * self._step_cost
            size = 1 << int(max(_GROUP_COST / cost, 1)).bit_length() - 1
            for start in range(span.start, span.stop, size):
                part = span._replace(start=start, stop=min(start + size, span.stop))
                if group and (start > span.start or cost * (part.stop - start) > room):
                    yield group
                    group, room = [], _GROUP_COST
                group, room = [*group, part], room - cost * (part.stop - start)
        yield from filter(None, [group])

    def draw(self, spans: Sequence[Span]) -> Iterator[tuple[Span, Tally]]:
        self._moved.costs = self.costs / self.effort
        self._moved.prepare(spans)
        for group in self._groups(spans):
            (middle,), moves = self.tallies(group), [(), *self.stencil.moves]
            columns = {level: self._columns(tally) for level, tally in middle.items()}
            others = self._moved.tallies(group, self._variants)
            for move, found in zip(moves, [middle, *others], strict=True):
                for level, tally in found.items():
                    _add(columns[level], tally, self.stencil.terms[move])
            self.seconds, self._moved.seconds = self.seconds + self._moved.seconds, 0.0
            for span in group:
                tally, own = middle[span.level], columns[span.level].reshape(REPLICATES, 2, -1)
                sums = np.concatenate([tally.sums[..., : tally.values], own], axis=-1)
                yield span, tally._replace(sums=sums)

    def _columns(self, middle: Tally) -> np.ndarray:
        """With the pathwise derivatives that are kept. Axes: replicate, kind, value and column."""
        slopes = _slopes(middle)
        columns = np.pad(slopes, [(0, 0)] * 3 + [(0, self.stencil.size - slopes.shape[-1])])
        columns[..., self.stencil.differences.replaced] = 0
        return columns


def _for_few(problem: Problem, stencil: Stencil) -> Forward | None:
    """Forward mode in the parameters of the Hessian alone, if that beats a reverse pass."""
    own = stencil.differences.hessian
    return Forward(own) if isinstance(best_way(problem, np.zeros(len(own))), Forward) else None


def _slopes(tally: Tally) -> np.ndarray:
    return tally.sums[..., tally.values :].reshape(REPLICATES, 2, tally.values, -1)


@np.errstate(all="ignore")
def _add(columns: np.ndarray, tally: Tally, terms: list[tuple[int, int, float]]) -> None:
    values, slopes = tally.sums[..., : tally.values], _slopes(tally)
    for source, column, weight in terms:
        columns[..., column] += weight * (values if source == VALUE else slopes[..., source])
