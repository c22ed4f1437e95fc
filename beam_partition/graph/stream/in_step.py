"""Shards that wait, in each period, for one message from every shard before them.

They do not rely on the watermark for that, since sums with a message missing could break the guarantee.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

from apache_beam.transforms.window import TimestampedValue

from beam_partition.engine.layout import Layout, agreed
from beam_partition.graph import parts
from beam_partition.graph.stream.letters import Addressed
from beam_partition.graph.stream.shard_state import Shard, refill

_ROUNDING = 1e-6  # Far more than that of adding up the parts of all messages.


class InStep(Shard):
    """The base of shards that end a period once every shard before them has sent its message for it."""

    def _end(self, node: int, period: int, messages: list[Any], layout: Layout, kept: Any) -> Iterable[Any]:
        """The shard's output for a period."""
        raise NotImplementedError

    def _receive(
        self, element: Addressed, progress: Any, waiting: Any, kept: Any, timer: Any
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
            messages = {message.sender: message for _, message in whole}
            if len(messages) < self._shards:
                break
            layout = agreed([*(each for each, _ in whole), *filter(None, [layout])])
            for output in self._end(element[0], period, list(messages.values()), layout, kept):
                yield TimestampedValue(output, self._calendar.last_instant(period))
            refill(waiting, [entry for entry in filed if entry[0] != period])
            del arrived[period]
            period += 1
        progress.write(replace(now, open_period=period, layout=layout, arrived=arrived))

    def _clear(self, progress: Any, waiting: Any, kept: Any) -> None:
        if (now := progress.read()) and now.arrived:
            raise RuntimeError("the runner lost a message, so a period could not be released")
        for each in (progress, waiting, kept):
            each.clear()


def in_small_lists(names: list[bytes]) -> Iterator[list[bytes]]:
    """A period's released names, as elements.

    With none it gives an empty list. That waits for a checkpoint like any other, so the watermark cannot show
    "no keys" sooner.
    """
    start = size = 0
    for end, name in enumerate(names, 1):
        size += len(name)
        if size >= parts.PART_BYTES and end < len(names):
            yield names[start:end]
            start, size = end, 0
    yield names[start:]
