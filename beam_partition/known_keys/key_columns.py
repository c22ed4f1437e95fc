"""Which columns of a known-keys file hold the key, and which show that the file is private."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import pyarrow as pa

from beam_partition.inputs import fields
from beam_partition.inputs.files.formats.base import FileError, no_column
from beam_partition.inputs.files.request import Piece, ReadRequest

MUST_BE_PUBLIC = "known keys are published as they are, so they must be public"
_COUNT = re.compile(r"(noisy_)*count")


@dataclass(frozen=True)
class KeyColumns:
    """Finds this run's key among the columns of a known-keys file."""

    schema: pa.Schema  # The names and types of the key's parts.
    request: ReadRequest  # How the private data is read, which names its user columns.

    def among(self, piece: Piece, available: Sequence[str], has: Callable[[str], bool]) -> tuple[str, ...]:
        """The file's column for each part of the key. `has` says whether it has a name, dotted or not."""
        self.check_public(piece, has)
        lacking = [name for name in self.schema.names if not (has(name) or is_in_folders(name, piece))]
        if not lacking:
            return tuple(self.schema.names)
        if self.may_be_renamed(available):
            return (available[0],)
        raise no_column(lacking[0], available)

    def may_be_renamed(self, available: Sequence[str]) -> bool:
        """Whether the key has one part and the file one column, apart from a count. Any name will do then."""
        is_count = [bool(_COUNT.fullmatch(fields.loose(name))) for name in available]
        # A key that is itself named count has a noisy_count beside it. A count alone has lost its keys.
        return len(self.schema) == 1 and is_count in ([False], [False, True], [True, True])

    def check_public(self, piece: Piece, has: Callable[[str], bool]) -> None:
        """Raises FileError if the file has a user column that is no part of the key, as raw data would."""
        parts = set(map(fields.loose, self.schema.names))
        users = (*self.request.user_names, *self.request.user_as_typed)
        # A folder such as tenant=7 may hold an output too. It is private only if it names a whole user.
        in_folders = all(is_in_folders(name, piece) for name in self.request.user_names)
        for name in users:
            if fields.loose(name) not in parts and (in_folders or has(name)):
                raise FileError(f"has the user column {name!r}, so it looks like data; {MUST_BE_PUBLIC}")


def is_in_folders(name: str, piece: Piece) -> bool:
    """Whether a folder such as day=1 gives the file this column."""
    return fields.find(name, dict(piece.constants)) is not None


def is_among(name: str, cells: Sequence[str]) -> bool:
    return fields.loose(name) in map(fields.loose, cells)
