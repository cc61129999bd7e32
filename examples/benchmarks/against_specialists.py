"""Problems for which a library of their own field has a method. Its times are extrapolated."""

import functools
import math
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from pages import table
from problems.practice import PRACTICE
from problems.practice_jumps import WITH_JUMPS

from .hard import timed

Draw = Callable[[], Any]
"""Independent samples, along the first axis."""


def _seconds(draw: Draw, tol: Any) -> float:
    """From the cost and the deviation of a few samples on one core, halved for two."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        draw()
        started = time.perf_counter()
        samples = np.asarray(draw())
    each = (time.perf_counter() - started) / len(samples)
    return each * np.max(2.576 * samples.std(0, ddof=1) / tol) ** 2 / 2


def _heston() -> Draw:
    """Andersen's QE step, with the price integrated out given the variance."""
    from pyfeng import HestonMcAndersen2008 as Model

    options = {"vov": 1.0, "rho": -0.9, "mr": 0.5, "theta": 0.04, "n_path": 20_000, "dt": 1 / 8}
    return lambda: [Model(0.04, rn_seed=n, **options).price(100.0, 100.0, 10.0) for n in range(24)]


def _sabr() -> Draw:
    from pyfeng import SabrMcChoiHuKwok2026 as Model

    options = {"beta": 0.5, "vov": 0.4, "n_path": 20_000, "dt": 1 / 2}
    strikes = 0.5 * np.exp(0.1 * math.sqrt(2) * np.array([-1, 0, 1]))
    return lambda: [Model(0.5, rn_seed=n, **options).price(strikes, 0.5, 2.0) for n in range(24)]


def _cavity() -> Draw:
    """`smesolve`, at the step of QuTiP's guide."""
    import qutip

    a, times = qutip.destroy(20), np.arange(401) * 0.0025
    inputs = 10 * math.pi * a.dag() * a, qutip.coherent(20, 2), times
    options = {"dt": 0.00125, "keep_runs_results": True, "progress_bar": False}
    named = {"sc_ops": [math.sqrt(2) * a], "e_ops": [a + a.dag()], "options": options}
    return lambda: np.real(qutip.smesolve(*inputs, ntraj=64, **named).runs_expect[0])


def _gene() -> Draw:
    """Gillespie's direct method, in Rust."""
    import rebop

    network = rebop.Gillespie()
    for rate, before, after in [
        (0.5, "gene", "gene rna"),
        (math.log(2) / 6, "rna", "rna protein"),
        (math.log(2) / 120, "rna", ""),
        (math.log(2) / 600, "protein", ""),
        (0.025, "gene protein", "bound"),
        (1.0, "bound", "gene protein"),
    ]:
        network.add_reaction(rate, before.split(), after.split())
    runs = functools.partial(network.run, {"gene": 1}, tmax=1000.0, nb_steps=1)
    return lambda: [runs(rng=seed)["protein"].values[-1] for seed in range(1000)]


PEERS: dict[str, tuple[str, Callable[[], Draw]]] = {
    "SABR smile": ("PyFENG", _sabr),
    "long Heston": ("PyFENG", _heston),
    "homodyne cavity": ("QuTiP", _cavity),
    "self-repressing gene": ("rebop", _gene),
}


def compare() -> str:
    rows = []
    for name, (library, peer) in PEERS.items():
        make, tolerance = (PRACTICE | WITH_JUMPS)[name]
        theirs = _seconds(peer(), tolerance.get("tol") or tolerance["rtol"] * make().exact)
        warm = timed(name)["warm"]
        ours = [f"{np.mean(warm):.2g}", f"**{np.mean(warm) / theirs:.2g}**"] if warm else []
        rows.append([name, library, f"{theirs:.2g}", *(ours or ["refused", ""])])
        print(rows[-1], flush=True)
    return table(["problem", "peer", "the peer, s", "ours, warm, s", "ours over theirs"], rows)
