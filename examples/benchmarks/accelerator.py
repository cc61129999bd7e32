"""Check the default device against the CPU and against known answers, and print timings.

It exits with an error if a result is wrong. Without an accelerator it compares the CPU with itself.
"""

import functools
import sys
from typing import Any

import jax
import jax.random as jr
import problems
from pages import table
from problems import hard

import jaxsde_adapt as jsa

from .common import best_of

CASES = {
    "European call": (problems.european, 2e-3, {}),
    "its gradient": (problems.european, 1e-2, {"grad": True}),
    "down-and-out call": (problems.down_and_out, 2e-2, {}),
    "blow-up, adaptive": (functools.partial(problems.blow_up, 0.5), 1e-2, {}),
    "stiff ring, with a banded solve": (hard.ring, 2e-2, {}),
}


def timed(device: Any, name: str, **more: Any) -> tuple[jsa.Estimate, float]:
    make, tol, options = CASES[name]
    with jax.default_device(device):
        run = functools.partial(
            jsa.expectation,
            *make()[:2],
            jr.key(0),
            tol=tol,
            confidence=0.999,
            devices=[device],
            **options,
            **more,
        )
        return run(), best_of(lambda: run().value, repeats=1)[0]


def main() -> bool:
    device, cpu, rows = jax.devices()[0], jax.devices("cpu")[0], []
    print(f"{device.device_kind}, jax {jax.__version__}")
    for x64 in (True, False):
        for name in CASES if x64 else ("European call", "blow-up, adaptive"):
            with jax.enable_x64(x64):
                (found, seconds), (usual, cpu_seconds) = (
                    timed(each, name) for each in (device, cpu)
                )
                right = abs(found.value - CASES[name][0]().exact) <= found.error
            right &= abs(found.value - usual.value) <= found.error
            if found.grad is not None:
                right &= all(
                    abs(found.grad[k] - usual.grad[k]) <= found.grad_error[k] for k in found.grad
                )
            rows.append(
                [
                    name,
                    64 if x64 else 32,
                    "right" if right else "WRONG",
                    f"{seconds:.2f}",
                    f"{cpu_seconds:.2f}",
                ]
            )
    print(table(["problem", "bits", "result", "device, s", "CPU, s"], rows))

    names, sizes = (
        ("European call", "blow-up, adaptive"),
        (2**8, 2**11) + (2**14, 2**17) * (device != cpu),
    )
    with jax.enable_x64():
        times = [
            [n, *(f"{timed(device, name, batch_size=n)[1]:.2f}" for name in names)] for n in sizes
        ]
    print("\n" + table(["batch_size", *(f"{name}, s" for name in names)], times))
    return all(row[2] == "right" for row in rows)


if __name__ == "__main__":
    sys.exit(not main())
