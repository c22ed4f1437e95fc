"""What the formats with a schema share: finding the columns, and agreeing on the type of the key."""

from __future__ import annotations

import contextlib
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, BinaryIO, ClassVar

import pyarrow as pa

from beam_partition.inputs import fields
from beam_partition.inputs.files import storage
from beam_partition.inputs.files.formats import compression, signatures
from beam_partition.inputs.files.formats.base import FileError, Reader, no_column
from beam_partition.inputs.names import arrow_types
from beam_partition.inputs.reshaping import Rows
from beam_partition.inputs.tables.adapters import ArrowTable, Table, refusal

Path = list[pa.Field]  # From a top-level column down to a requested field.
Batches = Iterator[tuple[int, pa.RecordBatch | pa.Table]]  # Each with the number of its first row.


class TypedReader(Reader):
    """The base of the readers of formats with a schema. A subclass gives `open` and `batches`."""

    is_typed = True
    name: ClassVar[str]  # The format's name in messages.
    # What the format's library raises for a damaged file.
    damage: ClassVar[tuple[type[Exception], ...]] = (pa.ArrowException, OSError)

    @abstractmethod
    def open(self, source: BinaryIO) -> tuple[Any, pa.Schema]:
        """The library's object for the file, and its schema."""

    @abstractmethod
    def batches(self, file: Any, paths: Sequence[Path]) -> Batches:
        """The piece's rows, with at least the fields at these paths, of which there may be none."""

    def check(self, file: Any, paths: Sequence[Path]) -> None:
        """Refuse what the format knows of these columns and Arrow's schema does not show."""

    def schema(self) -> pa.Schema:
        """All the file's own columns."""
        with self._file() as (_, schema):
            return schema

    def key_schema(self) -> pa.Schema:
        with self._opened() as (_, paths, _):
            return self._key_schema(paths)

    def read(self, shared_schema: pa.Schema) -> Iterator[Rows]:
        users = len(self.request.user_names)
        with self._opened() as (file, paths, constants):
            _check_agreement(self._key_schema(paths), shared_schema)
            in_file = [path for path in paths if path[0].name not in constants]
            for number, batch in self.batches(file, in_file):
                for table in ArrowTable(batch).slices([path[0].name for path in paths]):
                    found = [_column(table, path, constants) for path in paths]
                    keys = [decimals_as_text(key, shared_schema) for key in found[users:]]
                    yield self.rows(found[:users] + keys, number.__add__)
                    number += len(table.data)

    def place(self, number: int) -> str:
        return f"{self.piece.label}, row {number}"

    def source(self) -> contextlib.AbstractContextManager[Any]:
        """Opens what `open` is given."""
        return storage.open_bytes(self.piece.path)

    def unreadable(self, error: Exception) -> str:
        """A FileError's message for this error of the library, whose own message may quote a user's value."""
        if isinstance(error, NotImplementedError):
            return f"uses a feature of {self.name} that cannot be read here, such as encryption or LZO"
        article = "an" if self.name[0] in "AO" else "a"
        return f"is not {article} {self.name} file, or is damaged or cut short"

    @contextlib.contextmanager
    def _opened(self) -> Iterator[tuple[Any, list[Path], dict[str, pa.Scalar]]]:
        """Gives (file, a path for each requested name, the values of the columns that only folders give)."""
        with self._file() as (file, schema):
            constants = {
                name: value
                for name, value in self.piece.constants
                if fields.find(name, set(schema.names)) is None
            }
            paths = self._paths([*schema, *(pa.field(name, value.type) for name, value in constants.items())])
            self.check(file, paths)
            yield file, paths, constants

    @contextlib.contextmanager
    def _file(self) -> Iterator[tuple[Any, pa.Schema]]:
        """Gives the result of `open`, and turns errors that mean a damaged file into FileError."""
        with self.source() as source:
            try:
                yield self.open(source)
            except self.damage as error:
                if isinstance(error, MemoryError | fields.AmbiguousName) or _is_from_storage(error):
                    raise
                raise FileError(self._other_format(source) or self.unreadable(error)) from None

    def _other_format(self, source: BinaryIO | None) -> str | None:
        if source is None or source.closed:
            return None
        source.seek(0)
        head = source.read(signatures.HEAD_BYTES)
        if compression.codec_of(head):
            return f"is compressed as a whole; decompress it, as {self.name} is not read as a stream"
        return signatures.advice_if_not(self.piece.format, head)

    def _paths(self, columns: list[pa.Field]) -> list[Path]:
        """The path to each of the request's names, after checking that it can be a user or a key."""
        paths, whole = [], pa.field("", pa.struct(columns))
        for name in self.request.names:
            if (path := fields.path_in(whole, name)) is None:
                raise no_column(name, [leaf.name for field in columns for leaf in fields.leaves(field)])
            paths.append(path)
        for name, user in zip(self.request.user_names, paths, strict=False):
            for refused in arrow_types.refused_types(user[-1]):
                raise FileError(f"cannot be read: {refusal('user', name, refused)}")
            if any(arrow_types.is_list(field.type) for field in user) or pa.types.is_struct(user[-1].type):
                raise FileError(f"has no single value in the user column {name!r}")
        if sum(any(arrow_types.is_list(field.type) for field in path) for path in paths) > 1:
            raise FileError(
                "has lists in more than one key column; name just one, which may be a list of structs"
            )
        return paths

    def _key_schema(self, paths: list[Path]) -> pa.Schema:
        """This file's types for the key's parts. A column of the null type keeps it, and agrees with any."""
        parts, key_paths = [], paths[len(self.request.user_names) :]
        for name, (*_, field) in zip(self.request.key_names, key_paths, strict=True):
            while arrow_types.is_list(field.type) and not arrow_types.extension_name(field):
                field = field.type.value_field
            for leaf in fields.leaves(field.with_name(name)):
                refused, kind = next(arrow_types.refused_types(leaf), None), _kept_type(leaf.type)
                if refused or kind is None:
                    raise FileError(f"cannot be read: {refusal('key', leaf.name, refused or leaf.type)}")
                if self.request.text and (
                    leaf.name != name or kind not in (pa.string(), pa.binary(), pa.null())
                ):
                    raise FileError(f"holds {field.type}, not text, in the column {name!r}; give it as --key")
                parts.append(pa.field(leaf.name, kind))
        if not parts:
            raise FileError("has a struct with no fields as its key")
        return pa.schema(parts)


def numbered(batches: Iterable[pa.RecordBatch], first: int = 1) -> Batches:
    """Each batch with the number of its first row."""
    for batch in batches:
        yield first, batch
        first += len(batch)


def _kept_type(kind: pa.DataType) -> pa.DataType | None:
    """The type that the output gives keys from a column of this type, or None if it has none for them."""
    types = pa.types
    if types.is_dictionary(kind) or types.is_run_end_encoded(kind):
        return _kept_type(kind.value_type)
    if isinstance(kind, pa.BaseExtensionType):
        return pa.bool_() if kind.extension_name == "arrow.bool8" else pa.string()
    if arrow_types.is_text(kind) or types.is_time(kind):
        return pa.string()
    if arrow_types.is_bytes(kind):
        return pa.binary()
    if types.is_integer(kind):
        return kind if types.is_uint64(kind) else pa.int64()
    if types.is_timestamp(kind):
        return pa.timestamp("us", kind.tz)
    if types.is_date(kind):
        return pa.date32()
    if types.is_decimal(kind) and kind.bit_width < 128:
        return pa.decimal128(kind.precision, kind.scale)
    if types.is_float16(kind):
        return pa.float32()
    return None if types.is_nested(kind) else kind


def _column(table: Table, path: Path, constants: dict[str, pa.Scalar]) -> Any:
    name = path[0].name
    whole = pa.repeat(constants[name], len(table.data)) if name in constants else table.column(name)[1]
    return fields.values_at(whole, path[1:])


def decimals_as_text(column: Any, shared_schema: pa.Schema) -> Any:
    """If all keys are text, a decimal column as text that keeps its places, as 1.50 does in a CSV file."""
    all_text = all(kind == pa.string() for kind in shared_schema.types)
    return column.cast(pa.string()) if all_text and pa.types.is_decimal(column.type) else column


def _check_agreement(own: pa.Schema, shared: pa.Schema) -> None:
    if own.names != shared.names:
        raise FileError(
            f"has the key columns {own.names}, where the inputs are read as {shared.names}; "
            "name each with --key"
        )
    # Anything can be read as text, but keys of two other types would never meet.
    for field, kind in zip(own, shared.types, strict=True):
        zoned = all(getattr(either, "tz", None) for either in (field.type, kind))
        if field.type not in (kind, pa.null()) and kind != pa.string() and not zoned:
            raise FileError(
                f"holds {field.type} in the column {field.name!r}, where the first input holds {kind}; "
                "give --keys-as-text to read both as text"
            )


def _is_from_storage(error: Exception) -> bool:
    """Whether the disk or the network failed, which does not mean that the file is damaged."""
    return isinstance(error, OSError) and (type(error) is not OSError or bool(error.errno))
