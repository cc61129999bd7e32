"""A user's function gives the same numbers with its products banded and its complex parts apart."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsde_adapt._jax.tracing import Traced
from jaxsde_adapt._jax.walk import uses

RNG = np.random.default_rng(0)
LOWER = np.diag(np.sqrt(np.arange(1.0, 16)), 1)
WAVE = jnp.asarray(LOWER * (1 + 2j) + np.diag(RNG.normal(size=13), -3))
FULL, REAL = RNG.normal(size=(2, 16, 16))
STATE = REAL + 1j * RNG.normal(size=(16, 16))


def contracted(left, right, axes):
    return jax.lax.dot_general(left, right, (axes, ((), ())))


BANDED = {
    "from the left": lambda x: WAVE @ x,
    "from the right": lambda x: x @ WAVE,
    "a vector": lambda x: (WAVE @ x[0], x[1] @ WAVE),
    "columns": lambda x: (contracted(WAVE, x, ((0,), (1,))), contracted(x, WAVE, ((0,), (1,)))),
    "a stack": lambda x: jnp.einsum("aib,ji->jab", jnp.stack([x, 2 * x]), WAVE),
    "an adjoint": lambda x: x[0, 0] * WAVE.conj().T @ WAVE @ x,
    "a sum": lambda x: (1j * WAVE - WAVE / 3) @ x,
    "a product of rows": lambda x: contracted(WAVE, WAVE, ((1,), (1,))) @ x,
    "in a jit": jax.jit(lambda x: jnp.trace(WAVE @ x) * x.conj()),
}
OTHERS = {
    "a full sum": lambda x: (WAVE + FULL.astype(complex)) @ x,
    "a shifted matrix": lambda x: (WAVE + 1) @ x,
    "no rule": lambda x: jnp.exp(x / (1 + 2j)) @ jnp.where(x.real > 0, x, 1j) ** 2,
    "moves": lambda x: jnp.concatenate([x.T[::-1], 1j * x.real.astype(complex)]).sum(0) / 2,
    "parts": lambda x: ((2j * x.imag.astype(complex)).real, jnp.abs(x), (0j * x).imag),
}


@pytest.mark.parametrize("name", [*BANDED, *OTHERS])
def test_values_and_derivatives_are_kept(name):
    function, x = (BANDED | OTHERS)[name], jnp.asarray(STATE)
    traced = Traced(function, x)
    found, expected = (
        jax.jit(lambda x, f=f: jax.jvp(f, (x,), (x.T,)))(x) for f in (traced, function)
    )
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-11), found, expected)
    if name in BANDED and name != "in a jit":
        assert not uses(jax.make_jaxpr(traced)(x), "dot_general")


def test_a_matrix_that_is_differentiated_keeps_all_its_entries():
    def total(matrix):
        return Traced(lambda x: matrix @ x, REAL[0])(jnp.asarray(REAL[0])).sum()

    np.testing.assert_allclose(jax.grad(total)(LOWER), np.tile(REAL[0], (16, 1)))


def test_matrices_with_other_diagonals_share_no_compiled_code():
    run = jax.jit(lambda function, x: function(x))
    for matrix in (LOWER, LOWER.T, FULL):
        found = run(Traced(lambda x, matrix=matrix: matrix @ x, REAL), REAL)
        np.testing.assert_allclose(found, matrix @ REAL, atol=1e-12)
