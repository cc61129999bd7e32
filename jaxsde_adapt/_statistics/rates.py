"""How fast the level means fall, and the bias that they leave.

Arrays have a row a level and a column a component. A rate `r` means a fall like `steps^-r`, and
`octaves` is `log2` of the ratio of steps between two levels.
"""

from typing import NamedTuple

import numpy as np

SIGNIFICANT = 2.5
"""Standard errors from zero, beyond which a level mean counts as measured."""
SLOWEST = 1e-3
"""The rate given to means that do not fall, which makes the bias 1,400 times the last of them."""
LEAST_PLANNED = 0.2
"""A lower rate is planned as this one, until more samples have confirmed it."""
WINDOW = 3
"""The last levels, from each of which the bias is extrapolated."""
_FITTED = 4
_AFTER_A_TURN = 0.7  # Means that have changed sign fall slowly for a while.


class Decay(NamedTuple):
    weak: np.ndarray
    """The rate at which the means fall now."""
    tail: np.ndarray
    """The rate that is trusted beyond the last level. A fitted one is at most 1, because a
    first-order term can hide below a second-order one."""
    octaves: float

    @classmethod
    def at(cls, weak: np.ndarray, octaves: float, most: float = 1.0) -> "Decay":
        return cls(weak, np.minimum(weak, most), octaves)

    def weights(self, count: int = WINDOW) -> np.ndarray:
        """For each of the last `count` levels, the bias that a mean of 1 there implies."""
        behind = np.arange(count - 1, -1, -1)[:, None] * self.octaves
        return 2.0 ** (-self.weak * behind) / (2.0 ** (self.tail * self.octaves) - 1)

    def bias(self, sizes: np.ndarray) -> np.ndarray:
        """The largest bias that the last levels imply, so that none can be small by chance.

        The means beyond level `L` sum to `|mean[L]| / (2^rate - 1)`. The paper's stopping criterion
        (Section 3.2.2) takes that for two levels, with a known rate.
        """
        last = sizes[-WINDOW:]
        return (last * self.weights(len(last))).max(0)


def falling_rate(sizes: np.ndarray, octaves: float) -> np.ndarray:
    """The least-squares rate of the last levels; NaN with fewer than two positive ones."""
    last = sizes[-_FITTED:]
    return fit_rate(last, np.zeros_like(last), last > 0, octaves)[0]


def fit_rate(
    sizes: np.ndarray, noise: np.ndarray, used: np.ndarray, octaves: float
) -> tuple[np.ndarray, np.ndarray]:
    """A rate and its standard error, from sizes with the relative errors `noise`."""
    with np.errstate(all="ignore"):
        noise, logs = np.where(used, noise, 0), np.where(used, np.log2(sizes), 0)
        weight = used / (noise**2 + 0.01)  # No level is trusted to follow a power law to 10%.
        x = np.arange(len(sizes))[:, None] * octaves
        x = x - (weight * x).sum(0) / weight.sum(0)
        pull = weight * x / np.where(used.sum(0) > 1, (weight * x**2).sum(0), np.nan)
        return -(pull * logs).sum(0), np.sqrt(((pull * noise) ** 2).sum(0)) / np.log(2)


def fit_decay(
    means: np.ndarray, errors: np.ndarray, sizes: np.ndarray, octaves: float, least: float = 0.5
) -> Decay:
    """Fit the weak rate to level means with standard errors, and root mean squares `sizes`.

    A mean cannot fall more slowly than its root mean square for ever. So that rate, or else the
    `least` that the method is known to have, is the guess. It is moved only as far as the measured
    means demand.
    """
    guess = np.clip(np.nan_to_num(falling_rate(sizes, octaves)), least, 1)
    rows, columns = np.arange(len(means))[:, None], np.arange(means.shape[1])
    measured = np.abs(means) > SIGNIFICANT * errors
    last = np.where(measured, rows, -1).max(0)
    lower, upper = np.abs(means) - 2 * errors, np.abs(means) + 2 * errors
    # A mean that is passing through zero counts as large as the finer ones.
    envelope = np.maximum.accumulate(lower[::-1])[::-1]
    heights = np.maximum(np.maximum(np.abs(means), errors), envelope)

    def window(count: int) -> np.ndarray:
        return (rows <= last) & (rows > last - count) & (heights > 0)

    with np.errstate(all="ignore"):
        noise = errors / heights
        rate, doubt = fit_rate(heights, noise, window(_FITTED), octaves)
        # The more plainly the means fall slower than the guess, the less benefit of the doubt.
        benefit = np.clip(np.nan_to_num(1.5 - (guess - rate) / (2 * doubt)), -1, 1) * doubt
        weak = np.where(np.isnan(rate), guess, np.clip(guess, rate - doubt, rate + benefit))

        recent = window(_FITTED) & measured
        signs = np.where(recent & (recent[::-1].cumsum(0)[::-1] <= WINDOW), np.sign(means), 0)
        one_sign = np.abs(signs.sum(0)) == np.abs(signs).sum(0)
        latest, doubt = fit_rate(heights, noise, window(2), octaves)
        weak = np.where(
            one_sign, np.fmin(weak, latest + 2 * doubt), np.minimum(weak, _AFTER_A_TURN)
        )

        # One measured mean, with two unmeasured levels after it, says nothing about a rate.
        lone = ((window(_FITTED) & measured).sum(0) < 2) & (last < len(means) - 2)
        weak = np.where(lone, guess, weak)

        # Two later levels in a row that are bounded near zero show a fall, whatever came before.
        falls = np.log2(lower[last, columns] / upper) / ((rows - last) * octaves)
        falls = np.where(rows > last, falls, np.nan)
        shown = np.fmax.reduce(np.minimum(falls[1:], falls[:-1]), axis=0, initial=-np.inf)
        weak = np.fmax(weak, np.minimum(shown, 1))
        # A method of order 1 has no lasting plateau, so a hump that has begun to fall goes on.
        falling = np.abs(means[-1]) + errors[-1] < np.abs(means * measured)[-WINDOW:].max(0)
        weak = np.fmax(weak, LEAST_PLANNED * (falling & (least >= 1)))
    weak = np.clip(weak, SLOWEST, np.log2(3))
    return Decay.at(weak, octaves)
