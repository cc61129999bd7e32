"""A `Spec` as a user would give it to the library, in a form that must not change the answer."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import jax.random as jr
import numpy as np

import jaxsde_adapt as jsa

from .spec import DATES, Spec


class Form(NamedTuple):
    names: str = "xynz"
    """Of `x`, `y`, `n` and `z`. The state is a dict, so these set the order too."""
    t0: float = 0.0
    duration: float = 1.0
    unit: float = 1.0
    switched_off: str | None = None
    """A further feature, which a parameter of 0 switches off."""


def draw_form(spec: Spec, number: int) -> Form:
    random = np.random.default_rng([2025, number])
    duration = random.choice([1.0, 1.0, 1e-3, 250.0]).item()
    return Form(
        "".join(random.permutation(list("abcd"))),
        duration * random.choice([0.0, -0.5, 0.0 if spec.float32 else 1e3]).item(),
        duration,
        random.choice([1.0, 1.0, 1e-5, 1e4]).item(),
        [*[None] * 5, "jumps" * (spec.wall is None) or None, *["pulse", "step"] * 2][
            random.integers(10)
        ],
    )


class Posed:
    """Its functions take the form's times and states back to those of the spec."""

    def __init__(self, spec: Spec, form: Form) -> None:
        self.spec, self.form = spec, form
        self.has_jumps = spec.rate is not None or form.switched_off == "jumps"
        used = True, spec.has_second, self.has_jumps, spec.fast is not None
        self.names = {
            own: name for own, name, on in zip("xynz", form.names, used, strict=True) if on
        }

    def time(self, t: Any) -> Any:
        return (t - self.form.t0) / self.form.duration

    def get(self, state: Any, own: str) -> Any:
        return (
            state[self.names[own]] / (1 if own == "n" else self.form.unit)
            if own in self.names
            else 0.0
        )

    def state(self, factor: Any = 1.0, **parts: Any) -> dict[str, Any]:
        return {
            name: parts.get(own, 0.0) * factor * (1 if own == "n" else self.form.unit)
            for own, name in self.names.items()
        }

    def drift(self, t: Any, state: Any, args: Any) -> Any:
        spec, t, (x, y, n, z) = self.spec, self.time(t), (self.get(state, own) for own in "xynz")
        a, b = spec.drifts(jnp, t, x, y, n, args["p"], args.get("drawn", 1.0))
        if self.form.switched_off == "pulse":
            a += args["off"] * jnp.exp(-(((t - 0.3) / 1e-4) ** 2))
        if self.form.switched_off == "step":
            a += args["off"] * jnp.where(t > 0.3, x, 0.0)
        pull = {"root": 1 - z, "phase": -jnp.sin(z)}.get(spec.fast or "", -z)
        # The fast mode is written in Itô's form.
        pull -= 1 / 8 * (spec.stratonovich and spec.fast == "root")
        return self.state(1 / self.form.duration, x=a, y=b, z=spec.fast_rate * pull)

    def diffusion(self, t: Any, state: Any, args: Any) -> Any:
        spec, z, factor = self.spec, self.get(state, "z"), self.form.duration**-0.5
        parts = {
            "x": spec.deviation(jnp, self.time(t), self.get(state, "x"), args["p"]),
            "y": spec.second_sigma,
            "z": (spec.fast_rate / 2) ** 0.5 * (jsa.safe_sqrt(z) if spec.fast == "root" else 1.0),
        }
        if spec.noise != "general":
            return self.state(factor, **parts)
        rows = {"x": [1, 0], "y": [spec.correlation, (1 - spec.correlation**2) ** 0.5], "z": [0, 1]}
        columns = {
            own: parts.get(own, 0.0) * jnp.array(rows.get(own, [0, 0]), float) for own in "xynz"
        }
        return self.state(factor, **columns)

    def _correlation(self) -> np.ndarray | None:
        if self.spec.noise != "diagonal" or not self.spec.has_second:
            return None
        order, matrix = sorted(self.names.values()), np.eye(len(self.names))
        i, j = (order.index(self.names[own]) for own in "xy")
        matrix[i, j] = matrix[j, i] = self.spec.correlation
        return matrix

    def _jumps(self) -> list[jsa.Jumps]:
        spec, duration = self.spec, self.form.duration

        def rate(t: Any, state: Any, args: Any) -> Any:
            x, n = self.get(state, "x"), self.get(state, "n")
            return spec.intensity(jnp, self.time(t), x, n, args["p"]) / duration

        def size(key: Any, t: Any, state: Any, args: Any) -> Any:
            return self.state(
                x=spec.change(jnp, self.get(state, "x"), jr.normal(key), args["p"]), n=1.0
            )

        never = jsa.Jumps(lambda t, x, args: args["off"] / duration, lambda *_: self.state(x=0.4))
        return [jsa.Jumps(rate, size)] * bool(spec.rate) + [never] * (
            self.form.switched_off == "jumps"
        )

    def sde(self, p: Any = 1.0) -> jsa.SDE:
        spec, form = self.spec, self.form

        def start(key: Any, args: Any) -> Any:
            return self.state(
                x=1 + 0.2 * jr.uniform(key) if spec.random_start else 1.0, y=0.8, z=spec.fast_start
            )

        def draw(key: Any, args: Any) -> Any:
            u = jr.uniform(key)
            switch = jnp.where(u < 0.3 * spec.scale("drift", args["p"]), 2.0, 0.0)
            return {**args, "drawn": 0.5 + u if spec.random_argument == "uniform" else switch}

        def gap(state: Any, args: Any) -> Any:
            return self.get(state, "x") - (1 - spec.wall_gap)

        walls = {
            "reflect": jsa.Reflect(gap),
            "reset": jsa.Reset(
                gap, lambda t, state, args: {**state, self.names["x"]: 1.1 * form.unit}
            ),
        }
        return jsa.SDE(
            self.drift,
            self.diffusion,
            start,
            form.t0 + form.duration,
            t0=form.t0,
            args={"p": p, "off": 0.0} if form.switched_off else {"p": p},
            sample_args=draw if spec.random_argument else None,
            noise=spec.noise,  # pyright: ignore[reportArgumentType]
            correlation=self._correlation(),
            calculus="stratonovich" if spec.stratonovich else "ito",
            boundary=walls.get(spec.wall or ""),
            jumps=self._jumps(),
        )

    def observable(self) -> Any:
        spec, form = self.spec, self.form

        def paid(state: Any, args: Any) -> Any:
            return spec.paid(jnp, self.get(state, spec.reads), args["p"])

        def distance(state: Any, args: Any) -> Any:
            return np.sign(spec.barrier).item() * (spec.level(args["p"]) - self.get(state, "x"))

        def rebate(t: Any, state: Any, args: Any) -> Any:
            return spec.refund(jnp, self.time(t), args["p"])

        def integrand(t: Any, state: Any, args: Any) -> Any:
            pulse = spec.bump(jnp, "integrand", self.time(t), self.get(state, "n"))
            return (1 + pulse) * paid(state, args) / form.duration

        def powers(value: Any) -> Any:
            return jnp.stack([value, value**2]) if spec.readout == "variance" else value

        return {
            "final": lambda state, args: powers(paid(state, args)),
            "digital": jsa.Digital(
                lambda state, args: (
                    self.get(state, spec.reads) - 0.9 * spec.scale("level", args["p"])
                )
            ),
            "barrier": jsa.Barrier(distance, paid, rebate if spec.rebate else None),
            "exit": jsa.ExitTime(distance),
            "dates": jsa.At(form.t0 + form.duration * np.array(DATES), paid),
            "integral": jsa.PathFunctional(
                lambda state, path, args: powers(path["area"]), area=jsa.Integral(integrand)
            ),
            "maximum": jsa.PathFunctional(
                lambda state, path, args: powers(spec.paid(jnp, path["top"], args["p"])),
                top=jsa.Maximum(lambda state, args: self.get(state, "x")),
            ),
        }[spec.observable]

    @property
    def value_map(self) -> tuple[float, float]:
        """The origin and the unit of the library's value."""
        return (self.form.t0, self.form.duration) if self.spec.observable == "exit" else (0.0, 1.0)
