import jax.numpy as jnp
import numpy as np
import problems
import pytest

import jaxsde_adapt as jsa
from jaxsde_adapt._problem.problem import pose
from tests.support import KEY, assert_solves, zero


@pytest.mark.parametrize(
    ("diffusion", "alone"),
    [
        (lambda x: np.arange(6.0) * jsa.safe_sqrt(x), True),
        (lambda x: jnp.where(x > 0, x, 1.0).reshape(2, 3).ravel(), True),
        (lambda x: x * x.mean(), False),
        (lambda x: jnp.roll(x, 1), False),
        (lambda x: x * x[0], False),
    ],
)
def test_it_is_the_default_only_if_no_component_reads_another(diffusion, alone):
    sde = jsa.SDE(zero, lambda t, x, _: diffusion(x), jnp.ones(6), 1.0, noise="diagonal")
    assert pose(sde, None, None, None).scheme == (
        jsa.Platen(componentwise=True) if alone else jsa.GuardedEuler()
    )


@pytest.mark.slow
def test_correlated_assets_keep_the_variance_rate():
    result = assert_solves(*problems.basket(6), 0.02)
    assert result.scheme == jsa.Platen(componentwise=True) and result.variance_rate > 1.6
    with pytest.raises(ValueError, match="needs noise="):
        jsa.solve(jsa.models.heston(), KEY, steps=2, scheme=result.scheme)
