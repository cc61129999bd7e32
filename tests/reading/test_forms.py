"""Which texts leave room for a narrow feature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsde_adapt as jsa
from jaxsde_adapt._jax.listing import Listing
from jaxsde_adapt._reading.forms import may_be_narrow

BROAD = {
    "a polynomial": lambda x: (x - 1) ** 3 * x[::-1] + np.ones((2, 2)) @ x,
    "a root at 0": lambda x: x[0] * jsa.safe_sqrt(x[1]) + jnp.abs(x) ** 0.3,
    "a pole and a step at 0": lambda x: 1 / x - jnp.where(x > 0, 1.0, x),
    "a norm": lambda x: jnp.linalg.norm(x) - 1,
    "an exponential": lambda x: jnp.exp(-3 * x) + jnp.log(x),
}
NARROW = {
    "a bell": lambda x: jnp.exp(-1e6 * x**2),
    "a cusp": lambda x: jnp.exp(-1e6 * jnp.abs(x)),
    "a cut exponential": lambda x: (x > 0).astype(float) * jnp.exp(-1e6 * x),
    "a Lorentzian": lambda x: 1 / (1 + 1e6 * x**2),
    "a tent": lambda x: jnp.maximum(1 - 1e6 * jnp.abs(x), 0),
    "a cap": lambda x: jsa.safe_sqrt(1 - 1e6 * x**2),
    "a box": lambda x: x**2 < 1e-6,
    "two fronts": lambda x: jnp.tanh(1e6 * x) - jnp.tanh(1e6 * x - 1),
    "a ripple": lambda x: jnp.sin(1e6 * x),
    "a table": lambda x: jnp.arange(9.0)[x.astype(int)],
    "a callback": lambda x: jax.pure_callback(np.negative, x, x),
}


@pytest.mark.parametrize("name", BROAD | NARROW)
def test_a_text_is_cleared_only_if_it_has_no_length_of_its_own(name):
    listing = Listing.of((BROAD | NARROW)[name], jnp.ones(2))
    assert may_be_narrow(listing, has_edges=False) == (name in NARROW)


def test_an_exponential_may_be_a_layer_at_an_edge():
    assert may_be_narrow(Listing.of(lambda x: jnp.exp(-1e6 * x), jnp.ones(2)), has_edges=True)
