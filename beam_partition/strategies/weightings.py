"""How users weigh their keys in a round. Each runs on a block, given the levels from the round before."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from beam_partition.kernels import sequential, weights
from beam_partition.kernels.arrays import Integers
from beam_partition.kernels.bands import Bands, Edges, band_of
from beam_partition.kernels.block import Block
from beam_partition.kernels.mad import Mad
from beam_partition.kernels.randomness import Secret

# A user keeps spending in the ladder's early rounds while the share of their keys that has been released is
# at least this many times the share of the budget so far. `python -m benchmarks.search --constants` tests it.
_LEAST_RETURN = 2


@dataclass(frozen=True)
class Weighting:
    """The base of weightings. A subclass writes `summary` and `weigh`.

    Release rules rely on this promise: one user moves the keys' total weights by at most 1 in L2 norm, and
    takes at most `cap` of them from 0 to above 0 (docs/proofs/rounds.md, "Weightings"). Some rules need more,
    which a subclass promises by `is_per_user`, `changes_few_weights` or `novel_weight`. See pairing.py.
    """

    summary: ClassVar[str]  # The weighting in words, for the report.
    is_sequential: ClassVar[bool] = False  # Users take turns, so all must be in one block.
    needs_repeats: ClassVar[bool] = False  # It reads how many rows each pair had.
    is_per_user: ClassVar[bool] = False  # Given the levels, no user's weights depend on another's rows.

    cap: int

    @property
    def changes_few_weights(self) -> bool:
        """Whether one user changes at most `cap` weights, also through what other users then do."""
        return self.is_per_user

    @property
    def novel_weight(self) -> float:
        """Each of t keys that one user takes from 0 to above 0 weighs at most this over sqrt(t)."""
        return math.inf

    def even_weight(self, keys: int) -> float:
        """What a user who sampled so many keys gives a typical one, for estimates of the users needed."""
        return 1 / math.sqrt(keys)

    def narrow(self, block: Block, levels: Integers, secret: Secret) -> Block:
        """The block for this round and later ones: without the keys that are out of play."""
        return block if levels.all() else block.keep((levels > 0).take(block.keys))

    def weigh(self, block: Block, levels: Integers, secret: Secret) -> np.ndarray:
        """For each key, the total weight that the block's users give it, in whole numbers of 1/UNIT."""
        raise NotImplementedError

    def weigh_by_band(self, block: Block, levels: Integers, secret: Secret, edges: Edges) -> Bands:
        """The same weights, for a rule that clips each user's. Only a per-user weighting has them."""
        raise NotImplementedError


class Given(Weighting):
    """Stands in a plan for the weights that a caller gives to SelectWeighted."""

    summary = "the caller's own, divided by their stated sensitivity"
    changes_few_weights = True  # Only the staircase needs this, and its callers must promise it.


class Counting(Weighting):
    """Whole counts. They break the L2 promise, so their rules pay for each of a user's `cap` keys."""

    summary = "each user adds 1 to each of their keys"
    changes_few_weights = True

    def even_weight(self, keys: int) -> float:
        return 1.0

    def weigh(self, block: Block, levels: Integers, secret: Secret) -> np.ndarray:
        return weights.counts(block.sample(self.cap, secret))


class Uniform(Weighting):
    summary = "each user gives their keys equal weights, whose squares add up to 1"
    is_per_user = True
    novel_weight = 1.0

    def weigh(self, block: Block, levels: Integers, secret: Secret) -> np.ndarray:
        return weights.uniform_weights(block.sample(self.cap, secret))

    def weigh_by_band(self, block: Block, levels: Integers, secret: Secret, edges: Edges) -> Bands:
        block = block.sample(self.cap, secret)
        return _by_band(block, weights.normalising_factors(block.sizes.astype(np.int64)), edges)


@dataclass(frozen=True)
class Scheduled(Weighting):
    """One round of the ladder. Over all rounds, a user's squared weights sum to at most the last `until`.

    A user spends in early rounds only while those keep releasing their keys, and saves the rest for the last
    round. So a user whose keys are all about equally popular gives nearly everything at once.
    """

    summary = "each user spreads a part of their weight evenly over their keys that are not yet released"
    is_per_user = True

    before: int  # The `until` of the round before, in parts of WHOLE_BUDGET.
    until: int  # The most that a user may have spent after this round, in the same parts.
    is_last: bool

    @property
    def share(self) -> float:
        """What this round adds to the most that a user can have spent."""
        return (self.until - self.before) / weights.WHOLE_BUDGET

    def narrow(self, block: Block, levels: Integers, secret: Secret) -> Block:
        """`history` has each user's first number of keys, and what they spent before and by this round."""
        block = super().narrow(block.sample(self.cap, secret).without_ids(), levels, secret)
        sizes = block.sizes.astype(np.int64)
        first, _, spent = (sizes, 0, 0 * sizes) if block.history is None else block.history.T
        pays = (first - sizes) * weights.WHOLE_BUDGET >= _LEAST_RETURN * self.before * first
        after = np.where(self.is_last | (pays & (sizes > 1)), self.until, spent)
        return replace(block, history=np.column_stack([first, spent, after]).astype(np.int64))

    def weigh_by_band(self, block: Block, levels: Integers, secret: Secret, edges: Edges) -> Bands:
        assert block.history is not None
        _, spent, after = block.history.T
        return _by_band(block, weights.even_weights(block.sizes, after - spent), edges)


class Tier(NamedTuple):
    """Users who sampled up to `keys` keys, and more than the tier before, give weights of this L2 norm."""

    keys: int
    norm: int  # In parts of FULL_NORM.


@dataclass(frozen=True)
class Steered(Weighting):
    """One accumulating round, in which users weigh their keys in proportion to the keys' levels.

    A user keeps their first sample in every round, because the threshold allows for only `cap` novel keys.
    """

    summary = "each user spreads their weight over their keys, most where earlier rounds say it helps"
    is_per_user = True

    tiers: tuple[Tier, ...] = ()

    @property
    def all_tiers(self) -> tuple[Tier, ...]:
        """With no `tiers`, one tier holds all users."""
        return self.tiers or (Tier(self.cap, weights.FULL_NORM),)

    def even_weight(self, keys: int) -> float:
        return int(self.norms(np.array(keys))) / weights.FULL_NORM / math.sqrt(keys)

    def norms(self, sizes: np.ndarray) -> Integers:
        """The L2 norm, in parts of FULL_NORM, for users who sampled so many keys."""
        keys, norms = np.array(self.all_tiers).T
        found: Integers = norms.take(np.searchsorted(keys, sizes), mode="clip").astype(np.uint16)
        return found

    def narrow(self, block: Block, levels: Integers, secret: Secret) -> Block:
        """Keeps in `history` each user's norm, which their first sample fixes."""
        block = block.sample(self.cap, secret).without_ids()
        if block.history is None:
            block = replace(block, history=self.norms(block.sizes))
        return super().narrow(block, levels, secret)

    def weigh(self, block: Block, levels: Integers, secret: Secret) -> np.ndarray:
        return weights.steered_weights(block, levels, block.history)

    def weigh_by_band(self, block: Block, levels: Integers, secret: Secret, edges: Edges) -> Bands:
        each = weights.steered_pair_weights(block, levels, block.history)
        return Bands.of(block.keys, block.key_count, band_of(each, edges), each)


@dataclass(frozen=True)
class Rerouted(Weighting):
    """MAD, which takes two exchanges with the key shards: `weigh`, and then `reweigh`."""

    summary = "each user spreads their weight, and what a key does not need moves to other keys (MAD)"

    mad: Mad

    @property
    def novel_weight(self) -> float:
        return self.mad.max_bias

    def narrow(self, block: Block, levels: Integers, secret: Secret) -> Block:
        """Marks one sample for both exchanges. The other pairs stay, as the next round samples afresh."""
        block = super().narrow(block, levels, secret)
        return replace(block, in_sample=block.sample_marks(self.cap, secret))

    def weigh(self, block: Block, levels: Integers, secret: Secret) -> np.ndarray:
        return self.mad.initial(_marked_sample(block))

    def reweigh(self, block: Block, levels: Integers, excess: Integers) -> np.ndarray:
        """The final weights, given the share of each key's first weight that is in excess."""
        return self.mad.final(_marked_sample(block), levels, excess)


@dataclass(frozen=True)
class Policy(Weighting):
    summary = "one user at a time adds weight to their keys that are below a target weight"
    is_sequential = True
    novel_weight = 1.0

    target: float

    def __post_init__(self) -> None:
        if self.target > sequential.MAX_TARGET:
            raise ValueError("this budget is too small for Policy: a key would need millions of users")

    def weigh(self, block: Block, levels: Integers, secret: Secret) -> np.ndarray:
        return sequential.policy_weights(block.sample(self.cap, secret), self.target)


@dataclass(frozen=True)
class Greedy(Weighting):
    """The target is a whole number, so one user changes one weight, by 1, whatever others do after."""

    summary = "one user at a time adds 1 to their most repeated key that is below a target weight"
    is_sequential = True
    needs_repeats = True
    changes_few_weights = True

    target: int

    def even_weight(self, keys: int) -> float:
        return 1.0

    def weigh(self, block: Block, levels: Integers, secret: Secret) -> np.ndarray:
        return sequential.greedy_weights(block, self.target)


def _marked_sample(block: Block) -> Block:
    return block if block.in_sample is None else block.keep(block.in_sample)


def _by_band(block: Block, each: Integers, edges: Edges) -> Bands:
    """The block's bands, where each user gives all of their keys one weight, from `each`."""
    return Bands.of(block.keys, block.key_count, block.spread(band_of(each, edges)), block.spread(each))
