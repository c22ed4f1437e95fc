"""The survey: a few noisy statistics of users' sizes and keys' popularity, which pick a plan's branch.

It is pure DP (docs/proofs/auto.md, "The survey"). The data reaches it only through `noisy`. Its constants
are round figures, which `python -m benchmarks.search --constants` tests on generated data.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from beam_partition.kernels.arrays import Floats, Integers
from beam_partition.kernels.discrete_laplace import DiscreteLaplace
from beam_partition.kernels.randomness import Secret
from beam_partition.kernels.weights import UNIT
from beam_partition.strategies.forecast import BranchKind, BranchProfile, ByPopularity, ForecastModel
from beam_partition.strategies.user_sizes import SIZE_CLASSES, TYPICAL_SIZES, Sizes

# A key's *popularity* is the sum of 1/d over its users, where d is a user's number of keys.
_EDGES_AN_OCTAVE = 4
POPULARITY_EDGES = np.append(0, 2 ** np.arange(-12, 32.01, 1 / _EDGES_AN_OCTAVE))

# The epsilon of each question, as a multiple of `Survey.unit`.
_SIZES_EPSILON = 0.6
_POPULARITY_EPSILON = 0.4
_FEW_USERS_EPSILON = 1.0  # For each later question if users are few, since the same noise would drown them.

_FEW_USERS_BELOW = 30  # Users, in noise scales of the first question.
_FULL_VOTE_LEAD = 0.1  # The lead in the log of its forecast at which a branch gets a user's whole vote.
_USUAL_SHARES = ByPopularity(0.3, 0.17, 0.53)  # The shares of the pairs in word-like data.
_NEAR_USUAL = 1.5  # In deviations of the noise. An estimate is moved this far toward the usual share.
_SINGLE_ROUND_KINDS = (BranchKind.OPTIMAL, BranchKind.ONE_PASS)


class ExactHistograms(NamedTuple):
    """What the survey reads of the data, before noise. One user moves each by at most 1 in L1 norm."""

    users: Integers  # From `count_by_size`.
    popularity: Integers  # From `slice_by_popularity`, in 1/UNIT.


def count_by_size(sizes: Integers) -> Integers:
    """How many of these users are in each of SIZE_CLASSES."""
    return np.bincount(np.searchsorted(SIZE_CLASSES, sizes), minlength=len(SIZE_CLASSES))


def slice_by_popularity(weights: Integers) -> Integers:
    """For each edge, the sum over keys of the part of their popularity between that edge and the next.

    In a plain histogram one user could move many keys to another bin. Here they add at most 1 in all.
    """
    edges = (POPULARITY_EDGES * UNIT).astype(np.int64)
    ordered = np.sort(weights)
    below = np.searchsorted(ordered, edges)
    clipped_sums: Integers = np.append(0, np.cumsum(ordered))[below] + edges * (len(ordered) - below)
    return np.diff(clipped_sums)


def noisy(exact: Sequence[int], epsilon: float, secret: Secret) -> Floats:
    """Sums with discrete Laplace noise. `exact` is in 1/UNIT, and the result is in whole units.

    It is epsilon-DP if one user moves `exact` by at most UNIT in L1 norm.
    """
    noise, scale = DiscreteLaplace(secret), math.ceil(UNIT / epsilon) + 1
    return np.array([(int(number) + noise.draw(scale)) / UNIT for number in exact])


@dataclass(frozen=True)
class Survey:
    """It first asks for a histogram of sizes, which shows whether users are many or few.

    Few users take costlier questions, which leave less budget. So each case has its own list of branches, and
    a plan's branches are numbered through `for_many` and then `for_few`.
    """

    unit: float  # The epsilon of the whole survey when users are many.
    for_many: tuple[BranchProfile, ...] = field(default=(), repr=False)
    for_few: tuple[BranchProfile, ...] = field(default=(), repr=False)
    model: ForecastModel = field(default=ForecastModel(), repr=False)

    @property
    def first_epsilon(self) -> float:
        return self.unit * _SIZES_EPSILON

    @property
    def later_epsilons(self) -> tuple[tuple[float, ...], tuple[float, ...]]:
        """The epsilon of each question after the first: when users are many, and when they are few."""
        for_few = self.unit * _FEW_USERS_EPSILON
        return (self.unit * _POPULARITY_EPSILON,), (for_few, for_few)

    @property
    def epsilon(self) -> float:
        """The most that the survey can cost by itself."""
        return self.first_epsilon + max(map(sum, self.later_epsilons))

    @property
    def epsilon_by_branch(self) -> list[float]:
        """For each branch, what the survey costs in a run that picks it."""
        paths = self.paths(range(len(self.for_many) + len(self.for_few)))
        return [self.first_epsilon + sum(later) for later, numbers in paths for _ in numbers]

    def paths(self, branch_numbers: range) -> list[tuple[tuple[float, ...], range]]:
        """For many users and for few: the epsilons of the later questions, and the branches that follow."""
        cut = len(self.for_many)
        return list(zip(self.later_epsilons, (branch_numbers[:cut], branch_numbers[cut:]), strict=True))

    def choose(self, exact: ExactHistograms, secret: Secret) -> int:
        """Asks the questions, and gives the number of the branch with the best forecast."""
        scale, ((for_many,), (for_vote, for_few)) = 1 / self.first_epsilon, self.later_epsilons
        users = noisy((exact.users * UNIT).tolist(), self.first_epsilon, secret.derive("survey", "sizes"))
        sizes = Sizes.from_histogram(users, scale)
        are_many = sizes.total >= _FEW_USERS_BELOW * scale
        # The single-round branches are only in the first list, which leaves them nearly all of the budget.
        if are_many or self._best(self.for_many, sizes).kind in _SINGLE_ROUND_KINDS:
            profiles, first, epsilon = self.for_many, 0, for_many
        else:
            profiles, first, epsilon = self.for_few, len(self.for_many), for_few
            votes = (self._votes() * UNIT).astype(np.int64)
            tally = noisy([int(votes @ exact.users)], for_vote, secret.derive("survey", "vote"))
            sizes = sizes.given(votes[:, None] / UNIT, tally, 1 / for_vote)
        # The popularity at which a key is just released.
        enough = 1 / self._forecast(self._best(profiles, sizes), sizes, _USUAL_SHARES)
        shares = _pair_shares(exact, enough * self.model.common_from, sizes.total, epsilon, secret)
        return first + profiles.index(self._best(profiles, sizes, shares))

    def _votes(self) -> Floats:
        """For a user of each class, from 1 if the ladder suits them best to -1 if it clearly does not."""
        one_class_each = np.eye(len(SIZE_CLASSES))
        ladder, *others = (
            profile.forecast(TYPICAL_SIZES, one_class_each, _USUAL_SHARES, self.model)
            for profile in self.for_few
        )
        lead: Floats = np.log(ladder / np.max(others or [ladder], axis=0))
        return np.clip(lead / _FULL_VOTE_LEAD, -1, 1)

    def _best(
        self, profiles: Sequence[BranchProfile], sizes: Sizes, shares: ByPopularity = _USUAL_SHARES
    ) -> BranchProfile:
        return max(profiles, key=lambda profile: self._forecast(profile, sizes, shares))

    def _forecast(self, profile: BranchProfile, sizes: Sizes, shares: ByPopularity) -> float:
        return sizes.geometric_mean(profile.forecast(TYPICAL_SIZES, sizes.shares, shares, self.model))


def _pair_shares(
    exact: ExactHistograms, common_from: float, users_seen: float, epsilon: float, secret: Secret
) -> ByPopularity:
    """Asks for the shares of pairs whose keys are rare, contested and common."""
    # Five slices, cut at 1/4, 1/2, 1 and 2 times the popularity from which keys are common.
    cuts = np.searchsorted(POPULARITY_EDGES, common_from) + _EDGES_AN_OCTAVE * np.arange(-2, 2)
    sums = [part.sum() for part in np.split(exact.popularity, np.clip(cuts, 0, None))]
    slices = noisy(sums, epsilon, secret.derive("survey", "popularity"))
    # A more popular key fills every slice below its own. These differences of slices cancel such keys, and
    # leave the rare ones in the first row and the contested ones in the second.
    differences = np.array([[1, -1, 0, 0, 0], [0, 2, 1, -1, 0]])
    total, usual = max(slices.sum(), users_seen), np.array(_USUAL_SHARES[:2])
    error = _NEAR_USUAL * np.sqrt(2 * (differences**2).sum(axis=1)) / (epsilon * total)
    seen = differences @ slices / total
    rare, contested = np.clip(np.clip(usual, seen - error, seen + error), 0, 1)
    return ByPopularity(rare, contested, max(1 - rare - contested, 0))
