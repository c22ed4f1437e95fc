"""From released keys to an output's files. Keys are sorted, so their order reveals nothing."""

from __future__ import annotations

import zlib
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from beam_partition.outputs import formats
from beam_partition.outputs.destination import Destination
from beam_partition.outputs.drafts import Draft
from beam_partition.strategies.reports.report import Report


def shard_of_key(released: Any, shards: int, counted: bool) -> int:
    """The output file that a key goes to, by its text alone. If `counted`, `released` is (key, count)."""
    if shards == 1:
        return 0
    key = released[0] if counted else released
    parts = key if isinstance(key, tuple) else (key,)
    return zlib.crc32("\t".join(map(formats.escaped, parts)).encode()) % shards


def released_table(released: list[Any], key_schema: pa.Schema, counted: bool) -> pa.Table:
    """The keys in order, with one column for each part of the key and one for any count."""
    keys = [key for key, _ in released] if counted else released
    parts = [keys] if len(key_schema) == 1 else [[key[i] for key in keys] for i in range(len(key_schema))]
    table = pa.table(
        [pa.array(*column) for column in zip(parts, key_schema.types, strict=True)], key_schema.names
    )
    order = pc.sort_indices(table, [(pc.field(i), "ascending") for i in range(len(key_schema))])
    if counted:
        name = "count"
        while name in key_schema.names:
            name = f"noisy_{name}"
        table = table.append_column(name, pa.array([count for _, count in released], pa.int64()))
    return table.take(order)


def write_draft(destination: Destination, shard: int, table: pa.Table) -> Draft:
    """Writes one shard under a hidden name."""
    return destination.stage(
        destination.file(shard),
        lambda file: formats.write_table(table, file, destination.suffix, destination.raw_csv),
    )


def commit(
    destination: Destination, drafts: Iterable[Draft], report_json: str, summary: dict[str, Any]
) -> None:
    """Put the drafts in their places, with the report and the run's summary in it."""
    staged = sorted(drafts, key=lambda draft: draft.path)
    if (path := destination.report_path) is not None:
        # Some runners give no summary when no key is released. It is then left out for all, so they agree.
        report = replace(Report.from_json(report_json), summary=summary if summary.get("released") else None)
        text = report.to_json() if path.lower().endswith(".json") else str(report)
        staged.append(destination.stage(path, lambda file: file.write(f"{text}\n".encode())))
    destination.commit(staged)
