"""What travels between a stream's steps.

An element is (shard, (kind, period, bytes)), so a step can file it without opening it.
"""

from __future__ import annotations

Letter = tuple[int, int, bytes]  # (kind, period, content)
Addressed = tuple[int, Letter]

# The kinds of letter. A Layout carries the secret of the launch.
SEEN = 0  # For the clock: the FieldsSeen of some rows.
ENDED = 1  # For the clock, with a Layout: the watermark has passed the period.
TICK = 2  # For a user shard, with a Layout: the period has come.
ROWS = 3  # For a user shard: Pairs.
KNOWN = 4  # For a user shard: the names of known keys, and their Shapes.
CHANGE = 5  # For a key shard: a part of a Change, from `parts.cut`.
NAMES = 6  # For a parent shard: a part of a list of released names.
