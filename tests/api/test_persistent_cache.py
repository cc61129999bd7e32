import os
import subprocess
import sys

import pytest

SCRIPT = """
import jax, jaxsde_adapt as jsa
events = []
jax.monitoring.register_event_listener(lambda name, **_: events.append(name.split("/")[-1]))
sde = jsa.models.geometric_brownian_motion(sigma=0.2)
value = jsa.expectation(sde, lambda x, args: x, jax.random.key(0), tol=0.01).value
print(value, events.count("cache_misses"), events.count("cache_hits"))
"""


@pytest.mark.slow
def test_a_second_process_compiles_nothing(tmp_path):
    settings = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    first, second = (
        subprocess.check_output([sys.executable, "-c", SCRIPT], env=os.environ | settings).split()
        for _ in range(2)
    )
    assert int(first[1]) > 0
    assert second[:2] == [first[0], b"0"] and int(second[2]) >= int(first[1])
