"""The rules of key_columns.py, for a file, whose folders may give it columns too."""

from __future__ import annotations

from collections.abc import Sequence

from beam_partition.inputs import fields
from beam_partition.inputs.files.formats.base import FileError, no_column
from beam_partition.inputs.files.request import Piece
from beam_partition.inputs.files.schema import TableSchema
from beam_partition.inputs.key_sets import GROUPING
from beam_partition.known_keys import grouped
from beam_partition.known_keys.key_columns import Has, KeyColumns, has_lone_column


class FileColumns:
    """Finds the key of the table `data` among the columns of one known-keys file."""

    def __init__(self, piece: Piece, data: TableSchema) -> None:
        self._piece, self.data = piece, data
        self.names = tuple(part.name for part in data.output_keys)
        self.rules = KeyColumns(self.names, (*data.request.user_names, *data.request.user_as_typed))

    def among(self, available: Sequence[str], has: Has) -> tuple[str, ...]:
        """The file's column for each part of the key."""
        self.check_public(has)
        self.check_grouping(has)
        spelled = self.rules.spelled(lambda name: has(name) or self.is_in_folders(name))
        if all(spelled):
            return tuple(filter(None, spelled))
        if self.may_be_renamed(available):
            return self.renamed(available[0])
        raise no_column(self.names[spelled.index(None)], available)

    def may_be_renamed(self, available: Sequence[str]) -> bool:
        """Whether the key has one part and the file one column. Any name will do then."""
        return len(self.names) == 1 and has_lone_column(available)

    def renamed(self, column: str) -> tuple[str]:
        """Takes a column of another name for the key."""
        self.rules.warn_renamed(f"--known-keys: {self._piece.label}", column)
        return (column,)

    def check_public(self, has: Has) -> None:
        """Raises FileError if the file looks like raw data."""
        # A folder such as tenant=7 may hold an output too. It is private only if it names a whole user.
        in_folders = all(map(self.is_in_folders, self.data.request.user_names))
        if reason := self.rules.why_private(lambda name: in_folders or has(name)):
            raise FileError(reason)

    def check_grouping(self, has: Has) -> None:
        """A table with the key's columns needs a grouping if, and only if, the run has several sets."""
        sets = self.data.request.key_sets
        if not all(self.rules.spelled(has)[: len(self.data.keys)]):
            return
        if sets and not (has(sets.grouping_column) or self.is_in_folders(sets.grouping_column)):
            raise FileError(grouped.needs_grouping(sets))
        if not sets and has(GROUPING):
            self.rules.warn_of_grouping(f"--known-keys: {self._piece.label}")

    def is_in_folders(self, name: str) -> bool:
        """Whether a folder such as day=1 gives the file this column."""
        return fields.find(name, dict(self._piece.constants)) is not None
