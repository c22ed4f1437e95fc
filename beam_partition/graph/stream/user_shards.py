"""The user shards of a stream, as a step with state and timers.

A shard files rows under their period. It ends a period when the clock has announced it, and the watermark
says that the period's rows are all in. It then sends every key shard one Change.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import apache_beam as beam
import pyarrow as pa
import pyarrow.compute as pc
from apache_beam.transforms.timeutil import TimeDomain
from apache_beam.transforms.userstate import RuntimeTimer, TimerSpec, on_timer
from apache_beam.transforms.window import TimestampedValue

from beam_partition.engine.stream import arrivals
from beam_partition.engine.stream.holdings import Holdings
from beam_partition.graph import parts
from beam_partition.graph.stream import letters
from beam_partition.graph.stream.letters import Addressed
from beam_partition.graph.stream.settings import check_fingerprint
from beam_partition.graph.stream.shard_state import (
    KEPT,
    PROGRESS,
    WAITING,
    Progress,
    Shard,
    refill,
    store,
    stored,
)
from beam_partition.kernels.name_columns import no_names
from beam_partition.kernels.pairs import concatenate

# Waiting rows are thinned when they take this many bytes more than twice what the last thinning left. A round
# figure. Each letter counts as at least the second, so that a stream of single rows is merged too.
_THIN_AFTER_BYTES = 1 << 22
_LEAST_LETTER_BYTES = 1 << 12
_KNOWN_PERIOD = 0  # What known keys are filed under.

_TIMERS = TimerSpec("user_timers", TimeDomain.WATERMARK)
_TIMER = beam.DoFn.TimerParam(_TIMERS)


class UserShard(Shard):
    def process(
        self,
        element: Addressed,
        progress: Any = PROGRESS,
        waiting: Any = WAITING,
        kept: Any = KEPT,
        timer: Any = _TIMER,
    ) -> Iterable[Any]:
        shard, (kind, period, content) = element
        now = self._read(progress, timer)
        if kind == letters.KNOWN:
            waiting.add((_KNOWN_PERIOD, content))
        elif kind == letters.ROWS:
            waiting.add((max(period, now.open_period), content))  # Late rows count from the open period.
            now = self._thinned_if_due(now, len(content), waiting)
        else:
            now = replace(now, last_come=max(now.last_come, period), layout=parts.unpacked(content))
            # The timers of Beam's BundleBasedDirectRunner do not hold the watermark back, so what they send
            # would be late. That runner works in order on one thread, so the rows are in already.
            if isinstance(timer, RuntimeTimer):
                progress.write(now)
                return self._end_periods(shard, period, progress, waiting, kept)
            timer.set(self._calendar.last_instant(period), dynamic_timer_tag=str(period))
        progress.write(now)
        return ()

    @on_timer(_TIMERS)
    def on_time(
        self,
        shard: Any = beam.DoFn.KeyParam,
        at: Any = beam.DoFn.TimestampParam,
        progress: Any = PROGRESS,
        waiting: Any = WAITING,
        kept: Any = KEPT,
    ) -> Iterator[Any]:
        until = self._calendar.period_at(at)
        yield from self._end_periods(shard, until, progress, waiting, kept)
        if until > self._calendar.last:
            for each in (progress, waiting, kept):
                each.clear()

    def _end_periods(self, shard: int, until: int, progress: Any, waiting: Any, kept: Any) -> Iterator[Any]:
        """Timers may fire out of order or twice, so each ends all the open periods up to its own."""
        now: Progress | None = progress.read()
        if now is None or not (periods := range(now.open_period, min(until, now.last_come) + 1)):
            return
        check_fingerprint(now.fingerprint, self._fingerprint)
        assert now.layout
        filed = list(waiting.read())
        due: dict[int, list[Any]] = {period: [] for period in (_KNOWN_PERIOD, *periods)}
        for period, content in filed:
            if period in due:
                due[period].append(parts.unpacked(content))
        before = stored(kept)
        known = pc.unique(pa.concat_arrays([no_names(), *(names for names, _ in due[_KNOWN_PERIOD])]))
        known_types = frozenset().union(*(types for _, types in due[_KNOWN_PERIOD]))
        held = before or Holdings.start(shard, self._shards, known)
        for period in periods:
            rows = concatenate(due[period]) if due[period] else None
            held, changes = held.adding(rows, self._rounds.cap)
            if period == periods[0]:
                changes[shard] = replace(changes[shard], known=held.own(known), known_types=known_types)
            for receiver, change in enumerate(changes):
                for part in parts.cut(now.layout, change, self._compress):
                    letter = receiver, (letters.CHANGE, period, part)
                    yield TimestampedValue(letter, self._calendar.last_instant(period))
        if held is not before:
            store(kept, held, self._compress)
        left = [entry for entry in filed if entry[0] not in due]
        if len(left) < len(filed):
            refill(waiting, left)
        size = _size_of(left)
        progress.write(replace(now, open_period=periods[-1] + 1, waiting_bytes=size, thinned_bytes=size))

    def _thinned_if_due(self, now: Progress, new_bytes: int, waiting: Any) -> Progress:
        """Thins the waiting rows now and then, so that a user with endless rows takes bounded room."""
        size = now.waiting_bytes + max(new_bytes, _LEAST_LETTER_BYTES)
        if size <= 2 * now.thinned_bytes + _THIN_AFTER_BYTES:
            return replace(now, waiting_bytes=size)
        filed = list(waiting.read())
        rows = [(period, parts.unpacked(content)) for period, content in filed if period != _KNOWN_PERIOD]
        left = [entry for entry in filed if entry[0] == _KNOWN_PERIOD]
        for period, piece in arrivals.thinned(rows, self._rounds.cap):
            left.append((period, parts.packed(piece, self._compress)))
        refill(waiting, left)
        return replace(now, waiting_bytes=_size_of(left), thinned_bytes=_size_of(left))


def _size_of(entries: list[tuple[int, bytes]]) -> int:
    return sum(max(len(content), _LEAST_LETTER_BYTES) for _, content in entries)
