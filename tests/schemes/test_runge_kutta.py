import jax.numpy as jnp
import numpy as np
import pytest
from problems import structured

import jaxsde_adapt as jsa
from tests.support import assert_solves, paths


def test_it_follows_a_noisy_rotation_at_a_third_of_a_radian_a_step():
    def error(path):
        angle = 40 + 0.5 * path.ws[-1]
        return path.x1[0] - jnp.cos(angle)

    errors = paths(structured.kubo().sde, 64, error, steps=128, scheme=jsa.RungeKutta())
    assert np.abs(errors).max() < 0.01


@pytest.mark.slow
@pytest.mark.study_for("sphere", "kubo")
@pytest.mark.parametrize("make", [structured.collapse, structured.sphere, structured.kubo])
def test_it_is_chosen_where_paths_must_keep_to_a_set(make):
    assert assert_solves(*make(), 5e-3).scheme == jsa.RungeKutta()
