"""The key shards of a stream, as a step with state."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms.timeutil import TimeDomain
from apache_beam.transforms.userstate import TimerSpec, on_timer

from beam_partition.engine.layout import Layout
from beam_partition.engine.steps import Step
from beam_partition.engine.stream.key_sums import KeySums
from beam_partition.errors import InputError
from beam_partition.graph.stream.in_step import InStep, in_small_lists
from beam_partition.graph.stream.letters import Addressed
from beam_partition.graph.stream.parent_shards import letters_with_parents
from beam_partition.graph.stream.settings import Stream
from beam_partition.graph.stream.shard_state import KEPT, PROGRESS, WAITING, store, stored
from beam_partition.known_keys.placeholders import check_released_types

# Not the name that user shards give theirs: the FnApiRunner runs both in one stage, and would mix them up.
_TIMERS = TimerSpec("key_timers", TimeDomain.WATERMARK)
_TIMER = beam.DoFn.TimerParam(_TIMERS)


class KeyShard(InStep):
    """At the end of each period it gives the names that come out, in sorted lists.

    If keys bring their parents, it instead sends keys and parents to the shards of parent_shards.py.
    """

    def __init__(self, stream: Stream, compress: bool, is_live: bool) -> None:
        super().__init__(stream, compress)
        self._is_live, self._groupings = is_live, stream.groupings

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

    def _end(self, node: int, period: int, changes: list[Any], layout: Layout, kept: Any) -> Iterable[Any]:
        step = Step.of(self._rounds.ending(period), period)
        sums, released = (stored(kept) or KeySums.start()).after_period(changes, step, layout.secret)
        try:
            check_released_types(released, sums.known_types)
        except InputError as doubt:
            if not self._is_live:
                raise
            logging.getLogger(__name__).warning("%s.", doubt)  # An error would stall the stream for good.
        store(kept, sums, self._compress)
        if self._groupings:
            return letters_with_parents(node, period, released, self._groupings, layout, self._shards)
        return in_small_lists(released)
