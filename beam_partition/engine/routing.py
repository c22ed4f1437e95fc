"""The way from S source shards to K target shards, in levels, so that there are never S times K messages.

At each level a node stands for a group of sources and a range of targets. From one level to the next,
groups merge by `fan_in` and ranges split by `fan_out`, so every level has about max(S, K) nodes with few
neighbours each.
Level 0 is the sources, the last level is the targets, and the nodes between them are relays.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from beam_partition.kernels.arrays import Integers

MAX_LEVELS = 4  # Each level adds two shuffles to every round. Beyond four, nodes get more neighbours instead.
# A fan is the most neighbours that a node should have on one side. Both are round figures, whose traffic
# benchmarks/shuffles.py and benchmarks/extrapolate.py show.
# For shards that are sized by the data. A level costs a copy of all that passes through it, so use few.
FULL_SHARD_FAN = 64
# For a caller's own number of shards. Those may be nearly empty, and the number of messages then costs most.
ANY_SHARD_FAN = 8
# The most pieces that a batch of rows is cut into. Rows for more user shards pass through this many relays,
# each for a range of shards. One such level is enough for the most shards that are allowed.
ROW_FAN = 2048


def levels_for(shards: int, fan: int) -> int:
    """The fewest levels, up to MAX_LEVELS, that give each node at most `fan` neighbours on a side."""
    return next((levels for levels in range(1, MAX_LEVELS) if fan**levels >= shards), MAX_LEVELS)


@dataclass(frozen=True)
class Routes:
    """The routes between so many source shards and target shards, in `levels` hops.

    Within a level, a node's number is its group of sources times the number of ranges, plus its range of
    targets.
    """

    sources: int
    targets: int
    levels: int

    @property
    def fan_in(self) -> int:
        return _root(self.sources, self.levels)

    @property
    def fan_out(self) -> int:
        return _root(self.targets, self.levels)

    def next_nodes(self, level: int, node: int, targets: Integers) -> Integers:
        """For each target, the node of level + 1 that `node` sends to. Sorted targets give sorted nodes."""
        group = node // self._range_count(level) // self.fan_in
        return group * self._range_count(level + 1) + targets.astype(np.int64) // self._range_size(level + 1)

    def _range_size(self, level: int) -> int:
        """How many targets one node of this level stands for."""
        return int(self.fan_out ** (self.levels - level))

    def _range_count(self, level: int) -> int:
        return -(-self.targets // self._range_size(level))


def _root(number: int, degree: int) -> int:
    """The least whole number whose `degree`-th power reaches `number`."""
    root: int = round(number ** (1 / degree))
    return root + 1 if root**degree < number else root
