"""Mistakes that show only in the input as a whole, such as a field name that no row has.

Rows with no schema cannot be checked up front. So each reader notes what it sees, and the notes of all
readers are added up and then checked. That can stop a job, but it never changes how a row is read.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

from beam_partition.errors import InputError
from beam_partition.inputs.names.values import ABSENT, Unreadable

# So many bad rows and no good one point to a mistake in the call, or in a whole column. A round figure.
MANY_ROWS = 100
# How deep nested lists are searched, since a list may hold itself. A round figure.
_MAX_SEARCH_DEPTH = 100


@dataclass
class FieldsSeen:
    """Notes on some of the input's rows. `+` combines those of two readers."""

    found: set[str] = field(default_factory=set)  # The requested names that some row has.
    lacking: set[str] = field(default_factory=set)  # The requested names that some row lacks.
    # The field names of the first record at each (role, `Encoder.path`). Later records must have the same.
    records: dict[tuple[str, tuple[int, ...]], tuple[str, ...]] = field(default_factory=dict)
    mixed: set[str] = field(default_factory=set)  # "user" or "key", if its records differ in their fields.
    any_good_row: bool = False
    bad_rows: int = 0
    example_cause: str = ""  # Why the latest bad row was dropped.

    @property
    def never_found(self) -> set[str]:
        """The requested names that every row so far has lacked."""
        return self.lacking - self.found

    def note_column(self, name: str, values: Any) -> None:
        """Notes whether any of these rows has the field. An Arrow column always has it."""
        if name in self.found:
            return
        for value in _leaves(values) if isinstance(values, list) else [values]:
            if value is ABSENT or isinstance(value, Unreadable) and value.lacks_field:
                self.lacking.add(name)
            elif not isinstance(value, Unreadable):
                self.found.add(name)
                return

    def note_record(self, role: str, path: tuple[int, ...], names: tuple[str, ...]) -> None:
        """Notes the field names of a user or a key that is a record, such as a dict."""
        if self.records.setdefault((role, path), names) != names:
            self.mixed.add(role)

    def __add__(self, other: FieldsSeen) -> FieldsSeen:
        both = FieldsSeen(
            self.found | other.found,
            self.lacking | other.lacking,
            dict(self.records),
            self.mixed | other.mixed,
            self.any_good_row or other.any_good_row,
            self.bad_rows + other.bad_rows,
            max(self.example_cause, other.example_cause),
        )
        for (role, path), names in other.records.items():
            both.note_record(role, path, names)
        return both

    def check(self) -> None:
        """Raises InputError if the notes show a mistake. They must cover all the input."""
        if unseen := sorted(self.never_found):
            raise InputError(f"the field {unseen[0]!r} is missing from every row that could be read")
        if self.bad_rows >= MANY_ROWS and not self.any_good_row:
            raise InputError(f"not one row can be read, so they are not dropped: {self.example_cause}")
        if self.mixed:
            role = max(self.mixed)
            raise InputError(
                f"the {role}s are records that differ in their fields, or in the order of them; "
                f"name each field, as in {role}=['geo.country', 'geo.city']"
            )


def _leaves(values: Iterable[Any]) -> Iterator[Any]:
    pending = [iter(values)]
    while pending and len(pending) < _MAX_SEARCH_DEPTH:
        for value in pending[-1]:
            if type(value) is list:
                pending.append(iter(value))
                break
            yield value
        else:
            pending.pop()
