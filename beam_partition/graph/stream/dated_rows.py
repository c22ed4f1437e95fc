"""From timestamped rows and tables to small batches of one period, addressed to their user shards."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.pvalue import TaggedOutput
from apache_beam.transforms.window import GlobalWindow
from apache_beam.utils.timestamp import MIN_TIMESTAMP
from apache_beam.utils.windowed_value import WindowedValue

from beam_partition.engine.stream import arrivals
from beam_partition.errors import InputError
from beam_partition.graph import parts
from beam_partition.graph.stream import letters
from beam_partition.graph.stream.calendar import Calendar
from beam_partition.inputs.row_format import RowFormat
from beam_partition.inputs.tables.rows import Batcher
from beam_partition.kernels.pairs import Pairs

TO_CLOCK = "to clock"  # The tag of the output that holds what each bundle has seen of the rows' fields.
# A bundle may have rows of many periods, each with its own buffer. A round figure for all of them together.
_MOST_BUFFERED_ROWS = 1 << 21


class BatchByPeriod(beam.DoFn):
    """Rows after the last period are dropped unread."""

    def __init__(
        self, row_format: RowFormat, calendar: Calendar, shards: int, is_bounded: bool, compress: bool
    ) -> None:
        self._format, self._calendar, self._shards = row_format, calendar, shards
        self._is_bounded, self._compress = is_bounded, compress

    def start_bundle(self) -> None:
        self._batchers: dict[int, Batcher] = {}

    def process(self, row: Any, time: Any = beam.DoFn.TimestampParam) -> Iterable[Any]:
        period = self._calendar.period_at(time)
        if period > self._calendar.last:
            return ()
        # In a stream, such rows are the history that a relaunch reads from files.
        if period == self._calendar.first and self._is_bounded and time <= MIN_TIMESTAMP:
            raise InputError(
                "the rows have no timestamps, so they are in no period: give each row or table one, with "
                "beam.window.TimestampedValue"
            )
        if period not in self._batchers:
            self._batchers[period] = Batcher(self._format)
        full = self._batchers[period].add(row)
        return self._after_full(period, full) if full else ()

    def finish_bundle(self) -> Iterator[Any]:
        yield from self._flush()
        for period, batcher in self._batchers.items():
            seen = 0, (letters.SEEN, period, parts.packed(batcher.fields_seen, compress=False))
            yield TaggedOutput(TO_CLOCK, self._dated(seen, period))

    def _after_full(self, period: int, batches: Iterable[Pairs]) -> Iterator[Any]:
        yield from self._addressed(period, batches)
        if sum(batcher.held_rows for batcher in self._batchers.values()) > _MOST_BUFFERED_ROWS:
            yield from self._flush()

    def _flush(self) -> Iterator[Any]:
        for period, batcher in self._batchers.items():
            yield from self._addressed(period, batcher.flush())

    def _addressed(self, period: int, batches: Iterable[Pairs]) -> Iterator[Any]:
        for batch in batches:
            for shard, piece in arrivals.by_user_shard(batch, self._shards):
                yield self._dated(
                    (shard, (letters.ROWS, period, parts.packed(piece, self._compress))), period
                )

    def _dated(self, element: letters.Addressed, period: int) -> WindowedValue:
        return WindowedValue(element, self._calendar.last_instant(period), (GlobalWindow(),))
