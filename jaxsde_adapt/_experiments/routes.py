"""From the chains to a mixture of shifts, with one for each route that matters."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from .._noise.mixture import Importance
from .._statistics.guard import guard
from .chains import CHAINS, Chains, Evaluate, run_chains

_BATCHES = 16
_MOST_GROUPS, _ROUNDS = 16, 4  # Each round adds up to so many routes.
_NEGLIGIBLE = 1e-4  # of the value, on one route
_PLAIN = 0.1  # of the samples


def _groups(means: np.ndarray) -> list[np.ndarray]:
    """Cut the widest group in two, until each is no wider than a standard normal law."""

    def widest(group: np.ndarray) -> tuple[float, np.ndarray]:
        centred = means[group] - means[group].mean(0)
        sides, lengths, _ = np.linalg.svd(centred, full_matrices=False)
        by_chance = (len(group) ** 0.5 + means.shape[1] ** 0.5) ** 2
        return lengths[0] ** 2 / by_chance, sides[:, 0] > 0

    groups = [np.arange(len(means))]
    while len(groups) < _MOST_GROUPS:
        widths, sides = zip(*map(widest, groups), strict=True)
        if widths[worst := int(np.argmax(widths))] < 1.2:
            break
        group = groups.pop(worst)
        groups += [group[sides[worst]], group[~sides[worst]]]
    return groups


def _shift(means: np.ndarray) -> np.ndarray:
    """The group's centre, without the coordinates that are only noise."""
    centre = means.mean(0)
    return np.where(np.abs(centre) > 1.5 / len(means) ** 0.5, centre, 0)


class _Trial(NamedTuple):
    """Samples from equal shares of some shifts, of which the first is zero."""

    terms: np.ndarray
    """Each sample's weighted distance from the typical value, for every component."""
    owners: np.ndarray
    """How far each shift is the one that leads to each sample."""

    @classmethod
    def of(
        cls, shifts: np.ndarray, evaluate: Evaluate, random: np.random.Generator, centre: np.ndarray
    ) -> "_Trial":
        normals = random.standard_normal((_BATCHES * CHAINS, shifts.shape[1]))
        normals += shifts[np.arange(len(normals)) % len(shifts)]
        values = np.concatenate(
            [evaluate(rows, 1 + i) for i, rows in enumerate(np.split(normals, _BATCHES))]
        )
        weights, owners = _weights(shifts, normals)
        return cls(np.nan_to_num(np.abs(values - centre), posinf=0) * weights[:, None], owners)

    def masses(self, rare: np.ndarray) -> np.ndarray:
        """The largest share of any rare component that each shift carries."""
        terms = self.terms[:, rare]
        return np.nan_to_num(self.owners.T @ terms / terms.sum(0)).max(1)


def _weights(shifts: np.ndarray, normals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    exponents = normals @ shifts.T - np.sum(shifts**2, 1) / 2
    total = logsumexp(exponents, axis=1)
    return len(shifts) * np.exp(-total), np.exp(exponents - np.asarray(total)[:, None])


@guard(
    assumes="The shifts lead to every route that the search has met.",
    on_failure="The route gets a shift of its own. If routes keep coming, no shift is used.",
)
def missed_routes(
    chains: Chains, shifts: np.ndarray, means: np.ndarray, *, times: float = 100
) -> np.ndarray:
    """Find the chains at which one sample would weigh as much as `times` of each shift's."""
    terms = chains.distances * _weights(shifts, chains.last)[0]
    return terms > times * len(shifts) * means[chains.targets]


@guard(assumes="Many weighted samples make up the value.", on_failure="No shift is used.")
def heavy_weights(terms: np.ndarray, *, least: float = 30) -> bool:
    """Whether the effective size of the trial's sample is below `least`, for any rare component."""
    terms = terms / terms.max(0)
    return not np.all(terms.sum(0) ** 2 >= least * np.sum(terms**2, 0))


def find_importance(
    evaluate: Evaluate, random: np.random.Generator, size: int, rare: np.ndarray
) -> Importance | None:
    """A mixture for the components `rare` of an observable of `size` normals, if one serves."""
    centre = np.nan_to_num(np.median(evaluate(random.standard_normal((CHAINS, size)), 0), axis=0))
    chains = run_chains(evaluate, random, size, centre, rare)
    if len(np.unique(chains.targets)) < min(len(rare), CHAINS // 16):
        return None
    shifts, waiting = np.zeros((1, size)), np.ones(len(chains.targets), bool)
    matters = waiting.copy()
    for _ in range(_ROUNDS):
        groups = [np.flatnonzero(waiting)[group] for group in _groups(chains.means[waiting])]
        shifts = np.vstack([shifts, *(_shift(chains.means[group]) for group in groups)])
        trial = _Trial.of(shifts, evaluate, random, centre)
        masses = trial.masses(rare)
        missed = missed_routes(chains, shifts, trial.terms.mean(0))
        for group, mass in zip(groups, masses[-len(groups) :], strict=True):
            # A chain that its group's shift does not lead to may be on a route of its own.
            if mass < _NEGLIGIBLE:
                matters[group[~missed[group] | (len(group) == 1)]] = False
        settled = masses[-len(groups) :].sum() < 0.01
        kept = np.append(True, masses[1:] >= _NEGLIGIBLE)
        shifts, masses, waiting = shifts[kept], masses[kept], missed & matters
        if settled or not waiting.any():
            break
    else:
        return None
    if len(shifts) == 1 or heavy_weights(trial.terms[:, rare]):
        return None
    shares = 0.8 * masses[1:] / masses[1:].sum() + 0.2 / (len(shifts) - 1)
    shares = np.append(_PLAIN, (1 - _PLAIN) * shares)
    found = Importance(
        tuple(shares.tolist()), tuple(map(tuple, shifts.tolist())), tuple(centre.tolist())
    )
    return found if len(rare) == len(centre) else found.half_plain()
