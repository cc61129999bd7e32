"""A rival method's first rounds, which give a forecast of its cost."""

import itertools
import math
from typing import NamedTuple

from .._results.record import Record
from .._statistics.request import Failure, MethodFailure
from .._statistics.tally import REPLICATES
from .run import Run
from .symptoms import Symptoms

_FAR_BEHIND = 8  # times the best forecast, at which a pilot is given up


class Stage(NamedTuple):
    """A pilot after one of its rounds."""

    record: Record
    spent: float
    """With the next round; infinite if there is none."""
    forecast: float | None
    """`None` until the levels give one."""
    at_a_limit: bool = False
    """Whether it has met a limit that no method can pass, such as the precision of floats."""

    def is_last(self, budget: float, limit: float) -> bool:
        if self.forecast is None:
            return self.spent >= limit
        return self.spent > budget or self.forecast > _FAR_BEHIND * limit


class Pilot:
    """What it reports depends on the budget, and not on earlier calls."""

    def __init__(self, run: Run) -> None:
        self.run, self.stages = run, []

    def within(self, budget: float, limit: float) -> Stage:
        """Go on within `budget`, or until there is a forecast, while it may yet beat `limit`."""
        stages = itertools.chain(self.stages[:], iter(self._next, None))
        return next(stage for stage in stages if stage.is_last(budget, limit))

    def _next(self) -> Stage:
        self.stages.append(self._advance())
        return self.stages[-1]

    def _advance(self) -> Stage:
        run = self.run
        try:
            request = run.advance()
        except (MethodFailure, MemoryError):
            return Stage(run.record.copy(), math.inf, None)
        except Failure:
            return Stage(run.record.copy(), math.inf, None, at_a_limit=True)
        record = run.record.copy()
        if request is None:
            return Stage(record, math.inf, 0.0)
        if REPLICATES * sum(request.points) > run.settings.budget.samples:
            return Stage(record, math.inf, None)
        forecast = request.forecast and Symptoms(run, request, None).forecast
        run.accept(request)
        return Stage(record, run.spent + run.cost_of(request), forecast)
