"""The Arrow types that a user or a key may have, and what each means. Any other is refused by name."""

from __future__ import annotations

import datetime as dt
import json
import uuid
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_partition.errors import SchemaError
from beam_partition.inputs.names.values import (
    OUT_OF_RANGE,
    FineTime,
    Unreadable,
    brackets,
    end_as_text,
    instant,
    narrow_float,
)
from beam_partition.kernels.arrays import Integers
from beam_partition.kernels.name_columns import distinct

types = pa.types

_MILLISECONDS_A_DAY = 86_400_000
_UUID = "arrow.uuid"
_INTERVAL = "pandas.interval"
_ACCEPTED_EXTENSIONS = (_UUID, "arrow.json", "arrow.bool8", _INTERVAL)
_EXTENSION_NAME = b"ARROW:extension:name"
_EXTENSION_SETTINGS = b"ARROW:extension:metadata"
_VARIANT_FIELDS = {"metadata", "value", "typed_value"}
_SCALARS = (
    types.is_null,
    types.is_boolean,
    types.is_integer,
    types.is_floating,
    types.is_decimal,
    types.is_date,
    types.is_time,
    types.is_timestamp,
)


def is_text(kind: pa.DataType) -> bool:
    return kind in (pa.string(), pa.large_string(), pa.string_view())


def is_bytes(kind: pa.DataType) -> bool:
    return kind in (pa.binary(), pa.large_binary(), pa.binary_view()) or types.is_fixed_size_binary(kind)


def is_list(kind: pa.DataType) -> bool:
    lists = (types.is_list, types.is_large_list, types.is_fixed_size_list, types.is_list_view)
    return any(test(kind) for test in lists) or types.is_large_list_view(kind)


def is_uuid(kind: pa.DataType) -> bool:
    return getattr(kind, "extension_name", None) == _UUID


def extension_name(field: pa.Field) -> str | None:
    """The name of a field's extension type, if it has one.

    A type that this process has not registered looks like its storage type, and shows only in the metadata.
    """
    kind = field.type
    # Arrow shows a Parquet or Delta VARIANT as the struct that holds its encoding.
    children = list(kind) if types.is_struct(kind) else []
    has_metadata = any(
        each.name == "metadata" and is_bytes(each.type) and not each.nullable for each in children
    )
    if has_metadata and len(children) > 1 and _VARIANT_FIELDS.issuperset(each.name for each in children):
        return "variant"
    noted = (field.metadata or {}).get(_EXTENSION_NAME, b"").decode(errors="replace")
    return getattr(kind, "extension_name", noted or None)


def refused(field: pa.Field, type_name: str) -> pa.Field:
    """The field marked as of a type that nothing accepts, so that it is refused by name if asked for."""
    return field.with_metadata({**(field.metadata or {}), _EXTENSION_NAME: type_name})


def refused_types(field: pa.Field) -> Iterator[str]:
    """The name of each type within a column that is not accepted."""
    kind, extension = field.type, extension_name(field)
    if extension:
        if extension not in _ACCEPTED_EXTENSIONS:
            yield extension
    elif types.is_dictionary(kind) or types.is_run_end_encoded(kind):
        yield from refused_types(pa.field("", kind.value_type))
    elif is_list(kind):
        yield from refused_types(kind.value_field)
    elif types.is_struct(kind) or types.is_union(kind):
        for child in kind:
            yield from refused_types(child)
    elif not (is_text(kind) or is_bytes(kind) or any(test(kind) for test in _SCALARS)):
        yield str(kind)


def intervals_as_text(field: pa.Field, array: pa.Array) -> pa.Array:
    """A column of pandas intervals as their text. Any other column is returned as it is."""
    if extension_name(field) != _INTERVAL:
        return array
    if isinstance(array, pa.ChunkedArray):
        return pa.chunked_array([intervals_as_text(field, chunk) for chunk in array.chunks], pa.string())
    closed = getattr(field.type, "closed", None) or json.loads(field.metadata[_EXTENSION_SETTINGS])["closed"]
    ends = []
    for side in getattr(array, "storage", array).flatten():
        for name in refused_types(pa.field("", side.type)):
            raise SchemaError(
                f"the column {field.name!r} holds intervals of {name}; convert it to text first"
            )
        values, index = distinct(side)
        texts = [None if end is None else end_as_text(end, "key") for end in python_values(values, "key")]
        ends.append(pa.array(texts, pa.string()).take(index))
    opening, closing = brackets(closed)
    return pc.binary_join_element_wise(opening, ends[0], ", ", ends[1], closing, "")


def unwrapped(array: pa.Array) -> pa.Array:
    """The same values without run ends, views or an extension type, which Arrow's functions may refuse."""
    kind = array.type
    if types.is_run_end_encoded(kind):
        positions = np.arange(array.offset, array.offset + len(array))
        return pa.DictionaryArray.from_arrays(
            np.searchsorted(array.run_ends.to_numpy(), positions, "right"), array.values
        )
    if isinstance(kind, pa.BaseExtensionType) and not is_uuid(kind):
        if kind.extension_name == _INTERVAL:
            return intervals_as_text(pa.field("", kind), array)
        is_boolean = kind.extension_name == "arrow.bool8"
        return pc.not_equal(array.storage, 0) if is_boolean else unwrapped(array.storage)
    if kind in (pa.string_view(), pa.binary_view()):
        large = pa.large_string() if is_text(kind) else pa.large_binary()
        try:
            return array.cast(large)
        except pa.ArrowNotImplementedError:  # Before pyarrow 18.
            return pa.array(array.to_pylist(), large)
    return array


def items_of(lists: pa.Array) -> tuple[pa.Array, Integers]:
    """The items of all the lists, and how many each has. A null list has none."""
    items = intervals_as_text(lists.type.value_field, lists.flatten())
    if hasattr(lists, "sizes"):  # A list view, which Arrow 16 cannot measure.
        return items, pc.if_else(lists.is_valid(), lists.sizes, 0).to_numpy()
    return items, pc.list_value_length(lists).fill_null(0).to_numpy()


def python_values(array: pa.Array, role: str) -> list[Any]:
    """The scalars of an array as Python values. Arrow's `to_pylist` rounds some and fails on others."""
    kind = array.type
    if is_uuid(kind):
        return [raw and uuid.UUID(bytes=raw) for raw in array.storage.to_pylist()]
    if types.is_floating(kind) and not types.is_float64(kind):
        nulls, numbers = array.is_null().to_pylist(), array.to_numpy(zero_copy_only=False)
        return [None if null else narrow_float(x, role) for null, x in zip(nulls, numbers, strict=True)]
    if types.is_temporal(kind):
        counts = array.view(pa.int32() if kind.bit_width == 32 else pa.int64()).to_pylist()
        return [None if count is None else _time(count, kind) for count in counts]
    values: list[Any] = array.to_pylist()
    return values


def _time(count: int, kind: pa.DataType) -> Any:
    """The timestamp, date or time of day that Arrow stores as this integer, or an Unreadable."""
    if types.is_timestamp(kind):
        return instant(count, kind.unit, kind.tz is not None)
    if types.is_date(kind):
        moment = instant(count * _MILLISECONDS_A_DAY if types.is_date32(kind) else count, "ms", zoned=False)
        return moment.date() if isinstance(moment, dt.datetime) else OUT_OF_RANGE
    moment = instant(count, kind.unit, zoned=False)
    coarse: Any = moment.coarse if isinstance(moment, FineTime) else moment
    if not isinstance(coarse, dt.datetime) or coarse.date() != dt.date(1970, 1, 1):
        return Unreadable("a time of day is not within a day")
    return FineTime(coarse.time(), moment.nanoseconds) if isinstance(moment, FineTime) else coarse.time()
