"""User functions, traced once into programs that compare by content.

Two traces of the same computation are equal, even when they come from two lambdas, and a
function whose captured values changed is not equal to its earlier self. So `jit` neither
recompiles the first nor serves stale code for the second. Captured arrays become leaves, which
is how gradients reach them.
"""

import functools
import hashlib
import re
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from .roots import power, root

_SAFE = {lax.sqrt_p: root, lax.pow_p: power}
_JUMPS = re.compile(r"= (?:[lg][te]|sign|floor|ceil|round|rem|argm..|atan2)\b|new_dtype=u?int")


def _with_safe_roots(jaxpr: Any) -> Any:
    """Swap in roots with a finite derivative at 0, so `sqrt(maximum(v, 0))` has one too."""

    def inside(value: Any) -> Any:
        if isinstance(value, tuple):  # the branches of a cond
            return tuple(map(inside, value))
        return core.ClosedJaxpr(_with_safe_roots(value.jaxpr), value.consts)

    def swap(equation: Any) -> Any:
        types = [variable.aval for variable in equation.invars]
        if equation.primitive in _SAFE and all(
            jnp.issubdtype(a.dtype, jnp.floating) for a in types
        ):
            (safe,) = jax.make_jaxpr(_SAFE[equation.primitive])(*types).eqns
            return safe.replace(invars=equation.invars, outvars=equation.outvars)
        name = {"jit": "jaxpr", "scan": "jaxpr", "cond": "branches"}.get(equation.primitive.name)
        if name is None:
            return equation
        return equation.replace(params={**equation.params, name: inside(equation.params[name])})

    return jaxpr.replace(eqns=[swap(equation) for equation in jaxpr.eqns])


def _hidden_constants(jaxpr: Any) -> Iterator[Any]:
    """The arrays that a program's text leaves out."""
    for equation in jaxpr.eqns:
        yield from (v.val for v in equation.invars if isinstance(v, core.Literal))
        for value in jax.tree.leaves(equation.params):
            if hasattr(value, "eqns"):
                yield from getattr(value, "consts", ())
                yield from _hidden_constants(value)


class _Program:
    """A jaxpr and its calling convention, hashed by content."""

    def __init__(self, jaxpr: Any, inputs: Any, outputs: Any) -> None:
        self.jaxpr, self.inputs, self.outputs = jaxpr, inputs, outputs
        text = str(jaxpr)
        self.only_reverses = "custom_vjp_call" in text  # That has no forward derivative.
        self.may_jump = bool(_JUMPS.search(text))
        digest = hashlib.sha256(text.encode())
        for constant in _hidden_constants(jaxpr):
            if jnp.issubdtype(getattr(constant, "dtype", float), jax.dtypes.prng_key):
                constant = jax.random.key_data(constant)
            digest.update(np.asarray(constant).tobytes())
        self._identity = (digest.digest(), inputs, outputs)

    @functools.cached_property
    def needed(self) -> set[int]:
        """The identities of the variables that the result may depend on."""
        needed = set(map(id, self.jaxpr.outvars))
        for equation in reversed(self.jaxpr.eqns):
            if not needed.isdisjoint(map(id, equation.outvars)):
                needed.update(map(id, equation.invars))
        return needed

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self._identity == other._identity


class Traced(eqx.Module):
    """A function of pytrees of arrays, with the arrays it captured as its leaves."""

    captured: list[Any]
    program: _Program = eqx.field(static=True)

    def __init__(self, function: Callable[..., Any], *examples: Any) -> None:
        # A fresh lambda defeats JAX's cache of traces, which is keyed on the function's identity.
        closed, outputs = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*examples)
        self.captured = list(closed.consts)
        self.program = _Program(
            _with_safe_roots(closed.jaxpr),
            jax.tree.structure(examples),
            jax.tree.structure(outputs),
        )

    def __call__(self, *inputs: Any) -> Any:
        program = self.program
        run = core.jaxpr_as_fun(core.ClosedJaxpr(program.jaxpr, self.captured))
        return jax.tree.unflatten(program.outputs, run(*program.inputs.flatten_up_to(inputs)))

    def reads(self, position: int) -> bool:
        """Whether the result may depend on the input leaf at `position`."""
        return id(self.program.jaxpr.invars[position]) in self.program.needed


def programs(tree: Any) -> list[_Program]:
    """The programs of all the traced functions in a pytree."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Traced))
    return [node.program for node in nodes if isinstance(node, Traced)]
