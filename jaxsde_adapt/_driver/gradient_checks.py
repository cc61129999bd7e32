"""Which derivatives of a finished run cannot be trusted, and why."""

from typing import NamedTuple

import numpy as np

from .._arrays.layout import Layout
from .._facts.flow import GROUPS, SMOOTH, Flow
from .._facts.functions import Model
from .._facts.steps import blank, moving_steps
from .._guards.finite_differences import finite_differences
from .._guards.probes import how_components_move
from .._reading.marks import marks
from .._sampling.derivatives import parameters
from .._sampling.sampler import Span
from .._sampling.shapes import is_large
from .._statistics.bound import Bound
from .._statistics.tally import REPLICATES
from .run import Run

_CHECK_COST, _CHECK_SHARE = 2e6, 1 / 200  # of each finite difference: at least, and of the run


class Doubts(NamedTuple):
    wrong: np.ndarray
    """For each result and each real parameter."""
    causes: list[str]


def _seeded(model: Model) -> tuple[Model, np.ndarray]:
    """Marks for the arguments, and each real parameter's group. Many share one for their leaf."""
    free = parameters(model)[0]
    layout = Layout.of(free)
    sizes, seeds = layout.sizes, []
    few = sum(sizes) <= GROUPS
    groups = np.arange(sum(sizes)) if few else np.repeat(np.arange(len(sizes)) % GROUPS, sizes)
    parts = iter(np.split(1 << groups, np.cumsum(sizes)))
    for leaf, own in zip(model.sde.args, free, strict=True):
        seeds.append(marks(leaf.shape, 0 if own is None else next(parts).reshape(leaf.shape)))
    return blank(model).with_args(seeds), groups[layout.entries].astype(np.uint64)


def _differences(run: Run, known: Bound) -> np.ndarray:
    large, model, tallies = is_large(run.problem), run.model, run.record.tallies
    level = max(known.base, min(known.first + (1 if large else 3), len(tallies) - 1))
    share = _CHECK_SHARE * model.cost_of(tallies)
    affordable = max(0 if large else _CHECK_COST, share) / model.costs[level]
    points = int(np.clip(affordable / REPLICATES, 4, 4 * tallies[known.base].points))
    return finite_differences(run.sampler, Span(level, 0, 1 << points.bit_length() - 1))


def doubts(run: Run, known: Bound) -> Doubts:
    model = run.diagnosis.model
    seeds, groups = _seeded(model)
    ranks = run.readout.windows is not None
    counts = ranks and model.sde.jumps is not None and how_components_move(model.sde).counting
    flow = Flow(model, seeds, ~np.asarray(counts))
    steps, wrong = moving_steps(flow), _differences(run, known)
    for step in steps:  # The means of a quantile's windows are all of one value.
        wrong = wrong | (step.groups[:, None] >> groups & np.uint64(1) > 0)
    causes = [step.cause for step in steps]
    if known.means is None or (linear := run.readout.linear(known.means)) is None:
        return Doubts(wrong, causes)
    wrong = (linear.derivatives != 0) @ wrong
    if ranks and (atoms := run.readout.atoms(known.means, bool(flow.values(())[0] & SMOOTH))).any():
        wrong, causes = wrong | atoms[:, None], [*causes, _ATOM]
    return Doubts(wrong, causes)


_ATOM = (
    "The law has an atom at the quantile, or takes only separate values, so there is no density to "
    "take the derivative from."
)
