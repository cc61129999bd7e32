"""Small models whose features are combined at random, each held to a plain NumPy simulator.

A new feature needs a field and its terms in `spec`, a few lines in `reference` and in `posed`.
"""

import gc
import os

import jax


def compile_quickly() -> None:
    """For a process that compiles many small models. Call it before JAX has run anything."""
    older = " --xla_cpu_use_fusion_emitters=false" * (jax.__version_info__ < (0, 11))
    os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=1" + older)
    gc.set_threshold(100_000, 50, 100)  # Tracing makes many small objects, and few cycles.
