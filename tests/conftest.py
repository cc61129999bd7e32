import gc
import os

import jax
import matplotlib
import pytest

# The tests mostly compile. That is quicker with fewer passes, and with the older generator of code.
older = " --xla_cpu_use_fusion_emitters=false" * (jax.__version_info__ < (0, 11))
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=1" + older)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 1)
matplotlib.use("Agg")
gc.set_threshold(100_000, 50, 100)  # Tracing makes many small objects, and few cycles.


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        for mark in list(item.iter_markers("study_for")):
            if item.callspec.id.startswith(mark.args):
                item.add_marker("study")


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


@pytest.fixture
def quick_compile():
    """For tests that compile much and run little."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)
