"""From rows to blocks: rows are batched, a layout is made, and a shuffle brings each user's rows together."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import DirectOptions
from apache_beam.runners.portability.fn_api_runner import FnApiRunner

from beam_partition.arguments import as_flag, as_seed
from beam_partition.engine import blocks
from beam_partition.engine.layout import Layout, Sharding, Size, agreed, shards_for
from beam_partition.engine.routing import ANY_SHARD_FAN, FULL_SHARD_FAN, levels_for
from beam_partition.engine.selection import as_num_shards
from beam_partition.inputs.fields_seen import FieldsSeen
from beam_partition.inputs.row_format import RowFormat
from beam_partition.inputs.tables.rows import Batcher
from beam_partition.kernels.pairs import Pairs, Retention
from beam_partition.known_keys.placeholders import types_to_match
from beam_partition.strategies.plan import Procedure
from beam_partition.transforms import shuffles
from beam_partition.transforms.hints import field_types
from beam_partition.transforms.make_layout import DoFnWithLayout, InputStats, MakeLayout, with_layout
from beam_partition.transforms.shuffles import SENT, Addressed, Outputs, TaggedDoFn
from beam_partition.transforms.windows import buffered, check_overall, check_windowing, is_global

# These hold all shuffles in one machine's memory, so they never have enough shards to need relays.
_LOCAL_RUNNERS = ("DirectRunner", "FnApiRunner", "PrismRunner")
# The levels of routes for input of unknown size. At 50,000 shards a node then has 224 neighbours.
_CLUSTER_LEVELS = 2
# Up to so many expected rows, one worker runs all rounds. A round figure: estimates of rows are high, and so
# many take a worker some seconds and seldom over 1 GB, which is less than the shuffles would cost.
_ONE_WORKER_ROWS = 1 << 25
# The attribute that `with_expected_rows` sets on a PCollection.
_EXPECTED_ROWS = "_beam_partition_expected_rows"


def expected_rows(rows: beam.PCollection[Any]) -> float:
    """The estimate that `with_expected_rows` has put on a PCollection, or infinity if there is none."""
    return float(getattr(rows, _EXPECTED_ROWS, math.inf))


def with_expected_rows(rows: beam.PCollection[Any], count: float) -> beam.PCollection[Any]:
    """Marks `rows` with an estimate of their number, so that the graph is no larger than they need."""
    setattr(rows, _EXPECTED_ROWS, count)
    return rows


def is_in_process(pipeline: beam.Pipeline) -> bool:
    """Whether one worker holds all the data anyway, so that shards could only add copies of it."""
    options = pipeline.options.view_as(DirectOptions)
    is_alone = options.direct_num_workers == 1 and options.direct_running_mode == "in_memory"
    return is_alone and isinstance(pipeline.runner, FnApiRunner)


@dataclass(frozen=True)
class InputOptions:
    """How a transform reads and divides its input."""

    row_format: RowFormat
    per_window: bool
    num_shards: int | None
    insecure_seed: int | None
    known_batches: beam.PCollection[Any] | None = None  # Batches that carry known keys.

    @classmethod
    def of(
        cls, row_format: RowFormat, per_window: bool, num_shards: int | None, insecure_seed: int | None
    ) -> InputOptions:
        """From a caller's arguments, which it checks."""
        return cls(
            row_format, as_flag("per_window", per_window), as_num_shards(num_shards), as_seed(insecure_seed)
        )

    def check(self, rows: beam.PCollection[Any]) -> None:
        """Refuses unsafe windowing, and field names that the rows' schema lacks, before the job starts."""
        check_windowing(rows, self.per_window)
        if fields := field_types(rows.element_type):
            self.row_format.check_among(list(fields))

    def levels(self, rows: beam.PCollection[Any]) -> int:
        """How many levels of routes the graph has room for.

        This is fixed before any data is seen. It affects the cost, and never the result.
        """
        if self.num_shards:
            return levels_for(self.num_shards, ANY_SHARD_FAN)
        if (expected := self._expected_rows(rows)) < math.inf:
            return levels_for(shards_for(int(expected)), FULL_SHARD_FAN)
        is_local = any(name.endswith(_LOCAL_RUNNERS) for name in shuffles.runner_names(rows.pipeline))
        return 1 if is_local else _CLUSTER_LEVELS

    def fits_one_worker(self, rows: beam.PCollection[Any]) -> bool:
        """Whether all rounds should run in one step: see one_worker.py."""
        is_small = self._expected_rows(rows) <= _ONE_WORKER_ROWS
        return not self.num_shards and (is_small or is_in_process(rows.pipeline))

    def parameters(self) -> dict[str, Any]:
        """The options that a report shows. The seed is never among them."""
        return {**self.row_format.parameters(), "per_window": self.per_window}

    def _expected_rows(self, rows: beam.PCollection[Any]) -> float:
        return sum(expected_rows(each) for each in (rows, self.known_batches) if each is not None)


class _BatcherWithFieldsSeen(Batcher):
    """Ends each bundle with a FieldsSeen, so that a field that no row has can be reported."""

    def flush(self) -> Iterator[Any]:
        yield from super().flush()
        yield self.fields_seen


def batched(rows: beam.PCollection[Any], row_format: RowFormat) -> beam.PCollection[Any]:
    """The rows as batches of Pairs, with a FieldsSeen from each bundle. Both are accepted as rows."""
    batches = rows | "Batch" >> buffered(rows, partial(_BatcherWithFieldsSeen, row_format))
    return with_expected_rows(batches, expected_rows(rows))


def shard_by_user(
    rows: beam.PCollection[Any], options: InputOptions, retention: Retention, plan: Procedure | None = None
) -> beam.PCollection[Any]:
    """Rows in, (user shard, (Layout, NamedBlock)) out. A block holds all the rows of each of its users."""
    first = last = split_by_user(rows, options, retention, plan)
    for level in range(1, options.levels(rows)):
        last = shuffles.shuffled(f"Relay rows {level}", _RelayRows(level), [last[SENT]])
    built = shuffles.shuffled("Build blocks", _BuildBlock(retention), shuffles.arriving(first, last))
    by_shard: beam.PCollection[Any] = built[SENT]
    return by_shard


def split_by_user(
    rows: beam.PCollection[Any], options: InputOptions, retention: Retention, plan: Procedure | None
) -> Outputs:
    """Batches the rows, makes the layout, and addresses pieces of the batches to the first level of nodes."""
    levels = options.levels(rows)
    batches = batched(rows, options.row_format)
    if not is_global(rows):
        check_overall([batches | "Fields seen" >> beam.Filter(lambda batch: isinstance(batch, FieldsSeen))])
    if options.known_batches is not None:
        batches = (batches, options.known_batches) | "Add known keys" >> beam.Flatten()
    make_layout = MakeLayout(Sharding.of(plan, options.num_shards, levels), options.insecure_seed)
    layout = batches | "Measure" >> beam.Map(_measure, options.row_format) | "Make layout" >> make_layout
    split = _SplitByUser(retention, has_relays=levels > 1)
    return shuffles.applied("Split by user", split, *with_layout(batches, layout))


def _measure(batch: Any, row_format: RowFormat) -> InputStats:
    if isinstance(batch, FieldsSeen):
        return InputStats(fields_seen=batch)
    return InputStats(Size.of(batch), known_types=types_to_match(batch, row_format))


class _SplitByUser(DoFnWithLayout):
    def __init__(self, retention: Retention, has_relays: bool) -> None:
        super().__init__(*shuffles.message_tags(has_relays))
        self._retention, self._has_relays = retention, has_relays

    def process_with_layout(self, batch: Any, layout: Layout, side: None) -> Iterator[Any]:
        if isinstance(batch, Pairs):  # A FieldsSeen was only for the layout.
            # A very heavy user is thinned first, or their shard would get all of their rows.
            thinned = blocks.thinned(batch, self._retention, layout.secret)
            pieces = blocks.toward_user_shards([thinned], 0, None, layout)
            yield from shuffles.send_messages(layout, pieces, self._has_relays)


class _RelayRows(TaggedDoFn):
    """Joins the pieces that reach a relay, and splits them again for the next level."""

    def __init__(self, level: int) -> None:
        super().__init__(SENT)
        self._level = level

    def process(self, group: Addressed) -> Iterator[Any]:
        layout, pieces = streamed(group[1])
        yield from shuffles.addressed(
            SENT, layout, blocks.toward_user_shards(pieces, self._level, group[0], layout)
        )


class _BuildBlock(TaggedDoFn):
    def __init__(self, retention: Retention) -> None:
        super().__init__(SENT)
        self._retention = retention

    def process(self, group: Addressed) -> Iterator[Any]:
        layout, pieces = streamed(group[1])
        yield from shuffles.addressed(
            SENT, layout, [(group[0], blocks.gather(pieces, self._retention, layout.secret))]
        )


def streamed(arrived: Iterable[tuple[Layout, Pairs]]) -> tuple[Layout, Iterator[Pairs]]:
    """The layout of a shuffled group, and its pieces one at a time, as all may not fit in memory.

    A piece with another run's layout stops the job.
    """
    rest = iter(arrived)
    layout, first = next(rest)

    def pieces() -> Iterator[Pairs]:
        yield first
        for other, piece in rest:
            agreed([layout, other])
            yield piece

    return layout, pieces()
