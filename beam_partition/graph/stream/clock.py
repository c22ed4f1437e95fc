"""The one step that decides when a period of a stream has come, and records it as spent.

No shard ends a period until this step has told it to. So a period is spent in all shards or in none, whether
or not it has rows (docs/proofs/over-time.md, "A stream").
"""

from __future__ import annotations

import logging
import time
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import apache_beam as beam
from apache_beam.transforms.userstate import ReadModifyWriteStateSpec
from apache_beam.transforms.window import TimestampedValue

from beam_partition.errors import InputError
from beam_partition.graph import parts
from beam_partition.graph.stream import letters
from beam_partition.graph.stream.letters import Addressed
from beam_partition.graph.stream.settings import Stream, check_fingerprint
from beam_partition.inputs.fields_seen import FieldsSeen
from beam_partition.kernels.randomness import Secret
from beam_partition.privacy.budgets.shares import check_ledger_exists, record

# A source's clock may be ahead of the worker's. The step waits for the smaller of these two round figures.
_MOST_WAIT_SECONDS = 60
_MOST_WAIT_PERIODS = 0.1

_MEMORY = beam.DoFn.StateParam(ReadModifyWriteStateSpec("memory", beam.coders.PickleCoder()))


@dataclass(frozen=True)
class _Memory:
    fingerprint: str
    next_period: int
    fields_seen: FieldsSeen = field(default_factory=FieldsSeen)


class Clock(beam.DoFn):
    """Takes ENDED and SEEN letters, and sends a TICK to every user shard for each period that has come.

    With `is_live`, a period must also have ended by the time of day, since draining a job moves its watermark
    to the end of time.
    """

    def __init__(self, stream: Stream, is_live: bool) -> None:
        self._calendar, self._shards, self._total = stream.calendar, stream.shards, stream.total
        self._fingerprint, self._is_live = stream.fingerprint(), is_live

    def process(self, element: Addressed, memory: Any = _MEMORY) -> Iterator[Any]:
        kind, ended, content = element[1]
        now: _Memory = memory.read() or _Memory(self._fingerprint, self._calendar.first)
        check_fingerprint(now.fingerprint, self._fingerprint)
        if kind == letters.SEEN:
            memory.write(replace(now, fields_seen=now.fields_seen + parts.unpacked(content)))
            return
        # Letters may come out of order, so each ends all the periods up to its own.
        for period in range(now.next_period, ended + 1):
            if not self._has_come(period):
                ended = self._calendar.last
                break
            self._check_fields(now.fields_seen)
            self._record(period, parts.unpacked(content).secret)
            for shard in range(self._shards):
                yield TimestampedValue(
                    (shard, (letters.TICK, period, content)), self._calendar.last_instant(period)
                )
        memory.write(replace(now, next_period=max(now.next_period, ended + 1)))

    def _check_fields(self, seen: FieldsSeen) -> None:
        FieldsSeen(mixed=seen.mixed & {"user"}).check()  # One person must never be two.
        try:
            if self._is_live:  # A bounded job checks all its rows elsewhere, and fails.
                seen.check()
        except InputError as doubt:  # Later rows may still be good, so this must not stall the stream.
            logging.getLogger(__name__).warning("A period is being spent, but so far %s.", doubt)

    def _has_come(self, period: int) -> bool:
        early = float(self._calendar.end_of(period)) - time.time() if self._is_live else 0.0
        if early > min(_MOST_WAIT_SECONDS, _MOST_WAIT_PERIODS * self._calendar.every / 1e6):
            logging.getLogger(__name__).warning(
                "The watermark has passed period %d, which has not ended yet, as happens when a job is "
                "drained. This job releases no more keys. To go on, launch another with first_period=%d.",
                period,
                period,
            )
            return False
        time.sleep(max(early, 0))
        return True

    def _record(self, period: int, secret: Secret) -> None:
        """A retry makes the same entry again, which changes nothing. Another launch has another secret."""
        if self._total.ledger:
            check_ledger_exists(self._total)
            record(self._total.period(period), secret.derive("ledger entry", period).material[:16].hex())
