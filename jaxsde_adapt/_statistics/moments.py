"""Streaming central moments, merged in float64."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

HEAVY = 100
"""The kurtosis from which values are rare."""


class Moments(NamedTuple):
    """A count, and for each column the mean and the sums of powers of deviations from it."""

    samples: int
    mean: np.ndarray
    m2: np.ndarray
    m3: np.ndarray
    m4: np.ndarray

    @classmethod
    def pool(cls, counts: Sequence[int], groups: np.ndarray) -> "Moments":
        """Merge groups of shape `(groups, 4, columns)`, by Chan's and Pébay's formulas."""
        sizes = np.array(counts, float)[:, None]
        means, m2, m3, m4 = np.moveaxis(np.asarray(groups, float), 1, 0)
        # Averaging the shifts from one mean keeps a constant column exactly constant.
        anchor = means[np.argmax(counts)]
        mean = anchor + (sizes * (means - anchor)).sum(0) / max(sum(counts), 1)
        shift = np.where(sizes > 0, means - mean, 0)
        apart = sizes * shift * shift  # NumPy takes higher powers far more slowly.
        return cls(
            sum(counts),
            mean,
            (m2 + apart).sum(0),
            (m3 + shift * (3 * m2 + apart)).sum(0),
            (m4 + shift * (4 * m3 + shift * (6 * m2 + apart))).sum(0),
        )

    def merge(self, other: "Moments") -> "Moments":
        return Moments.pool([self.samples, other.samples], np.array([self[1:], other[1:]]))

    def columns(self, which: slice) -> "Moments":
        return Moments(
            self.samples, self.mean[which], self.m2[which], self.m3[which], self.m4[which]
        )

    @property
    def variance(self) -> np.ndarray:
        return self.m2 / max(self.samples - 1, 1)

    @property
    def kurtosis(self) -> np.ndarray:
        """The fourth moment over the squared variance; NaN for a constant column."""
        with np.errstate(all="ignore"):
            return self.samples * (self.m4 / self.m2) / self.m2

    def has_few_paths(self, paths: float = 20, least: float = HEAVY) -> np.ndarray:
        """Whether fewer than so many `paths` make up a variance, at the `least` kurtosis."""
        return self.kurtosis > max(least, self.samples / paths)
