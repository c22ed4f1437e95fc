"""The state that each shard of a stream keeps in Beam, and the timer that clears it after the last period."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import apache_beam as beam
from apache_beam.transforms.userstate import BagStateSpec, ReadModifyWriteStateSpec

from beam_partition.engine.layout import Layout
from beam_partition.graph import parts
from beam_partition.graph.stream.settings import Stream, check_fingerprint

_NUMBERED = beam.coders.TupleCoder([beam.coders.VarIntCoder(), beam.coders.BytesCoder()])

PROGRESS = beam.DoFn.StateParam(ReadModifyWriteStateSpec("progress", beam.coders.PickleCoder()))
WAITING = beam.DoFn.StateParam(BagStateSpec("waiting", _NUMBERED))  # (period, the content of a letter)
KEPT = beam.DoFn.StateParam(BagStateSpec("kept", _NUMBERED))  # What the shard remembers, by `store`.


@dataclass(frozen=True)
class Progress:
    """The small part of a shard's state, which every letter reads."""

    fingerprint: str
    open_period: int
    layout: Layout | None = None
    # Of a user shard:
    last_come: int = 0  # The latest period that the clock has announced.
    waiting_bytes: int = 0
    thinned_bytes: int = 0  # What the last thinning left.
    # Of an InStep shard: for each period, how many messages have come. A part counts as a fraction of one.
    arrived: dict[int, float] = field(default_factory=dict)


class Shard(beam.DoFn):
    """The base of every kind of shard."""

    def __init__(self, stream: Stream, compress: bool) -> None:
        self._calendar, self._shards, self._rounds = stream.calendar, stream.shards, stream.rounds
        self._fingerprint, self._compress = stream.fingerprint(), compress

    def _read(self, progress: Any, timer: Any) -> Progress:
        """A shard that has no state yet also sets the timer that will clear it."""
        now: Progress | None = progress.read()
        if now is None:
            timer.set(self._calendar.end_of(self._calendar.last), dynamic_timer_tag="clear")
            return Progress(self._fingerprint, self._calendar.first)
        check_fingerprint(now.fingerprint, self._fingerprint)
        return now


def refill(bag: Any, entries: Iterable[tuple[int, bytes]]) -> None:
    bag.clear()
    for entry in entries:
        bag.add(entry)


def store(bag: Any, item: Any, compress: bool) -> None:
    """Makes a bag hold this one item, in small parts. They are numbered, since a bag has no order."""
    data = parts.packed(item, compress)
    refill(bag, ((at, data[at : at + parts.PART_BYTES]) for at in range(0, len(data), parts.PART_BYTES)))


def stored(bag: Any) -> Any:
    """The item that `store` has put in the bag, or None."""
    data = b"".join(part for _, part in sorted(bag.read()))
    return parts.unpacked(data) if data else None
