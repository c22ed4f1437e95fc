"""From released keys to an output's files. Keys are sorted, so their order reveals nothing."""

from __future__ import annotations

import zlib
from collections.abc import Iterable
from dataclasses import replace
from datetime import datetime, timezone
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from beam_partition.inputs.key_sets import in_sql_form
from beam_partition.outputs import formats
from beam_partition.outputs.destination import Destination
from beam_partition.outputs.drafts import Draft
from beam_partition.outputs.frames import with_counts
from beam_partition.strategies.reports.report import Report


def with_grouping(released: Any, counted: bool) -> Any:
    """A key of several sets in the form that files have. If `counted`, `released` starts with the key."""
    return (in_sql_form(released[0]), *released[1:]) if counted else in_sql_form(released)


def shard_of_key(released: Any, shards: int, counted: bool) -> int:
    """The output file that a key goes to, by its text alone. If `counted`, `released` starts with the key."""
    if shards == 1:
        return 0
    key = released[0] if counted else released
    parts = key if isinstance(key, tuple) else (key,)
    return zlib.crc32("\t".join(map(formats.escaped, parts)).encode()) % shards


def released_table(released: list[Any], key_schema: pa.Schema, counted: int) -> pa.Table:
    """The keys in order, with one column for each part of the key.

    `counted` is how many numbers follow each key: none, a count, or a count and the ends of its interval.
    """
    keys = [each[0] for each in released] if counted else released
    parts = [keys] if len(key_schema) == 1 else [[key[i] for key in keys] for i in range(len(key_schema))]
    table = pa.table(
        [pa.array(*column) for column in zip(parts, key_schema.types, strict=True)], key_schema.names
    )
    order = pc.sort_indices(table, [(pc.field(i), "ascending") for i in range(len(key_schema))])
    return with_counts(table, [[each[1 + i] for each in released] for i in range(counted)]).take(order)


def write_draft(destination: Destination, shard: int, table: pa.Table) -> Draft:
    """Writes one shard under a hidden name."""
    return destination.stage(
        destination.file(shard),
        lambda file: formats.write_table(table, file, destination.suffix, destination.raw_csv),
    )


def time_now() -> str:
    """For a report. Take it before any row is read, since the running time depends on the data."""
    return datetime.now(timezone.utc).strftime("%Y-%m-%dT%H:%MZ")


def commit(
    destination: Destination, drafts: Iterable[Draft], report_json: str, summary: dict[str, Any], read_at: str
) -> None:
    """Put the drafts in their places, with the report, which gets the run's summary and time."""
    staged = sorted(drafts, key=lambda draft: draft.path)
    if (path := destination.report_path) is not None:
        # Some runners give no summary when no key is released. It is then left out for all, so they agree.
        report = Report.from_json(report_json)
        run = {**(report.run or {}), "read_at": read_at}
        report = replace(report, run=run, summary=summary if summary.get("released") else None)
        text = report.to_json() if path.lower().endswith(".json") else str(report)
        staged.append(destination.stage(path, lambda file: file.write(f"{text}\n".encode())))
    destination.commit(staged)
