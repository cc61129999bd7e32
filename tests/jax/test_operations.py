"""A later JAX may give a primitive a parameter that changes what it computes."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from jax.extend import core
from jax.interpreters import mlir

import jaxsde_adapt as jsa
from jaxsde_adapt._jax.listing import Listing
from jaxsde_adapt._jax.operations import operation
from jaxsde_adapt._jax.optimised_loop import optimised_loop
from jaxsde_adapt._jax.tracing import Traced
from jaxsde_adapt._jax.walk import equations
from jaxsde_adapt._reading.intervals import Interval, limits
from jaxsde_adapt._reading.switches import is_sharp
from tests.support import KEY

pytestmark = pytest.mark.usefixtures("quick_compile")


def from_the_future(name, meaning, **parameters):
    """A primitive with a known name and parameters, and one more that gives it this meaning."""
    primitive = core.Primitive(name)
    primitive.def_impl(lambda *x, **_: meaning(*x))
    primitive.def_abstract_eval(lambda *x, **_: jax.make_jaxpr(meaning)(*x).out_avals[0])
    mlir.register_lowering(primitive, mlir.lower_fun(lambda *x, **_: meaning(*x), False))
    return lambda *x: primitive.bind(*x, made_up=True, **parameters)


X = np.array([0.5, 1.5, 4.0])
CHANGED = {
    "sqrt": (lambda x: -x, {}, X),
    "stop_gradient": (jnp.floor, {}, X),
    "reshape": (jnp.flip, {"new_sizes": (3,), "dimensions": None}, X),
    "reduce_sum": (jnp.max, {"axes": (0,)}, X),
    "pure_callback": (jnp.sin, {"callback": None, "result_avals": ()}, X),
    "random_bits": (lambda key: jnp.uint32(7), {"bit_width": 32, "shape": ()}, KEY),
}


@pytest.mark.parametrize("name", CHANGED)
def test_an_unknown_parameter_leaves_the_primitive_to_jax(name):
    meaning, parameters, x = CHANGED[name]
    function = from_the_future(name, meaning, **parameters)
    traced = Traced(function, x)
    np.testing.assert_array_equal(traced(x), meaning(x))
    looped = optimised_loop(lambda *_: function(x), 1, jnp.zeros_like(meaning(x)), scalarise=True)
    np.testing.assert_array_equal(looped, meaning(x))


def test_an_unknown_parameter_is_read_cautiously():
    traced = Traced(from_the_future("tanh", lambda x: 5 * jnp.floor(x[::-1])), X)
    assert traced.may_jump((0,)) and not traced.acts_on_each_alone(0)
    listing = Listing.of(traced, X)
    assert listing.results(limits(listing, [Interval.anything((3,))]))[0].high.min() == np.inf
    assert is_sharp(listing, listing.lines[0])
    product = from_the_future("mul", jnp.add)
    assert not Traced(lambda x: product(x, 0.0), X).is_zero()


def test_the_parameters_of_this_jax_are_known():
    """This fails when a new JAX has made the package slower or more cautious than it need be."""

    def function(key, x):
        y = jnp.where(x > 1, jnp.sqrt(x) * x**1.5, jnp.exp(x)).at[0].add(x @ x)
        y = jnp.stack([y, jnp.concatenate([x[1:], x[:1]])]).T.reshape(-1)[x.astype(int)]
        return jax.lax.cond(y.max() > y.sum(), jnp.sin, jnp.tanh, y) * jr.normal(key)

    unnamed = [e for e in equations(jax.make_jaxpr(function)(KEY, X)) if not operation(e)]
    assert unnamed == []


def test_random_arguments_are_those_that_jax_draws():
    def draw(key):
        return jr.normal(key), jr.uniform(key, (3,), "f4"), jr.randint(key, (2,), 0, 10**9)

    jax.tree.map(np.testing.assert_array_equal, Traced(draw, KEY)(KEY), draw(KEY))
    assert jsa.solve(jsa.models.drift_blow_up(), KEY, steps=4, mesh=jsa.Uniform()).finite
