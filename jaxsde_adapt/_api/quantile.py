"""`quantile` and `tail_mean`."""

from typing import Any, Literal

import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray

from .._arrays.layout import Layout
from .._model.checks import check_between, check_choice, is_traced
from .._problem.sde import SDE
from .._readouts.quantiles import Quantiles
from .._results.result import Estimate
from .expectation import expectation
from .to_tolerance import TRACED, to_tolerance


def quantile(
    sde: SDE, observable: Any, key: PRNGKeyArray, probability: ArrayLike, **options: Any
) -> Estimate:
    """The least value that the observable stays at or below with this probability, to a tolerance.

    The bound includes the bias of the steps, and holds where the law has an atom too.

    Args:
        sde: The equation.
        observable: `g(x, args)` or a path observable, returning real numbers. Each entry of an
            array or a pytree gets its own quantiles.
        key: A PRNG key.
        probability: A number between 0 and 1, or an array of them, which share their paths. Its
            axes come first in each leaf of the result.
        **options: Those of `expectation`, but for `transform` and `hessian`. `tol` is in the
            observable's units.

    Examples:
        >>> sde = jsa.models.geometric_brownian_motion(x0=100.0, mu=0.05, sigma=0.2)
        >>> print(f"{jsa.quantile(sde, lambda x, args: x, jr.key(0), 0.01, tol=0.1).value:.0f}")
        65
    """
    readout = _quantiles(probability, None, False)
    return to_tolerance(readout, sde, observable, key, **_with_defaults(options))


def tail_mean(
    sde: SDE,
    observable: Any,
    key: PRNGKeyArray,
    probability: ArrayLike,
    *,
    tail: Literal["lower", "upper"] | None = None,
    **options: Any,
) -> Estimate:
    """The mean of the observable beyond its quantile: the expected shortfall.

    An atom at the quantile counts as far as it takes to fill the tail.

    Args:
        sde: The equation.
        observable: As for `quantile`.
        key: A PRNG key.
        probability: Of the quantile, so the worst 1% of a loss is `0.99` with `tail="upper"`.
        tail: The side of the quantile. By default it is the lower one up to the median.
        **options: As for `quantile`.
    """
    check_choice("tail", tail, ("lower", "upper", None))
    readout = _quantiles(probability, tail, True)
    return to_tolerance(readout, sde, observable, key, **_with_defaults(options))


def _with_defaults(options: dict[str, Any]) -> dict[str, Any]:
    options = dict(expectation.__kwdefaults__ or {}) | options
    if options.pop("transform") is not None:
        raise ValueError("A quantile takes no transform. Apply the function in the observable.")
    return options


def _quantiles(probability: Any, tail: str | None, mean: bool) -> Quantiles:
    if is_traced(probability):
        raise TypeError(TRACED)
    levels = np.array([check_between("probability", p, 0, 1, 0.01) for p in np.ravel(probability)])
    if not levels.size:
        raise ValueError("probability is empty. Pass a number such as 0.01.")
    upper = levels > 0.5 if tail is None else np.full(len(levels), tail == "upper")
    shares, signs = np.where(upper, 1 - levels, levels), np.where(upper, -1.0, 1.0)
    return Quantiles(shares, signs, mean, layout=Layout.of(np.asarray(probability, float)))
