"""The reader for Parquet. It fetches only the requested columns of the row groups in its piece."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any, BinaryIO, ClassVar

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from beam_partition.inputs.files import storage
from beam_partition.inputs.files.formats.base import ZONE_NOT_STORED
from beam_partition.inputs.files.formats.typed import Batches, Path, TypedReader, numbered
from beam_partition.inputs.names import arrow_types
from beam_partition.inputs.tables.adapters import BATCH_BYTES, BATCH_ROWS

_BUFFER_BYTES = (
    4 << 20
)  # Fetched from a column at a time: a round figure that trades memory against requests.
# A string column that takes fewer bytes a value is stored as a dictionary, and is much faster to read as one.
# It is a rule of thumb: a plain value takes 4 bytes for its length alone.
_DICTIONARY_BYTES = 5
_DICTIONARY_ENCODINGS = {"PLAIN", "PLAIN_DICTIONARY", "RLE_DICTIONARY", "RLE", "BIT_PACKED"}
# Parquet types that Arrow passes off as plain bytes, and which are refused.
_BARE_BYTES_TO_ARROW = {"INTERVAL", "BSON", "GEOMETRY", "GEOGRAPHY"}


class ParquetFile(TypedReader):
    name = "Parquet"
    suffixes: ClassVar[tuple[str, ...]] = (".parquet", ".parq", ".pq")
    can_be_cut = True

    def open(self, source: BinaryIO) -> tuple[Any, pa.Schema]:
        self._source = pa.PythonFile(source, mode="r")
        file = pq.ParquetFile(self._source)
        return file, self.schema_of(file)

    def schema_of(self, file: pq.ParquetFile) -> pa.Schema:
        """Arrow's schema for the file, with what Parquet says of each column and Arrow leaves out."""
        stored = iter(file.schema)
        return pa.schema(_annotated(field, stored) for field in file.schema_arrow)

    def row_count(self) -> int | None:
        # Reading will name any fault.
        with contextlib.suppress(*self.damage), storage.open_bytes(self.piece.path) as source:
            return int(pq.read_metadata(source).num_rows)
        return None

    def batches(self, file: pq.ParquetFile, paths: Sequence[Path]) -> Batches:
        metadata, prefixes = file.metadata, list(dict.fromkeys(map(_prefix, paths)))
        number = 1
        for index in range(metadata.num_row_groups):
            group = metadata.row_group(index)
            if group.num_rows and self.piece.holds(index, metadata.num_row_groups):
                yield from numbered(self._row_group(metadata, index, prefixes), first=number)
            number += group.num_rows

    def _row_group(self, metadata: pq.FileMetaData, index: int, prefixes: list[str]) -> Iterator[Any]:
        """The columns under `prefixes` of one row group, in batches of about BATCH_BYTES."""
        group = metadata.row_group(index)
        chunks = [
            chunk
            for chunk in map(group.column, range(group.num_columns))
            if any(f"{chunk.path_in_schema}.".startswith(f"{prefix}.") for prefix in prefixes)
        ]
        # However small it is in the file, a value takes about 8 bytes once it is read.
        size = 1 + sum(max(chunk.total_uncompressed_size, 8 * chunk.num_values) for chunk in chunks)
        rows = max(1, min(BATCH_ROWS, group.num_rows * BATCH_BYTES // size))

        def read(columns: list[str], **options: Any) -> Iterator[pa.RecordBatch]:
            file = pq.ParquetFile(
                self._source, metadata=metadata, buffer_size=_BUFFER_BYTES, pre_buffer=False, **options
            )
            yield from file.iter_batches(rows, [index], columns, use_threads=False)

        dictionaries = [chunk.path_in_schema for chunk in chunks if _is_dictionary(chunk)]
        # Spark's INT96 times reach from the year 1 to 9999, and Arrow's nanoseconds would wrap around.
        batches = read(prefixes, read_dictionary=dictionaries, coerce_int96_timestamp_unit="us")
        times = [chunk.path_in_schema for chunk in chunks if chunk.physical_type == "INT96"]
        times = [name for name in times if name in metadata.schema.to_arrow_schema().names]
        return map(_with_nanoseconds, batches, read(times)) if times else batches


def _annotated(field: pa.Field, stored: Iterator[pq.ColumnSchema]) -> pa.Field:
    """A field with the true type of each of its leaves, for which `stored` has Parquet's columns in order."""
    kind = getattr(field.type, "storage_type", field.type)
    children = [_annotated(kind.field(i), stored) for i in range(kind.num_fields)]
    if pa.types.is_nested(kind):
        if kind != field.type:  # An extension type, which says what its storage means.
            return field
        if pa.types.is_map(kind):
            return field.with_type(pa.map_(*children[0].type))
        return field.with_type(pa.struct(children) if pa.types.is_struct(kind) else pa.list_(children[0]))
    column = next(stored)
    annotations = {column.converted_type, column.logical_type.type}
    for name in annotations & _BARE_BYTES_TO_ARROW:
        return arrow_types.refused(field, name.lower())
    if column.physical_type == "INT96":
        return field.with_metadata({**(field.metadata or {}), ZONE_NOT_STORED: b""})
    return field.with_type(pa.string()) if "ENUM" in annotations else field


def _prefix(path: Path) -> str:
    """A path as far as its first list or map, which is how Parquet selects it."""
    end = next((i for i, field in enumerate(path) if not pa.types.is_struct(field.type)), len(path))
    return ".".join(field.name for field in path[: end + 1])


def _is_dictionary(chunk: pq.ColumnChunkMetaData) -> bool:
    return (
        chunk.physical_type == "BYTE_ARRAY"
        and "." not in chunk.path_in_schema
        and chunk.has_dictionary_page
        and _DICTIONARY_ENCODINGS.issuperset(chunk.encodings)
        and chunk.total_uncompressed_size < _DICTIONARY_BYTES * chunk.num_values
    )


def _with_nanoseconds(coarse: pa.RecordBatch, fine: pa.RecordBatch) -> pa.RecordBatch:
    """Each INT96 time in the unit that holds it, from a reading in microseconds and one in nanoseconds."""
    columns = dict(zip(coarse.schema.names, coarse.columns, strict=True))
    for name in fine.schema.names:
        both = [columns[name], fine.column(name)]
        micro, nano = (times.view(pa.int64()).fill_null(0).to_numpy() for times in both)
        if (is_fine := (nano // 1000 == micro) & (nano % 1000 > 0)).any():
            columns[name] = pa.UnionArray.from_sparse(pa.array(is_fine.astype(np.int8)), both)
    return pa.record_batch(columns)
