"""An estimate of how many keys users hold, from noisy answers. A user's *size* is their number of keys.

It is post-processing, so privacy does not rest on it. Its constants are round figures, which
`python -m benchmarks.search --constants` tests on generated data.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, softmax

from beam_partition.kernels.arrays import Floats

SIZE_CLASSES = 2 ** np.arange(18)  # Class i holds the users with over 2^(i-1) keys, and at most 2^i.
TYPICAL_SIZES = np.where(SIZE_CLASSES <= 2, SIZE_CLASSES, 0.72 * SIZE_CLASSES + 0.5)  # Near each middle.

# A class's noisy count is believed above this many noise scales. The bar rises with the class, because large
# users who exist only in the noise would mislead the most.
TRUSTED_ABOVE = 4 + 0.4 * np.arange(len(SIZE_CLASSES))
_FADE_IN = 3  # The slope at which a count past its bar is believed, so that one lucky class weighs little.
_ENOUGH_FOR_A_HISTOGRAM = 60  # Users, in noise scales. With fewer, log-normal sizes are fitted instead.

# The log-normal candidates.
_MEDIANS = 2 ** np.arange(-0.5, 11, 0.5)  # In keys.
_SPREADS = np.array([0.15, 0.6, 1.1])  # Deviations of the logarithm of a size.
_TOTALS = np.geomspace(0.5, 2 * _ENOUGH_FOR_A_HISTOGRAM, 48)  # Users, in noise scales.
_MODEL_ERROR = 0.05  # The share by which a sum may miss beyond its noise, as real sizes are not log-normal.


@dataclass(frozen=True)
class Sizes:
    """A posterior over candidate distributions of sizes, and over the number of users."""

    shares: Floats  # By candidate and class: the share of users in the class.
    totals: Floats  # The numbers of users that are considered.
    log_weights: Floats  # By candidate and total: the log of the posterior, up to a constant.

    @classmethod
    def from_histogram(cls, noisy: Floats, scale: float) -> Sizes:
        """From each class's number of users, with Laplace noise of this scale."""
        trusted = np.clip(_FADE_IN * (noisy - TRUSTED_ABOVE * scale), 0, np.maximum(noisy, 0))
        if trusted.sum() >= _ENOUGH_FOR_A_HISTOGRAM * scale:
            return cls(trusted[None] / trusted.sum(), trusted.sum(keepdims=True), np.zeros((1, 1)))
        below = ndtr(np.log((SIZE_CLASSES + 0.5) / _MEDIANS[:, None, None]) / _SPREADS[:, None])
        shares = np.diff(below, prepend=0).reshape(-1, len(SIZE_CLASSES))
        expected = shares[:, None] * (_TOTALS * scale)[:, None]
        misses = np.abs(noisy - expected) / (scale + _MODEL_ERROR * np.abs(noisy))
        return cls(shares, _TOTALS * scale, -misses.sum(axis=2))

    @property
    def total(self) -> float:
        """The expected number of users."""
        return float(softmax(self.log_weights).sum(axis=0) @ self.totals)

    @property
    def chances(self) -> Floats:
        """The posterior chance of each candidate."""
        chances: Floats = softmax(self.log_weights).sum(axis=1)
        return chances

    def mean(self, by_candidate: Floats) -> float:
        """The posterior mean of a quantity that has a value for each candidate."""
        return float(self.chances @ by_candidate)
