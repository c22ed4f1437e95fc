"""With several sets of keys, a stream's last shards let each key out once.

A parent may come with many children, from any key shard and in any period, and also be released by itself.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import apache_beam as beam
import pyarrow as pa
from apache_beam.transforms.timeutil import TimeDomain
from apache_beam.transforms.userstate import TimerSpec, on_timer

from beam_partition.engine.layout import Layout
from beam_partition.graph import parts
from beam_partition.graph.stream import letters
from beam_partition.graph.stream.in_step import InStep, in_small_lists
from beam_partition.graph.stream.letters import Addressed
from beam_partition.graph.stream.shard_state import KEPT, PROGRESS, WAITING, store, stored
from beam_partition.inputs.names import tuples
from beam_partition.kernels.name_columns import Column
from beam_partition.kernels.pairs import shard_of
from beam_partition.kernels.randomness import PUBLIC_ROUTER

_TIMERS = TimerSpec("parent_timers", TimeDomain.WATERMARK)  # Each kind of shard needs a name of its own.
_TIMER = beam.DoFn.TimerParam(_TIMERS)


class _Names(NamedTuple):
    sender: int
    names: list[bytes]


def letters_with_parents(
    sender: int, period: int, released: list[bytes], groupings: Sequence[int], layout: Layout, shards: int
) -> Iterator[Addressed]:
    """A key shard's message to every one of these shards, with its part of the keys and their parents."""
    own = pa.array(released, pa.large_binary())
    names = Column.of(pa.concat_arrays([own, tuples.parents_of(own, groupings)[1]])).names
    receivers = shard_of(PUBLIC_ROUTER.identify(names), shards)
    for shard in range(shards):
        message = _Names(sender, names.filter(pa.array(receivers == shard)).to_pylist())
        yield from (
            (shard, (letters.NAMES, period, part)) for part in parts.cut(layout, message, compress=True)
        )


class ParentShard(InStep):
    """At the end of each period it gives the names that are new to it, in sorted lists."""

    def process(
        self,
        element: Addressed,
        progress: Any = PROGRESS,
        waiting: Any = WAITING,
        kept: Any = KEPT,
        timer: Any = _TIMER,
    ) -> Iterator[Any]:
        yield from self._receive(element, progress, waiting, kept, timer)

    @on_timer(_TIMERS)
    def on_time(self, progress: Any = PROGRESS, waiting: Any = WAITING, kept: Any = KEPT) -> None:
        self._clear(progress, waiting, kept)

    def _end(self, node: int, period: int, messages: list[Any], layout: Layout, kept: Any) -> Iterable[Any]:
        earlier = stored(kept) or set()
        new = {name for message in messages for name in message.names} - earlier
        store(kept, earlier | new, self._compress)
        return in_small_lists(sorted(new))
