"""Finding a field by the name that the caller typed: in a row, in a schema, or in an Arrow column."""

from __future__ import annotations

import difflib
import keyword
import re
import unicodedata
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_partition.errors import SchemaError
from beam_partition.inputs.names import arrow_types
from beam_partition.inputs.names.values import ABSENT, Unreadable, by_type, qualified

# How many field names an error message lists. A round figure.
_MOST_LISTED = 30
# Objects from these packages are values, not records: Series.name and date.day are not the caller's fields.
_LIBRARIES = frozenset(
    [
        "builtins",
        "datetime",
        "decimal",
        "enum",
        "numpy",
        "pandas",
        "pathlib",
        "polars",
        "pyarrow",
        "uuid",
        "xarray",
    ]
)


class AmbiguousName(SchemaError):
    """A name matches more than one field."""


@lru_cache(maxsize=4096)
def loose(name: str) -> str:
    """A name without the differences that people do not mean: case, Unicode form and stray spaces."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def find(name: str, available: Collection[Any]) -> str | None:
    """The field with exactly this name, else the one that matches it loosely, else None."""
    if isinstance(available, Mapping) and name in available:
        return name
    matches = [other for other in available if other == name]
    matches = matches or [
        other for other in available if isinstance(other, str) and loose(other) == loose(name)
    ]
    if len(matches) > 1:
        raise AmbiguousName(
            f"{name!r} appears twice, as more than one column; rename one, or type its name exactly"
        )
    return matches[0] if matches else None


def readings(name: str, available: Collection[Any]) -> Iterator[tuple[str, str | None]]:
    """Each way to read a dotted name, the best first, as (field, what to find inside it or None).

    "geo.country" may be ("geo.country", None), a field of that very name, or ("geo", "country").
    """
    if name not in available:
        for dot in (i for i, character in enumerate(name) if character == "."):
            if (outer := find(name[:dot], available)) is not None:
                yield outer, name[dot + 1 :]
    if (whole := find(name, available)) is not None:
        yield whole, None


@lru_cache(maxsize=4096)
def identifier(name: str) -> str:
    """The name that `as_rows` gives a field, since a schema's fields are those of a named tuple."""
    name = re.sub(r"\W", "_", name)
    return name if name.isidentifier() and not keyword.iskeyword(name) and name[0] != "_" else f"key_{name}"


def hint(name: str, available: Sequence[str]) -> str:
    """A "did you mean" to append to a message, or "" if no name is close."""
    close = difflib.get_close_matches(name, available, n=1)
    return f" (did you mean {close[0]!r}?)" if close else ""


def listed(available: Sequence[str]) -> str:
    """Field names for a message."""
    shown = ", ".join(available[:_MOST_LISTED])
    return f"{shown}, ..." if len(available) > _MOST_LISTED else shown


def missing(role: str, name: str, available: Sequence[str]) -> SchemaError:
    """The error for a name that no field has."""
    return SchemaError(
        f"the {role} field {name!r} is missing; the fields are: {listed(available)}{hint(name, available)}"
    )


def look_up(value: Any, name: str) -> Any:
    """The field of a Python value that a name means, or ABSENT. Within a list, that field of each item."""
    fields = fields_of(value)
    if fields is None:
        if _is_entries(value):
            return dict(value).get(name, ABSENT)
        is_list = isinstance(value, list | tuple) or isinstance(value, np.ndarray) and value.ndim
        return [look_up(item, name) for item in value] if is_list else ABSENT
    if name in fields:
        return fields[name]
    try:
        for outer, inner in readings(name, fields):
            if (found := fields[outer] if inner is None else look_up(fields[outer], inner)) is not ABSENT:
                return found
    except AmbiguousName as error:
        return Unreadable(str(error))
    return ABSENT


def _is_entries(value: Any) -> bool:
    """Whether a value is a map as Arrow gives one to pandas and to Python: a list of (name, value)."""
    return (
        type(value) is list
        and bool(value)
        and all(type(item) is tuple and len(item) == 2 and type(item[0]) is str for item in value)
    )


def fields_of(value: Any) -> Mapping[Any, Any] | None:
    """A row's or a record's fields by name, or None if it is not of a kind that has any."""
    return value if type(value) is dict else _field_reader(type(value))(value)


@by_type
def _field_reader(kind: type) -> Callable[[Any], Mapping[Any, Any] | None]:
    """`fields_of` for the objects of one class."""
    names = [qualified(base) for base in kind.__mro__[:-1]]
    if issubclass(kind, Mapping):
        return lambda row: row
    if "pandas.Series" in names:
        return lambda row: {
            name: None if gap else row.iloc[i] for i, (name, gap) in enumerate(row.isna().items())
        }
    if issubclass(kind, np.void):
        return lambda row: row.dtype.names and dict(zip(row.dtype.names, row, strict=True))
    if hasattr(kind, "_fields") and hasattr(kind, "__iter__"):  # Named tuples, and SQLAlchemy's rows.
        return lambda row: dict(zip(row._fields, row, strict=True))
    if "pyspark.Row" in names:
        return lambda row: row.asDict()
    if any(name.partition(".")[0] in _LIBRARIES for name in names):
        return lambda row: None
    if hasattr(kind, "keys") and hasattr(kind, "__getitem__"):  # The rows of sqlite3 and BigQuery.
        return lambda row: {name: row[name] for name in row.keys()}  # noqa: SIM118
    return _Attributes


class _Attributes(Mapping[str, Any]):
    """An object's attributes and properties, without its methods."""

    def __init__(self, row: Any) -> None:
        self._row = row

    def __getitem__(self, name: str) -> Any:
        value = getattr(self._row, name, ABSENT)
        if value is ABSENT or callable(value):
            raise KeyError(name)
        return value

    def __iter__(self) -> Iterator[str]:
        return iter(getattr(self._row, "__dict__", ()))

    def __len__(self) -> int:
        return len(list(iter(self)))


def path_in(field: pa.Field, name: str) -> list[pa.Field] | None:
    """The Arrow fields that lead to a dotted name within a struct, a map or a list of them, or None.

    A path stops at a field whose type is refused, so that a message can name that type.
    """
    kind = field.type
    if arrow_types.extension_name(field):
        return [] if any(arrow_types.refused_types(field)) else None
    if arrow_types.is_list(kind):
        return path_in(kind.value_field, name)
    if pa.types.is_map(kind):
        return _path_in_map(kind, name)
    for outer, inner in readings(name, [child.name for child in kind]) if pa.types.is_struct(kind) else ():
        rest = [] if inner is None else path_in(kind.field(outer), inner)
        if rest is not None:
            return [kind.field(outer), *rest]
    return None


def _path_in_map(kind: pa.MapType, name: str) -> list[pa.Field] | None:
    """The names of a map's entries are data, so any name may be one, and only an exact match counts."""
    entry, _, inner = name.partition(".")
    rest = path_in(kind.item_field, inner) if inner else None
    entry = name if rest is None else entry
    fits = arrow_types.is_text(kind.key_type) or pa.types.is_integer(kind.key_type) and entry.isdecimal()
    return [kind.item_field.with_name(entry), *(rest or ())] if fits else None


def values_at(array: pa.Array, path: Sequence[pa.Field]) -> pa.Array:
    """The values at the end of a path from `path_in`. A path through a list gives a list for each row."""
    if not path:
        return array
    kind, name = array.type, path[0].name
    if arrow_types.is_list(kind):
        return with_items(array, lambda items: values_at(items, path))
    if pa.types.is_map(kind):
        # Arrow's own lookup fails on some types of value, so it only finds the positions.
        keys = arrow_types.unwrapped(array.keys).cast(pa.large_string())
        positions = pa.MapArray.from_arrays(array.offsets.to_numpy(), keys, np.arange(len(keys)))
        found = pc.map_lookup(positions, pa.scalar(name, keys.type), "last")
        child = arrow_types.unwrapped(array.items).take(pc.if_else(array.is_valid(), found, None))
    else:
        child = array.flatten()[kind.get_field_index(name)]
    return values_at(arrow_types.intervals_as_text(path[0], child), path[1:])


def with_items(lists: pa.Array, change: Callable[[pa.Array], pa.Array]) -> pa.Array:
    """The same lists, with `change` applied to the array of all their items."""
    items, counts = arrow_types.items_of(lists)
    offsets = np.append(0, np.cumsum(counts, dtype=np.int64))
    return pa.LargeListArray.from_arrays(offsets, change(items), mask=lists.is_null())


def leaves(field: pa.Field) -> Iterator[pa.Field]:
    """The fields within a struct, with dotted names, or else the field itself."""
    if pa.types.is_struct(field.type) and not arrow_types.extension_name(field):
        for child in field.flatten():
            yield from leaves(child)
    else:
        yield field
