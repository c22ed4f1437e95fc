"""The graph of a stream. It has no side input, since Beam's Flink runner fails to checkpoint one."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms import trigger, window
from apache_beam.transforms.core import Windowing
from apache_beam.utils.timestamp import Duration, Timestamp

from beam_partition.engine.layout import Layout
from beam_partition.engine.stream import arrivals
from beam_partition.graph import parts, runners
from beam_partition.graph.checkpoints import after_checkpoint
from beam_partition.graph.stream import letters
from beam_partition.graph.stream.calendar import Calendar
from beam_partition.graph.stream.clock import Clock
from beam_partition.graph.stream.dated_rows import TO_CLOCK, BatchByPeriod
from beam_partition.graph.stream.key_shards import KeyShard
from beam_partition.graph.stream.letters import Addressed
from beam_partition.graph.stream.parent_shards import ParentShard
from beam_partition.graph.stream.settings import Stream
from beam_partition.graph.stream.user_shards import UserShard
from beam_partition.graph.windows import check_overall, with_windowing
from beam_partition.inputs.names.encoding import decode
from beam_partition.inputs.row_format import RowFormat
from beam_partition.kernels.pairs import Pairs
from beam_partition.kernels.randomness import Secret
from beam_partition.known_keys.placeholders import types_to_match

_ADDRESSED = beam.typehints.Tuple[int, beam.typehints.Tuple[int, int, bytes]]


def released_over_time(
    rows: beam.PCollection[Any], known: beam.PCollection[Any] | None, stream: Stream, key_type: Any
) -> beam.PCollection[Any]:
    """Each key once, at the last instant of its period. `known` has batches of known keys."""
    compress = not runners.is_in_process(rows.pipeline)
    batch = BatchByPeriod(stream.row_format, stream.calendar, stream.shards, rows.is_bounded, compress)
    # A row in several windows is then read once for each, which changes nothing.
    in_one_window = rows | "Global window" >> beam.WindowInto(
        window.GlobalWindows(), trigger.DefaultTrigger()
    )
    with_windowing(in_one_window, Windowing(window.GlobalWindows()))
    outputs = in_one_window | "Batch by period" >> beam.ParDo(batch).with_outputs(TO_CLOCK, main="rows")
    to_users, seen = [outputs.rows], outputs[TO_CLOCK]
    outputs.rows.element_type = seen.element_type = _ADDRESSED
    if rows.is_bounded:
        check_overall([seen | "Fields seen" >> beam.Map(lambda letter: parts.unpacked(letter[1][2]))])
    calendar = stream.calendar
    start = beam.FlatMap(_ended_letters, calendar, stream.insecure_seed).with_output_types(_ADDRESSED)
    ended = rows.pipeline | "Start" >> beam.Impulse() | "Draw secret" >> start
    # Bounded input is awaited whole. Its watermark may run ahead of it, as it does after a GroupByKey.
    whole = window.GlobalWindows()
    if known is not None:
        copy = beam.FlatMap(_to_every_shard, stream.row_format, stream.shards)
        to_users.append(known | "Copy known keys" >> copy.with_output_types(_ADDRESSED))
        ended = (ended, to_users[-1]) | "Await known keys" >> _Await(whole, calendar)
    periods = window.FixedWindows(Duration(micros=calendar.every), Timestamp(micros=calendar.start))
    ended = (ended, seen) | "Await rows" >> _Await(whole if rows.is_bounded else periods, calendar)
    ticks = _stateful("Clock", Clock(stream, is_live=not rows.is_bounded), ended, seen)
    changes = _stateful("User shards", UserShard(stream, compress), ticks, *to_users)
    names = changes | "Key shards" >> beam.ParDo(KeyShard(stream, compress, is_live=not rows.is_bounded))
    if stream.groupings:
        names.element_type = _ADDRESSED
        names = names | "Parent shards" >> beam.ParDo(ParentShard(stream, compress))
    names.element_type = beam.typehints.List[bytes]
    # Behind a shuffle, a runner that commits each step shows only one attempt at a period.
    committed = after_checkpoint(names | "Commit" >> beam.Reshuffle())
    keys: beam.PCollection[Any] = committed | "Publish" >> beam.FlatMap(_decoded).with_output_types(key_type)
    return keys


def _ended_letters(_: bytes, calendar: Calendar, seed: int | None) -> Iterator[Any]:
    """They pass through a shuffle before any step uses their secret, so no retry of that step changes it."""
    layout = parts.packed(Layout(Secret.draw(seed)), compress=False)
    for period in calendar.periods:
        yield window.TimestampedValue((0, (letters.ENDED, period, layout)), calendar.last_instant(period))


def _to_every_shard(known: Pairs, row_format: RowFormat, shards: int) -> Iterator[Addressed]:
    """Every user shard gets all the known keys, so that its users spend no weight on them."""
    for piece in arrivals.in_pieces(known):
        content = parts.packed((piece.keys.names, types_to_match(piece, row_format)), compress=True)
        yield from ((shard, (letters.KNOWN, 0, content)) for shard in range(shards))


class _Await(beam.PTransform[Any, Any]):
    """Takes (ENDED letters, other letters), and holds each ENDED letter until its window has closed."""

    def __init__(self, windows: window.WindowFn, calendar: Calendar) -> None:
        self._windows, self._calendar = windows, calendar

    def expand(self, inputs: Any) -> Any:
        ended, awaited = inputs
        keeping_time = window.TimestampCombiner.OUTPUT_AT_EARLIEST  # Or all that follows would be late.
        return (
            (ended, awaited | "Only the watermark" >> beam.Filter(lambda _: False))
            | "Join" >> beam.Flatten()
            | "Into windows" >> beam.WindowInto(self._windows, timestamp_combiner=keeping_time)
            | "Wait" >> beam.GroupByKey()
            | "Ended" >> beam.FlatMap(_each_letter, self._calendar).with_output_types(_ADDRESSED)
            | "Out of windows" >> beam.WindowInto(window.GlobalWindows(), trigger.DefaultTrigger())
        )


def _each_letter(group: tuple[int, Iterable[letters.Letter]], calendar: Calendar) -> Iterator[Any]:
    for letter in group[1]:
        yield window.TimestampedValue((group[0], letter), calendar.last_instant(letter[1]))


def _stateful(label: str, step: beam.DoFn, *inputs: beam.PCollection[Addressed]) -> beam.PCollection[Any]:
    joined = inputs | f"{label} join" >> beam.Flatten()
    output: beam.PCollection[Any] = joined | label >> beam.ParDo(step)
    output.element_type = _ADDRESSED
    return output


def _decoded(names: list[bytes]) -> Iterator[Any]:
    yield from map(decode, names)
