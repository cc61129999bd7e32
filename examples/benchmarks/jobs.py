"""Measurements that need a process of their own. Usage: jobs.py CORES NAME ARGUMENTS."""

import json
import os
import pathlib
import re
import sys
from typing import Any

if int(sys.argv[1]):  # XLA counts the cores when it is imported.
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: int(sys.argv[1])])

import jax
import jax.numpy as jnp
import jax.random as jr
import problems

import jaxsde_adapt as jsa

from .common import best_of, time_to_tolerance


def blow_up(p: float, tol: float, keys: int, paper: bool = False) -> dict[str, Any]:
    problem = problems.blow_up(p) if p else problems.gbm()
    return time_to_tolerance(
        problem, tol, keys, **(jsa.paper_settings() if paper else {})
    )._asdict()


def fixed_work(steps: int, samples: int, size: int, adaptive: bool, grad: bool) -> dict[str, Any]:
    """`expectation` with a loose tolerance, so that the pilot is all that is drawn."""
    sde = jsa.models.geometric_brownian_motion(x0=jnp.ones(size), mu=0.05, sigma=0.2)
    options = {
        "mesh": (jsa.Adaptive if adaptive else jsa.Uniform)(initial_steps=steps // 8),
        "scheme": jsa.Euler(),
        "tuning": jsa.Tuning(pilot=samples),
        "grad": grad,
    }

    def run() -> Any:
        return jsa.expectation(sde, lambda x, args: x.mean(), jr.key(0), tol=1.0, **options).value

    return {"warm": best_of(run, repeats=1)[0]}


jax.config.update("jax_enable_x64", True)
found = globals()[sys.argv[2]](*json.loads(sys.argv[3]))
# getrusage would count the memory of the parent at the time of the fork.
peak = re.findall(r"VmHWM:\s*(\d+)", pathlib.Path("/proc/self/status").read_text())
print(json.dumps({**found, "memory": int(peak[0]) / 1024}))
