"""The interface of every format's reader, and the errors that a reader raises."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import ClassVar

import pyarrow as pa

from beam_partition.inputs import fields
from beam_partition.inputs.files.request import Piece, ReadRequest
from beam_partition.inputs.names.columns import Values
from beam_partition.inputs.reshaping import Rows


class RowError(Exception):
    """An error at a line, counted from 1 in its piece, past which the file cannot be read."""

    def __init__(self, number: int, cause: str) -> None:
        super().__init__(number, cause)
        self.number = number
        self.cause = cause


class FileError(Exception):
    """An error in a whole file. The message continues a sentence that starts with the file's name."""


class Reader(ABC):
    """Reads one piece. It only finds the requested columns: what they mean is decided in pairs.py."""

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
    def key_schema(self) -> pa.Schema | None:
        """The names and types of the key's parts, after checking the columns. None for an empty file."""

    @abstractmethod
    def read(self, shared_schema: pa.Schema) -> Iterator[Rows]:
        """The piece's rows. `shared_schema` is the key's schema for all the inputs together."""

    @abstractmethod
    def place(self, number: int) -> str:
        """Words for a message, such as "in.csv, line 7", for the piece's line or row with this number."""

    def rows(self, columns: Sequence[Values], number_of: Callable[[int], int]) -> Rows:
        """Rows from a column for each of `request.names`. `number_of` gives a row's number for `place`."""
        users = len(self.request.user_names)
        return Rows(list(columns[:users]), list(columns[users:]), lambda row: self.place(number_of(row)))

    def text_schema(self) -> pa.Schema:
        """The key's schema if every part is text."""
        return pa.schema((name, pa.string()) for name in self.request.key_names)

    def constant(self, name: str) -> pa.Scalar | None:
        """The value of a column that the file lacks, if a folder's name gives it."""
        constants = dict(self.piece.constants)
        return constants.get(fields.find(name, constants) or "")


def no_column(name: str, available: Sequence[str]) -> FileError:
    """The error for a missing column. It lists `available`, so those must be names and not data."""
    columns = fields.listed([repr(other) for other in available])
    return FileError(f"has no column {name!r}{fields.hint(name, available)}; its columns are {columns}")
