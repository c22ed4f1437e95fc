"""Batches of (user, key) rows, and the blocks that are made of them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from beam_partition.kernels import name_columns
from beam_partition.kernels.arrays import Bools, Integers, Words, narrowed, run_sums
from beam_partition.kernels.block import Block
from beam_partition.kernels.name_columns import Column
from beam_partition.kernels.randomness import Secret

# When work is divided, this many bytes of names count as one row. A round figure, so that long names cannot
# make a shard far larger than its rows suggest.
_BYTES_PER_ROW = 32
_Arranged = tuple[pa.LargeBinaryArray, Words, Integers]  # A column's names, their ids, and its index.


@dataclass(frozen=True)
class Pairs:
    """A batch of rows: in row i, the user `users[i]` holds the key `keys[i]`. A pair may be repeated."""

    users: Column
    keys: Column
    repeats: Integers | None = None  # How many input rows each row stands for. None means one each.

    def __len__(self) -> int:
        return len(self.users)

    @property
    def size_in_rows(self) -> int:
        return size_in_rows(len(self), self.users.names, self.keys.names)

    def take(self, rows: Integers | Bools) -> Pairs:
        return Pairs(
            self.users.take(rows), self.keys.take(rows), None if self.repeats is None else self.repeats[rows]
        )


@dataclass(frozen=True)
class Retention:
    """What is kept of each user's rows, so that no user has to fit in memory.

    Attributes:
        max_keys: A user with more distinct keys keeps a random sample of this many.
        repeats: Whether to count how many rows each pair had.
    """

    max_keys: int
    repeats: bool = False


@dataclass(frozen=True)
class NamedBlock:
    """A block, with the names of its users and keys in the block's own order."""

    block: Block
    user_names: pa.LargeBinaryArray
    key_names: pa.LargeBinaryArray

    def pairs(self) -> Pairs:
        """The block as a batch, with one row for each pair."""
        users = self.block.spread(np.arange(len(self.user_names), dtype=np.int32))
        return Pairs(
            Column(self.user_names, users), Column(self.key_names, self.block.keys), self.block.repeats
        )


def size_in_rows(rows: int, *names: pa.LargeBinaryArray) -> int:
    """A measure of work and memory: `rows`, plus the bytes of `names` as an equivalent number of rows."""
    return rows + sum(array.nbytes for array in names) // _BYTES_PER_ROW


def concatenate(batches: Sequence[Pairs]) -> Pairs:
    """One batch with the rows of all."""
    repeats = None
    if any(batch.repeats is not None for batch in batches):
        repeats = np.concatenate(
            [np.ones(len(b), np.int64) if b.repeats is None else b.repeats for b in batches]
        )
    users = name_columns.concatenate([batch.users for batch in batches])
    return Pairs(users, name_columns.concatenate([batch.keys for batch in batches]), repeats)


def shard_of(ids: Words, shards: int) -> Integers:
    """The shard of each id. Shards are ranges of ids, so whatever is sorted by id is sorted by shard."""
    return (((ids[:, 0] >> np.uint64(32)) * np.uint64(shards)) >> np.uint64(32)).astype(np.int32)


def identify_keys(names: pa.LargeBinaryArray, secret: Secret) -> Words:
    return secret.derive("key ids").identify(names)


def identify_users(names: pa.LargeBinaryArray, secret: Secret) -> Words:
    return secret.derive("user ids").identify(names)


def to_block(pairs: Pairs, retention: Retention, secret: Secret) -> NamedBlock:
    """Groups a batch by user, merges repeated pairs, and samples the keys of users who have too many."""
    return _grouped(pairs, retention, secret, _in_id_order)


def retained(pairs: Pairs, retention: Retention, secret: Secret) -> Pairs:
    """The pairs that `to_block` would keep, without the cost of ordering their names."""
    return _grouped(pairs, retention, secret, lambda column, ids: (column.names, ids, column.index)).pairs()


def _grouped(
    pairs: Pairs, retention: Retention, secret: Secret, arranged: Callable[[Column, Words], _Arranged]
) -> NamedBlock:
    """Builds a block whose users and keys are numbered in the order that `arranged` gives them."""
    user_names, user_ids, users = arranged(pairs.users, identify_users(pairs.users.names, secret))
    key_names, key_ids, keys = arranged(pairs.keys, identify_keys(pairs.keys.names, secret))
    # A code packs a user's number above a key's, so that one sort groups by user and reveals repeats.
    key_bits = len(key_ids).bit_length()
    code_type: Any = np.uint32 if len(user_ids).bit_length() + key_bits <= 32 else np.uint64
    codes = (users.astype(code_type) << code_type(key_bits)) | keys.astype(code_type)
    codes, repeats = _distinct(codes, pairs.repeats, retention.repeats)
    starts = np.searchsorted(codes, np.arange(len(user_ids), dtype=code_type) << code_type(key_bits))
    sizes = np.diff(starts, append=len(codes)).astype(np.int32)
    held = narrowed(codes & code_type((1 << key_bits) - 1), len(key_ids))
    whole = Block(sizes, held, len(key_ids), user_ids, key_ids, repeats)

    block = whole.sample(retention.max_keys, secret.derive("retention"))
    if block is whole:
        return NamedBlock(block, user_names, key_names)
    used = np.bincount(block.keys, minlength=block.key_count) > 0
    return NamedBlock(block.with_keys(used), user_names, key_names.filter(pa.array(used)))


def id_order(ids: Words) -> tuple[Integers, Integers]:
    """The permutation that sorts ids, and its inverse."""
    order = np.argsort(ids[:, 0])
    leading = ids[:, 0].take(order)
    if np.any(leading[1:] == leading[:-1]):
        order = np.lexsort((ids[:, 1], ids[:, 0]))
    rank = np.empty(len(order), np.int32)
    rank[order] = np.arange(len(order), dtype=np.int32)
    return order, rank


def _in_id_order(column: Column, ids: Words) -> _Arranged:
    order, rank = id_order(ids)
    return column.names.take(order), ids.take(order, axis=0), rank.take(column.index)


def _distinct(codes: Integers, repeats: Integers | None, count: bool) -> tuple[Integers, Integers | None]:
    """The sorted distinct codes and, if `count` is set, how many input rows each had."""
    order = None if repeats is None else np.argsort(codes)
    codes = np.sort(codes) if order is None else codes.take(order)
    first = np.concatenate([[True], codes[1:] != codes[:-1]])
    if not count:
        return codes[first], None
    runs = np.diff(np.flatnonzero(first), append=len(codes))
    return codes[first], runs if repeats is None or order is None else run_sums(repeats.take(order), runs)
