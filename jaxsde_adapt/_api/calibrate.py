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

from .._experiments.nan_gradients import explain_nan_gradient
from .._model.checks import check_count, check_key
from .._noise.random import Key
from .._problem.problem import pose
from .._problem.sde import SDE
from .._results.gradients import name_leaves
from .._results.plan import Plan, RandomizedPlan, check_plan
from .._sampling.derivatives import Reverse, best_way
from .estimate import estimate
from .parameters import all_parameters, replacer
from .progress import progress_bar
from .tolerances import spread_over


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
        plan: The plan of each estimate. A line search needs one without exact draws.
        targets: Shaped like the observable.
        optimizer: An optax optimiser. It sees the pytree that `trainable` returns, with `None` for
            what is not a float. By default that is `sde.args`, or `(drift, diffusion, args)` if a
            coefficient has floats of its own. One whose update needs more than the gradient and
            `value`, `grad` and `value_fn` cannot serve.
        steps: The number of optimiser steps.
        trainable: Picks what to fit, as in `lambda sde: sde.args["r"]`, in any containers. By
            default, every float in `args` and in coefficients that are `equinox.Module`s. A module
            whose methods are several of the coefficients is fitted once, as the first of them.
        weights: A number, or a pytree like the observable.
        progress: As for `expectation`.

    Raises:
        FloatingPointError: If the loss or its gradient is not finite.

    Examples:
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
    where = trainable or all_parameters(sde)
    replace = replacer(sde, where)
    start, fixed = eqx.partition(where(sde), eqx.is_inexact_array)
    leaves, structure = jax.tree.flatten(start)
    if not leaves:
        raise ValueError(
            "There is nothing to fit. Put float parameters in sde.args, or set trainable."
        )
    optimizer = optax.with_extra_args_support(optimizer)

    def as_picked(parameters: PyTree) -> PyTree:
        return structure.unflatten(jax.tree.leaves(parameters))

    def fitted(parameters: PyTree) -> SDE:
        return replace(eqx.combine(as_picked(parameters), fixed))

    def loss(parameters: PyTree, key: PRNGKeyArray) -> Array:
        current = fitted(parameters)
        first, second = jax.lax.map(
            lambda key: layout.flatten(estimate(current, observable, key, plan)) - goal,
            jr.split(key),
        )
        return jnp.sum(scales * first * second)

    @jax.jit
    def step(parameters: PyTree, state: Any, key: PRNGKeyArray) -> tuple[Any, Any, Array, PyTree]:
        value, gradient = jax.value_and_grad(loss)(parameters, key)
        gradient = jax.tree.map(jnp.conj, gradient)
        extras = {"value": value, "grad": gradient, "value_fn": lambda moved: loss(moved, key)}
        updates, state = optimizer.update(gradient, state, parameters, **extras)
        faults = jax.tree.map(lambda leaf: ~jnp.isfinite(leaf).all(), gradient)
        return optax.apply_updates(parameters, updates), state, value, faults

    leaves = [jnp.asarray(leaf, leaf.dtype) for leaf in leaves]  # Weak types would compile twice.
    parameters, losses = _in_its_shape(optimizer, structure.unflatten(leaves)), []
    state = optimizer.init(parameters)
    with progress_bar(progress if jax.process_index() == 0 else False, total=steps) as bar:
        for number in range(steps):
            moved, state, value, faults = step(parameters, state, jr.fold_in(key, number))
            if not np.isfinite(value):
                raise FloatingPointError(
                    f"The loss is not finite at step {number}. Lower the learning rate, or keep "
                    "the parameters in their domain, say by fitting logarithms."
                )
            if names := name_leaves("parameters", as_picked(jax.device_get(faults))):
                problem = pose(fitted(parameters), observable, plan.mesh, plan.scheme)
                way = Reverse() if layout.size > 1 else best_way(problem, parameters)
                why = explain_nan_gradient(problem, Key.of(key), names, way)
                raise FloatingPointError(f"The fit stopped at step {number}. {why}")
            parameters = moved
            losses.append(float(value))
            bar.set_postfix_str(f"loss {losses[-1]:.3g}", refresh=False)
            bar.update()
    return Calibration(fitted(parameters), np.array(losses))


def _in_its_shape(optimizer: Any, parameters: PyTree) -> PyTree:
    """The parameters; or their leaves, if the optimiser's masks or labels are written as a list."""

    def fault(tree: PyTree) -> Exception | None:
        def update(tree: PyTree) -> Any:
            extras = {"value": jnp.zeros(()), "grad": tree, "value_fn": lambda _: jnp.zeros(())}
            return optimizer.update(tree, optimizer.init(tree), tree, **extras)

        try:
            jax.eval_shape(update, tree)
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            return error
        return None

    if (error := fault(parameters)) is None:
        return parameters
    if fault(leaves := jax.tree.leaves(parameters)) is None:
        return leaves
    raise ValueError(
        f"optimizer cannot update parameters of the structure {jax.tree.structure(parameters)}, "
        "given their gradient, value, grad and value_fn. Give masks and labels that structure. "
        f"The cause: {error}"
    ) from error
