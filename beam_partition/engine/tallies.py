"""The follow-up: tallying what the released keys cover, and choosing the cap for counts.

The rounds have sampled and forgotten keys, so the follow-up starts again from the shards as they registered.
Tallies are exact, and only `with_count_cap` turns them into something that may be published
(docs/proofs/follow-up.md, "The questions").
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from beam_partition.engine.layout import Layout
from beam_partition.engine.nodes import Inbox, UserShard
from beam_partition.kernels.arrays import Bools
from beam_partition.kernels.block import Block
from beam_partition.strategies.auto.survey import count_by_size
from beam_partition.strategies.counts import coverage
from beam_partition.strategies.counts.follow_up import FollowUp, Tally
from beam_partition.strategies.counts.summary import Summary

_NO_USERS = np.zeros(0, np.int64)


def tally_users(block: Block, released: Bools) -> Tally:
    """A block's part of the tally. `released` has a flag for each of the block's keys."""
    released_per_user = block.sum_by_user(released.take(block.keys))
    return Tally(
        count_by_size(released_per_user[released_per_user > 0]),
        coverage.tally(block.sizes, released_per_user),
        0,
    )


def narrowed_to_released(shard: UserShard, inbox: Inbox) -> tuple[UserShard | None, Tally]:
    """The shard with only its released keys, or None if it has none, and its part of the tally.

    `inbox` has a level for each of the shard's keys, which is positive if the key is released.
    """
    return shard.narrowed(inbox)[0], tally_users(shard.block, shard.key_side.receive(inbox)[0] > 0)


def tally_keys(released: Bools) -> Tally:
    """A key shard's part of the tally: how many of its keys are released."""
    return Tally(count_by_size(_NO_USERS), coverage.tally(_NO_USERS, _NO_USERS), int(released.sum()))


def with_count_cap(layout: Layout, tallies: Iterable[Tally], follow_up: FollowUp) -> tuple[Layout, Summary]:
    """Adds up the tallies, and returns the layout with its cap for counts, and the noisy summary."""
    users, pairs, released = (np.sum(each, axis=0) for each in zip(*tallies, strict=True))
    summary = follow_up.summarise(Tally(users, pairs, int(released)), layout.choice, layout.secret)
    return replace(layout, count_cap=summary.count_cap or 1), summary
