"""Limits on samples and time. They can end a run, but never change what it samples."""

import dataclasses
import time

from .._sampling.devices import gather
from .._sampling.sampler import Sampler
from .._statistics.request import Failure, SampleRequest
from .._statistics.tally import REPLICATES

# A forecast from the pilot alone can be far too high, as Sobol points gain with their number. It
# is acted on once this much has been sampled, in Euler steps, or if it is off by this factor.
_TRUSTED_COST, _HOPELESS = 1e8, 1000


@dataclasses.dataclass
class Budget:
    samples: float
    seconds: float
    started: float = dataclasses.field(default_factory=time.monotonic)

    def check_request(self, request: SampleRequest, sampler: Sampler) -> None:
        """Refuse a request that would pass a limit, or whose forecast would."""
        samples, cost = REPLICATES * sum(request.points), 0.0
        if request.forecast is not None:
            doubt = _HOPELESS if sampler.quasi and sampler.cost < _TRUSTED_COST else 1
            forecast, cost = (
                REPLICATES * request.forecast.points.sum(),
                request.forecast.cost / doubt,
            )
            samples = forecast if forecast > self.samples * doubt else samples
        if samples > self.samples:
            raise Failure(
                f"The tolerance needs about {samples:.2g} samples, more than the sample budget "
                f"max_samples={self.samples:.3g}. Raise it, or loosen the tolerance; for a value "
                "near zero, pass tol and not only rtol."
            )
        # The first few batches are mostly overhead, and would overstate the pace.
        self.check_time(sampler, cost * sampler.seconds / max(sampler.cost, _TRUSTED_COST / 10))

    def check_time(self, sampler: Sampler, ahead: float = 0.0) -> None:
        """Stop if the time is up, or will be after `ahead` more seconds."""
        if self.seconds == float("inf"):
            return
        needed = time.monotonic() - self.started + ahead
        # Clocks differ, so every process goes by the latest.
        needed = max(gather(int(min(needed, 2e7) * 100), sampler.devices)) / 100
        if needed > self.seconds:
            raise Failure(
                f"The tolerance needs at least {needed:.3g} s, more than the time budget "
                f"max_seconds={self.seconds:g}. Loosen the tolerance or raise max_seconds."
            )
