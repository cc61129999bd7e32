import jax
import matplotlib
import pytest
from problems.generated import compile_quickly

compile_quickly()  # The tests mostly compile.
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 1)
matplotlib.use("Agg")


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
