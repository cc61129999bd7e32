"""How often the bounds fail, over many keys. Each study gives one row of the manual's table."""

import warnings
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax.random as jr
import numpy as np
import problems
import problems.hard
from pages import table
from problems import boundaries, catalogue, derivatives, jumps, practice, practice_jumps
from problems.narrow import RESOLVED
from scipy import stats

import jaxsde_adapt as jsa

from .common import FAULTS

KEYS, CONFIDENCE = 100, 0.9
FEW_KEYS = 20
FEWER_KEYS = {"heat, 10 times the points": 4, "homodyne cavity": 10}
# How many times its timed tolerance a hard problem is solved to here, if not 3.
LOOSER = {"two volatilities": 8, "long Heston": 50, "heat, 10 times the points": 5}


class Cell(NamedTuple):
    """The bounds of one value at one tolerance."""

    name: str
    failed: int
    keys: int

    @classmethod
    def of(cls, name: str, exact: Any, found: Iterable[tuple[Any, Any]]) -> "Cell":
        """From values and their bounds. Each entry has its own confidence, so the last counts."""
        failed = [np.ravel(abs(value - exact) > bound)[-1] for value, bound in found]
        print(cell := cls(name, int(np.sum(failed)), len(failed)), flush=True)
        return cell


def _judged(cells: Iterable[Cell]) -> list[Cell]:
    _, failed, keys = map(np.array, zip(*(cells := list(cells)), strict=True))
    # A bound that held at exactly its confidence would fail more often than this once in 500 cells.
    too_many = failed > stats.binom.ppf(0.998, keys, 1 - CONFIDENCE)
    if too_many.any() or failed.sum() > keys.sum() * (1 - CONFIDENCE):
        FAULTS.append(f"These bounds fail too often: {cells}.")
    return cells


def row(what: str, cells: Iterable[Cell]) -> list[Any]:
    names, failed, keys = zip(*(cells := _judged(cells)), strict=True)
    worst = max(cells, key=lambda cell: cell.failed / max(cell.keys, 1))
    most = f"{worst.name}: {worst.failed} of {worst.keys}" if worst.failed else ""
    return [what, len(set(names)), f"{sum(failed)} of {sum(keys):,}", most]


def values(listed: dict, first: int, count: int) -> Iterator[Cell]:
    for number, (name, (make, loose)) in enumerate(listed.items(), first):
        sde, observable, exact, solve = (*make(), jsa.expectation)[:4]
        for column, tol in enumerate((2 * loose, loose)):
            keys = jr.split(jr.key(2 * number + column), count)
            results = (solve(sde, observable, key, tol=tol, confidence=CONFIDENCE) for key in keys)
            yield Cell.of(name, exact, ((result.value, result.error) for result in results))


def _unless_refused(name: str, problem: Any, seed: int, keys: int, **tolerance: Any) -> Cell:
    options = {"confidence": CONFIDENCE, "max_seconds": 120, "throw": False, **tolerance}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Levels below")
        results = [
            jsa.expectation(*problem[:2], key, **options)
            for key in jr.split(jr.key(seed), FEWER_KEYS.get(name, keys))
        ]
    return Cell.of(name, problem.exact, ((r.value, r.error) for r in results if r.converged))


def hard() -> Iterator[Cell]:
    for seed, (name, (make, tol)) in enumerate(problems.hard.HARD.items(), 200):
        yield _unless_refused(name, make(), seed, FEW_KEYS, tol=tol * LOOSER.get(name, 3))


def narrow() -> Iterator[Cell]:
    for seed, (name, (make, tol)) in enumerate(RESOLVED.items(), 900):
        yield _unless_refused(name, make(), seed, FEW_KEYS, tol=tol)


def with_peers() -> str:
    """The problems of the README, at four times the tolerances that are timed."""
    timed = {
        "blow-up, p = 3/4": (lambda: problems.blow_up(3 / 4), {"tol": 4e-3}),
        "disc": (boundaries.disc, {"tol": 2e-3}),
        "DSMTS 003-01": (jumps.dimers, {"rtol": 1e-4}),
        "European call": (problems.european, {"rtol": 1e-4}),
        "down-and-out call": (problems.down_and_out, {"rtol": 1e-4}),
        "Heston call": (problems.heston, {"rtol": 1e-4}),
    }
    listed = practice.PRACTICE | practice_jumps.WITH_JUMPS
    for name in ("SABR smile", "long Heston", "homodyne cavity", "self-repressing gene"):
        timed[name] = listed[name]
    cells = _judged(
        _unless_refused(name, make(), seed, 50, **{kind: 4 * tol for kind, tol in asked.items()})
        for seed, (name, (make, asked)) in enumerate(timed.items(), 2000)
    )
    held = ([name, f"{keys - failed} of {keys}"] for name, failed, keys in cells)
    return table(["problem", "bounds that held"], held)


def gradients() -> Iterator[Cell]:
    # The Greeks are from QuantLib 1.44, and the blow-up slopes from the paper's formula.
    cases = {
        "European call": (
            problems.european(),
            0.05,
            {"x0": 0.636831, "sigma": 37.524035, "mu": 53.232482},
        ),
        "digital": (problems.digital(), 0.2, {"x0": 1.876202}),
        "blow-up, p = 3/4": (problems.blow_up(3 / 4), 0.1, {"r": 25.333444, "p": 23.888625}),
    }
    for name, parameter, slope in jumps.SLOPES:
        make, tol = catalogue.JUMPS[name]
        cases.setdefault(name, (make(), 2 * tol, {}))[2][parameter] = slope
    for seed, (name, (problem, tol, slopes)) in enumerate(cases.items(), 100):
        results = [
            jsa.expectation(*problem[:2], key, tol=tol, confidence=CONFIDENCE, grad=True)
            for key in jr.split(jr.key(seed), FEW_KEYS if problem.sde.jumps else KEYS)
        ]
        print("Needless differences:", sum(r.plan.differences is not None for r in results))
        for own, slope in slopes.items():
            found = (tuple(a[own] if own else a for a in (r.grad, r.grad_error)) for r in results)
            yield Cell.of(f"{name}, `{own or 'args'}`", slope, found)


def differences() -> Iterator[Cell]:
    for seed, (name, make) in enumerate(derivatives.SLOPES.items(), 800):
        slope, keys = make(), jr.split(jr.key(seed), FEW_KEYS)
        results = (slope.ask(key, confidence=CONFIDENCE) for key in keys)
        yield Cell.of(name, slope.exact, ((r.grad, r.grad_error) for r in results))
    for seed, (name, (_, exact)) in enumerate(derivatives.GREEKS.items(), 850):
        keys = jr.split(jr.key(seed), FEW_KEYS)
        results = [derivatives.ask_greeks(name, key, 0.2, confidence=CONFIDENCE) for key in keys]
        for (i, j), value in exact.items():
            found = ((r.hessian[i][j], r.hessian_error[i][j]) for r in results)
            yield Cell.of(f"{name}, `{i}` and `{j}`", value, found)
