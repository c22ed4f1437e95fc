"""From rows to user shards: rows are batched, a layout is made, and each user's rows go to one shard.

A row's way depends on its user and the layout alone, never on the batch that it came in. So if a runner reads
a part of the input again, in another order, each shard still gets each of its rows once.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import apache_beam as beam

from beam_partition.engine import blocks
from beam_partition.engine.layout import Layout, Sharding, Size
from beam_partition.engine.routing import ROW_FAN
from beam_partition.graph import shuffles
from beam_partition.graph.make_layout import InputStats, MakeLayout, StepWithLayout, with_layout
from beam_partition.graph.parts import Packed
from beam_partition.graph.shuffles import SENT, Arrived, Element, GroupStep, Mail, addressed
from beam_partition.graph.sizing import InputOptions
from beam_partition.graph.windows import buffered, check_overall, is_global
from beam_partition.inputs.fields_seen import FieldsSeen
from beam_partition.inputs.row_format import RowFormat
from beam_partition.inputs.tables.rows import Batcher
from beam_partition.kernels.pairs import Pairs, Retention
from beam_partition.kernels.randomness import PUBLIC_ROUTER
from beam_partition.known_keys.placeholders import types_to_match

_TO_RELAYS = "to relays"  # The tag of an output, besides those in shuffles.py.


class _BatcherWithFieldsSeen(Batcher):
    """Ends each bundle with a FieldsSeen, so that a field that no row has can be reported."""

    def flush(self) -> Iterator[Any]:
        yield from super().flush()
        yield self.fields_seen


def batched(rows: beam.PCollection[Any], row_format: RowFormat) -> beam.PCollection[Any]:
    """The rows as batches of Pairs, with a FieldsSeen from each bundle. Both are accepted as rows."""
    batches: beam.PCollection[Any] = rows | "Batch" >> buffered(
        rows, partial(_BatcherWithFieldsSeen, row_format)
    )
    return batches


def pairs_and_layouts(
    rows: beam.PCollection[Any], options: InputOptions, sharding: Sharding
) -> tuple[beam.PCollection[Any], beam.PCollection[Any]]:
    """The rows and any known keys as batches of Pairs, and each window's layout."""
    batches = batched(rows, options.row_format)
    if not is_global(rows):
        check_overall([batches | "Fields seen" >> beam.Filter(lambda batch: isinstance(batch, FieldsSeen))])
    if options.known_batches is not None:
        batches = (batches, options.known_batches) | "Add known keys" >> beam.Flatten()
    stats = batches | "Measure" >> beam.Map(_measure, options.row_format)
    layouts = stats | "Make layout" >> MakeLayout(sharding, options.insecure_seed)
    return batches | "Only pairs" >> beam.Filter(lambda batch: isinstance(batch, Pairs)), layouts


def pieces_by_user_shard(
    rows: beam.PCollection[Any], options: InputOptions, sharding: Sharding, retention: Retention
) -> list[beam.PCollection[Element]]:
    """Batches the rows, makes the layout, and addresses pieces of the batches to their user shards."""
    pairs, layouts = pairs_and_layouts(rows, options, sharding)
    has_relays = sharding.levels > 0 and options.may_have_many_shards
    sent = with_layout("Split by user", _SplitByUser(retention, has_relays), pairs, layouts)
    if not has_relays:
        return [sent[SENT]]
    return [sent[SENT], shuffles.shuffled("Relay rows", _RelayRows(SENT), [sent[_TO_RELAYS]])[SENT]]


def _measure(batch: Any, row_format: RowFormat) -> InputStats:
    if isinstance(batch, FieldsSeen):
        return InputStats(fields_seen=batch)
    return InputStats(Size.of(batch), known_types=types_to_match(batch, row_format))


class _SplitByUser(StepWithLayout):
    """Sends a batch's rows to their user shards, or to relays if there are very many of those."""

    def __init__(self, retention: Retention, has_relays: bool) -> None:
        super().__init__(*((SENT, _TO_RELAYS) if has_relays else (SENT,)))
        self._retention = retention

    def spread(self, batch: Pairs, groups: int) -> Iterator[tuple[int, Pairs]]:
        return blocks.split_by_user([batch], groups, PUBLIC_ROUTER)

    def forward(self, batch: Packed, layout: Layout) -> Mail | None:
        # With no shards, one worker has room for all the rows, and thins them itself.
        return None if layout.levels else Mail(SENT, 0, layout, batch)

    def send(self, batches: Iterator[Pairs], layout: Layout, side: None) -> Iterator[Mail]:
        # A very heavy user is thinned first, or their shard would get all of their rows.
        thinned = (blocks.thinned(batch, self._retention, layout.secret) for batch in batches)
        is_relayed = _TO_RELAYS in self.tags and layout.user_shards > ROW_FAN
        tag, nodes = (_TO_RELAYS, ROW_FAN) if is_relayed else (SENT, layout.user_shards)
        return addressed(tag, layout, blocks.split_by_user(thinned, nodes, layout.secret))


class _RelayRows(GroupStep):
    """Joins the pieces for a range of user shards, and splits them again."""

    def receive(self, node: int, arrived: Arrived, plan: None) -> Iterator[Mail]:
        layout, pieces = shuffles.streamed(arrived)
        return addressed(SENT, layout, blocks.split_by_user(pieces, layout.user_shards, layout.secret))
