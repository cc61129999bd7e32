"""The record of a model's facts. Each is read when it is first asked for, and only once."""

import functools

import numpy as np

from .._model.zeros import find_zeros, with_draws
from .._noise.random import Key
from .._observables.flat import Model
from .._sampling.deadline import Deadline
from .._sampling.parameters import shifted
from .ceilings import rates_have_ceilings
from .constants import limits_of
from .flow import SMOOTH, Flow
from .linear import find_passenger, is_geometric, linear_rates, noise_is_superlinear, quickest_pull
from .movement import how_components_move
from .near_zero import feller_ratios, steps_at_a_zero
from .steps import diffusion_step, is_smooth, moving_steps, seeded, stratonovich_step
from .timeline import Timeline, size_pulses


class Facts:
    def __init__(self, model: Model, key: Key, deadline: Deadline) -> None:
        """The model has the observable as it was given, whatever the readout samples of it."""
        self.model = model
        self.timeline = deadline.once(Timeline, model, key)
        self.least_jumps = deadline.once(size_pulses, model, key)
        self.limits = deadline.once(limits_of, model)
        self.stratonovich_step = deadline.once(stratonovich_step, model)
        self.diffusion_step = deadline.once(diffusion_step, model)
        self.linear_rates = deadline.once(linear_rates, model.sde)
        self.noise_is_superlinear = deadline.once(noise_is_superlinear, model.sde)
        self.is_geometric = deadline.once(is_geometric, model.sde)
        self.passenger = deadline.once(find_passenger, model)
        self.quickest_pull = deadline.once(quickest_pull, model.sde)
        self.zeros = deadline.once(find_zeros, model.sde)
        self._feller_ratios = deadline.once(lambda: feller_ratios(model.sde, self.zeros()))
        self.roots_can_be_drawn = deadline.once(self._roots_can_be_drawn)
        self.rate_at_zeros = deadline.once(lambda: steps_at_a_zero(model, self.zeros()))
        self.rates_have_ceilings = deadline.once(rates_have_ceilings, model.sde)
        self.movement = deadline.once(how_components_move, model.sde)
        self.missed_steps = deadline.once(self._missed_steps)
        self.is_smooth = deadline.once(lambda with_fronts: is_smooth(self._flow[0], with_fronts))
        self.may_have_density = deadline.once(self._may_have_density)
        self.nodes_after = deadline.once(self._nodes_after, key)

    @functools.cached_property
    def _flow(self) -> tuple[Flow, np.ndarray]:
        seeds, groups = seeded(self.model)
        return Flow(self.model, seeds), groups

    def _missed_steps(self) -> dict[str, np.ndarray]:
        """For each cause of a step: whether it spoils each value's slope in each parameter."""
        flow, groups = self._flow
        steps = moving_steps(flow)
        return {step.cause: step.groups[:, None] >> groups & np.uint64(1) > 0 for step in steps}

    def _nodes_after(self, key: Key, shift: tuple[float, ...]) -> tuple[float, ...]:
        """Those of the timeline, once the parameters have moved."""
        timeline = Timeline(shifted(self.model, np.array(shift)), key)
        return timeline.nodes(timeline.shared)

    def reaches_a_zero(self, ratio: float = 1) -> bool:
        """Whether Feller's ratio is below this. The lower it is, the longer paths stay there."""
        return bool(np.any(np.asarray(self._feller_ratios()) < ratio))

    def _roots_can_be_drawn(self) -> bool:
        return with_draws(self.model.sde, self.zeros()).are_drawn

    def _may_have_density(self) -> np.ndarray:
        """Whether some randomness reaches each value without passing a switch."""
        smooth = True if (movement := self.movement()) is None else ~movement.counting
        return self._flow[0].values((), smooth=smooth) & SMOOTH > 0
