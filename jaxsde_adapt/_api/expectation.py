"""`expectation`: a value to a tolerance."""

from collections.abc import Callable, Sequence
from typing import Any

from jaxtyping import PRNGKeyArray, PyTree

from .._meshes.base import AbstractMesh
from .._problem.sde import SDE
from .._readouts.transform import Transform
from .._results import storage
from .._results.result import Estimate
from .._results.tuning import Tuning
from .._schemes.base import AbstractScheme
from .._statistics.readout import Readout
from .to_tolerance import to_tolerance


def expectation(
    sde: SDE,
    observable: Any,
    key: PRNGKeyArray,
    *,
    tol: PyTree = None,
    rtol: PyTree = None,
    transform: Callable[[PyTree], PyTree] | None = None,
    confidence: float = 0.95,
    mesh: AbstractMesh | None = None,
    scheme: AbstractScheme | None = None,
    grad: bool = False,
    throw: bool = True,
    grad_tol: PyTree = None,
    hessian: bool | Sequence[Any] = False,
    hessian_tol: PyTree = None,
    tuning: Tuning | None = None,
    max_level: int = 16,
    max_samples: float = 1e11,
    max_seconds: float = 3600.0,
    batch_size: int | None = None,
    devices: Sequence[Any] | None = None,
    resume: Estimate | None = None,
    checkpoint: storage.Path | None = None,
    progress: bool | None = None,
) -> Estimate:
    """Estimate `E[observable]` to a tolerance, by multilevel Monte Carlo.

    This is a host loop over compiled batches. Under `jit`, `vmap` or `grad`, use `estimate`.
    After Ctrl-C, the `KeyboardInterrupt` carries the partial estimate as `.result`.

    Args:
        sde: The equation.
        observable: `g(x, args)` of the final state, or a path observable. It may return a pytree.
        key: A PRNG key. The same key gives the same result.
        tol: The absolute tolerance: a number, or a pytree with one for each part.
        rtol: The relative tolerance, likewise. With both, the looser one counts.
        transform: A smooth JAX function of the means, which are shaped like the observable. The
            value, the tolerance, the bound and the gradient are then those of this function.
        confidence: The probability with which each entry's bound should hold.
        mesh: By default the library chooses, from the coefficients and from pilots.
        scheme: Likewise. `result.message` says what was chosen, and why.
        grad: Whether to differentiate with respect to the floats in `sde.args`.
        throw: Whether a failure raises `ConvergenceError`, or returns with `converged=False`.
        grad_tol: An absolute tolerance for the gradient: a number, or a pytree like `sde.args`.
            A dict may leave out the parameters that need none.
        hessian: Whether to take second derivatives too; or the keys of a dict `sde.args` to take
            them in. This implies `grad=True`.
        hessian_tol: An absolute tolerance for those: a number, or nested like the Hessian of one
            value. A dict may leave out the entries that need none.
        tuning: Choices that are otherwise left to the library.
        max_level: The finest level allowed. No level has more than 2^26 steps.
        max_samples: The most samples allowed, over all levels.
        max_seconds: The longest time allowed, with compilation.
        batch_size: Paths solved together on a device, rounded up to a multiple of 32, as far as
            its memory allows. It changes the result only by rounding.
        devices: The devices to use; by default all, on every process.
        resume: An earlier result of the same call, whose samples are kept.
        checkpoint: A file that the run is saved to as it goes, and resumed from if it exists.
        progress: Whether to show a progress bar; by default only on a terminal or in a notebook.

    Raises:
        ConvergenceError: If the tolerance cannot be met. The message names the cause and the cure.

    Examples:
        >>> sde = jsa.models.geometric_brownian_motion(mu=1.0, sigma=0.5)
        >>> result = jsa.expectation(sde, lambda x, args: x, jr.key(0), tol=1e-3)
        >>> print(f"{result.value:.2f}", result.error <= 1e-3)
        2.72 True
    """
    arguments = dict(locals())
    del arguments["transform"]
    return to_tolerance(Readout() if transform is None else Transform(transform), **arguments)
