"""Released keys as a table in memory, with the names and the types that the key's columns had."""

from __future__ import annotations

import contextlib
import datetime as dt
import math
import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from beam_partition.inputs.key_sets import grouping_column, in_sql_form
from beam_partition.inputs.names import arrow_types, times
from beam_partition.inputs.names.values import ALL
from beam_partition.inputs.row_format import RowFormat

COUNT_COLUMNS = ("count", "low", "high")  # The last two are the ends of a count's interval.
# For the values of `key_type`. A decimal's digits and a time's zone come from the keys.
_ARROW_TYPES = {str: pa.string(), bytes: pa.binary(), int: pa.int64(), float: pa.float64(), bool: pa.bool_()}
_ARROW_TYPES |= {dt.date: pa.date32()}
_DOES_NOT_FIT = (pa.ArrowException, OverflowError, TypeError, ValueError)


@dataclass(frozen=True)
class KeyFrame:
    """The columns that keys go into. They come from the arguments and the schema, never from a row.

    Attributes:
        names: One for each part of the key. There are none if a function gives the key.
        kinds: The type of each, or None if only the keys can tell it.
        is_tuple: Whether each key is a tuple with a value for each name.
        has_sets: Whether the keys are of several sets. A table then has their grouping too.
    """

    names: tuple[str, ...]
    kinds: tuple[pa.DataType | None, ...]
    is_tuple: bool
    has_sets: bool = False

    @classmethod
    def of(cls, row_format: RowFormat, column_types: Sequence[pa.DataType | None]) -> KeyFrame:
        """`column_types` are those of the data's key columns."""
        key, asked = row_format.key, row_format.key_type
        by_part = asked if key.is_tuple and isinstance(asked, tuple) else [asked] * len(column_types)
        kinds = [
            _of_values(own, row_format.explode) if kind is None else _ARROW_TYPES.get(kind)  # type: ignore[arg-type]
            for kind, own in zip(by_part, column_types, strict=True)
        ]
        return cls(key.names, tuple(kinds), key.is_tuple, key.sets is not None)

    def table(self, keys: Sequence[Any], numbers: Sequence[Sequence[float]] = ()) -> pa.Table:
        """A row for each key. `numbers` has a column for each of the first few COUNT_COLUMNS."""
        names, kinds = list(self.names or ["key"]), list(self.kinds)
        widths = {len(key) if type(key) is tuple else 0 for key in keys}
        # A tuple with no schema has no names for its parts, and its parts may differ in type.
        is_split = not self.is_tuple and kinds[0] is None and len(widths) == 1 and 0 not in widths
        if is_split:
            names, kinds = [f"{names[0]}_{i}" for i in range(len(keys[0]))], [None] * len(keys[0])
        rows = keys if self.is_tuple or is_split else [(key,) for key in keys]
        # A plain key has ALL in it too, if its rows came from Generalize.
        if self.has_sets or any(part is ALL for row in rows for part in row):
            rows, names, kinds = (
                list(map(in_sql_form, rows)),
                [*names, grouping_column(names)],
                [*kinds, pa.int64()],
            )
        parts = [[row[i] for row in rows] for i in range(len(names))]
        return with_counts(pa.table(list(map(_column, names, parts, kinds)), names), numbers)


def with_counts(keys: pa.Table, numbers: Sequence[Sequence[float]]) -> pa.Table:
    """The table with a column for each of `numbers`. An infinite one is null."""
    for name, column in zip(COUNT_COLUMNS, numbers, strict=False):
        while name in keys.column_names:
            name = f"noisy_{name}"
        keys = keys.append_column(name, pa.array([None if n == math.inf else n for n in column], pa.int64()))
    return keys


def _of_values(kind: pa.DataType | None, explode: bool) -> pa.DataType | None:
    """The type of the keys in a column. A categorical loses its categories, which come from the rows."""
    if kind is None or pa.types.is_null(kind) or isinstance(kind, pa.BaseExtensionType):
        return None
    is_wrapped = pa.types.is_dictionary(kind) or pa.types.is_run_end_encoded(kind)
    if is_wrapped or explode and arrow_types.is_list(kind):
        return _of_values(kind.value_type, explode)
    return pa.string() if arrow_types.is_text(kind) else times.with_usable_zone(kind)


def _column(name: str, values: Sequence[Any], kind: pa.DataType | None) -> pa.Array:
    values = [str(value) if isinstance(value, uuid.UUID) else value for value in values]
    # Arrow would bring 1 and True, or a date and a time, to one type, and so make two keys one.
    kinds = {dt.datetime if isinstance(value, dt.datetime) else type(value) for value in values}
    if len(kinds - {type(None)}) <= 1:
        for attempt in (kind, None if values else pa.string()):  # A known key may not fit the data's type.
            with contextlib.suppress(*_DOES_NOT_FIT):
                if attempt is not None or values:
                    return pa.array(values, attempt)
    raise ValueError(f"no one type holds all the keys in the column {name!r}: give key_type, such as str")
