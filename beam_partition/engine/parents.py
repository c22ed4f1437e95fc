"""With several sets of keys: adding the parents of released keys, and making counts agree with theirs.

Both read only released keys and their noisy counts, so they cost nothing (docs/proofs/key-sets.md). Parents
are added before any round that counts, so that they are counted like all other keys.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from beam_partition.engine.layout import Layout
from beam_partition.engine.nodes import Inbox, KeyShard, Links, Message, Outbox, UserSideLinks
from beam_partition.engine.released import Released
from beam_partition.inputs.names import tuples
from beam_partition.kernels import name_columns
from beam_partition.kernels.arrays import Integers
from beam_partition.kernels.name_columns import Column
from beam_partition.kernels.pairs import identify_keys, shard_of
from beam_partition.kernels.randomness import Secret
from beam_partition.strategies.releases import KeyState

_NO_NUMBERS = np.zeros(0, np.int32)


def announce(
    node: int, shard: KeyShard, names: pa.LargeBinaryArray, groupings: Sequence[int], layout: Layout
) -> Outbox:
    """Messages that name the parents of a finished shard's keys, for the shards that those belong to.

    If the release rule has given counts, each parent goes with the least count of its children here.
    """
    children, found = tuples.parents_of(names.take(shard.name_numbers), groupings)
    if not len(children):
        return []
    parents, counts = Column.of(found), shard.state.memory.get("value")
    arrays = () if counts is None else (_least(parents, counts.take(children)),)
    receivers = shard_of(identify_keys(parents.names, layout.secret), layout.key_shards)
    order = np.argsort(receivers, kind="stable")
    peers, starts = np.unique(receivers.take(order), return_index=True)
    links = Links(node, peers.tolist(), [*starts.tolist(), len(order)])
    return links.send(tuple(array.take(order) for array in arrays), parents.names.take(order))


def no_keys(node: int) -> tuple[KeyShard, pa.LargeBinaryArray]:
    """A shard with which no key has registered, and its names. It may still be sent a parent."""
    links = UserSideLinks(Links(node, [], [0]), _NO_NUMBERS, 0)
    return KeyShard(KeyState.start(np.zeros((0, 2), np.uint64)), links, _NO_NUMBERS), name_columns.no_names()


def add(
    shard: KeyShard, names: pa.LargeBinaryArray, inbox: Inbox, secret: Secret
) -> tuple[KeyShard, pa.LargeBinaryArray]:
    """A finished shard and its names, with the parents in `inbox` released too.

    A parent may be new to the shard, since each user keeps only a sample of their keys.
    """
    if not inbox:
        return shard, names
    messages: list[Message] = list(inbox.values())
    parents = Column.of(pa.concat_arrays([message.names for message in messages]))
    names, numbers = name_columns.extended(names, parents.names)
    merged = np.union1d(shard.name_numbers, numbers)
    state = KeyState.start(identify_keys(names.take(merged), secret)).releasing(np.ones(len(merged), bool))
    earlier = np.searchsorted(merged, shard.name_numbers)
    if messages[0].arrays:  # A parent that was released by itself keeps its own count.
        counts = state.memory["value"] = np.zeros(len(merged), np.int64)
        sent = np.concatenate([message.arrays[0] for message in messages])
        counts[np.searchsorted(merged, numbers)] = _least(parents, sent)
        counts[earlier] = shard.state.memory.get("value", _NO_NUMBERS)
    known = None if shard.state.known is None else np.isin(merged, shard.name_numbers[shard.state.known])
    return KeyShard(replace(state, known=known), shard.user_side, merged), names


def wanted_by(released: Sequence[Released], groupings: Sequence[int]) -> pa.LargeBinaryArray:
    """The distinct parents of some keys."""
    return Column.of(tuples.parents_of(_names(released), groupings)[1]).names


def lowered(
    released: Sequence[Released], counts: Mapping[bytes, int], groupings: Sequence[int]
) -> list[Released]:
    """The keys, each with the least of its own count and its parents'. `counts` has those of the parents."""
    children, parents = tuples.parents_of(_names(released), groupings)
    least = np.array([count for _, count in released], np.int64)
    np.minimum.at(least, children, np.array([counts[name] for name in parents.to_pylist()], np.int64))
    return [(name, count) for (name, _), count in zip(released, least.tolist(), strict=True)]


def _names(released: Sequence[Released]) -> pa.LargeBinaryArray:
    return pa.array([name for name, _ in released], pa.large_binary())


def _least(parents: Column, counts: Integers) -> Integers:
    """For each distinct parent, the least of the counts in its rows."""
    least = np.full(len(parents.names), np.iinfo(np.int64).max)
    np.minimum.at(least, parents.index, counts)
    return least
