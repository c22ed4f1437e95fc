"""A user shard of a stream: the keys that each of its users holds, and how new rows change their weights.

A user with d keys gives each 1/sqrt(d), in every period. Key shards keep the sums, so a user shard sends only
what has changed: it takes back the old weights of users who have new keys, and gives their new ones.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from beam_partition.engine.stream.arrivals import codes_of, rows_of, within_room
from beam_partition.kernels.arrays import Integers, narrowed, run_starts
from beam_partition.kernels.bands import Bands, band_of
from beam_partition.kernels.name_columns import Column, extended, no_names, numbers_among, renumbered
from beam_partition.kernels.pairs import Pairs, identify_keys, shard_of
from beam_partition.kernels.randomness import PUBLIC_ROUTER
from beam_partition.kernels.weights import normalising_factors
from beam_partition.known_keys.shapes import Shapes
from beam_partition.privacy.curves.ladder import STEPS

_KEY_BITS = (1 << 32) - 1  # Of a number from `codes_of`.


@dataclass(frozen=True)
class Change:
    """What one period changes in the weights that one user shard gives the keys of one key shard.

    Attributes:
        sender: The user shard.
        names: The keys whose weights change.
        taken_back: The weights that users gave them before.
        given: The weights that those users give them now.
        known: Known keys, for the key shard to give out with this period's keys.
        known_types: The types of all known keys, which released keys must match.
    """

    sender: int
    names: pa.LargeBinaryArray = field(default_factory=no_names)
    taken_back: Bands = field(default_factory=Bands.empty)
    given: Bands = field(default_factory=Bands.empty)
    known: pa.LargeBinaryArray = field(default_factory=no_names)
    known_types: Shapes = frozenset()


@dataclass(frozen=True)
class Holdings:
    """The distinct pairs of a shard's users. Users and keys are numbered in the order of their arrival.

    Attributes:
        shard: The number of this user shard.
        shards: How many user shards there are, and as many key shards.
        user_names: For each user, their name.
        sizes: For each user, their number of keys. User u has the next `sizes[u]` pairs.
        keys: For each pair, the number of its key.
        key_names: For each key, its name.
        known_count: Keys with a lower number are known keys. They count toward the cap, but get no weight.
    """

    shard: int
    shards: int
    user_names: pa.LargeBinaryArray = field(default_factory=no_names)
    sizes: Integers = field(default_factory=lambda: np.zeros(0, np.int32))
    keys: Integers = field(default_factory=lambda: np.zeros(0, np.uint8))
    key_names: pa.LargeBinaryArray = field(default_factory=no_names)
    known_count: int = 0

    @classmethod
    def start(cls, shard: int, shards: int, known: pa.LargeBinaryArray) -> Holdings:
        """A shard with no user yet. `known` has the distinct known keys."""
        return cls(shard, shards, key_names=known, known_count=len(known))

    def own(self, keys: pa.LargeBinaryArray) -> pa.LargeBinaryArray:
        """Those of the keys that belong to the key shard with this shard's number."""
        return keys.filter(pa.array(self._key_shards_of(keys) == self.shard))

    def adding(self, rows: Pairs | None, cap: int) -> tuple[Holdings, list[Change]]:
        """The holdings with a period's rows, if it has any, and the change for each key shard."""
        changes = [Change(self.shard)] * self.shards
        if rows is None:
            return self, changes
        user_names, users = extended(self.user_names, rows.users.names)
        sizes = np.pad(self.sizes, (0, len(user_names) - len(self.sizes)))
        # From here on, a user's number is their place in `rows.users.names`.
        old_sizes, starts = sizes.take(users), run_starts(sizes).take(users)
        old_users = np.repeat(np.arange(len(users)), old_sizes)
        old_keys = self.keys.take(
            np.arange(len(old_users)) + (starts - run_starts(old_sizes)).take(old_users)
        )

        fresh = self._not_yet_held(rows, codes_of(old_users, old_keys))
        fresh = rows_of(fresh, within_room(fresh, cap - old_sizes))
        if not len(fresh):
            return self, changes
        fresh_users, fresh_keys = fresh.users.index, fresh.keys.take(slice(None))
        key_names, numbers = extended(self.key_names, fresh_keys.names)
        new_keys = numbers.take(fresh_keys.index)

        # Each user's new keys go at the end of their run. Users who had none follow in the order of `users`.
        order = np.argsort(users.take(fresh_users), kind="stable")
        ends = (starts + old_sizes).take(fresh_users.take(order))
        keys = np.insert(narrowed(self.keys, len(key_names)), ends, new_keys.take(order))
        sizes[users] += np.bincount(fresh_users, minlength=len(users)).astype(np.int32)

        for shard, change in self._changes(key_names, (old_users, old_keys), (fresh_users, new_keys)):
            changes[shard] = change
        return replace(self, user_names=user_names, sizes=sizes, keys=keys, key_names=key_names), changes

    def _key_shards_of(self, names: pa.LargeBinaryArray) -> Integers:
        return shard_of(identify_keys(names, PUBLIC_ROUTER), self.shards)

    def _not_yet_held(self, rows: Pairs, held: Integers) -> Pairs:
        """The distinct pairs of `rows` whose codes are not among those `held`."""
        codes = np.sort(codes_of(rows.users.index, rows.keys.index))
        codes = codes[np.append(True, codes[1:] != codes[:-1])]
        users, keys = codes >> 32, codes & _KEY_BITS
        numbers = numbers_among(self.key_names, rows.keys.names).take(keys)
        is_new = ~np.isin(codes_of(users, numbers), held, assume_unique=True)
        return Pairs(Column(rows.users.names, users[is_new]), Column(rows.keys.names, keys[is_new]))

    def _changes(
        self,
        key_names: pa.LargeBinaryArray,
        old: tuple[Integers, Integers],
        fresh: tuple[Integers, Integers],
    ) -> Iterator[tuple[int, Change]]:
        """`old` and `fresh` are (users, keys): the pairs that some users had, and those that they gain."""
        fresh_users, fresh_keys = (each[fresh[1] >= self.known_count] for each in fresh)
        if not len(fresh_users):
            return
        is_reweighed = (old[1] >= self.known_count) & np.isin(old[0], fresh_users, kind="table")
        users = np.concatenate([old[0][is_reweighed], fresh_users])
        used, keys = renumbered(np.concatenate([old[1][is_reweighed], fresh_keys]), len(key_names))
        # In the order of their key shards, so that each shard's keys are a slice.
        names = key_names.take(used)
        receivers = self._key_shards_of(names)
        order, rank = _order_and_rank(receivers)
        names, keys, before = names.take(order), rank.take(keys), len(users) - len(fresh_users)
        taken_back, given = (
            _weights(users[:before], keys[:before], len(names)),
            _weights(users, keys, len(names)),
        )
        counts = np.bincount(receivers)
        for shard, start in zip(np.flatnonzero(counts).tolist(), run_starts(counts[counts > 0]), strict=True):
            own = slice(start, start + counts[shard])
            own_names = pa.concat_arrays([names[own]])  # A copy, since a slice would pickle all the names.
            yield shard, Change(self.shard, own_names, taken_back[own], given[own])


def _weights(users: Integers, keys: Integers, key_count: int) -> Bands:
    """What users give their keys, if these are all of their pairs."""
    each = normalising_factors(np.maximum(np.bincount(users), 1))
    return Bands.of(keys, key_count, band_of(each, STEPS).take(users), each.take(users))


def _order_and_rank(labels: Integers) -> tuple[Integers, Integers]:
    order = np.argsort(labels, kind="stable")
    rank = np.empty(len(order), np.int32)
    rank[order] = np.arange(len(order), dtype=np.int32)
    return order, rank
