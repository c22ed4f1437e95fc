"""What the formats with a schema share: finding the requested columns in it, and checking their types."""

from __future__ import annotations

import contextlib
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any, BinaryIO, ClassVar

import pyarrow as pa

from beam_partition.errors import InputError
from beam_partition.inputs import fields
from beam_partition.inputs.files import storage
from beam_partition.inputs.files.formats import compression, first_bytes
from beam_partition.inputs.files.formats.base import Columns, FileError, Reader, no_column
from beam_partition.inputs.names import arrow_types, widening
from beam_partition.inputs.reshaping import Rows
from beam_partition.inputs.tables.adapters import ArrowTable, Table, refusal

Path = list[pa.Field]  # From a top-level column down to a requested field.
Batches = Iterator[tuple[Any, pa.RecordBatch | pa.Table]]  # Each after the numbers of its rows in the file.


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

    @cached_property
    def schema(self) -> pa.Schema:
        """All the file's own columns."""
        with self._file() as (_, schema):
            return schema

    def has(self, name: str) -> bool | None:
        return self._path_to(name, self.schema) is not None if len(self.schema) else None

    def columns(self) -> Columns | None:
        if not len(self.schema):  # Hive and Spark write such a file for a part that has no rows.
            return None
        request = self.request
        paths = {name: self._path_to(name, self.schema) for name in request.names}
        available = [
            leaf.name for field in self._with_constants(self.schema) for leaf in fields.leaves(field)
        ]
        if sum(_has_list(paths[name] or ()) for name in request.key_names) > 1:
            raise FileError(
                "has lists in more than one key column; name just one, which may be a list of structs"
            )
        return Columns(
            [self._user(name, path) if (path := paths[name]) else None for name in request.user_names],
            [self._key_parts(name, path) if (path := paths[name]) else None for name in request.key_names],
            {name: no_column(name, available) for name, path in paths.items() if path is None},
        )

    def read(self) -> Iterator[Rows]:
        with self._file() as (file, schema):
            paths = [self._path_to(name, schema) for name in self.request.names]
            constants = self._constants(schema)
            in_file = [path for path in paths if path and path[0].name not in constants]
            for numbers, batch in self.batches(file, in_file):
                for table in ArrowTable(batch).slices([path[0].name for path in in_file]):
                    yield self.rows([_column(table, path, constants) for path in paths], numbers.__getitem__)
                    numbers = numbers[len(table.data) :]

    def place(self, number: int) -> str:
        return f"{self.piece.label}, row {number}"

    def unreadable(self, error: Exception) -> str:
        """A FileError's message for this error of the library, whose own message may quote a user's value."""
        if isinstance(error, NotImplementedError):
            return f"uses a feature of {self.name} that cannot be read here, such as encryption or LZO"
        if "LogicalType" in str(error):
            return "has a column of a type that this pyarrow does not know, such as variant; upgrade pyarrow"
        article = "an" if self.name[0] in "AO" else "a"
        return f"is not {article} {self.name} file, or is damaged or cut short"

    @contextlib.contextmanager
    def _file(self) -> Iterator[tuple[Any, pa.Schema]]:
        """Gives the result of `open`, and turns errors that mean a damaged file into FileError."""
        with storage.open_bytes(self.piece.path) as source:
            try:
                yield self.open(source)
            except self.damage as error:
                if isinstance(error, MemoryError | InputError) or _is_from_storage(error):
                    raise
                raise FileError(self._other_format(source) or self.unreadable(error)) from None

    def _other_format(self, source: BinaryIO) -> str | None:
        if source.closed:
            return None
        source.seek(0)
        head = source.read(first_bytes.HEAD_BYTES)
        if compression.codec_of(head):
            return f"is compressed as a whole; decompress it, as {self.name} is not read as a stream"
        return first_bytes.advice_if_not(self.name.lower(), head)

    def _constants(self, schema: pa.Schema) -> dict[str, pa.Scalar]:
        """The values of the columns that only the file's folders, or its table's log, give."""
        own = set(schema.names)
        return {name: value for name, value in self.piece.constants if fields.find(name, own) is None}

    def _with_constants(self, schema: pa.Schema) -> list[pa.Field]:
        return [*schema, *(pa.field(name, value.type) for name, value in self._constants(schema).items())]

    def _path_to(self, name: str, schema: pa.Schema) -> Path | None:
        return fields.path_in(pa.field("", pa.struct(self._with_constants(schema))), name)

    def _user(self, name: str, path: Path) -> pa.Field:
        """The user column at this path, after checking that it can be one."""
        for refused in arrow_types.refused_types(path[-1]):
            raise FileError(f"cannot be read: {refusal('user', name, refused)}")
        if _has_list(path) or (kind := widening.key_type_of(path[-1])) is None:
            raise FileError(f"has no single value in the user column {name!r}")
        return pa.field(name, kind, metadata=path[-1].metadata)

    def _key_parts(self, name: str, path: Path) -> list[pa.Field]:
        """The parts of the key column at this path, after checking that it can be one."""
        parts, field = [], path[-1]
        while arrow_types.is_list(field.type) and not arrow_types.extension_name(field):
            field = field.type.value_field
        for leaf in fields.leaves(field.with_name(name)):
            refused, kind = next(arrow_types.refused_types(leaf), None), widening.key_type_of(leaf)
            if refused or kind is None:
                raise FileError(f"cannot be read: {refusal('key', leaf.name, refused or leaf.type)}")
            if self.request.text and (leaf.name != name or kind not in (pa.string(), pa.binary(), pa.null())):
                raise FileError(f"holds {field.type}, not text, in the column {name!r}; give it as --key")
            parts.append(pa.field(leaf.name, kind, metadata=leaf.metadata))
        if not parts:
            raise FileError("has a struct with no fields as its key")
        return parts


def numbered(batches: Iterable[pa.RecordBatch], first: int = 1) -> Batches:
    """Each batch after the numbers of its rows."""
    for batch in batches:
        yield range(first, first + len(batch)), batch
        first += len(batch)


def _has_list(path: Sequence[pa.Field]) -> bool:
    return any(arrow_types.is_list(field.type) for field in path)


def _column(table: Table, path: Path | None, constants: dict[str, pa.Scalar]) -> Any:
    if path is None:
        return pa.nulls(len(table.data))
    name = path[0].name
    whole = pa.repeat(constants[name], len(table.data)) if name in constants else table.column(name)[1]
    return fields.values_at(whole, path[1:])


def _is_from_storage(error: Exception) -> bool:
    """Whether the disk or the network failed, which does not mean that the file is damaged."""
    return isinstance(error, OSError) and (type(error) is not OSError or bool(error.errno))
