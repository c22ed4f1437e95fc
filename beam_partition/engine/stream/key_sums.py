"""A key shard of a stream: the weights of the keys that are not yet out, and the coins of each period."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from beam_partition.engine.steps import Step
from beam_partition.engine.stream.holdings import Change
from beam_partition.kernels.arrays import Bools, Integers, Words
from beam_partition.kernels.bands import Bands
from beam_partition.kernels.name_columns import Column, extended, no_names, numbers_among
from beam_partition.kernels.pairs import identify_keys
from beam_partition.kernels.randomness import Secret
from beam_partition.known_keys.shapes import Shapes
from beam_partition.strategies.releases import KeyState


@dataclass(frozen=True)
class KeySums:
    """Every key that the shard has heard of, in the order of arrival.

    Attributes:
        names: For each key, its name.
        ids: For each key, the random id from which its coins derive.
        is_out: For each key, whether it has been released.
        weights: What all users give each key that is not yet out.
        known_types: The types of any known keys.
    """

    names: pa.LargeBinaryArray
    ids: Words
    is_out: Bools
    weights: Bands
    known_types: Shapes = frozenset()

    @classmethod
    def start(cls) -> KeySums:
        return cls(no_names(), np.zeros((0, 2), np.uint64), np.zeros(0, bool), Bands.empty())

    def after_period(
        self, changes: Sequence[Change], step: Step, secret: Secret
    ) -> tuple[KeySums, list[bytes]]:
        """Flips a period's coins. Returns the next state, and the names that have just come out, sorted."""
        sums = self.changed(changes, secret)
        is_chosen = step.decide(KeyState.start(sums.ids), sums.weights, secret)[0].released
        for change in changes:
            if len(change.known):
                is_chosen[numbers_among(sums.names, change.known)] = True
        new = sums.names.filter(pa.array(is_chosen & ~sums.is_out)).to_pylist()
        return replace(sums, is_out=sums.is_out | is_chosen), sorted(new)

    def changed(self, changes: Sequence[Change], secret: Secret) -> KeySums:
        """The sums after a period. There must be exactly one change from each user shard."""
        known_types = self.known_types.union(*(change.known_types for change in changes))
        named = Column.of(
            pa.concat_arrays([each.names for each in changes] + [each.known for each in changes])
        )
        if not len(named):
            return replace(self, known_types=known_types)
        names, numbers = extended(self.names, named.names)
        is_out = np.pad(self.is_out, (0, len(names) - len(self.names)))
        ids = np.concatenate([self.ids, identify_keys(names[len(self.names) :], secret)])
        positions = numbers.take(named.index[: sum(len(change.names) for change in changes)])
        parts = (
            _entries(self.weights, np.arange(len(self.names)), 1),
            _entries(Bands.joined([change.given for change in changes]), positions, 1),
            _entries(Bands.joined([change.taken_back for change in changes]), positions, -1),
        )
        keys, *values = map(np.concatenate, zip(*parts, strict=True))
        live = np.flatnonzero(~is_out.take(keys))
        weights = Bands.of(keys.take(live), len(names), *(each.take(live) for each in values))
        return KeySums(names, ids, is_out, weights, known_types)


def _entries(table: Bands, positions: Integers, sign: int) -> tuple[Integers, Integers, Integers, Integers]:
    """The arguments of `Bands.of` for a table, to be added or taken off: keys, bands, totals and users."""
    return (
        np.repeat(positions, table.sizes),
        table.bands,
        sign * table.totals,
        sign * table.users.astype(np.int64),
    )
