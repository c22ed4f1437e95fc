"""Keys that a caller gives as Python values: loose keys, rows with the key's fields, arrays and tables."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from beam_partition.errors import SchemaError, warn
from beam_partition.inputs import fields
from beam_partition.inputs.key_sets import GROUPING
from beam_partition.inputs.names import columns
from beam_partition.inputs.names.columns import Values
from beam_partition.inputs.names.encoding import FAULT, Encoder, cause_of
from beam_partition.inputs.names.key_types import KeyType
from beam_partition.inputs.names.values import ABSENT, Unreadable, by_type, qualified
from beam_partition.inputs.row_format import Field, RowFormat
from beam_partition.inputs.rows_to_pairs import encoded_field
from beam_partition.inputs.tables import adapters
from beam_partition.inputs.tables.adapters import Table
from beam_partition.kernels.name_columns import Column
from beam_partition.known_keys import grouped, shapes
from beam_partition.known_keys.doubts import Doubts
from beam_partition.known_keys.key_columns import MUST_BE_PUBLIC, Has, KeyColumns, has_lone_column, is_count

KEYS_AT_ONCE = 1 << 16  # Keys in a batch: a round figure that trades memory against the cost of each call.
_KNOWN_KEYS = "known_keys"
_WHOLE_KEY = Field("key")  # For values that are keys already, with no field to pick.
_ARRAYS = {"pyarrow.Array", "pyarrow.ChunkedArray", "polars.Series", "pandas.Series", "pandas.Index"}
_ARRAYS |= {"pandas.ExtensionArray"}


class _SqlForm(tuple[Any, ...]):
    """The parts of a row's key, and then its grouping."""


@dataclass(frozen=True)
class GivenKeys:
    """Reads `known_keys`, or the `keys` of KeepSelected, into the names that the rows' keys have.

    Attributes:
        argument: The argument's name, for messages.
        key: Where the rows have their key.
        key_type: What the rows' keys are converted to.
        users: The rows' user fields. Anything that has one is refused, as it looks like private data.
        is_named: Whether the caller named the key's fields, so that a column of another name is in doubt.
        nan_is_null: Whether the rows are in a pandas frame, where NaN marks a gap.
        is_words: Whether the rows' keys are the folded words of a text.
    """

    argument: str
    key: Field
    key_type: KeyType = None
    users: tuple[str, ...] = ()
    is_named: bool = True
    nan_is_null: bool = False
    is_words: bool = False

    @classmethod
    def known(cls, row_format: RowFormat, data: Any = None) -> GivenKeys:
        """For the known keys of a selection. `data` is its rows, if they are in memory."""
        is_pandas = adapters.adapter_of(type(data)) is adapters.PandasTable
        key, users = row_format.key, row_format.user.names
        is_named, is_words = not row_format.takes_pairs, row_format.tokenizer == "words"
        return cls(_KNOWN_KEYS, key, row_format.key_type, users, is_named, is_pandas, is_words)

    @property
    def _columns(self) -> KeyColumns:
        return KeyColumns(self.key.names, self.users)

    def in_collection(self, given: Any) -> list[Column]:
        """All the keys of a table, an array, or an iterable of keys, of rows or of tables."""
        is_whole = _holds_keys(type(given))
        if isinstance(given, str | bytes) or not (is_whole or hasattr(given, "__iter__")):
            kind = type(given).__name__
            raise ValueError(
                f"{self.argument} must be the keys themselves, such as a list or a table, not a {kind}"
            )
        elements = iter([given] if is_whole else given)
        chunks = iter(lambda: list(itertools.islice(elements, KEYS_AT_ONCE)), [])
        batches = [keys for chunk in chunks for keys in self.in_elements(chunk)]
        self.warn_of_doubts(batches, is_ordered=not isinstance(given, set | frozenset))
        return batches

    def in_elements(self, elements: Sequence[Any]) -> Iterator[Column]:
        """The keys in some elements of a collection or a PCollection, in batches."""
        holders = set(filter(_holds_keys, set(map(type, elements))))
        found: Iterable[tuple[list[Values], Field]] = itertools.chain(
            self._loose(each for each in elements if type(each) not in holders),
            *(self._held_in(each) for each in (elements if holders else ()) if type(each) in holders),
        )
        for parts, field in found:
            keys = self._encoded(parts, field)
            if (faults := columns.tagged(keys.names, FAULT)).any():
                cause = cause_of(keys.names[faults.argmax()].as_py())
                raise SchemaError(f"{self.argument} has a key that cannot be read: {cause}")
            if len(keys):
                yield keys

    def check_fields(self, available: Sequence[str]) -> None:
        """Refuses a table or a schema whose fields are those of private data."""
        self._check_public(self._columns.why_private(lambda name: any(fields.readings(name, available))))

    def warn_of_doubts(self, batches: Sequence[Column], is_ordered: bool) -> None:
        """Warns of keys that may not be as they were meant. Only an ordered list has a first and last key."""
        doubts, before = Doubts(self._columns, self.is_named, self.is_words), 0
        for keys in batches:

            def place(row: int, before: int = before) -> str:
                return f"{self.argument}, item {before + row + 1}" if is_ordered else self.argument

            doubts.note([keys], place, is_start=is_ordered)
            before += len(keys)
        if is_ordered:
            doubts.note_end()
        kinds: shapes.Shapes = frozenset().union(*(shapes.shapes_of(keys.names) for keys in batches))
        if shapes.are_mixed(kinds):
            warn(
                f"{self.argument} has keys of the type {shapes.in_words(kinds)}, and each matches only rows "
                "of its own type; give key_type to bring them to one"
            )

    def _encoded(self, parts: list[Values], field: Field) -> Column:
        """The names of some keys. With several sets, they are whole tuples or the columns of SQL's form."""
        encode, sets = Encoder("key", self.key_type), self.key.sets
        if not sets:
            return encoded_field(parts, field, encode)
        width = len(sets.columns)
        # Generalize gives the key that is ALL in every part, so a list of its groups may have that one.
        allowed = sets.groupings if self.argument == _KNOWN_KEYS else (*sets.groupings, 2**width - 1)
        if field is _WHOLE_KEY:
            return grouped.checked(encoded_field(parts, field, encode), allowed)
        groupings = columns.encoded(parts[-1], Encoder("key", int))
        return grouped.from_sql_form(encoded_field(parts[:-1], self.key, encode), groupings, width, allowed)

    def _loose(self, elements: Iterable[Any]) -> Iterator[tuple[list[Values], Field]]:
        """Like `_held_in`, for elements that are each a key, or a row with the key's fields."""
        keys = list(map(self._key_in, elements))
        if self.key.sets:
            if rows := [key for key in keys if type(key) is _SqlForm]:
                parts = (
                    map(_without_nan, zip(*rows, strict=True))
                    if self.nan_is_null
                    else zip(*rows, strict=True)
                )
                yield list(map(list, parts)), self.key
            keys = [self._of_all_columns(key) for key in keys if type(key) is not _SqlForm]
        yield [list(map(_without_nan, keys)) if self.nan_is_null else keys], _WHOLE_KEY

    def _of_all_columns(self, key: Any) -> Any:
        width = len(self.key.names)
        fits = isinstance(key, tuple | list) and len(key) == width
        return (
            key if fits else Unreadable(f"it must be a tuple of {width} parts, with ALL for those left out")
        )

    def _with_grouping(self, spelled: Sequence[str | None], has: Has) -> tuple[str, ...]:
        """The columns of a table that has all of the key's, and any grouping that the run needs."""
        names, sets = tuple(filter(None, spelled)), self.key.sets
        if sets and not has(sets.grouping_column):
            raise SchemaError(f"{self.argument} {grouped.needs_grouping(sets)}")
        if not sets and names and has(GROUPING):
            self._columns.warn_of_grouping(self.argument)
        return (*names, sets.grouping_column) if sets else names

    def _key_in(self, element: Any) -> Any:
        """The key of an element that is a row with the key's fields. Any other element is itself the key."""
        if type(element) in (str, int, tuple) or (record := fields.fields_of(element)) is None:
            return element
        if list(record) == ["element"] and not self.key.is_tuple:  # How Beam YAML holds a plain value.
            return record["element"]

        def has(name: str) -> bool:
            return fields.look_up(element, name) is not ABSENT

        if None in (spelled := self._columns.spelled(has)):
            return element
        self._check_public(self._columns.why_private(has))
        parts = tuple(fields.look_up(element, name) for name in self._with_grouping(spelled, has))
        if self.key.sets:
            return _SqlForm(parts)
        return element if not parts else parts if self.key.is_tuple else parts[0]

    def _held_in(self, holder: Any) -> Iterator[tuple[list[Values], Field]]:
        """Yields (a column for each part of the key, the Field that they make up) for a table or an array."""
        adapter = adapters.adapter_of(type(holder))
        table = adapter(holder) if adapter else _as_table(holder)
        field = self._field_among(table.names, is_array=adapter is None)
        for some in table.slices(field.names):
            parts = [some.values(name, "key") for name in field.names]
            if not (adapter or field.is_tuple) and isinstance(parts[0], list):
                yield from self._loose(parts[0])
            elif self.key.sets and not field.is_tuple:
                yield from self._loose(record[field.names[0]] for record in some.records())
            else:
                yield parts, field

    def _field_among(self, available: list[str], is_array: bool) -> Field:
        self.check_fields(available)

        def has(name: str) -> bool:
            return any(fields.readings(name, available))

        if (spelled := self._columns.spelled(has)) and all(spelled):
            names = self._with_grouping(spelled, has)
            return Field("key", names, len(names) > 1 or self.key.is_tuple and not is_array)
        available = available[:1] if is_array else available
        if has_lone_column(available):
            if self.is_named and self.key.names and not is_array:
                self._columns.warn_renamed(self.argument, available[0])
            return Field("key", (available[0],))
        if len(available) == 1 and is_count(available[0]):
            raise SchemaError(
                f"{self.argument} holds only counts, in {available[0]!r}; pass its keys, or its index"
            )
        raise SchemaError(
            f"{self.argument}: a table needs the key's columns, or only one; "
            f"it has {fields.listed(available)}"
        )

    def _check_public(self, reason: str | None) -> None:
        if reason:
            raise SchemaError(f"{self.argument} {reason}")


def check_apart(known_keys: Any, data: Any) -> None:
    """Refuses known keys that are the private data itself."""
    if known_keys is data and not (type(data) is tuple and not data):  # All empty tuples are one object.
        raise ValueError(f"known_keys is the data itself; {MUST_BE_PUBLIC}")


@by_type
def _holds_keys(kind: Any) -> bool:
    """Whether objects of this class are tables or arrays of keys, and not keys."""
    return not _ARRAYS.isdisjoint(map(qualified, kind.__mro__)) or adapters.adapter_of(kind) is not None


def _as_table(array: Any) -> Table:
    """An array as a table of one column, so that it is read as the same column of the data would be."""
    name = getattr(array, "name", None)
    name = name if isinstance(name, str) and name else "keys"
    if isinstance(array, pa.Array | pa.ChunkedArray):
        return adapters.ArrowTable(pa.table({name: array}))
    if qualified(type(array)).startswith("polars."):
        return adapters.PolarsTable(array.to_frame(name))
    import pandas  # type: ignore[import-untyped,unused-ignore]

    if isinstance(array, pandas.MultiIndex):
        return adapters.PandasTable(pandas.DataFrame({name: array.to_flat_index()}, index=array))
    # A Series keeps its index, which may hold the keys, or the users.
    return adapters.PandasTable(
        (array if isinstance(array, pandas.Series) else pandas.Series(array)).to_frame(name)
    )


def _without_nan(key: Any) -> Any:
    if type(key) is tuple:
        return tuple(map(_without_nan, key))
    return None if isinstance(key, float | np.floating) and key != key else key
