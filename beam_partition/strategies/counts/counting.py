"""Counting the users of released keys, with discrete Gaussian noise (docs/proofs/follow-up.md)."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri

from beam_partition.arguments import as_number
from beam_partition.kernels import weights
from beam_partition.kernels.arrays import Floats, Integers
from beam_partition.kernels.block import Block
from beam_partition.kernels.discrete_gaussian import MAX_SCALE, discrete_gaussian
from beam_partition.kernels.randomness import Secret
from beam_partition.kernels.totals import Totals
from beam_partition.kernels.weights import UNIT
from beam_partition.privacy.accounting import GaussianCost
from beam_partition.strategies.auto.user_sizes import SIZE_CLASSES, Sizes
from beam_partition.strategies.releases import KeyState, Release
from beam_partition.strategies.weightings import Weighting

CAPS = tuple(sorted({round(2 ** (step / 4)) for step in range(49)}))  # Four an octave, from 1 to 4,096.

# Lemma 10: discrete noise costs what continuous noise does, up to this error in the log of any chance.
_DISTORTION = 2.0**-200
_MAX_DEVIATIONS = 12  # Noise goes beyond this with a chance under 2^-100.

# These two steer the choice of the cap. Both are from `python -m benchmarks.search_counts`.
BIAS_WEIGHT = 2.0  # How many times as bad a bias is as noise of the same size.
MOST_NOISE = 0.3  # The most noise to expect, as a share of a count, if the cap is the mean user's size.
_MOST_HOLDERS = 0.2  # The largest share of all users that a typical key is taken to have. A round figure.


@dataclass(frozen=True)
class CappedCounting(Weighting):
    """A user with up to `full_keys` keys counts in full. The L2 sensitivity is the root of that number."""

    summary = "each user adds 1 to each of their released keys, or less to each if they have too many"

    full_keys: int  # The count cap. The inherited `cap` only limits sampling, and is usually far higher.

    def weigh(self, block: Block, levels: Integers, secret: Secret) -> np.ndarray:
        return weights.capped_counts(block.sample(self.cap, secret), self.full_keys)


@dataclass(frozen=True)
class GaussianCount(Release):
    """Noise for the counts of CappedCounting, of scale `sigma` times the root of `full_keys`."""

    summary = "discrete Gaussian noise on each count, which is then rounded and published"
    counts_known_keys = True

    sigma: float
    full_keys: int
    min_users: int | None = None  # A selected key has so many users, so a lower count is raised to this.

    def __post_init__(self) -> None:
        if self.scale > MAX_SCALE:
            raise ValueError("this budget is too small for counts: their noise would be millions of users")

    @property
    def scale(self) -> int:
        """In 1/UNIT. One extra unit pays for being discrete, and one for the rounding of this product."""
        return math.ceil(self.sigma * math.sqrt(self.full_keys) * UNIT) + 2

    @property
    def standard_deviation(self) -> float:
        return self.scale / UNIT

    @property
    def max_error(self) -> int:
        return math.ceil(_MAX_DEVIATIONS * self.standard_deviation + 0.5)

    def error_bound(self, confidence: float) -> int:
        """The least b such that a published count is within b of the capped one, with this probability."""
        miss, deviation = 1 - as_number("confidence", confidence, 0, 1), self.standard_deviation
        if miss == 0:
            return self.max_error
        bound: int = math.floor(-ndtri(miss / 2) * deviation)
        # Rounding to a whole number may move the interval that is covered by half a user.
        while ndtr((0.5 - bound) / deviation) + ndtr((-0.5 - bound) / deviation) > miss:
            bound += 1
        return bound

    def cost(self, cap: int) -> GaussianCost:
        return GaussianCost(self.sigma, 0.0, None, _DISTORTION)

    def decide(self, state: KeyState, totals: Totals, secret: Secret) -> KeyState:
        noisy = totals.exact + discrete_gaussian(state.ids, self.scale, secret)
        counts = (noisy + UNIT // 2) // UNIT
        if self.min_users is not None:
            raised = np.maximum(counts, self.min_users)
            counts = raised if state.known is None else np.where(state.known, counts, raised)
        return replace(state, memory={"value": counts}).releasing(state.levels > 0)


def best_cap(sizes: Sizes, sigma: float, keys: int, has_known_keys: bool = False) -> int:
    """The cap that gives a typical count its least error.

    `keys` is the number of released keys, and `sizes` a noisy estimate of how many of them users hold.
    `sigma` is the noise at a cap of 1. Privacy holds for any cap.
    """
    caps = np.array(CAPS)
    # A row for each candidate of `sizes`, and a column for each cap.
    pairs_per_user, lost = _pairs_and_losses(sizes, keys, caps, is_sampled=False)
    median_count = sizes.total * pairs_per_user / keys * min(1, 2 / math.log(keys + 1))  # By Zipf's law.
    # That estimate can be far too low, but a released key has passed a threshold, which bounds its noise.
    noise = np.minimum(sigma * np.sqrt(caps) / median_count, MOST_NOISE * np.sqrt(caps / pairs_per_user))
    if has_known_keys:  # Those have not. If users are few, this keeps the cap from following the noise.
        noise = np.maximum(noise, sigma * np.sqrt(caps) / (_MOST_HOLDERS * sizes.total))
    return CAPS[int(np.argmin(sizes.chances @ np.log((BIAS_WEIGHT * lost) ** 2 + noise**2)))]


def bias_at(cap: int, sizes: Sizes, keys: int, is_sampled: bool) -> float:
    """Roughly the share of all counts that a cap takes off. The other arguments are as for `best_cap`.

    With `is_sampled`, a user over the cap counts toward that many keys, and otherwise less toward all.
    """
    return max(0.0, sizes.mean(_pairs_and_losses(sizes, keys, np.array([cap]), is_sampled)[1][:, 0]))


def _pairs_and_losses(sizes: Sizes, keys: int, caps: Integers, is_sampled: bool) -> tuple[Floats, Floats]:
    """For each candidate of `sizes`: a user's mean number of keys, and the share that each cap loses."""
    held, limits = np.minimum(_sizes_within_classes(), keys), caps[:, None, None]
    counted = np.minimum(held, limits if is_sampled else np.sqrt(limits * held)).mean(axis=2)
    pairs_per_user = (sizes.shares @ held.mean(axis=1))[:, None]
    return pairs_per_user, 1 - sizes.shares @ counted.T / pairs_per_user


def _sizes_within_classes() -> Floats:
    """For each class of users, eight sizes that are spread evenly over its octave."""
    sizes: Floats = np.ceil(SIZE_CLASSES[:, None] * 2 ** -((np.arange(8) + 0.5) / 8))
    return sizes
