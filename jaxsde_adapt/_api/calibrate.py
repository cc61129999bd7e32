"""Fitting parameters so that expectations match targets."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._driver.progress import progress_bar
from .._driver.tolerances import spread_over
from .._jax.layout import Layout
from .._meshes.problem import pose
from .._model.checks import check_count, check_key
from .._model.sde import SDE
from .._results.plan import Plan, RandomizedPlan, check_plan
from .estimate import estimate


@dataclasses.dataclass(frozen=True)
class Calibration:
    """The outcome of `calibrate`.

    Attributes:
        sde: The equation with the fitted parameters.
        losses: An unbiased estimate of the loss before each step. It can be negative.
    """

    sde: SDE
    losses: np.ndarray


def calibrate(
    sde: SDE,
    observable: Any,
    key: PRNGKeyArray,
    plan: Plan | RandomizedPlan,
    *,
    targets: PyTree,
    optimizer: Any,
    steps: int = 200,
    trainable: Callable[[SDE], Any] | None = None,
    weights: PyTree = 1.0,
    progress: bool | None = None,
) -> Calibration:
    """Minimise `sum(weights * |E[observable] - targets|^2)` with an optax optimiser.

    The square of one estimate would add its variance to the loss, and pull the fit towards low
    noise. Each step therefore multiplies the residuals of two independent estimates.

    Args:
        sde: The equation, with the starting values of its parameters.
        observable: `g(x, args)` or a path observable.
        key: A PRNG key. Every step draws new samples.
        plan: The plan of each estimate.
        targets: Shaped like the observable.
        optimizer: Any optax optimiser.
        steps: The number of optimiser steps.
        trainable: Picks what to fit, as in `lambda sde: sde.args["r"]`. By default, every float in
            `args` and in coefficients that are `equinox.Module`s.
        weights: A number, or a pytree like the observable.
        progress: As for `expectation`.

    Raises:
        FloatingPointError: If the loss or its gradient is not finite.

    Example:
        >>> import optax
        >>> fit = jsa.calibrate(
        ...     jsa.models.geometric_brownian_motion(mu=0.0, sigma=0.2),
        ...     lambda x, args: x,
        ...     jr.key(0),
        ...     jsa.Plan(samples=[1024], sampling="sobol"),
        ...     targets=jnp.exp(0.3),
        ...     optimizer=optax.sgd(0.2),
        ...     trainable=lambda sde: sde.args["mu"],
        ...     steps=50,
        ... )
        >>> print(f"{fit.sde.args['mu']:.2f}")
        0.30
    """
    import optax  # Importing it takes longer than many expectations.

    check_plan(plan)
    steps, key = check_count("steps", steps), check_key(key)
    layout = pose(sde, observable, plan.mesh, plan.scheme).observable.layout
    goal = layout.flatten(layout.structure.unflatten(spread_over("targets", targets, layout)))
    scales = np.concatenate([np.ravel(leaf) for leaf in spread_over("weights", weights, layout)])
    scales = jnp.asarray(scales[layout.entries], float)
    where = trainable or (lambda sde: (sde.drift, sde.diffusion, sde.args))
    chosen = eqx.tree_at(
        where,
        jax.tree.map(lambda _: False, sde),
        jax.tree.map(eqx.is_inexact_array, where(sde)),
        is_leaf=lambda node: node is None,
    )
    free, fixed = eqx.partition(sde, chosen)
    leaves, structure = jax.tree.flatten(free)
    if not leaves:
        raise ValueError(
            "There is nothing to fit. Put float parameters in sde.args, or set trainable."
        )
    optimizer = optax.with_extra_args_support(optimizer)

    def loss(leaves: list[Array], key: PRNGKeyArray) -> Array:
        current = eqx.combine(structure.unflatten(leaves), fixed)
        first, second = jax.lax.map(
            lambda key: layout.flatten(estimate(current, observable, key, plan)) - goal,
            jr.split(key),
        )
        return jnp.sum(scales * first * second)

    @jax.jit
    def step(leaves: list[Array], state: Any, key: PRNGKeyArray) -> tuple[Any, Any, Array, Array]:
        value, derivatives = jax.value_and_grad(loss)(leaves, key)
        finite = jnp.isfinite(value + Layout.of(derivatives).flatten(derivatives).sum())
        derivatives = jax.tree.map(jnp.conj, derivatives)
        extras = {"value": value, "grad": derivatives, "value_fn": lambda leaves: loss(leaves, key)}
        updates, state = optimizer.update(derivatives, state, leaves, **extras)
        return optax.apply_updates(leaves, updates), state, value, finite

    leaves = [jnp.asarray(leaf, leaf.dtype) for leaf in leaves]  # Weak types would compile twice.
    state, losses = optimizer.init(leaves), []
    with progress_bar(progress if jax.process_index() == 0 else False, total=steps) as bar:
        for number in range(steps):
            leaves, state, value, finite = step(leaves, state, jr.fold_in(key, number))
            if not finite:
                raise FloatingPointError(
                    f"The loss or its gradient is not finite at step {number}. Lower the learning "
                    "rate, or keep the parameters in their domain, say by fitting logarithms."
                )
            losses.append(float(value))
            bar.set_postfix_str(f"loss {losses[-1]:.3g}", refresh=False)
            bar.update()
    return Calibration(eqx.combine(structure.unflatten(leaves), fixed), np.array(losses))
