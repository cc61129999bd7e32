"""Loops over steps, with their bodies simplified before `vmap` and XLA see them."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.core import eval_jaxpr
from jax.extend import core

from .._arrays.early_exit import repeat_while, repeat_while_reversibly
from .._arrays.loops import (
    Carry,
    Halt,
    Index,
    batch_axes,
    batch_first,
    index,
    repeat,
    repeat_recomputing,
)
from .componentwise import ComponentwiseGraph, as_parts, is_short
from .graph import Graph, Mode

FEW_LANES, MANY_LANES = 128, 512
"""Paths that go on side by side once others have left: if most leave early, and if few do."""


def optimised_loop(
    body: Callable[[Index, Carry], Carry],
    count: Any,
    carry: Carry,
    mode: Mode = Mode.FROZEN,
    bound: int | None = None,
    scalarise: bool = False,
    chunk: Any = 1,
    recompute: bool = False,
    batch_last: bool = False,
    active: Callable[[Carry], Any] | None = None,
    halt: Halt = None,
    lanes: int = FEW_LANES,
    first_chunk: int | None = None,
) -> Carry:
    """`repeat`, through a `Graph`.

    With `scalarise`, short arrays are carried as scalars. With `recompute` and a static count,
    reverse mode stores few turns. With `active`, the loop ends early, as in `repeat_while`; reverse
    mode then needs a static count. `batch_last` suits a body that reads the same row of what it
    captures on every path.
    """
    bound = bound if mode is Mode.REVERSE else None
    closed = jax.make_jaxpr(body)(index(0), carry)
    leaves, structure = jax.tree.flatten(carry)
    shapes = [leaf.shape if scalarise and is_short(leaf) else None for leaf in leaves]
    kind = ComponentwiseGraph if scalarise else Graph

    def split(graph: Any, values: list[Any]) -> list[Any]:
        nodes = [
            graph.whole(value) if shape is None else list(graph.parts(value, shape).flat)
            for value, shape in zip(values, shapes, strict=True)
        ]
        flat, nesting = jax.tree.flatten(nodes)
        return nesting.unflatten(graph.evaluate(flat))

    def join(graph: Graph, pieces: list[Any]) -> list[Any]:
        pairs = zip(jax.tree.map(graph.given, pieces), shapes, strict=True)
        return [nodes if shape is None else as_parts(nodes, shape) for nodes, shape in pairs]

    def turn(captured: list[Any], i: Index, pieces: list[Any]) -> list[Any]:
        graph, program = kind(mode), core.ClosedJaxpr(closed.jaxpr, captured)
        return split(graph, graph.add(program, [graph.given(i), *join(graph, pieces)]))

    def whole(pieces: list[Any]) -> Any:
        graph = kind(mode)
        return structure.unflatten(graph.evaluate(list(map(graph.whole, join(graph, pieces)))))

    before = kind(mode)
    pieces = split(before, list(map(before.given, leaves)))
    if active is not None and mode is Mode.REVERSE:
        turns = functools.partial(turn, closed.consts)
        pieces = repeat_while_reversibly(turns, lambda p: active(whole(p)), count, pieces)
    elif active is not None:
        test = jax.make_jaxpr(lambda p: active(whole(p)))(pieces)
        pieces = repeat_while(
            lambda captured, i, p: turn(captured[0], i, p),
            lambda captured, p: eval_jaxpr(test.jaxpr, captured[1], *jax.tree.leaves(p))[0],
            count,
            (list(closed.consts), list(test.consts)),
            pieces,
            chunk,
            lanes,
            first_chunk,
        )
    elif mode is Mode.FROZEN or (batch_last and mode is Mode.FORWARD):
        pieces = _repeat_batched_once(
            turn, count, list(closed.consts), pieces, halt, chunk, batch_last
        )
    elif recompute and isinstance(count, int):
        pieces = repeat_recomputing(functools.partial(turn, closed.consts), count, pieces)
    else:
        pieces = repeat(functools.partial(turn, closed.consts), count, pieces, bound, chunk, halt)
    return whole(pieces)


def _repeat_batched_once(
    turn: Callable[[Any, Index, Carry], Carry],
    count: Any,
    captured: Any,
    carry: Carry,
    halt: Halt,
    chunk: int,
    batch_last: bool,
) -> Carry:
    """Under `vmap`, give every path its own carry.

    JAX would batch the body again and again to find out which parts need that.
    """

    def run(turn: Any, traced_count: Index, captured: Any, carry: Carry, halt: Halt) -> Carry:
        turns = count if isinstance(count, int) else traced_count
        return repeat(functools.partial(turn, captured), turns, carry, chunk=chunk, halt=halt)

    loop = jax.custom_batching.custom_vmap(functools.partial(run, turn))

    @loop.def_vmap
    def _(
        size: int, batched: list[Any], count: Index, captured: Any, carry: Carry, halt: Halt
    ) -> Any:
        axes = batch_axes(batched[1])
        if batch_last:
            captured = [
                x if a is None else jnp.moveaxis(x, 0, -1)
                for x, a in zip(captured, axes, strict=True)
            ]
            axes = [a if a is None else -1 for a in axes]
        turns = jax.vmap(turn, (axes, None, 0))
        carry = run(turns, count, captured, batch_first(carry, batched[2], size), halt)
        return carry, jax.tree.map(lambda _: True, carry)

    return loop(index(count), captured, carry, halt)
