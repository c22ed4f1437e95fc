"""A transform's options for its input, and the size of graph that they call for.

A graph is fixed before any row is seen. Its size affects the cost of a job, and never the result.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import apache_beam as beam

from beam_partition.arguments import as_flag, as_integer, as_seed
from beam_partition.engine.layout import MAX_ROWS, Sharding, shards_for
from beam_partition.engine.routing import ANY_SHARD_FAN, FULL_SHARD_FAN, ROW_FAN, levels_for
from beam_partition.engine.selection import as_num_shards
from beam_partition.errors import warn
from beam_partition.graph import runners
from beam_partition.graph.type_hints import field_types
from beam_partition.graph.windows import check_windowing
from beam_partition.inputs.row_format import RowFormat
from beam_partition.strategies.plan import Procedure

# Up to so many expected rows, the graph has no rounds between shards, and one worker runs them all.
_SHORT_GRAPH_ROWS = 1 << 23
# What such a graph takes before it stops the job. The margin is for a low estimate, and for long names.
_SHORT_GRAPH_LIMIT = 4 * _SHORT_GRAPH_ROWS
# In any graph, one worker runs all rounds if that takes no more memory than the largest shard might.
_ONE_WORKER_BYTES = 1 << 28


@dataclass(frozen=True)
class InputOptions:
    """How a transform reads and divides its input."""

    row_format: RowFormat
    per_window: bool
    num_shards: int | None
    expected_rows: int | None
    insecure_seed: int | None
    known_batches: beam.PCollection[Any] | None = None  # Batches that carry known keys.

    @classmethod
    def of(cls, row_format: RowFormat, arguments: Mapping[str, Any]) -> InputOptions:
        """From a caller's arguments, which it checks: those of `Running` and `Seeding`, and perhaps more."""
        expected_rows = arguments["expected_rows"]
        if isinstance(expected_rows, float) and expected_rows.is_integer():  # Such as 1e9.
            expected_rows = int(expected_rows)
        if expected_rows is not None:
            expected_rows = min(as_integer("expected_rows", expected_rows, 0, 2**64), MAX_ROWS)
        per_window, seed = as_flag("per_window", arguments["per_window"]), as_seed(arguments["insecure_seed"])
        return cls(row_format, per_window, as_num_shards(arguments["num_shards"]), expected_rows, seed)

    def check(self, rows: beam.PCollection[Any]) -> None:
        """Refuses unsafe windowing, and field names that the rows' schema lacks, before the job starts."""
        check_windowing(rows, self.per_window)
        self.check_reading(rows)

    def check_reading(self, rows: beam.PCollection[Any]) -> None:
        if runners.retries_forever(rows) and not self.row_format.drop_bad_rows:
            warn("on Dataflow, one row that cannot be read stalls a stream for good: pass drop_bad_rows=True")
        if fields := field_types(rows.element_type):
            self.row_format.check_among(list(fields))

    def sharding(self, rows: beam.PCollection[Any], plan: Procedure) -> Sharding:
        """What the graph for this plan has room for."""
        if self.num_shards:
            return Sharding.of(plan, self.num_shards, levels_for(self.num_shards, ANY_SHARD_FAN))
        if runners.is_in_process(rows.pipeline):
            return Sharding.of(plan, None, levels=0)
        # A stream never gets the short graph, in which one large window would stall it.
        if rows.is_bounded and self.expected_rows is not None and self.expected_rows <= _SHORT_GRAPH_ROWS:
            return replace(Sharding.of(plan, None, levels=0), one_worker_rows=_SHORT_GRAPH_LIMIT)
        # Relays double the shuffles of every round, so input of unknown size gets larger shards instead.
        levels = levels_for(shards_for(self.expected_rows or 0), FULL_SHARD_FAN)
        return replace(Sharding.of(plan, None, levels), one_worker_bytes=_ONE_WORKER_BYTES)

    @property
    def may_have_many_shards(self) -> bool:
        """Whether there may be too many user shards for a batch to send a piece to each."""
        expected = math.inf if self.expected_rows is None else shards_for(self.expected_rows)
        return (self.num_shards or expected) > ROW_FAN

    def parameters(self) -> dict[str, Any]:
        """The options that a report shows. The seed is never among them."""
        return {**self.row_format.parameters(), "per_window": self.per_window}
