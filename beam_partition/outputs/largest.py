"""Reading the keys with the largest counts back from an output, wherever the job that wrote it ran."""

from __future__ import annotations

import csv
import heapq
import io
import itertools
import json
from collections.abc import Iterator, Sequence
from typing import Any

import pyarrow.parquet as pq

from beam_partition.inputs.files import storage
from beam_partition.outputs import formats
from beam_partition.outputs.destination import Destination

_LONGEST_CELL = 1 << 20  # Characters. More than a key can have, also in hexadecimal.


def largest_counts(destination: Destination, numbers: int, how_many: int) -> list[tuple[list[str], int]]:
    """(the text of each part of the key, its count), largest first. `numbers` columns follow a key."""
    rows = itertools.chain.from_iterable(_rows(path, destination) for path in destination.files)
    top = heapq.nlargest(how_many, rows, key=lambda row: int(row[-numbers]))
    return [
        (["null" if part is None else formats.escaped(part) for part in row[:-numbers]], int(row[-numbers]))
        for row in top
    ]


def _rows(path: str, destination: Destination) -> Iterator[Sequence[Any]]:
    with storage.open_bytes(path) as file:
        if destination.suffix == ".parquet":
            for batch in pq.ParquetFile(file).iter_batches():
                yield from zip(*(column.to_pylist() for column in batch.columns), strict=True)
            return
        lines = io.TextIOWrapper(file, "utf-8", newline="")
        if destination.suffix == ".jsonl":
            yield from (list(json.loads(line).values()) for line in lines)
        elif destination.suffix == ".txt":
            yield from (list(map(formats.unescaped, line[:-1].split("\t"))) for line in lines)
        else:
            csv.field_size_limit(max(csv.field_size_limit(), _LONGEST_CELL))
            for row in itertools.islice(csv.reader(lines), 1, None):
                yield row if destination.raw_csv else list(map(formats.unguarded, row))
