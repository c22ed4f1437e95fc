"""Encoding whole columns of users or keys.

Each value gets the name that encoding.py would give it. Common types are encoded by Arrow's functions, with
no Python call for each row.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_partition.inputs.names import arrow_types
from beam_partition.inputs.names.encoding import (
    BYTES,
    FAULT,
    INTEGER,
    NULL,
    TEXT,
    TUPLE,
    Encoder,
    checked_length,
    fault,
    or_fault,
)
from beam_partition.inputs.names.values import MAX_VALUE_BYTES, BadValue
from beam_partition.kernels.arrays import Bools, Integers
from beam_partition.kernels.name_columns import Column, bytes_and_offsets, concatenate, distinct, renumbered

BINARY = pa.large_binary()
_ARROW_TYPES = {str: pa.large_string(), bytes: BINARY, int: pa.int64()}
# Tuples of more parts are encoded one by one, since each part costs several calls to Arrow. A round figure.
_MOST_PARTS = 64
_UNION_CODES = 128  # Arrow's type codes run from 0 to 127.
_NOT_UTF8 = fault("a text value is not valid UTF-8")


@dataclass(frozen=True)
class Taken:
    """Row i holds `values[rows[i]]`. Each value is encoded once, however many rows hold it."""

    values: Values
    rows: Integers

    def __len__(self) -> int:
        return len(self.rows)


# What an adapter gives for one field. In a list, each Python object keeps its own type.
# A Column holds values that are encoded already.
Values: TypeAlias = "pa.Array | list[Any] | Taken | Column"


def encoded(values: Values, encode: Encoder) -> Column:
    """The names of a column's values. A value that cannot be read becomes a fault."""
    if isinstance(values, Column):
        return values
    if isinstance(values, Taken):
        return encoded(values.values, encode).take(values.rows)
    return from_python(values, encode) if isinstance(values, list) else from_arrow(values, encode)


def from_python(items: Sequence[Any], encode: Encoder) -> Column:
    """Encodes a list. Arrow gets it only if all items have one type, lest it guess a type from them all."""
    kinds = set(map(type, items))
    if kinds == {tuple} and len(set(map(len, items))) == 1 and 0 < len(items[0]) <= _MOST_PARTS:
        return _of_tuples(list(map(list, zip(*items, strict=True))), len(items), encode)
    kinds.discard(type(None))
    kind = kinds.pop() if len(kinds) == 1 else None
    if kind in _ARROW_TYPES:
        try:
            return from_arrow(pa.array(items, _ARROW_TYPES[kind]), encode)
        except (OverflowError, UnicodeError):
            pass  # Huge integers and lone surrogates take the slow way.
    return Column.of(pa.array(list(map(encode.or_fault, items)), BINARY))


def from_arrow(array: pa.Array | pa.ChunkedArray, encode: Encoder) -> Column:
    """Encodes an array whose type `arrow_types.refused_types` has no objection to."""
    if isinstance(array, pa.ChunkedArray):
        return concatenate([from_arrow(chunk, encode) for chunk in array.chunks or [pa.nulls(0)]])
    array = arrow_types.unwrapped(array)
    kind = array.type
    if pa.types.is_dictionary(kind):
        return _of_dictionary(array, encode)
    if pa.types.is_union(kind):
        return _of_union(array, encode)
    if arrow_types.is_list(kind):
        return _with_nulls(_of_lists(array, encode), array)
    if pa.types.is_struct(kind):
        fields = array.flatten()
        ordered = [fields[i] for i in encode.order_of([field.name for field in kind])]
        return _with_nulls(_of_tuples(ordered, len(array), encode), array)
    try:
        values, index = distinct(array)
    except pa.ArrowNotImplementedError:
        return Column.of(_of_scalars(array, encode)[0])
    names, stay_distinct = _of_scalars(values, encode)
    return Column(names, index) if stay_distinct else Column.of(names, index)


def from_parts(parts: Sequence[Column], encode: Encoder) -> Column:
    """The column of tuples whose i-th parts are in `parts[i]`. Each distinct tuple is joined once."""
    index = parts[0].index
    for part in parts[1:]:
        _, index = distinct(pa.array(index.astype(np.int64) * len(part.names) + part.index))
    # A row that holds each distinct tuple.
    example = np.zeros(int(index.max()) + 1 if len(index) else 0, np.intp)
    example[index] = np.arange(len(index))
    fields = [part.names.take(part.index[example]) for part in parts]
    pieces = [literal(TUPLE)]
    for field in fields:
        pieces += [_as_bytes(pc.binary_length(field)), literal(b":"), field]
    joined = pc.binary_join_element_wise(*pieces, literal(b""))
    # As in `Encoder.joined`: the first fault stands for the whole, and so does a null part of a user.
    for tag in (NULL, FAULT) if encode.role == "user" else (FAULT,):
        for field in reversed(fields):
            if (chosen := tagged(field, tag)).any():
                joined = pc.if_else(pa.array(chosen), field, joined)
    return Column.of(joined, index)


def within_limit(column: Column, role: str) -> Column:
    """The column, with a fault in place of each name that `checked_length` refuses."""
    if column.longest() <= MAX_VALUE_BYTES:
        return column
    is_long = pc.binary_length(column.names).to_numpy() > MAX_VALUE_BYTES
    check = each(lambda name: or_fault(checked_length, name, role))
    return Column.of(replaced(column.names, is_long, check), column.index)


def tagged(names: pa.LargeBinaryArray, tags: bytes) -> Bools:
    """Which names begin with one of these bytes."""
    if not len(names):
        return np.zeros(0, bool)
    data, offsets = bytes_and_offsets(names)
    wanted = np.zeros(256, bool)
    wanted[list(tags)] = True
    return wanted.take(data.take(offsets[:-1]))


def replaced(names: pa.LargeBinaryArray, chosen: Bools, change: Callable[[Any], Any]) -> pa.LargeBinaryArray:
    """The names, with `change` applied to the array of the chosen ones."""
    if not chosen.any():
        return names
    if chosen.all():
        return change(names)
    return pc.replace_with_mask(names, pa.array(chosen), change(names.filter(pa.array(chosen))))


def each(change: Callable[[bytes], bytes]) -> Callable[[pa.LargeBinaryArray], pa.LargeBinaryArray]:
    """Turns a function of one name into a function of an array of names, as `replaced` takes."""
    return lambda names: pa.array(list(map(change, names.to_pylist())), BINARY)


@cache
def literal(text: bytes) -> pa.Scalar:
    """Bytes as an Arrow scalar of the type that names have."""
    return pa.scalar(text, BINARY)


def _of_scalars(array: pa.Array, encode: Encoder) -> tuple[pa.LargeBinaryArray, bool]:
    """The names, and whether different values are sure to have different ones."""
    kind, wanted = array.type, encode.key_type
    if arrow_types.is_text(kind):
        names = plain = _tagged_bytes(array, TEXT)
        try:
            array.validate(full=True)  # Nothing else checks that Arrow's strings are UTF-8.
        except pa.ArrowInvalid:
            names = each(_if_utf8)(names)
        if wanted not in (None, str):
            names = replaced(
                names, tagged(names, TEXT), each(lambda name: encode.or_fault(name[1:].decode()))
            )
        return names, names is plain
    if arrow_types.is_bytes(kind) and wanted in (None, bytes):
        return _tagged_bytes(array, BYTES), True
    if pa.types.is_integer(kind) and wanted in (None, int, str):
        return _tagged_bytes(array, TEXT if wanted is str else INTEGER), True
    return pa.array(list(map(encode.or_fault, arrow_types.python_values(array, encode.role))), BINARY), False


def _of_dictionary(array: pa.DictionaryArray, encode: Encoder) -> Column:
    # A dictionary may hold values that no row has, and they must not count.
    indices, entries = array.indices, arrow_types.unwrapped(array.dictionary)
    used, index = distinct(indices) if indices.null_count else renumbered(indices.to_numpy(), len(entries))
    inner = from_arrow(entries.take(used), encode)
    keeps_numbers = np.array_equal(inner.index, np.arange(len(inner)))  # Then the rows need no second pass.
    return Column(inner.names, index if keeps_numbers else inner.index.take(index))


def _of_union(array: pa.UnionArray, encode: Encoder) -> Column:
    array = pa.concat_arrays([array])  # A slice's codes and offsets would be its parent's.
    members = [from_arrow(array.field(i), encode) for i in range(array.type.num_fields)]
    starts = np.zeros(_UNION_CODES, np.int64)
    starts[array.type.type_codes] = np.cumsum([0, *map(len, members[:-1])])
    within = array.offsets.to_numpy() if array.type.mode == "dense" else np.arange(len(array))
    return concatenate(members).take(starts[array.type_codes.to_numpy()] + within)


def _of_lists(array: pa.Array, encode: Encoder) -> Column:
    items, counts = arrow_types.items_of(array)
    if isinstance(encode.key_type, tuple):
        return Column.of(pa.array(list(map(encode.or_fault, array.to_pylist())), BINARY))
    column = from_arrow(items, encode.for_items())
    names = iter(column.names.take(column.index).to_pylist())
    joined = [encode.joined(list(itertools.islice(names, count))) for count in counts.tolist()]
    return Column.of(pa.array(joined, BINARY))


def _of_tuples(parts: Sequence[Values], rows: int, encode: Encoder) -> Column:
    try:
        encoders = encode.for_parts(len(parts))
    except BadValue as bad:
        return Column.of(pa.repeat(literal(fault(str(bad))), rows))
    if not parts:
        return Column.of(pa.repeat(literal(encode.joined([])), rows))
    return from_parts(list(map(encoded, parts, encoders)), encode)


def _with_nulls(column: Column, array: pa.Array) -> Column:
    """The column, with NULL in the rows where `array` is null."""
    if not array.null_count:
        return column
    return Column.of(pc.if_else(array.is_null(), literal(NULL), column.names.take(column.index)))


def _tagged_bytes(array: pa.Array, tag: bytes) -> pa.LargeBinaryArray:
    return pc.binary_join_element_wise(literal(tag), _as_bytes(array), literal(b"")).fill_null(literal(NULL))


def _as_bytes(array: pa.Array) -> pa.LargeBinaryArray:
    return (array.cast(pa.large_string()) if pa.types.is_integer(array.type) else array).cast(BINARY)


def _if_utf8(name: bytes) -> bytes:
    try:
        name.decode()
    except UnicodeDecodeError:
        return _NOT_UTF8
    return name
