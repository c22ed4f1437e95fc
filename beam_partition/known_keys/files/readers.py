"""A reader for a known-keys file of any format, set to the columns that hold the key."""

from __future__ import annotations

import itertools
from typing import Any

import pyarrow as pa

from beam_partition.inputs import fields
from beam_partition.inputs.files import formats
from beam_partition.inputs.files.formats.base import Reader, naming_the_place
from beam_partition.inputs.files.formats.jsonl import JsonLinesFile
from beam_partition.inputs.files.formats.typed import TypedReader
from beam_partition.inputs.files.request import Piece, ReadRequest
from beam_partition.inputs.files.schema import TableSchema
from beam_partition.inputs.names.values import ABSENT, Unreadable
from beam_partition.known_keys.files.csv_list import KnownCsv
from beam_partition.known_keys.files.file_columns import FileColumns
from beam_partition.known_keys.files.txt_list import KnownTxt

# The first records of a JSON file, whose fields count as its columns. A round figure.
_RECORDS_CHECKED = 1_000


class KnownJsonLines(JsonLinesFile):
    """Refuses a record that has fields but none of the key's, where the data's reader would see null."""

    def value(self, record: dict[str, Any], name: str) -> Any:
        value = super().value(record, name)
        # Some writers leave out a null, so an empty record is still the null key.
        if value is ABSENT and record and all(fields.look_up(record, n) is ABSENT for n in self.request.keys):
            return Unreadable(f"the record has no field {name!r}")
        return value


def is_txt(piece: Piece) -> bool:
    return formats.suffix_of(piece.path) == ".txt"


def reader_of(piece: Piece, data: TableSchema, raw_csv: bool) -> Reader | None:
    """The reader for a piece, after checking its file's columns. None for a file with nothing in it."""
    key = FileColumns(piece, data)
    request = ReadRequest((piece.path,), (), key.names)
    reader = formats.reader_for(piece, request)
    with naming_the_place(reader):
        if isinstance(reader, TypedReader):
            names = _typed_columns(reader, key) if len(reader.schema) else None
            return formats.reader_for(piece, ReadRequest(request.inputs, (), names)) if names else None
        if isinstance(reader, JsonLinesFile):
            return KnownJsonLines(piece, ReadRequest(request.inputs, (), _json_columns(reader, key)))
        text = KnownTxt(piece, request, key) if is_txt(piece) else KnownCsv(piece, request, key, raw_csv)
        return text if text.columns() else None


def _typed_columns(reader: TypedReader, key: FileColumns) -> tuple[str, ...]:
    whole = pa.field("", pa.struct(reader.schema))
    available = [leaf.name for field in reader.schema for leaf in fields.leaves(field)]
    return key.among(available, lambda name: fields.path_in(whole, name) is not None)


def _json_columns(reader: JsonLinesFile, key: FileColumns) -> tuple[str, ...]:
    """The key's fields, judged by the start of the whole file so that all its pieces agree."""
    start = JsonLinesFile(reader.piece.whole, reader.request).records()
    records = [record for record in itertools.islice(start, _RECORDS_CHECKED) if isinstance(record, dict)]
    if not (available := list(dict.fromkeys(itertools.chain(*records)))):
        return reader.request.keys
    return key.among(available, lambda name: any(fields.look_up(r, name) is not ABSENT for r in records))
