"""Each key's weights, summarised so that their sum is exact with each user clipped at any of some edges.

The ladder needs such a sum for each rung (docs/proofs/ladder.md, "What blocks send"). Edges cut the range of
weights into bands. No edge lies inside a band, so a band's users are either all clipped or none is, and their
number and total say all that is needed. Most keys have one band in use.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from beam_partition.kernels.arrays import Integers, group_sums, narrowed
from beam_partition.kernels.name_columns import renumbered

Edges = tuple[int, ...]  # The weights at which users are clipped, in 1/UNIT, from the highest down.
_MOST_SLOTS_PER_ENTRY = 2  # A round figure, which affects only speed.


def band_of(weights: Integers, edges: Edges) -> Integers:
    """The band of each weight, which is the number of edges at or above it."""
    return np.searchsorted(-np.array(edges), -weights, side="right").astype(np.uint8)


@dataclass(frozen=True)
class Bands:
    """A sparse table of keys by bands. Key k has the next `sizes[k]` entries, one for each band with users.

    Attributes:
        sizes: For each key, its number of entries.
        bands: For each entry, its band.
        users: For each entry, how many users gave the key a weight in that band.
        totals: For each entry, the sum of those weights, in 1/UNIT.
    """

    sizes: Integers
    bands: Integers
    users: Integers
    totals: Integers

    @classmethod
    def of(
        cls, keys: Integers, key_count: int, bands: Integers, totals: Integers, users: Integers | None = None
    ) -> Bands:
        """Adds up entries that come in any order, and may repeat a key and band.

        The arrays have one value for each entry. Without `users`, each entry stands for one user.
        """
        highest = bands.max(initial=0)
        lowest = bands.min(initial=highest)
        width = int(highest - lowest) + 1  # An early round gives only small weights, which lie in few bands.
        entry: Integers = np.multiply(keys, width, dtype=np.intp)
        entry += bands - lowest
        # With many entries it is quickest to add into a slot for every key and band, used or not.
        slots, used = key_count * width, None
        if slots > _MOST_SLOTS_PER_ENTRY * len(entry):
            used, entry = renumbered(entry, slots)
            slots, entry = len(used), entry.astype(np.intp)
        counts = np.bincount(entry, minlength=slots) if users is None else group_sums(entry, users, slots)
        codes = order = np.flatnonzero(counts > 0)
        if used is not None:
            codes = used.to_numpy().take(order)
            if np.any(codes[1:] < codes[:-1]):
                by_code = np.argsort(codes)
                codes, order = codes.take(by_code), order.take(by_code)
        entry_keys, counts = codes // width, counts.take(order)
        return cls(
            np.bincount(entry_keys, minlength=key_count).astype(np.uint8),
            (codes - entry_keys * width).astype(np.uint8) + lowest,
            narrowed(counts, int(counts.max(initial=0))),
            group_sums(entry, totals, slots).take(order),
        )

    @classmethod
    def empty(cls) -> Bands:
        """The table of no keys."""
        small = np.zeros(0, np.uint8)
        return cls(small, small, small, np.zeros(0, np.int64))

    @classmethod
    def joined(cls, parts: Sequence[Bands]) -> Bands:
        """One table with the keys of each part, end to end."""
        columns = zip(*((part.sizes, part.bands, part.users, part.totals) for part in parts), strict=True)
        return cls(*map(np.concatenate, columns))

    def __getitem__(self, keys: slice) -> Bands:
        entries = slice(self._starts[keys.start], self._starts[keys.stop])
        return Bands(self.sizes[keys], self.bands[entries], self.users[entries], self.totals[entries])

    def merged(self, positions: Integers, key_count: int) -> Bands:
        """A table of `key_count` keys, in which key k of this one is added into the key `positions[k]`."""
        keys = np.repeat(positions, self.sizes)
        return Bands.of(keys, key_count, self.bands, self.totals, self.users.astype(np.int64))

    def clipped_sums(self, edge: int) -> Integers:
        """For each key, the sum over its users of min(weight, edge)."""
        most = np.multiply(self.users, edge, dtype=np.int64)
        return group_sums(self._key_of_entry, np.minimum(self.totals, most, out=most), len(self.sizes))

    @cached_property
    def _starts(self) -> Integers:
        return np.append(0, np.cumsum(self.sizes, dtype=np.intp))

    @cached_property
    def _key_of_entry(self) -> Integers:
        return np.repeat(np.arange(len(self.sizes)), self.sizes)
