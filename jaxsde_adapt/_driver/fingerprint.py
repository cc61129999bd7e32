"""Telling whether stored samples belong to this call."""

import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._meshes.problem import Problem
from .._noise.random import Key
from .._results.record import Record
from .._results.storage import encode
from .._results.tuning import Tuning
from .._sampling.sampler import Sampler, Span
from .._statistics.tally import FINE


def describe_call(
    problem: Problem, key: Key, grad: bool, **settings: Tuning | Any
) -> dict[str, Any]:
    """Everything about a call that can be compared exactly."""
    sde, digest = problem.sde, hashlib.sha256()
    for leaf in (*sde.args, sde.t0, sde.duration, problem.nodes):
        if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        digest.update(np.asarray(leaf).tobytes())
    return {
        "key": [int(word) for word in key],
        "precision": str(sde.duration.dtype),
        "set of args and times": digest.hexdigest(),
        "grad": grad,
        **settings,
    }


def fingerprint(sampler: Sampler, span: Span) -> np.ndarray:
    """The mean and deviation of a few samples, with ordinary noise and with stronger noise."""
    moments = [sampler.tally(span, scale).of(FINE) for scale in (1.0, 3.0)]
    return np.array([[each.mean, np.sqrt(each.variance)] for each in moments])


def _refuse(source: str, what: str) -> ValueError:
    return ValueError(
        f"{source} was made with another {what}, so its samples are of no use here. Repeat the "
        "original call, or start afresh without it."
    )


def check_call(source: str, record: Record, call: dict[str, Any]) -> Record:
    """A copy of the record to go on with, if it is of the same call."""
    for name, value in call.items():
        if encode(record.call.get(name)) != encode(value):
            raise _refuse(source, name)
    return record.copy()


def check_fingerprint(source: str, record: Record, found: np.ndarray) -> None:
    stored = record.fingerprint
    # Other hardware rounds the single-precision normal draws differently.
    scale = np.nan_to_num(np.abs(stored), posinf=0).max(1, keepdims=True)
    if stored.shape != found.shape or not np.allclose(
        found, stored, 0, 1e-5 * scale, equal_nan=True
    ):
        raise _refuse(source, "problem (drift, diffusion, start or observable)")
