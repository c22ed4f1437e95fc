"""A private estimate of the share of (user, key) pairs whose key is released (docs/proofs/follow-up.md)."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from beam_partition.kernels.arrays import Integers, group_sums
from beam_partition.kernels.randomness import Secret
from beam_partition.kernels.weights import UNIT
from beam_partition.strategies.auto.survey import noisy
from beam_partition.strategies.auto.user_sizes import SIZE_CLASSES, TRUSTED_ABOVE

_LIMIT_SHARE = 0.3  # Of epsilon, for choosing how many pairs one user may count for. A round figure.
_MISS = 0.05  # The chance that the interval misses the true share.


class Coverage(NamedTuple):
    """The estimate, and its 95% interval."""

    share: float
    low: float
    high: float
    limit: int  # A user with more keys weighs as much as one with this many.


def tally(sizes: Integers, covered: Integers) -> Integers:
    """Exact sums for `estimate`, from each user's number of keys and how many of those are released.

    There is a column for each class of size. The five rows are the users, their covered pairs, their other
    pairs, and the last two again as shares of each user's pairs, in 1/UNIT.
    """
    sizes = sizes.astype(np.int64)
    rows = [np.ones_like(sizes), covered, sizes - covered]
    rows += [pairs * UNIT // sizes for pairs in rows[1:]]
    classes = np.searchsorted(SIZE_CLASSES, sizes)
    return np.array([group_sums(classes, row, len(SIZE_CLASSES)) for row in rows])


def estimate(sums: Integers, epsilon: float, secret: Secret) -> Coverage:
    """The epsilon-DP estimate, from the sum of every shard's `tally`."""
    for_limit, for_sums = epsilon * _LIMIT_SHARE, epsilon * (1 - _LIMIT_SHARE)
    users = noisy((sums[0] * UNIT).tolist(), for_limit, secret.derive("coverage", "sizes"))
    # The limit is the size of the largest class that clearly has users. Larger users are scaled down to it.
    last = int(np.flatnonzero(users * for_limit > TRUSTED_ABOVE).max(initial=0))
    limit = int(SIZE_CLASSES[last])
    exact = [
        int(pairs[: last + 1].sum()) * (UNIT // limit) + int(shares[last + 1 :].sum())
        for pairs, shares in zip(sums[1:3], sums[3:], strict=True)
    ]
    covered, other = noisy(exact, for_sums, secret.derive("coverage", "pairs")).tolist()
    # Each sum is within this of the truth, except with a chance of _MISS / 2.
    error = math.log(2 / _MISS) / for_sums * (1 + 1e-6)
    low, high = _share(covered - error, other + error, 0.0), _share(covered + error, other - error, 1.0)
    return Coverage(_share(covered, other, 0.5), low, high, limit)


def _share(part: float, rest: float, otherwise: float) -> float:
    part, rest = max(part, 0.0), max(rest, 0.0)
    return part / (part + rest) if part + rest else otherwise
