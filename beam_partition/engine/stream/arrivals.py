"""Rows that wait for their period to end, and the order in which a user's keys fill the cap.

A user keeps the keys of their earliest periods. Within a period, a hash of the user and the key decides. So
what a user keeps depends on their own rows alone, and not on when waiting rows are thinned.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from beam_partition.inputs.names.users import persons_of
from beam_partition.kernels.arrays import Bools, Integers, run_starts
from beam_partition.kernels.name_columns import Column
from beam_partition.kernels.pairs import Pairs, concatenate, identify_keys, identify_users, shard_of
from beam_partition.kernels.randomness import PUBLIC_ROUTER

_PIECE_ROWS = 1 << 16  # With their names, about a megabyte.

Arrivals = tuple[int, Pairs]  # Rows, and the period from which they count.


def by_user_shard(batch: Pairs, shards: int) -> Iterator[tuple[int, Pairs]]:
    """Small pieces of a batch, each with its shard. All spellings of a person become one user."""
    users = Column.of(persons_of(batch.users.names), batch.users.index)
    receivers = shard_of(identify_users(users.names, PUBLIC_ROUTER), shards).take(users.index)
    return _grouped(Pairs(users, batch.keys), receivers)


def in_pieces(batch: Pairs) -> Iterator[Pairs]:
    """The batch in pieces that are small enough for a shuffle, and that can each be read alone."""
    count = min(len(batch), -(-batch.size_in_rows // _PIECE_ROWS))
    if count <= 1:
        yield batch
        return
    for rows in np.array_split(np.arange(len(batch)), count):
        yield from in_pieces(batch.take(rows))


def thinned(waiting: Sequence[Arrivals], cap: int) -> Iterator[Arrivals]:
    """Each pair once, in its earliest period, and no more than `cap` pairs of a user."""
    in_order = sorted(waiting, key=lambda each: each[0])
    pairs = concatenate([batch for _, batch in in_order])
    periods = np.repeat([period for period, _ in in_order], [len(batch) for _, batch in in_order])
    _, firsts = np.unique(codes_of(pairs.users.index, pairs.keys.index), return_index=True)
    pairs, periods = rows_of(pairs, firsts), periods.take(firsts)
    kept = within_room(pairs, np.full(len(pairs.users.names), cap), periods)
    return _grouped(pairs if kept.all() else pairs.take(kept), periods[kept])


def within_room(pairs: Pairs, room: Integers, periods: Integers | None = None) -> Bools:
    """Marks the first `room[u]` pairs of each user u. No pair may be repeated."""
    users, kept = pairs.users.index, np.ones(len(pairs), bool)
    rows = np.flatnonzero((np.bincount(users, minlength=len(room)) > room).take(users))
    if not len(rows):
        return kept
    crowded, users = pairs.take(rows), users.take(rows)
    ids = identify_users(crowded.users.names, PUBLIC_ROUTER).take(crowded.users.index, axis=0)
    ids ^= identify_keys(crowded.keys.names, PUBLIC_ROUTER).take(crowded.keys.index, axis=0)
    by_period = () if periods is None else (periods.take(rows),)
    order = np.lexsort((*PUBLIC_ROUTER.words(ids).T, *by_period, users))
    users = users.take(order)
    places = np.arange(len(users)) - run_starts(np.bincount(users)).take(users)
    kept[rows.take(order)] = places < room.take(users)
    return kept


def codes_of(users: Integers, keys: Integers) -> Integers:
    """One number for each pair, in the order of users and then of keys."""
    codes: Integers = users.astype(np.int64) << 32 | keys.astype(np.int64)
    return codes


def rows_of(pairs: Pairs, rows: Integers | Bools) -> Pairs:
    """Unlike `Pairs.take`, it keeps all names, and so their numbers."""
    users, keys = (Column(column.names, column.index[rows]) for column in (pairs.users, pairs.keys))
    return Pairs(users, keys)


def _grouped(batch: Pairs, labels: Integers) -> Iterator[tuple[int, Pairs]]:
    order = np.argsort(labels, kind="stable")
    found, starts = np.unique(labels.take(order), return_index=True)
    for label, rows in zip(found.tolist(), np.split(order, starts[1:]), strict=False):
        yield from ((label, piece) for piece in in_pieces(batch.take(rows)))
