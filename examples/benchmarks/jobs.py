"""Measurements that need a process of their own. Usage: jobs.py NAME ARGUMENTS."""

import functools
import json
import pathlib
import re
import sys
import time
import warnings
from typing import Any

import jax
import jax.random as jr
import numpy as np
import problems
import problems.hard
import problems.practice
import problems.practice_gradients
import problems.practice_jumps

import jaxsde_adapt as jsa

from .common import compile_times, seconds, time_to_tolerance


def blow_up(p: float, tol: float, keys: int, paper: bool = False) -> dict[str, Any]:
    problem = problems.blow_up(p) if p else problems.gbm()
    return time_to_tolerance(
        problem, tol, keys, **(jsa.paper_settings() if paper else {})
    )._asdict()


def hard(name: str, keys: int, most_seconds: float) -> dict[str, Any]:
    """A first call, and then as many with other keys, until a refusal or `most_seconds` in all."""
    make, tol = problems.hard.HARD[name]
    warnings.filterwarnings("ignore", "Levels below")
    problem, times, refusal = make(), [], ""
    options = {"tol": tol, "confidence": 0.99, "max_seconds": most_seconds, "throw": False}
    while len(times) <= keys and sum(times) < most_seconds and not refusal:
        started = time.perf_counter()
        result = jsa.expectation(*problem[:2], jr.key(len(times)), **options)
        times.append(time.perf_counter() - started)
        if not result.converged:
            forecast = re.search(r"need about (\S+) s", result.message)
            refusal = f"refused: forecast {forecast[1]} s" if forecast else "refused"
    nodes = len(getattr(result.mesh, "nodes", ()))
    method = f"`{type(result.scheme).__name__}`" + ", clipped" * result.scheme.clip_roots
    method += f", {nodes} nodes" * (nodes > 0)
    method += {jsa.Adaptive: ", adaptive", jsa.Graded: ", graded"}.get(type(result.mesh), "")
    return {"cold": times[0], "warm": times[1:], "refusal": refusal, "method": method}


def practice(name: str, keys: int, most_seconds: float) -> dict[str, Any]:
    """A first call, and each key's time with nothing to compile. A refusal ends the series."""
    make, tolerance = (problems.practice.PRACTICE | problems.practice_jumps.WITH_JUMPS)[name]
    (sde, observable, exact, solve), compiled = (*make(), jsa.expectation)[:4], compile_times()
    options = {"confidence": 0.99, "max_seconds": most_seconds, "throw": False, **tolerance}
    first, warm, used = None, [], []
    while len(warm) < keys:
        programs, started = len(compiled), time.perf_counter()
        result = solve(sde, observable, jr.key(len(warm)), **options)
        if not result.converged:
            break
        spent = time.perf_counter() - started
        first = first or spent
        if len(compiled) == programs:
            warm.append(spent)
            used.append(float(np.max(np.abs(result.value - exact) / result.error)))
    return {"first": first, "warm": warm, "used": used, "scheme": type(result.scheme).__name__}


def gradient(name: str, keys: int, most_seconds: float) -> dict[str, Any]:
    """A first call, and then others with new keys, until one is refused."""
    sde, observable, exact, rtol, grad_tol = problems.practice_gradients.GRADIENTS[name]()
    options = {"confidence": 0.99, "max_seconds": most_seconds, "throw": False, "grad": True}
    times, used = [], []
    for key in map(jr.key, range(keys)):
        started = time.perf_counter()
        result = jsa.expectation(sde, observable, key, rtol=rtol, grad_tol=grad_tol, **options)
        if not result.converged:
            break
        times.append(time.perf_counter() - started)
        trees = result.grad, exact, result.grad_error
        shares = jax.tree.map(lambda found, right, bound: abs(found - right) / bound, *trees)
        used.append(max(float(np.max(each)) for each in jax.tree.leaves(shares)))
    plan, own = result.plan, "likelihood ratio" if sde.jumps else "pathwise"
    way = "differences" if plan.differences else "damped" if plan.damping else own
    return {"times": times, "used": used, "way": way}


def clocks(count: int) -> dict[str, Any]:
    """A count of so many kinds of jump, whose rates read it and add up to the same."""
    shares, compiled = 2 * np.arange(1.0, count + 1) / (count * (count + 1)), compile_times()
    jumps = jsa.Jumps(lambda t, x, _: shares * (4 + x / 8), lambda key, t, x, _, i: 1.0 + i % 2)
    sde = jsa.SDE(lambda t, x, _: 0.0, lambda t, x, _: 0.0, 0.0, 2.0, jumps=jumps)
    run = functools.partial(jsa.expectation, sde, problems.identity, jr.key(0), rtol=0.01)
    first, warm = (seconds(lambda: run().value) for _ in range(2))
    return {"first": first, "warm": warm, "compiling": sum(compiled), "programs": len(compiled)}


jax.config.update("jax_enable_x64", True)
found = globals()[sys.argv[1]](*json.loads(sys.argv[2]))
# getrusage would count the memory of the parent at the time of the fork.
peak = re.findall(r"VmHWM:\s*(\d+)", pathlib.Path("/proc/self/status").read_text())
print(json.dumps({**found, "memory": int(peak[0]) / 1024}))
