"""The tolerance of every component, and how far an error is from it."""

import dataclasses

import numpy as np


@dataclasses.dataclass(frozen=True)
class Tolerance:
    absolute: np.ndarray
    relative: np.ndarray
    entries: np.ndarray
    """Equal for the two halves of a complex number, which share its tolerance."""

    def at(self, value: np.ndarray) -> np.ndarray:
        """The tolerance of each component, if the estimate is `value`."""
        finite = np.nan_to_num(value, posinf=0, neginf=0)
        modulus = np.sqrt(np.bincount(self.entries, finite**2))[self.entries]
        # Dividing by `1 + rtol` makes the bound relative to the true value, not the estimate.
        allowed = np.fmax(self.absolute, modulus / (1 + 1 / np.maximum(self.relative, 1e-300)))
        return allowed / np.sqrt(np.bincount(self.entries)[self.entries])


def _ratios(error: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        ratios = np.nan_to_num(error / tolerance, nan=np.inf, posinf=np.inf)
    return np.where((tolerance == np.inf) | (error == 0), 0, ratios)


def worst_of(error: np.ndarray, tolerance: np.ndarray) -> int:
    """The component whose error is the largest for its tolerance."""
    return int(_ratios(error, tolerance).argmax())


def excess(error: np.ndarray, tolerance: np.ndarray) -> float:
    """How many times its tolerance the worst component's error is."""
    return float(_ratios(error, tolerance).max())
