"""Limits on samples and time. They can end a run, but never change what it samples."""

import dataclasses
import time

from .._sampling.devices import gather
from .._sampling.sampler import Sampler
from .._sampling.shapes import relative_step_cost
from .._statistics.request import OverBudget, SampleRequest
from .._statistics.tally import REPLICATES

# A forecast from the pilot alone can be far too high, as Sobol points gain with their number. It
# is acted on once this much has been sampled, in Euler steps of one component, or if it is off by
# this factor.
_TRUSTED_COST, _HOPELESS = 1e8, 1000


@dataclasses.dataclass
class Budget:
    samples: float
    seconds: float
    started: float = dataclasses.field(default_factory=time.monotonic)

    @property
    def deadline(self) -> float:
        return self.started + self.seconds

    def check_request(self, request: SampleRequest, cost: float, sampler: Sampler) -> None:
        """Refuse a request, of this `cost`, that would pass a limit, or whose forecast would."""
        samples = REPLICATES * sum(request.points)
        trusted = _TRUSTED_COST / relative_step_cost(sampler.problem)
        if request.forecast is not None:
            doubt = _HOPELESS if sampler.quasi and sampler.cost < trusted else 1
            forecast = REPLICATES * request.forecast.points.sum()
            samples = forecast if forecast > self.samples * doubt else samples
            cost = max(cost, request.forecast.cost / doubt)
        if samples > self.samples:
            raise OverBudget(
                f"The tolerance needs about {samples:.2g} samples, more than the sample budget "
                f"max_samples={self.samples:.3g}. Raise it, or loosen the tolerance; for a value "
                "near zero, pass tol and not only rtol."
            )
        # The first few batches are mostly overhead, and would overstate the pace.
        self.check_time(sampler, cost * sampler.seconds / max(sampler.cost, trusted / 10))

    def check_time(self, sampler: Sampler, ahead: float = 0.0) -> None:
        """Raise `TimeoutError` if the time is up, or fail if it will be in `ahead` seconds."""
        if self.seconds == float("inf"):
            return

        def agreed(seconds: float) -> float:
            """Clocks differ, so every process goes by the latest."""
            return max(gather(int(min(seconds, 2e7) * 100), sampler.devices)) / 100

        spent = time.monotonic() - self.started
        if agreed(spent) > self.seconds:
            raise TimeoutError
        if (needed := agreed(spent + ahead)) > self.seconds:
            raise OverBudget(
                f"The tolerance is forecast to need at least {needed:.3g} s, more than the time "
                f"budget max_seconds={self.seconds:g}. Loosen the tolerance or raise max_seconds."
            )

    def ran_out(self) -> str:
        return (
            f"Time ran out: the budget max_seconds={self.seconds:g}, which includes compilation, "
            "was spent before the run could finish. Raise it, or loosen the tolerance."
        )
