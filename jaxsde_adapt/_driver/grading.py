"""Meshes that all paths share, with short steps where the observable is decided."""

import numpy as np

from .._facts.linear import STIFF
from .._meshes.base import AbstractMesh
from .._meshes.uniform import Uniform
from .symptoms import Symptoms

_EVEN_STEPS, _GRADING = 16, 4.0
_LEAST_LONG_STEPS = 512  # on the base level, from which a horizon may be long


def _late_nodes(seen: Symptoms) -> list[float]:
    stable = 1 << int(seen.run.model.steps[seen.bound.first + 1]).bit_length() - 1
    return seen.run.task.experiments.late_nodes(
        seen.run.problem.scheme, max(stable, _LEAST_LONG_STEPS)
    )


def forgets_the_start(seen: Symptoms) -> bool:
    """Whether a slow run on equal steps spends most of them on what does not matter."""
    run, request = seen.run, seen.request
    may_grade = run.task.mesh is None and run.record.mesh == Uniform()
    if not may_grade or request is None or not seen.in_trouble or seen.unstable:
        return False
    return run.model.steps[request.base] >= _LEAST_LONG_STEPS and bool(_late_nodes(seen))


def long_early_steps(seen: Symptoms) -> AbstractMesh:
    return Uniform(nodes=_late_nodes(seen))


def short_late_steps(seen: Symptoms) -> AbstractMesh:
    """Steps that shrink towards the end, and each date, until they resolve the fastest mode.

    A fast mode's value is made just before it is read, so coarse and fine paths then agree on it.
    """
    problem, mesh, rate = seen.run.problem, seen.run.record.mesh, seen.fastest_rate
    if seen.run.task.mesh or not isinstance(mesh, Uniform) or rate < STIFF or seen.oscillates:
        return mesh
    if problem.observable.stops:  # An exit can come at any time.
        return mesh
    duration, count = problem.sde.duration, np.log(rate / _EVEN_STEPS) / np.log(_GRADING)
    shares = _GRADING ** -np.arange(1, 1 + count) / _EVEN_STEPS
    gaps = float(duration) * shares[shares > 2**12 * np.finfo(duration.dtype).eps]
    ends = np.unique(np.append(problem.observable.dates, float(duration)))
    nodes = (ends[:, None] - gaps)[np.diff(ends, prepend=0)[:, None] > 2 * gaps]
    return Uniform(initial_steps=max(_EVEN_STEPS, len(nodes)), nodes={*mesh.nodes, *nodes})
