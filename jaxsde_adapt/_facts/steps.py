"""The steps that a parameter moves. They add to the derivative of a mean, but of no path."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays.layout import Layout
from .._jax.listing import Line, Listing
from .._jax.tracing import programs
from .._jax.walk import uses
from .._model.event import Role
from .._model.inputs import example_key
from .._model.structure import stand_in_for
from .._observables.flat import Model
from .._reading.intervals import Interval, limits
from .._reading.kinds import ENTIRE, FRONTS, KINKS, is_a
from .._reading.marks import Marks, marks, union
from .._reading.switches import is_sharp, is_switch
from .._sampling.parameters import parameters
from .._statistics.guard import guard
from .flow import GROUPS, MOVED, RESETS, STATE, SURFACE, TIME, Flow, Switch, stepped
from .functions import Function, Place
from .trials import Verdict, noise_crosses_surfaces, verdicts

_FAR = 1024.0  # the longest time and the largest argument, where those are not known
_RESETS = (
    "A reset makes the path jump at a time that the parameters move, so the pathwise gradient "
    "misses the change in the number of resets."
)
_SURFACE = (
    "With no diffusion that moves the distance of a Digital, a Barrier or an ExitTime directly, "
    "its crossing is a step that the gradient misses."
)
_JUMPS = (
    "A jump's size or rate has a step that a parameter moves, such as the chance of a discrete "
    "draw, and the gradient misses it."
)
_PAYOFF = (
    "The observable has a step that a parameter moves, as any piecewise constant one has, and the "
    "gradient misses it."
)
_ANY = "A parameter moves a step in {}, and the gradient misses it."
_UNKNOWN = (
    "A parameter reaches a comparison, a rounding or an unknown operation in {}, which could not "
    "be shown to leave it continuous, as jnp.maximum and jnp.clip do."
)
_CAUSES = {Role.RATES: _JUMPS, Role.SIZES: _JUMPS, Role.VALUE: _PAYOFF}
STRATONOVICH = (
    "The diffusion has a step in the state, so its Stratonovich equation has a term in the local "
    "time there, which no scheme here adds. Smooth the step, or write the equation in Itô's form."
)


class Step(NamedTuple):
    cause: str
    groups: Marks
    """For each value, the groups of parameters whose derivative misses it."""


def _judged(flow: Flow, switches: Sequence[Switch]) -> Iterator[tuple[Function, int, Verdict]]:
    for function, listing in flow.listings.items():
        numbers = sorted(number for own, number in switches if own == function)
        if function.role is Role.MEMORY and flow.model.observable.is_custom:
            found = [Verdict.UNKNOWN] * len(numbers)  # No trial reaches every memory.
        else:
            found = verdicts(flow.model, function, listing, numbers)
        yield from ((function, *pair) for pair in zip(numbers, found, strict=True))


@guard(
    assumes="No parameter moves a step in any of the model's functions.",
    on_failure="That parameter gets finite differences.",
)
def moving_steps(flow: Flow, exact: bool = True) -> list[Step]:
    """Follow the parameters through every function, and try each switch that they reach.

    Unless it is `exact`, the model holds stand-ins for traced numbers. Then only the sharp switches
    are tried, and a step in time is taken to lie at a breakpoint.
    """
    reached, causes = flow.reached, {}
    switches = [
        (function, n)
        for function, listing in flow.listings.items()
        for n, line in enumerate(listing.lines)
        if (function, n) in reached and (exact or is_sharp(listing, line))
    ]
    for function, number, verdict in _judged(flow, switches):
        if verdict is not Verdict.CONTINUOUS:
            switch = function, number
            text = _UNKNOWN if verdict is Verdict.UNKNOWN else _CAUSES.get(function.role, _ANY)
            declared = verdict is Verdict.DECLARED or not (exact or reached[switch] & STATE)
            causes.setdefault(text.format(function.name), ([], []))[declared].append(switch)
    if flow.model.sde.event_functions(Role.RESET) and RESETS in reached:
        causes[_RESETS] = [RESETS], []
    if SURFACE in reached and not noise_crosses_surfaces(flow.model):
        causes[_SURFACE] = [SURFACE], []
    steps = [Step(cause, stepped(flow.values(*found))) for cause, found in causes.items()]
    return [step for step in steps if np.any(step.groups & MOVED)]


def moves_a_kink(model: Model, seeds: Any) -> bool:
    """Whether the pathwise first derivative may have a step that a seeded parameter moves."""
    flow = Flow(model, seeds, lambda listing, line: line.name in KINKS or is_switch(listing, line))
    if model.observable.stops or model.observable.extremes or model.sde.faces:
        return bool(np.any(flow.values(()) & MOVED))
    return any(switch != SURFACE for switch in flow.reached)


def _poles(listing: Listing) -> dict[int, list[int]]:
    """For each slot whose zero may be a singularity, the outputs that would have it."""
    places, found = {"div": 1, "pow": 0, "integer_pow": 0, "rsqrt": 0, "log": 0}, {}
    for line in listing.lines:
        if line.name in places and not line.vouched:
            found.setdefault(line.inputs[places[line.name]], []).extend(line.outputs)
    return found


def _may_blow_up(flow: Flow, function: Function, slot: int) -> bool:
    """At some positive time and arguments."""
    listing, (path, at) = flow.listings[function], flow.slots(function)

    def span(own: int, leaf: Any) -> Any:
        if is_a(leaf, jnp.floating) and (own == at.t or own in path.sde.args):
            return Interval(*(jnp.full(leaf.shape, end) for end in (1 / _FAR, _FAR)))
        return leaf

    inputs = flow.model.realise(example_key())[0], Place.example(flow.model)
    with stand_in_for(inputs) as generic:
        found = limits(listing, list(map(span, listing.inputs, jax.tree.leaves(generic))))
    return any(not np.isfinite(Interval.of(found[i])).all() for i in _poles(listing)[slot])


def crosses_rough_times(model: Model, seeds: Any) -> bool:
    """Whether a singularity or a step in time may move against the mesh, with a seeded parameter.

    This needs no numbers. `expectation` has those, and so gives such a time a node.
    """
    poles = functools.cache(_poles)

    def notes(listing: Listing, line: Line) -> bool:
        return line.outputs[0] in poles(listing) or is_sharp(listing, line)

    zero = np.zeros((), model.sde.duration.dtype)
    model = model._replace(sde=dataclasses.replace(model.sde, t0=zero, duration=zero + _FAR))
    flow, found = Flow(model, seeds, notes), {}
    flow.values((), (), found.__setitem__)
    stretched = union(seeds.sde.t0, seeds.sde.duration) & MOVED

    def is_rough(function: Function, number: int, bits: np.uint64) -> bool:
        listing, x = flow.listings[function], flow.slots(function)[1].x
        slot, moves = listing.lines[number].outputs[0], stretched or bits & MOVED
        if not (bits & TIME and moves) or slot in listing.depending_on([x]):
            return False
        if slot in poles(listing):
            return _may_blow_up(flow, function, slot)
        return bool(stretched) and next(_judged(flow, [(function, number)]))[2] >= Verdict.UNKNOWN

    timed = (Role.DRIFT, Role.NOISE, Role.RATES, Role.MEMORY)
    return not model.sde.breakpoints.size and any(
        is_rough(function, number, bits)
        for (function, number), bits in found.items()
        if function is not None and function.role in timed
    )


def _is_entire(listing: Listing, model: Any, at: Any, names: frozenset[str]) -> bool:
    """Whether it is smooth in all that a parameter can move. `model` and `at` hold its slots."""
    slots = *model.sde.args, at.x, at.memory, at.dated
    free = listing.depending_on(i for i in slots if is_a(listing.types[i], jnp.inexact))

    def is_smooth(line: Line) -> bool:
        if line.name == "convert_element_type":
            return is_a(listing.types[line.outputs[0]], jnp.inexact)
        if line.name == "div":
            return free.isdisjoint(line.inputs[1:])
        return line.name in names or (line.name == "integer_pow" and line.parameters["y"] >= 0)

    return all(is_smooth(line) for line in listing.lines if not free.isdisjoint(line.inputs))


def is_smooth(flow: Flow, with_fronts: bool = True) -> bool:
    """Whether the text proves every path smooth in the parameters, with the derivative it gets."""
    sde, observable = model = flow.model
    if sde.events or sde.moving or model.watchers or observable.has_surfaces:
        return False
    rules = "custom_jvp_call", "custom_vjp_call", "stop_gradient"
    if any(uses(program.source, *rules) for program in programs(model)):
        return False
    names = ENTIRE if with_fronts else ENTIRE - FRONTS
    return all(_is_entire(each, *flow.slots(own), names) for own, each in flow.listings.items())


@guard(
    assumes="A Stratonovich diffusion is continuous in the state.",
    on_failure="The call is refused.",
)
def stratonovich_step(model: Model) -> Verdict:
    """Try the switches of the diffusion that read the state. Its derivative shows no step."""
    return diffusion_step(model) if model.sde.stratonovich else Verdict.CONTINUOUS


def diffusion_step(model: Model) -> Verdict:
    """Whether the diffusion is continuous in the state."""
    if not model.sde.diffusion_may_jump:
        return Verdict.CONTINUOUS
    flow = Flow(model, blank(model))
    noise = next(function for function in flow.listings if function.role is Role.NOISE)
    listing = flow.listings[noise]
    moving = listing.depending_on([listing.inputs[Place._fields.index("x") - len(Place._fields)]])
    switches = [
        (noise, number)
        for number, line in enumerate(listing.lines)
        if is_switch(listing, line) and not moving.isdisjoint(line.inputs)
    ]
    return max((verdict for *_, verdict in _judged(flow, switches)), default=Verdict.CONTINUOUS)


def blank(model: Model) -> Any:
    return jax.tree.map(lambda leaf: marks(leaf.shape), model)


def seeded(model: Model) -> tuple[Model, np.ndarray]:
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
