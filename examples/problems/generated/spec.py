"""A model as plain data and formulas. They take NumPy or `jax.numpy` as `xp`.

The state is `x`, a second component `y`, a count `n` of the jumps, and a fast mode `z`. Time runs
from 0 to 1, and `x` starts near 1. Every formula reads the parameter `p`, which is 1, through
`scale`, so that a gradient can be asked of any one of them.
"""

import dataclasses
from typing import Any

import numpy as np

DATES = (0.0, 0.35, 1.0)


@dataclasses.dataclass(frozen=True)
class Spec:
    drift: str
    pull: float
    noise: str
    """How the Wiener processes are given to the library."""
    volatility: str
    sigma: float
    second_sigma: float
    correlation: float
    stratonovich: bool
    random_start: bool
    random_argument: str | None
    rate: str | None
    mean_rate: float
    size: str
    pulse: str | None
    pulse_in: str
    pulse_at: float
    pulse_width: float
    fast: str | None
    fast_rate: float
    wall: str | None
    wall_gap: float
    observable: str
    payoff: str
    reads: str
    barrier: float
    rebate: str | None
    readout: str
    probability: float
    gradient: str | None
    """What `p` multiplies."""
    entry: str
    float32: bool

    def scale(self, part: str, p: Any) -> Any:
        return p if self.gradient == part else 1.0

    @property
    def has_second(self) -> bool:
        return (
            self.reads == "y"
            or self.drift == "coupled"
            or self.correlation * self.second_sigma != 0
        )

    @property
    def fast_start(self) -> float:
        return float(self.fast == "root")

    def bump(self, xp: Any, place: str, t: Any, n: Any) -> Any:
        """A pulse of area 1/2. If it is gated, only a path that has jumped gets it."""
        if self.pulse is None or self.pulse_in != place:
            return 0.0
        u = (t - self.pulse_at) / self.pulse_width
        if self.pulse == "smooth":
            return xp.exp(-(u**2)) / (2 * np.pi**0.5 * self.pulse_width)
        if self.pulse == "tent":
            return xp.maximum(1 - xp.abs(u), 0) / (2 * self.pulse_width)
        gate = xp.where(n >= 1, 1.0, 0.0) if self.pulse == "gated" else 1.0
        return gate * xp.where(xp.abs(u) < 1, 0.25 / self.pulse_width, 0.0)

    def drifts(
        self, xp: Any, t: Any, x: Any, y: Any, n: Any, p: Any, drawn: Any
    ) -> tuple[Any, Any]:
        shapes = {
            "linear": lambda: 0.5 - x,
            "cubic": lambda: 0.5 * x - x**3,
            "seasonal": lambda: xp.sin(7 * t) - x / 2,
            "coupled": lambda: xp.tanh(y) - x / 2,
            "kinked": lambda: xp.where(x > 1, 1 - x, (1 - x) / 4) - 0.2,
            "stepped": lambda: xp.where(x > 1, -0.5, 0.3),
        }
        own = self.pull * self.scale("drift", p) * drawn * shapes[self.drift]()
        return own + self.bump(xp, "drift", t, n), x - y

    def deviation(self, xp: Any, t: Any, x: Any, p: Any) -> Any:
        shapes = {
            "additive": lambda: 1.0 + 0 * x,
            "linear": lambda: x,
            "bounded": lambda: 1 + xp.sin(2 * x) / 2,
            "timed": lambda: xp.where(t < 0.6, 1.0, 0.5) + 0 * x,
            "root": lambda: 2 * xp.sqrt(xp.maximum(x, 0)),
            "stepped": lambda: xp.where(x > 1.1, 1.0, 1.3),
        }
        return self.sigma * self.scale("noise", p) * shapes[self.volatility]()

    def intensity(self, xp: Any, t: Any, x: Any, n: Any, p: Any) -> Any:
        shapes = {
            "constant": lambda: 1.0,
            "timed": lambda: 2 * t,
            "moving": lambda: 1 + xp.tanh(x - 1),
            "late": lambda: xp.where(t > 0.5, 2.0, 0.0),
        }
        steady = self.mean_rate * self.scale("rate", p) * shapes[self.rate or "constant"]()
        return steady + self.bump(xp, "rate", t, 1.0)

    def change(self, xp: Any, x: Any, normal: Any, p: Any) -> Any:
        shapes = {
            "normal": lambda: normal,
            "fixed": lambda: -0.7 + 0 * x,
            "relative": lambda: x * xp.tanh(normal),
            "either": lambda: xp.where(normal > 0.5 * self.scale("size", p), 1.0, -0.5),
        }
        return 0.5 / max(self.mean_rate, 1) ** 0.5 * self.scale("size", p) * shapes[self.size]()

    def level(self, p: Any) -> Any:
        """Of the barrier, or of a payoff's strike."""
        return 1 + self.barrier * self.scale("level", p)

    def paid(self, xp: Any, value: Any, p: Any) -> Any:
        shapes = {
            "identity": lambda: value,
            "square": lambda: value**2,
            "cosine": lambda: xp.cos(2 * value),
            "call": lambda: xp.maximum(value - 0.9 * self.scale("level", p), 0),
            "kink": lambda: xp.where(value > 0.9, value - 0.9, 0.0),
            "step": lambda: xp.where(value > 0.9 * self.scale("level", p), 1.0, 0.0),
        }
        return shapes[self.payoff]()

    def refund(self, xp: Any, t: Any, p: Any) -> Any:
        if self.rebate == "early":
            return xp.where(t < 0.5 * self.scale("level", p), 1.0, 0.0)
        return xp.exp(-t) if self.rebate else 0 * t


def draw_spec(number: int) -> Spec:
    """Most faults lie between two features, and many that compile slowly are seldom combined."""
    random = np.random.default_rng([2024, number])
    while True:
        spec = _draw(random)
        watched = spec.observable in ("digital", "barrier", "exit", "maximum")
        dear = spec.rate, spec.rate, spec.wall, spec.wall, spec.gradient, spec.fast, watched
        weight = sum(map(bool, dear)) + (spec.readout in ("quantile", "tail")) + spec.has_second / 2
        if random.random() < 8 ** min(3 - weight, 0):
            break
    if spec.rate or spec.wall or spec.stratonovich or spec.sigma > 0.5:
        return spec
    # These get schemes of their own. The reference converges slowly on them, so they are mild.
    return dataclasses.replace(
        spec, volatility=str(random.choice([spec.volatility, "root", "stepped"]))
    )


def _draw(random: np.random.Generator) -> Spec:
    def pick(*options: Any, none: float = 0) -> Any:
        return None if random.random() < none else options[random.integers(len(options))]

    def often(ordinary: Any, *extremes: Any) -> Any:
        return pick(*extremes, none=0.75) or ordinary

    rate, wall = (
        pick("constant", "timed", "moving", "late", none=0.55),
        pick("reflect", "reset", none=0.6),
    )
    observable = pick(
        "final", "final", "digital", "barrier", "barrier", "exit", "dates", "integral", "maximum"
    )
    pulse = pick("box", "smooth", "tent", "gated" if rate else "box", none=0.7)
    fast = pick("gaussian", "root", "phase", none=0.8) if observable == "final" else None
    wall_gap, barrier = often(0.4, 0.01, 3.0), pick(0.3, 0.6, often(0.5, 1e-3, 6.0))
    if wall == "reflect" and observable in (
        "barrier",
        "exit",
    ):  # It may lie on the wall, or behind.
        barrier = pick(barrier, -wall_gap - 1e-3, -wall_gap / 2)
    readout = pick("mean", "mean", "mean", "variance", "quantile", "tail")
    # A barrier's value is a mean over outcomes already, and a quantile is of one number.
    if observable == "dates" or (
        readout == "variance" and observable in ("digital", "barrier", "exit")
    ):
        readout = "mean"
    tame = pulse is None and fast is None and readout == "mean" and wall != "reset"
    entry = pick("expectation", "estimate", "solve") if tame else "expectation"
    parts = ["drift", "noise", "level", *["rate", "size"] * bool(rate)]
    return Spec(
        drift=pick("linear", "cubic", "seasonal", "coupled", "kinked", "stepped"),
        pull=often(1.0, 6.0, 1e-3),
        noise=pick("scalar", "diagonal", "general"),
        volatility=pick("additive", "linear", "bounded", "timed"),
        sigma=often(0.5, 0.02, 1.0),
        second_sigma=pick(0.0, 0.4),
        correlation=pick(0.0, -0.6),
        stratonovich=random.random() < 0.25,
        random_start=random.random() < 0.25,
        random_argument=pick("uniform", "switch", none=0.75),
        rate=rate,
        mean_rate=often(2.0, 0.05, 20.0),
        size=pick("normal", "fixed", "relative", "either"),
        pulse=pulse,
        pulse_in=pick(
            "drift",
            "drift",
            *["rate"] * bool(rate),
            *["integrand"] * 2 * (observable == "integral"),
        ),
        pulse_at=pick(0.5, random.uniform(0.1, 0.9)),
        pulse_width=pick(0.01, 3e-4, 1e-5),
        fast=fast,
        fast_rate=pick(300.0, 5e3),
        wall=wall,
        wall_gap=max(wall_gap, 0.1 * (wall == "reset")),
        observable=observable,
        payoff=pick("identity", "square", "cosine", "call", "kink", "step"),
        reads="z" if fast else pick("x", "x", "x", "y"),
        barrier=barrier,
        rebate=pick("discounted", "early", none=0.5),
        readout=readout,
        probability=pick(0.1, 0.5, 0.9),
        gradient=pick(*parts, none=0.65),
        entry=entry,
        float32=random.random() < 0.15,
    )
