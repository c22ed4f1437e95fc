"""The noise on released counts: the narrowest optimal noise for a budget, as an exact table.

The proof is in docs/proofs/one-pass.md. It rests on the integer table that is sampled, which `is_private`
checks, and not on the optimiser that suggested it.
"""

from __future__ import annotations

import functools
import itertools
import math
from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike, NDArray

from beam_partition.arguments import as_cap, as_number
from beam_partition.privacy.array_types import Floats
from beam_partition.privacy.budgets.kinds import DpBudget, OneOrderBudget, RenyiBudget
from beam_partition.privacy.noise.additive import optimal_additive_noise
from beam_partition.privacy.noise.count_search import key_budgets, least_max_error
from beam_partition.privacy.noise.shape import shift_epsilon

LARGEST_MAX_ERROR = 250_000  # In users. A round figure that keeps a table, at 16 bytes a user, to 4 MB.

# Of the 128 random bits in a draw, one is the sign and the rest choose the size.
_DRAWS = 2**127
_ENTRY_BYTES = 16  # An entry of a table is a 128-bit integer.
_MARGIN = 1e-9  # A relative allowance for rounding: far more than the error in a sum of positive terms.


@dataclass(frozen=True)
class CountNoise:
    """Symmetric integer noise for the count of one key. Make one with `count_noise`.

    Adding it to a count that one user changes by at most 1 is delta-approximate (alpha, epsilon)-Rényi DP.
    Entry j of `table` is a 16-byte big-endian integer: 2^127 times the chance that |noise| >= max_error - j.
    """

    alpha: float
    epsilon: float
    delta: float
    table: bytes = field(repr=False)

    @property
    def max_error(self) -> int:
        """The noise lies in [-max_error, max_error]."""
        return len(self.table) // _ENTRY_BYTES

    @property
    def threshold(self) -> int:
        """A key is released when count + noise >= threshold, which a count of 0 never reaches."""
        return self.max_error + 1

    @property
    def standard_deviation(self) -> float:
        """The standard deviation of the noise, in users."""
        sizes = np.arange(self.max_error, 0, -1)
        return math.sqrt(np.dot(2 * sizes - 1, self._tails()))

    def sample(self, words: NDArray[np.uint64]) -> NDArray[np.int64]:
        """One draw for each row of `words`, an (n, 2) array of uniformly random bits."""
        if not isinstance(words, np.ndarray) or words.dtype != np.uint64 or words.shape[1:] != (2,):
            raise ValueError("words must be a uint64 array of shape (n, 2)")
        negative = words[:, 0] >= np.uint64(2**63)
        draws = words.astype(">u8", order="C")
        draws[:, 0] &= np.uint64(2**63 - 1)
        # Big-endian integers of one width sort as their bytes do.
        entry = f"S{_ENTRY_BYTES}"
        passed = np.searchsorted(np.frombuffer(self.table, entry), draws.ravel().view(entry), side="right")
        sizes = self.max_error - passed.astype(np.int64)
        return np.where(negative, -sizes, sizes)

    def error_bound(self, confidence: float) -> int:
        """The least b such that |noise| <= b with probability at least `confidence`."""
        confidence = as_number("confidence", confidence, 0, 1)
        return int(np.count_nonzero(self._tails() > 1 - confidence))

    def release_probability(self, counts: ArrayLike) -> Floats:
        """The chance that a key with each of these numbers of users is released."""
        users = np.asarray(counts)
        if users.dtype.kind not in "iuf" or not np.all((users >= 0) & (users == np.floor(users))):
            raise ValueError("counts must be whole numbers of at least 0")
        one_side = self._tails() / 2
        chances = np.concatenate([[0], one_side, 1 - one_side[::-1], [1]])
        return chances[np.minimum(users.astype(np.float64), len(chances) - 1).astype(np.intp)]

    def is_private(self) -> bool:
        """Whether the table keeps the guarantee that alpha, epsilon and delta state.

        These are steps 1 and 2 of docs/proofs/one-pass.md, "The guarantee".
        """
        tails = [
            int.from_bytes(self.table[start : start + _ENTRY_BYTES], "big")
            for start in range(0, len(self.table), _ENTRY_BYTES)
        ]
        # From the edge to the centre, out of 2 * _DRAWS. Both signs of size 0 give the centre.
        weights = [b - a for a, b in itertools.pairwise([0, *tails])] + [2 * (_DRAWS - tails[-1])]
        if min(weights) <= 0 or Fraction(weights[0], 2 * _DRAWS) > Fraction(self.delta):
            return False
        pairs = [(min(a, b), abs(a - b)) for a, b in itertools.pairwise(weights) if a != b]
        kept = 2 * _DRAWS - weights[0]
        masses = np.array([smaller / kept for smaller, _ in pairs])
        slopes = np.log1p([difference / smaller for smaller, difference in pairs])
        return shift_epsilon(np.log(masses), slopes, self.alpha) * (1 + _MARGIN) <= self.epsilon

    def _tails(self) -> Floats:
        """The chances that |noise| is at least max_error, max_error - 1, ..., 1."""
        high, low = np.frombuffer(self.table, ">u8").reshape(-1, 2).T
        tails: Floats = high * 2.0**-63 + low * 2.0**-127
        return tails


def count_noise(budget: OneOrderBudget, max_partitions_per_user: int) -> CountNoise:
    """The narrowest optimal noise that keeps `budget` when a user adds 1 to at most that many counts."""
    if not isinstance(budget, DpBudget | RenyiBudget):
        raise ValueError(f"budget must be a DpBudget or a RenyiBudget, got {budget!r}")
    return _narrowest_noise(budget, as_cap(max_partitions_per_user))


@functools.lru_cache(maxsize=16)
def _narrowest_noise(budget: OneOrderBudget, cap: int) -> CountNoise:
    widths = {share: least_max_error(share) for share in key_budgets(budget, cap)}
    share, max_error = min(widths.items(), key=lambda option: option[1])
    if max_error > LARGEST_MAX_ERROR:
        raise ValueError(
            f"counts with {budget} and max_partitions_per_user={cap:,} would be off by up to about "
            f"{max_error:,}, past the limit of {LARGEST_MAX_ERROR:,}: raise the budget or lower "
            "max_partitions_per_user"
        )
    # The search is not exact, so a table that only just fits may need another point or two.
    for extra in (0, 1, 2, 4, 8):
        support_size = 2 * (max_error + extra) + 1
        pmf = optimal_additive_noise(support_size, share.alpha, share.delta * (1 - _MARGIN)).pmf
        noise = CountNoise(*share, quantise(pmf))
        if noise.is_private():
            return noise
    raise ValueError(f"no table of noise keeps {share} in double precision: raise the budget")


def quantise(pmf: Floats) -> bytes:
    """The `CountNoise.table` of a symmetric distribution on an odd number of points."""
    # Scaled by 2^200, the probabilities become integers with precision to spare, and the rest is exact.
    *side, centre = (int(chance) for chance in np.ldexp(pmf[: len(pmf) // 2 + 1], 200).tolist())
    total = 2 * sum(side) + centre
    weights = (2 * _DRAWS * weight // total for weight in side)
    return b"".join(tail.to_bytes(_ENTRY_BYTES, "big") for tail in itertools.accumulate(weights))
