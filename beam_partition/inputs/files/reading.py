"""Reading the command's input files into batches of pairs. It is used with and without Beam."""

from __future__ import annotations

import contextlib
import datetime as dt
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence

import pyarrow as pa

from beam_partition.errors import InputError, SchemaError
from beam_partition.inputs.fields import AmbiguousName
from beam_partition.inputs.fields_seen import FieldsSeen
from beam_partition.inputs.files import formats
from beam_partition.inputs.files.formats.base import FileError, Reader, RowError, no_column
from beam_partition.inputs.files.formats.jsonl import JsonLinesFile
from beam_partition.inputs.files.listing import list_files
from beam_partition.inputs.files.request import Piece, ReadRequest
from beam_partition.inputs.files.user_columns import settled
from beam_partition.inputs.names.key_types import KeyType
from beam_partition.inputs.pairs import pairs_of
from beam_partition.inputs.row_format import Field, RowFormat
from beam_partition.inputs.tables.rows import Joiner
from beam_partition.kernels.pairs import Pairs

# Both are round figures that bound what is read before a job starts.
_RECORDS_CHECKED = 100_000  # JSON records that are searched for the requested fields.
_FOOTERS_READ = 8  # Files whose row counts are read, to estimate the total.


def read_all(request: ReadRequest) -> Iterator[Pairs]:
    """All the pairs of the inputs, in batches of a bounded size."""
    files, fields_seen = list_files(request), FieldsSeen()
    request = settled(request, files)
    yield from read_pieces(files, request, key_schema(files, request), fields_seen)
    fields_seen.check()


def key_schema(files: list[Piece], request: ReadRequest) -> pa.Schema:
    """The names and types of the key's parts, after checking that the first file has the requested columns.

    Keys keep their types only if every input has a schema. Formats and schemas decide this, never values.
    """
    readers = [_reader(file, request) for file in files]
    json_readers = [reader for reader in readers if isinstance(reader, JsonLinesFile)]
    if len(json_readers) == len(readers):
        _check_few_records(json_readers, request)
    schema = readers[0].text_schema()
    for reader in [reader for reader in readers if reader.piece.size] or readers[:1]:
        with naming_the_place(reader):
            if (found := reader.key_schema()) is not None:
                schema = found
                break
    all_typed = all(reader.is_typed for reader in readers)
    if not all_typed and tuple(schema.names) != request.key_names:
        raise InputError(
            f"{reader.piece.label} has a struct as a key, which text files lack; name its fields with --key"
        )
    typed = all_typed and not request.keys_as_text and request.text is None
    return pa.schema(
        field if typed and field.type != pa.null() else field.with_type(pa.string()) for field in schema
    )


def read_pieces(
    pieces: Iterable[Piece],
    request: ReadRequest,
    schema: pa.Schema,
    fields_seen: FieldsSeen,
    on_rows: Callable[[int], None] = lambda rows: None,
) -> Iterator[Pairs]:
    """The pairs of some pieces, with keys of the types in `schema`, which comes from `key_schema`.

    The caller must check `fields_seen` once all the input is read. `on_rows` is told the number of rows at
    each step, for a progress display.
    """
    kinds = tuple(map(_key_type, schema.types))
    row_format = RowFormat(
        Field("user", request.user_names),
        Field("key", request.key_names),
        drop_missing_users=request.drop_missing_users,
        drop_bad_rows=request.drop_bad_rows,
        explode=True,
        key_type=kinds if len(kinds) > 1 else kinds[0],
        from_files=True,
        tokenizer=None if request.text is None else request.tokenizer,
        ngrams=request.ngrams,
    )
    joiner = Joiner()
    for reader in (_reader(piece, request) for piece in pieces):
        with naming_the_place(reader):
            for rows in reader.read(schema):
                on_rows(len(rows.users[0]))
                for pairs in pairs_of(rows, row_format, fields_seen):
                    yield from joiner.add(pairs)
    yield from joiner.flush()


def row_count(files: Sequence[Piece], request: ReadRequest) -> int | None:
    """About how many rows the files have, from the footers of the largest. None if a format has no count."""
    largest = sorted(files, key=lambda file: -file.size)[:_FOOTERS_READ]
    counts = [_reader(file, request).row_count() for file in largest]
    if not counts or None in counts:
        return None
    return (
        sum(filter(None, counts))
        * sum(file.size for file in files)
        // max(sum(file.size for file in largest), 1)
    )


def _reader(piece: Piece, request: ReadRequest) -> Reader:
    return formats.READERS[piece.format](piece, request)


def _key_type(kind: pa.DataType) -> KeyType:
    """The `key_type` that makes a key fit an output column of this type."""
    return str if kind == pa.string() else dt.datetime if pa.types.is_timestamp(kind) else None


def _check_few_records(readers: list[JsonLinesFile], request: ReadRequest) -> None:
    """Refuses a small JSON input that lacks a requested field. A large one is checked after it is read."""
    fields_seen, left = FieldsSeen(), _RECORDS_CHECKED
    first_record: dict[str, object] = {}
    first_label = ""
    for reader in readers:
        with naming_the_place(reader):
            for record in itertools.islice(reader.records(), left):
                left -= 1
                if isinstance(record, dict):
                    if not first_record:
                        first_record, first_label = record, reader.piece.label
                    for name in request.names:
                        fields_seen.note_column(name, [reader.value(record, name)])
                if not left or fields_seen.found.issuperset(request.names):
                    return
    unseen = [name for name in request.names if name in fields_seen.never_found]
    if first_record and unseen:
        # Only the top level: deeper field names are often data, as in {"scores": {"alice": 3}}.
        names = [
            f"{name}.*" if isinstance(value, dict) else name
            for name, value in first_record.items()
            if re.fullmatch(r"[^\W\d][\w .-]*", name)
        ]
        raise SchemaError(f"{first_label} {no_column(unseen[0], names)}")


@contextlib.contextmanager
def naming_the_place(reader: Reader) -> Iterator[None]:
    """Turns a reader's errors into an InputError that names the file, and the line if there is one."""
    try:
        yield
    except FileError as error:
        raise InputError(f"{reader.piece.label} {error}") from None
    except AmbiguousName as error:
        raise InputError(f"{reader.piece.label}: {error}") from None
    except RowError as error:
        raise InputError(f"{reader.place(error.number)}: {error.cause}") from None
