"""Reading the command's input files into batches of pairs. It is used with and without Beam."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial

from beam_partition.errors import InputError
from beam_partition.inputs.fields_seen import MANY_ROWS, FieldsSeen
from beam_partition.inputs.files import formats
from beam_partition.inputs.files.formats.base import FileError, Reader, naming_the_place, no_column
from beam_partition.inputs.files.formats.jsonl import JsonLinesFile
from beam_partition.inputs.files.listing import list_files
from beam_partition.inputs.files.request import Piece, ReadRequest
from beam_partition.inputs.files.schema import TableSchema, settle
from beam_partition.inputs.names.values import Unreadable
from beam_partition.inputs.row_format import Field, RowFormat
from beam_partition.inputs.rows_to_pairs import pairs_of
from beam_partition.inputs.tables.rows import Joiner
from beam_partition.kernels.pairs import Pairs

# Both are round figures that bound what is read before a job starts.
_RECORDS_CHECKED = 100_000  # JSON records that are searched for the requested fields.
_FOOTERS_READ = 8  # Files whose row counts are read, to estimate the total.
_ONE_ROW_BYTES = 1 << 10  # A file of one malformed line may be one row up to this size. A round figure.


def read_all(request: ReadRequest) -> Iterator[Pairs]:
    """All the pairs of the inputs, in batches of a bounded size."""
    files, fields_seen = list_files(request), FieldsSeen()
    schema = settle(files, request)
    check_first_records(files, schema)
    yield from read_pieces(files, schema, fields_seen)
    fields_seen.check()


def read_pieces(
    pieces: Iterable[Piece],
    schema: TableSchema,
    fields_seen: FieldsSeen,
    on_rows: Callable[[int], None] = lambda rows: None,
) -> Iterator[Pairs]:
    """The pairs of some pieces of a table.

    The caller must check `fields_seen` once all the input is read. `on_rows` is told the number of rows at
    each step, for a progress display.
    """
    joiner = Joiner()
    for reader in (formats.reader_for(piece, schema.request) for piece in pieces):
        with naming_the_place(reader):
            for pairs in _pairs_in(reader, schema, fields_seen, on_rows):
                yield from joiner.add(pairs)
    yield from joiner.flush()


def _pairs_in(
    reader: Reader, schema: TableSchema, fields_seen: FieldsSeen, on_rows: Callable[[int], None]
) -> Iterator[Pairs]:
    """The pairs of one piece. Bad rows may be dropped, but not a whole file, which is in the wrong form."""
    request = schema.request
    row_format = RowFormat(
        Field("user", request.user_names),
        Field.of("key", request.key_sets) if request.key_sets else Field("key", request.key_names),
        drop_missing_users=request.drop_missing_users,
        drop_bad_rows=request.drop_bad_rows,
        explode=True,
        from_files=True,
        tokenizer=None if request.text is None else request.tokenizer,
        ngrams=request.ngrams,
    )
    cast = partial(schema.with_keys_cast, is_typed=reader.is_typed)
    row_count, malformed, has_pairs, bad_before = 0, 0, False, fields_seen.bad_rows
    for rows in reader.read():
        first = rows.users[0]
        on_rows(len(first))
        row_count += len(first)
        malformed += sum(isinstance(cell, Unreadable) for cell in first) if isinstance(first, list) else 0
        for pairs in pairs_of(
            schema.with_users_checked(rows, reader.is_typed), row_format, fields_seen, cast
        ):
            has_pairs = True
            yield pairs
    is_malformed = 0 < malformed == row_count and (malformed > 1 or reader.piece.size > _ONE_ROW_BYTES)
    is_all_bad = not has_pairs and fields_seen.bad_rows - bad_before >= MANY_ROWS
    if reader.piece.start == 0 and (is_malformed or is_all_bad):
        raise FileError(
            f"has not one row that can be read, so they are not dropped: {fields_seen.example_cause}"
        )


def row_count(files: Sequence[Piece], request: ReadRequest) -> int | None:
    """About how many rows the files have, from the footers of the largest. None if a format has no count."""
    largest = sorted((file for file in files if file.size), key=lambda file: -file.size)[:_FOOTERS_READ]
    counts = [formats.reader_for(file, request).row_count() for file in largest]
    if not counts or None in counts:
        return None
    return sum(filter(None, counts)) * sum(file.size for file in files) // sum(file.size for file in largest)


def check_first_records(files: Sequence[Piece], schema: TableSchema) -> None:
    """Refuses a small JSON input that lacks a requested field. A large one is checked after it is read."""
    if any(file.format != "jsonl" for file in files):
        return
    names, fields_seen, left = schema.request.names, FieldsSeen(), _RECORDS_CHECKED
    # A field that only some records have may be named after somebody's data, so it is never listed.
    common: dict[str, object] | None = None
    for reader in (JsonLinesFile(file, schema.request) for file in files):
        with naming_the_place(reader):
            for record in itertools.islice(reader.records(), left):
                left -= 1
                if isinstance(record, dict):
                    common = record if common is None else {n: v for n, v in common.items() if n in record}
                    for name, value in zip(names, reader.values(record), strict=True):
                        fields_seen.note_column(name, [value])
                if not left or fields_seen.found.issuperset(names):
                    return
    if common is not None and (unseen := [name for name in names if name in fields_seen.never_found]):
        # Only the top level: deeper field names are often data, as in {"scores": {"alice": 3}}.
        listed = [
            f"{name}.*" if isinstance(value, dict) else name
            for name, value in common.items()
            if re.fullmatch(r"[^\W\d][\w .-]*", name)
        ]
        raise InputError(f"{files[0].label} {no_column(unseen[0], listed)}")
