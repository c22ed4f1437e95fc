"""From batches of rows to blocks. A block holds all the rows of each of its users."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import pyarrow.compute as pc

from beam_partition.inputs.names.users import persons_of
from beam_partition.inputs.tables.rows import Joiner
from beam_partition.kernels.arrays import narrowed
from beam_partition.kernels.name_columns import Column, distinct
from beam_partition.kernels.pairs import (
    NamedBlock,
    Pairs,
    Retention,
    concatenate,
    identify_users,
    retained,
    shard_of,
    to_block,
)
from beam_partition.kernels.randomness import Secret

# Rows that `gather` collects before it thins them. A round figure, twice a full shard, so that only a shard
# with a very heavy user pays for thinning.
_GATHER_ROWS = 1 << 22
# A user is very heavy from 1/16 of a batch's rows. A round figure: thinning costs a sort of the whole batch.
_HEAVY_USER_DIVISOR = 16


def thinned(pairs: Pairs, retention: Retention, secret: Secret) -> Pairs:
    """The batch cut down to what its block would keep, if that saves much, or else the same object.

    Thinning drops repeated pairs, and a user's keys beyond `retention.max_keys`. It never changes the block
    that `gather` builds, since a pair's place in the sample depends on its user and key alone.
    """
    heaviest = np.bincount(pairs.users.index).max()
    possible_pairs = len(pairs.users.names) * len(pairs.keys.names)
    has_heavy_user = heaviest > max(retention.max_keys, len(pairs) // _HEAVY_USER_DIVISOR)
    is_mostly_repeats = 2 * possible_pairs < len(pairs)
    return retained(pairs, retention, secret) if has_heavy_user or is_mostly_repeats else pairs


def split_by_user(batches: Iterable[Pairs], nodes: int, secret: Secret) -> Iterator[tuple[int, Pairs]]:
    """Splits batches among so many nodes, and yields (node, piece).

    A row's node depends on its person alone, so all spellings of one person go to the same node. Each node
    has a range of ids, so the rows of one node need only a few of a larger number of nodes.
    """
    if nodes == 1:
        yield from ((0, batch) for batch in batches)
        return
    for batch in _joined(batches):
        receivers = shard_of(identify_users(persons_of(batch.users.names), secret), nodes)
        first = int(receivers.min())
        by_row = narrowed(receivers - first, nodes).take(batch.users.index)  # Small types sort fast.
        order = np.argsort(by_row, kind="stable")
        offsets = np.flatnonzero(np.bincount(receivers - first)).astype(by_row.dtype)
        starts = np.searchsorted(by_row, offsets, sorter=order)
        for offset, rows in zip(offsets.tolist(), np.split(order, starts[1:]), strict=True):
            if len(rows):  # A batch may list a user who has no row in it.
                yield first + offset, batch.take(rows)


def _joined(batches: Iterable[Pairs]) -> Iterator[Pairs]:
    joiner = Joiner()
    for batch in batches:
        yield from joiner.add(batch)
    yield from joiner.flush()


def gather(batches: Iterable[Pairs], retention: Retention, secret: Secret) -> NamedBlock:
    """Builds a shard's block from at least one batch. Any order or division of the rows gives the same."""
    collected: list[Pairs] = []
    rows, limit = 0, _GATHER_ROWS
    for batch in batches:
        if rows > limit:
            collected = [retained(concatenate(collected), retention, secret)]
            rows = collected[0].size_in_rows
            limit = max(limit, 2 * rows)
        collected.append(batch)
        rows += batch.size_in_rows
    return _merge_spellings(to_block(concatenate(collected), retention, secret), retention, secret)


def _merge_spellings(named: NamedBlock, retention: Retention, secret: Secret) -> NamedBlock:
    """Makes one user of all the spellings of a person, such as 7 and "007", under the least of them.

    One person read as two would lose the guarantee (docs/proofs/execution.md). Before this, each spelling is
    thinned by itself, with its own priorities, so the result does not depend on batches.
    """
    persons, person_of = distinct(persons_of(named.user_names))
    if len(persons) == len(named.user_names):
        return named
    by_name = pc.sort_indices(named.user_names).to_numpy().astype(np.intp)
    _, firsts = np.unique(person_of.take(by_name), return_index=True)
    pairs = named.pairs()
    merged = Column(named.user_names.take(by_name.take(firsts)), person_of.take(pairs.users.index))
    return to_block(replace(pairs, users=merged), retention, secret)
