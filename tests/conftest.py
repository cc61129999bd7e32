import os

import jax
import matplotlib
import pytest

if jax.__version_info__ < (0, 11):  # The tests mostly compile, and this older generator is quicker.
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 1)
matplotlib.use("Agg")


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
