"""Forecasts of which of `auto`'s branches will release the most keys, from the survey's noisy answers.

A poor forecast costs keys, never privacy.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from beam_partition.kernels.arrays import Floats
from beam_partition.kernels.weights import FULL_NORM
from beam_partition.strategies.auto.user_sizes import TYPICAL_SIZES
from beam_partition.strategies.weightings import Steered

# These two adjust the forecast of a one-pass branch. Both are from `python -m benchmarks.search_counts`.
TOLERABLE_BIAS = 0.1  # The forecast is halved if the branch's cap would lower counts by this share.
ONE_PASS_BONUS = 1.4  # A factor in its favour: its counts have less noise than those of a split budget.


class BranchKind(Enum):
    OPTIMAL = auto()  # One round of pi*.
    ONE_PASS = auto()  # One round whose noisy counts are published.
    LADDER = auto()
    ACCUMULATING = auto()


@dataclass(frozen=True)
class ForecastModel:
    """A branch's *waste*: how much of a user's budget each of their other keys takes. An even split has 1.

    Adaptive rounds waste less where keys have a long *tail*, that is, where many are rare or very common and
    few are near the threshold. The values were fitted to generated text and tables, with a loss that grows
    with the square of the keys that a wrong choice forgoes: `python -m benchmarks.search --forecast`.
    """

    ladder_waste: float = 0.53  # At a tail of 0.
    ladder_gain: float = 1.06  # How fast the log of the waste falls with the tail.
    steered_waste: float = 0.39  # The same two for accumulating rounds.
    steered_gain: float = 2.2
    learning_rounds: float = 1.9  # Steering takes time: this over the rounds adds to the log of its waste.
    usual_shortfall: float = 0.77  # The answer about popularity that stands for a tail of 0, less its sign.
    trusted_users: float = 7.9  # In noise scales. With so many users, that answer is half believed.

    def waste(self, kind: BranchKind, rounds: int, tail: float) -> float:
        if kind is BranchKind.LADDER:
            return self.ladder_waste * math.exp(-self.ladder_gain * tail) if rounds > 1 else 1.0
        if kind is BranchKind.ACCUMULATING:
            learning = self.learning_rounds * (1 / rounds - 1 / 12)
            return self.steered_waste * math.exp(learning - self.steered_gain * tail)
        return 0.0  # Each sampled key gets a whole 1.


@dataclass(frozen=True)
class BranchProfile:
    """What a forecast needs to know of a branch. It does not depend on the data."""

    kind: BranchKind
    rounds: int
    cap: int
    floor: int
    # For each release curve: the most that one user's weight counts for, and the total that gives a key a
    # chance of 1/2. Only the ladder has more than one curve.
    rungs: tuple[tuple[float, float], ...]
    steered: Steered | None = None

    @property
    def is_one_round(self) -> bool:
        return self.kind in (BranchKind.OPTIMAL, BranchKind.ONE_PASS)

    def forecast(self, users: Floats, waste: float, sizes: Floats = TYPICAL_SIZES) -> Floats:
        """A score that grows with the keys released: a mean user's total weight, over what one key needs.

        Args:
            users: The share of users who have each of the `sizes`. Each row gets its own score.
            waste: From `ForecastModel.waste`.
            sizes: Numbers of keys that a user may hold.
        """
        kept, (steps, midpoints) = np.minimum(sizes, self.cap), np.array(self.rungs).T
        weights = (1 + (kept - 1) * waste) ** -0.5
        if self.steered:
            weights *= self.steered.norms(kept) / FULL_NORM
        by_rung = (users * kept) @ np.minimum.outer(weights, steps) / (midpoints + self.floor * steps)
        score: Floats = by_rung.max(axis=-1)
        if self.kind is BranchKind.ONE_PASS:
            return score * ONE_PASS_BONUS / (1 + (self.bias(users, sizes) / TOLERABLE_BIAS) ** 4)
        return score

    def bias(self, users: Floats, sizes: Floats = TYPICAL_SIZES) -> Floats:
        """The share of all pairs that the cap leaves out, for the same arguments as `forecast`."""
        bias: Floats = 1 - (users @ np.minimum(sizes, self.cap)) / (users @ sizes)
        return bias
