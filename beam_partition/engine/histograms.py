"""Between registration and the rounds: the survey's histograms, and the choice of a branch.

The histograms are exact. `Survey.choose` adds the noise (docs/proofs/auto.md, "The survey").
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from beam_partition.engine.layout import MAX_USERS, Layout
from beam_partition.engine.nodes import Inbox, KeyShard, UserShard
from beam_partition.errors import InputError
from beam_partition.strategies.auto.survey import (
    Choice,
    ExactHistograms,
    Survey,
    count_by_size,
    slice_by_popularity,
)

_EMPTY = np.zeros(0, np.int64)


def user_histograms(shard: UserShard | None) -> ExactHistograms:
    """A user shard's part: its users, by their number of keys."""
    sizes, whole = (shard.without_known().sizes, shard.block.sizes) if shard else (_EMPTY, _EMPTY)
    return ExactHistograms(count_by_size(sizes), slice_by_popularity(_EMPTY), count_by_size(whole))


def key_histograms(shard: KeyShard, inbox: Inbox, is_surveyed: bool) -> ExactHistograms:
    """A key shard's part: its keys' popularity, which is in `inbox` if the plan has a survey."""
    weights = shard.user_side.totals(inbox)[0] if is_surveyed and inbox else _EMPTY
    return ExactHistograms(count_by_size(_EMPTY), slice_by_popularity(weights), count_by_size(_EMPTY))


def with_branch(layout: Layout, parts: Iterable[ExactHistograms], survey: Survey | None) -> Layout:
    """Adds up the shards' parts, checks the number of users, and returns the layout with its branch."""
    histograms = ExactHistograms(*(np.sum(each, axis=0) for each in zip(*parts, strict=True)))
    if histograms.whole_users.sum() > MAX_USERS:
        raise InputError(f"the input is over the limit of {MAX_USERS:,} users")
    return layout.after(survey.choose(histograms, layout.secret) if survey else Choice(0))
