"""The key shards of a stream, as a step with state.

A shard ends a period when it has that period's Change from every user shard, and has ended the period before.
It does not rely on the watermark for that, since sums with a change missing could break the guarantee.
"""

from __future__ import annotations

import logging
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import apache_beam as beam
from apache_beam.transforms.timeutil import TimeDomain
from apache_beam.transforms.userstate import TimerSpec, on_timer
from apache_beam.transforms.window import TimestampedValue

from beam_partition.engine.layout import Layout, agreed
from beam_partition.engine.steps import Step
from beam_partition.engine.stream.holdings import Change
from beam_partition.engine.stream.key_sums import KeySums
from beam_partition.errors import InputError
from beam_partition.graph import parts
from beam_partition.graph.stream.letters import Addressed
from beam_partition.graph.stream.settings import Stream
from beam_partition.graph.stream.shard_state import (
    KEPT,
    PROGRESS,
    WAITING,
    Shard,
    refill,
    store,
    stored,
)
from beam_partition.known_keys.placeholders import check_released_types

_ROUNDING = 1e-6  # Far more than that of adding up the parts of all changes.

# Not the name that user shards give theirs: the FnApiRunner runs both in one stage, and would mix them up.
_TIMERS = TimerSpec("key_timers", TimeDomain.WATERMARK)
_TIMER = beam.DoFn.TimerParam(_TIMERS)


class KeyShard(Shard):
    """At the end of each period it gives the names that come out, in sorted lists."""

    def __init__(self, stream: Stream, compress: bool, is_live: bool) -> None:
        super().__init__(stream, compress)
        self._is_live = is_live

    def process(
        self,
        element: Addressed,
        progress: Any = PROGRESS,
        waiting: Any = WAITING,
        kept: Any = KEPT,
        timer: Any = _TIMER,
    ) -> Iterator[Any]:
        (_, period, part), now = element[1], self._read(progress, timer)
        if period < now.open_period:  # It has come twice.
            return
        waiting.add((period, part))
        arrived = now.arrived | {period: now.arrived.get(period, 0) + 1 / parts.count_of(part)}
        period, layout = now.open_period, now.layout
        # The count only says when to look, since a part may have come twice.
        while arrived.get(period, 0) > self._shards - _ROUNDING:
            filed = list(waiting.read())
            whole = list(parts.joined((part for at, part in filed if at == period), allow_missing=True))
            changes = {change.sender: change for _, change in whole}
            if len(changes) < self._shards:
                break
            layout = agreed([*(each for each, _ in whole), *filter(None, [layout])])
            released = self._end(period, list(changes.values()), layout, kept)
            # An empty list also waits for a checkpoint, so the watermark cannot show "no keys" before that.
            for names in _in_small_lists(released) if released else [[]]:
                yield TimestampedValue(names, self._calendar.last_instant(period))
            refill(waiting, [entry for entry in filed if entry[0] != period])
            del arrived[period]
            period += 1
        progress.write(replace(now, open_period=period, layout=layout, arrived=arrived))

    @on_timer(_TIMERS)
    def on_time(self, progress: Any = PROGRESS, waiting: Any = WAITING, kept: Any = KEPT) -> None:
        if (now := progress.read()) and now.arrived:
            raise RuntimeError("the runner lost a message, so a period could not be released")
        for each in (progress, waiting, kept):
            each.clear()

    def _end(self, period: int, changes: list[Change], layout: Layout, kept: Any) -> list[bytes]:
        step = Step.of(self._rounds.ending(period), period)
        sums, released = (stored(kept) or KeySums.start()).after_period(changes, step, layout.secret)
        try:
            check_released_types(released, sums.known_types)
        except InputError as doubt:
            if not self._is_live:
                raise
            logging.getLogger(__name__).warning("%s.", doubt)  # An error would stall the stream for good.
        store(kept, sums, self._compress)
        return released


def _in_small_lists(names: list[bytes]) -> Iterator[list[bytes]]:
    start = size = 0
    for end, name in enumerate(names, 1):
        size += len(name)
        if size >= parts.PART_BYTES or end == len(names):
            yield names[start:end]
            start, size = end, 0
