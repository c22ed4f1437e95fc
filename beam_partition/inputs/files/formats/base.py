"""The interface of every format's reader, and the errors that a reader raises."""

from __future__ import annotations

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import pyarrow as pa

from beam_partition.errors import InputError
from beam_partition.inputs import fields
from beam_partition.inputs.files.request import Piece, ReadRequest
from beam_partition.inputs.names.columns import Values
from beam_partition.inputs.reshaping import Rows

# In the metadata of a field of times that may or may not be in UTC, as Parquet's old INT96 does not say.
ZONE_NOT_STORED = b"beam_partition:zone_not_stored"


class RowError(Exception):
    """An error at a line, counted from 1 in its piece, past which the file cannot be read."""

    def __init__(self, number: int, cause: str) -> None:
        super().__init__(number, cause)
        self.number = number
        self.cause = cause


class FileError(Exception):
    """An error in a whole file. The message continues a sentence that starts with the file's name."""


@dataclass(frozen=True)
class Columns:
    """What a file's schema or header says of the requested columns.

    Attributes:
        users: The type of each user column, or None if the file lacks it.
        keys: For each key column, its one part or a struct's several, with the types that an output would
            give them. It is None if the file lacks the column.
        lacking: The error to raise for each name that the file lacks, unless other files have it.
    """

    users: list[pa.Field | None]
    keys: list[list[pa.Field] | None]
    lacking: dict[str, FileError] = field(default_factory=dict)


class Reader(ABC):
    """Reads one piece. It only finds the requested columns, and rows_to_pairs.py decides what they mean."""

    suffixes: ClassVar[tuple[str, ...]] = ()
    is_typed: ClassVar[bool] = False  # Whether the format has a schema. If not, all its values are text.

    def __init__(self, piece: Piece, request: ReadRequest) -> None:
        self.piece = piece
        self.request = request

    @property
    def can_be_cut(self) -> bool:
        """Whether several workers can each read a range of the file."""
        return False

    def row_count(self) -> int | None:
        """The rows in the whole file, or None if that cannot be had without reading it."""
        return None

    @abstractmethod
    def has(self, name: str) -> bool | None:
        """Whether the file or its folders give this column. None if there is no header or schema to tell."""

    @abstractmethod
    def columns(self) -> Columns | None:
        """The requested columns, found without reading a row. None if the file has no header or schema."""

    @abstractmethod
    def read(self) -> Iterator[Rows]:
        """The piece's rows. A column that the file lacks is null."""

    @abstractmethod
    def place(self, number: int) -> str:
        """Words for a message, such as "in.csv, line 7", for the piece's line or row with this number."""

    def rows(self, columns: Sequence[Values], number_of: Callable[[int], int]) -> Rows:
        """Rows from a column for each of `request.names`. `number_of` gives a row's number for `place`."""
        users = len(self.request.user_names)
        return Rows(list(columns[:users]), list(columns[users:]), lambda row: self.place(number_of(row)))

    def text_columns(self, lacking: dict[str, FileError]) -> Columns:
        """The columns of a file that holds only text."""
        users, keys = self.request.user_names, self.request.key_names
        return Columns(
            [None if name in lacking else pa.field(name, pa.string()) for name in users],
            [None if name in lacking else [pa.field(name, pa.string())] for name in keys],
            lacking,
        )

    def constant(self, name: str) -> pa.Scalar | None:
        """The value of a column that the file lacks, if a folder's name gives it."""
        constants = dict(self.piece.constants)
        return constants.get(fields.find(name, constants) or "")


class EmptyFile(Reader):
    """A file of no bytes, as Hive and Spark write for a part that has no rows."""

    is_typed = True  # It must not turn the other files' keys into text.

    def has(self, name: str) -> None:
        return None

    def columns(self) -> None:
        return None

    def read(self) -> Iterator[Rows]:
        return iter(())

    def place(self, number: int) -> str:
        return self.piece.label


def no_column(name: str, available: Sequence[str]) -> FileError:
    """The error for a missing column. It lists `available`, so those must be names and not data."""
    columns = fields.listed([repr(other) for other in available])
    return FileError(f"has no column {name!r}{fields.hint(name, available)}; its columns are {columns}")


@contextlib.contextmanager
def naming_the_place(reader: Reader) -> Iterator[None]:
    """Turns a reader's errors into an InputError that names the file, and the line if there is one."""
    try:
        yield
    except FileError as error:
        raise InputError(f"{reader.piece.label} {error}") from None
    except fields.AmbiguousName as error:
        raise InputError(f"{reader.piece.label}: {error}") from None
    except RowError as error:
        raise InputError(f"{reader.place(error.number)}: {error.cause}") from None
