"""Which columns of a table of known keys hold the key, and which show that the table is private."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from beam_partition.errors import warn
from beam_partition.inputs import fields
from beam_partition.inputs.key_sets import GROUPING

MUST_BE_PUBLIC = "known keys are published as they are, so they must be public"
_COUNT = re.compile(r"(noisy_)*count")

Has = Callable[[str], bool]  # Whether a table has a column of this name, dotted or not.


@dataclass(frozen=True)
class KeyColumns:
    """Finds a run's key among the columns of a file, a table or a record.

    Attributes:
        names: The names of the key's parts in the data. There are none if a function gives the key.
        users: The names of the data's user columns.
    """

    names: tuple[str, ...]
    users: tuple[str, ...] = ()

    def spelled(self, has: Has) -> tuple[str | None, ...]:
        """The column for each part of the key, or None. It may have the name that `as_rows` gives it."""
        return tuple(next(filter(has, (name, fields.identifier(name))), None) for name in self.names)

    def why_private(self, has: Has) -> str | None:
        """The end of a message, if the table has a user column outside the key, as raw data has."""
        parts = set(map(fields.loose, self.names))
        user = next((name for name in self.users if fields.loose(name) not in parts and has(name)), None)
        return user and f"has the user column {user!r}, so it looks like data; {MUST_BE_PUBLIC}"

    def warn_renamed(self, source: str, column: str) -> None:
        """Warns that a lone column is taken for the key, though it has another name."""
        key = ", ".join(map(repr, self.names))
        warn(f"{source} has no column {key}, so its only column, {column!r}, is read as the key")

    def warn_of_grouping(self, source: str) -> None:
        """Warns a run with a plain key that a table with a grouping may hold the keys of several sets."""
        if GROUPING not in self.names:
            warn(
                f"{source} has a column {GROUPING!r}, which is not read. If it comes from a roll-up or other "
                "sets of keys, name those here too, or each part that is left out is taken for a null"
            )


def is_count(name: str) -> bool:
    """Whether a column has the name that an output gives its counts."""
    return bool(_COUNT.fullmatch(fields.loose(name)))


def has_lone_column(available: Sequence[str]) -> bool:
    """Whether a table has one column, its first, apart from a count and its interval."""
    available = available[:2] if list(map(fields.loose, available[2:])) == ["low", "high"] else available
    # A key that is itself named count has a noisy_count beside it. A count alone has lost its keys.
    return list(map(is_count, available)) in ([False], [False, True], [True, True])


def is_among(name: str, cells: Sequence[str]) -> bool:
    return fields.loose(name) in map(fields.loose, cells)
