"""Whether `--user a,b` names two columns, or one that has a comma in its name.

It is settled once for all the files. If each file chose for itself, one person could be read as two.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace

from beam_partition.errors import InputError
from beam_partition.inputs import fields
from beam_partition.inputs.fields import AmbiguousName
from beam_partition.inputs.files import formats
from beam_partition.inputs.files.formats.base import FileError
from beam_partition.inputs.files.formats.csv import CsvFile
from beam_partition.inputs.files.formats.jsonl import JsonLinesFile
from beam_partition.inputs.files.request import Piece, ReadRequest
from beam_partition.inputs.names.values import ABSENT

_RECORDS_SEARCHED = 100_000  # In a JSON file. A round figure that bounds what is read before a job starts.


def settled(request: ReadRequest, files: Sequence[Piece]) -> ReadRequest:
    """The request with its user columns decided by the first file that can tell. One column "a,b" wins."""
    if not request.user_as_typed:
        return request
    split = replace(request, user_as_typed=())
    whole = replace(split, user=request.user_as_typed)
    for file in (file for file in files if file.size):
        try:
            if file.format == "csv":
                reader = CsvFile(file, request)
                if (cells := reader.header_cells()) is None:
                    continue
                columns = [*cells, *(name for name, _ in file.constants if name not in cells)]
                return whole if all(fields.find(name, columns) for name in whole.user_names) else split
            choose = _by_records if file.format == "jsonl" else _by_header
            if chosen := choose(file, whole, split):
                return chosen
        except (FileError, AmbiguousName) as error:
            raise InputError(f"{file.label} {error}") from None
    return whole


def _by_header(file: Piece, whole: ReadRequest, split: ReadRequest) -> ReadRequest | None:
    """The request that fits the file's header or schema, or None if the file is empty."""

    def fits(request: ReadRequest) -> bool | None:
        try:
            return True if formats.READERS[file.format](file, request).key_schema() else None
        except FileError:
            return False

    if (has_whole := fits(whole)) is not False:
        return whole if has_whole else None
    # If only a key column is wrong, the message should be about that one.
    is_keys_fault = not fits(split) and fits(replace(whole, keys=whole.user_names, text=None))
    return whole if is_keys_fault else split


def _by_records(file: Piece, whole: ReadRequest, split: ReadRequest) -> ReadRequest | None:
    """The request that fits the file's first records, or None if they have none of the fields."""
    reader = JsonLinesFile(file, whole)
    has_a_part = False
    for record in itertools.islice(reader.records(), _RECORDS_SEARCHED):
        if isinstance(record, dict):
            if all(reader.value(record, name) is not ABSENT for name in whole.user_names):
                return whole
            parts = [reader.value(record, name) is not ABSENT for name in split.user_names]
            if all(parts):
                return split
            has_a_part |= any(parts)
    return split if has_a_part else None
