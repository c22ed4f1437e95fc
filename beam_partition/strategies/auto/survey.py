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
from beam_partition.strategies.auto.forecast import BranchKind, BranchProfile, ForecastModel
from beam_partition.strategies.auto.user_sizes import SIZE_CLASSES, Sizes

# A key's *popularity* is the sum of 1/d over its users, where d is a user's number of keys.
_EDGES_AN_OCTAVE = 4
POPULARITY_EDGES = np.append(0, 2 ** np.arange(-12, 32.01, 1 / _EDGES_AN_OCTAVE))

# The epsilon of each question, as a multiple of `Survey.unit`. Few users take costlier questions, since the
# same noise would drown them.
_SIZES_EPSILON = 0.48
_TAIL_EPSILON = 0.32
_SIZES_EPSILON_FOR_FEW = 1.2
_TAIL_EPSILON_FOR_FEW = 0.8

# Users, in noise scales of the first question.
_FEW_USERS_BELOW = 60
_CAP_IS_SURE_FROM = 360

# In octaves from the popularity at which a key is just released. Below the first, a key is rare. Up to the
# second it is contested, and beyond that it is common.
_RARE_BELOW = -3
_COMMON_FROM = 2


class ExactHistograms(NamedTuple):
    """What the survey reads of the data, before noise. One user moves each by at most 1 in L1 norm."""

    users: Integers  # From `count_by_size`, without known keys.
    popularity: Integers  # From `slice_by_popularity`, in 1/UNIT, without known keys.
    whole_users: Integers  # As `users`, but known keys count too.


class Choice(NamedTuple):
    """The survey's result."""

    branch: int
    bias: float = 0.0  # For a one-pass branch, roughly the share by which its cap lowers counts.


class Path(NamedTuple):
    """How the survey may go on after its first question. An epsilon of 0 means no such question."""

    sizes_epsilon: float
    tail_epsilon: float
    profiles: tuple[BranchProfile, ...]  # The branches that may follow.

    @property
    def epsilons(self) -> tuple[float, ...]:
        return tuple(filter(None, (self.sizes_epsilon, self.tail_epsilon)))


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
    """It first asks for a histogram of sizes, and then takes one of three paths.

    If users hold so few keys that one round is best, it stops at once. Otherwise it asks how long a tail the
    keys have, and if users are few, it first asks for their sizes again with less noise. Each path leaves its
    own budget, and so has its own branches. A plan's branches are numbered through all three in turn.
    """

    unit: float  # The scale of the questions' epsilons.
    counts_known_keys: bool = (
        False  # Whether a one-pass branch would count known keys, which the others skip.
    )
    at_once: tuple[BranchProfile, ...] = field(default=(), repr=False)
    for_many: tuple[BranchProfile, ...] = field(default=(), repr=False)
    for_few: tuple[BranchProfile, ...] = field(default=(), repr=False)
    model: ForecastModel = field(default=ForecastModel(), repr=False)

    @property
    def first_epsilon(self) -> float:
        return self.unit * _SIZES_EPSILON

    @property
    def paths(self) -> tuple[Path, Path, Path]:
        return (
            Path(0.0, 0.0, self.at_once),
            Path(self.first_epsilon * self.counts_known_keys, self.unit * _TAIL_EPSILON, self.for_many),
            Path(self.unit * _SIZES_EPSILON_FOR_FEW, self.unit * _TAIL_EPSILON_FOR_FEW, self.for_few),
        )

    @property
    def profiles(self) -> tuple[BranchProfile, ...]:
        return self.at_once + self.for_many + self.for_few

    @property
    def later_epsilons(self) -> list[tuple[float, ...]]:
        """For each branch, the epsilons of the questions after the first, in a run that picks it."""
        return [path.epsilons for path in self.paths for _ in path.profiles]

    @property
    def epsilon_by_branch(self) -> list[float]:
        return [self.first_epsilon + sum(later) for later in self.later_epsilons]

    @property
    def epsilon(self) -> float:
        """The most that the survey can cost by itself."""
        return max(self.epsilon_by_branch)

    def choose(self, exact: ExactHistograms, secret: Secret) -> Choice:
        """Asks the questions, and gives the branch with the best forecast."""
        users = exact.whole_users if self.counts_known_keys else exact.users
        sizes = _sizes(users, self.first_epsilon, secret.derive("survey", "sizes"))
        if (best := self._best(self.at_once + self.for_many, sizes)) < len(self.at_once):
            return Choice(best, sizes.mean(self.at_once[best].bias(sizes.shares)))
        is_few = sizes.total * self.first_epsilon < _FEW_USERS_BELOW
        path = self.paths[2 if is_few else 1]
        if path.sizes_epsilon:
            sizes = _sizes(exact.users, path.sizes_epsilon, secret.derive("survey", "sizes again"))
        enough = 1 / self._forecast(path.profiles[self._best(path.profiles, sizes)], sizes)
        answer = _rare_less_contested(exact, enough, path.tail_epsilon, secret.derive("survey", "tail"))
        belief = 1 / (1 + (self.model.trusted_users / (sizes.total * path.tail_epsilon)) ** 2)
        tail = belief * (np.clip(answer / sizes.total, -2, 2) + self.model.usual_shortfall)
        best = self._best(path.profiles, sizes, tail)
        # Noise hides the largest users, and too low a cap loses far more keys than too high a one.
        has_next_cap = [each.kind for each in path.profiles[best : best + 2]] == [BranchKind.ACCUMULATING] * 2
        best += has_next_cap and sizes.total * self.first_epsilon < _CAP_IS_SURE_FROM
        return Choice(len(self.at_once) + len(self.for_many) * is_few + best)

    def _best(self, profiles: Sequence[BranchProfile], sizes: Sizes, tail: float = 0.0) -> int:
        return int(np.argmax([self._forecast(profile, sizes, tail) for profile in profiles]))

    def _forecast(self, profile: BranchProfile, sizes: Sizes, tail: float = 0.0) -> float:
        waste = self.model.waste(profile.kind, profile.rounds, tail)
        return math.exp(sizes.mean(np.log(profile.forecast(sizes.shares, waste))))


def _sizes(users: Integers, epsilon: float, secret: Secret) -> Sizes:
    return Sizes.from_histogram(noisy((users * UNIT).tolist(), epsilon, secret), 1 / epsilon)


def _rare_less_contested(exact: ExactHistograms, enough: float, epsilon: float, secret: Secret) -> float:
    """Asks for the popularity that lies in the range of rare keys, less that in the range of contested ones.

    A key is just released at a popularity of `enough`. The answer is high if keys have a long tail.
    """
    cuts = np.searchsorted(POPULARITY_EDGES, enough) + _EDGES_AN_OCTAVE * np.array(
        [_RARE_BELOW, _COMMON_FROM]
    )
    rare, contested, _ = np.split(exact.popularity, np.clip(cuts, 0, None))
    return float(noisy([int(rare.sum()) - int(contested.sum())], epsilon, secret)[0])
