"""From the rows of a known-keys file to the names that the same keys have in the data."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import pyarrow as pa

from beam_partition.errors import InputError
from beam_partition.inputs import reshaping
from beam_partition.inputs.files.formats.base import FileError, Reader
from beam_partition.inputs.files.schema import TableSchema
from beam_partition.inputs.key_sets import KeySets
from beam_partition.inputs.names import columns
from beam_partition.inputs.names.encoding import FAULT, Encoder, cause_of, encode_key
from beam_partition.inputs.names.widening import KeyPart
from beam_partition.inputs.reshaping import Rows
from beam_partition.kernels.name_columns import Column
from beam_partition.known_keys import grouped
from beam_partition.known_keys.doubts import Doubts
from beam_partition.known_keys.files.txt_list import KnownTxt
from beam_partition.known_keys.key_columns import KeyColumns


def names_of(reader: Reader, data: TableSchema) -> Iterator[Column]:
    """The keys of a reader's piece, with a warning of any that may not be as they were meant."""
    parts = _parts_for(reader, data)
    doubts = Doubts(
        KeyColumns(tuple(part.name for part in parts)),
        may_have_header=isinstance(reader, KnownTxt),
        is_words=data.request.text is not None and data.request.tokenizer == "words",
        has_gaps=data.request.key_sets is not None and any(part.kind == pa.string() for part in parts),
    )
    for found in reader.read():
        for rows in reshaping.exploded(found, null_is_empty=False):
            if len(rows.keys[0]):
                _note(rows, parts, doubts, is_start=reader.piece.start == 0)
                yield _whole_keys(rows, parts, reader.is_typed, data.request.key_sets)
    if (reader.piece.stop or reader.piece.file_size) >= reader.piece.file_size:
        doubts.note_end()


def _parts_for(reader: Reader, data: TableSchema) -> list[KeyPart]:
    """What to cast each of the file's columns to."""
    if not (reader.is_typed and (found := reader.columns())):
        return list(data.output_keys)
    parts = []
    for part, name, own in zip(data.output_keys, reader.request.key_names, found.keys, strict=True):
        if not own or own[0].name != name:
            raise FileError("has a struct where the key has a single value")
        # Beside data that is text, a column is written as text just as one of the data's own would be.
        parts.append(replace(part, kind=own[0].type) if part.kind == pa.string() else part)
    return parts


def _note(rows: Rows, parts: list[KeyPart], doubts: Doubts, is_start: bool) -> None:
    """Shows `doubts` the cells as they are written, since a cast would hide 4.00638E+12."""
    cells = [
        columns.encoded(values, Encoder("key"))
        for values, part in zip(rows.keys, parts, strict=True)
        if not pa.types.is_floating(part.kind)
    ]
    place = rows.place
    assert place
    doubts.note(cells, lambda row: f"--known-keys: {place(row)}", is_start)


def _whole_keys(rows: Rows, parts: list[KeyPart], is_typed: bool, sets: KeySets | None) -> Column:
    """The names of the rows' keys. Raises InputError at the first that cannot be read."""
    cast = [p.names_of(values, is_typed, trusted=False) for values, p in zip(rows.keys, parts, strict=True)]
    if sets:
        column = grouped.from_sql_form(
            columns.from_parts(cast[:-1], encode_key), cast[-1], len(sets.columns), sets.groupings
        )
    else:
        column = cast[0] if len(cast) == 1 else columns.from_parts(cast, encode_key)
    column = columns.within_limit(column, "key")
    if (is_bad := columns.tagged(column.names, FAULT)).any():
        row = int(is_bad.take(column.index).argmax())
        assert rows.place
        raise InputError(f"{rows.place(row)}: {cause_of(column.names[column.index[row]].as_py())}")
    return column
