"""The one type in which keys from columns of several types meet, and casting keys to it."""

from __future__ import annotations

import contextlib
import datetime as dt
import functools
import re
from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_partition.inputs.names import arrow_types, columns, exact, times
from beam_partition.inputs.names.columns import Taken, Values
from beam_partition.inputs.names.encoding import (
    FAULT,
    INTEGER,
    NULL,
    TEXT,
    Encoder,
    decode,
    encode_key,
    fault,
)
from beam_partition.kernels.arrays import Bools
from beam_partition.kernels.name_columns import Column

types = pa.types

# The most digits in each of Arrow's decimal types, and in a 64-bit integer.
_DECIMAL128_DIGITS = 38
DECIMAL256_DIGITS = 76
_INTEGER_DIGITS = 20
_as_text = Encoder("key", str)
# How writers spell a number, or a null, where they differ from our own text for it.
_AS_FLOAT = re.compile(r"|-?((0|[1-9]\d*)\.0+|0\.0000+\d*[1-9]|[1-9](\.\d+)?[eE]-\d+)")
_AS_DECIMAL = re.compile(r"|-?(0|[1-9]\d*)(\.\d+)?")
_TIME_OF_DAY = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:\d\d(\.\d{1,6})?)?(Z|[+-][\d:]+)?")


def key_type_of(field: pa.Field) -> pa.DataType | None:
    """The type that an output gives keys from this column, or None if it has none for them."""
    kind = field.type
    if extension := arrow_types.extension_name(field):
        return pa.bool_() if extension == "arrow.bool8" else pa.string()
    if types.is_dictionary(kind) or types.is_run_end_encoded(kind):
        return key_type_of(pa.field("", kind.value_type))
    if types.is_union(kind):
        members = list(map(key_type_of, kind))
        return None if any(member is None for member in members) else widened(members) or pa.string()
    if arrow_types.is_text(kind) or types.is_time(kind):
        return pa.string()
    if arrow_types.is_bytes(kind):
        return pa.binary()
    if types.is_integer(kind):
        return kind if types.is_uint64(kind) else pa.int64()
    if types.is_timestamp(kind):
        return times.with_usable_zone(pa.timestamp("us", kind.tz))
    if types.is_date(kind):
        return pa.date32()
    if types.is_decimal(kind):
        return decimal_type(kind.precision, kind.scale) if kind.bit_width < 128 else kind
    if types.is_float16(kind):
        return pa.float32()
    return None if types.is_nested(kind) else kind


def decimal_type(digits: int, places: int) -> pa.DataType:
    return (pa.decimal128 if digits <= _DECIMAL128_DIGITS else pa.decimal256)(digits, places)


def widened(kinds: Iterable[pa.DataType]) -> pa.DataType | None:
    """The type that holds the keys of all these results of `key_type_of`, or None if they do not meet."""
    return functools.reduce(lambda one, other: one and _meet(one, other), kinds, pa.null())


def _meet(one: pa.DataType, other: pa.DataType) -> pa.DataType | None:
    if one == other or types.is_null(other):
        return one
    if types.is_null(one):
        return other
    if _is_number(one) and _is_number(other):
        if types.is_floating(one) or types.is_floating(other):
            return pa.float64()
        places = max(getattr(kind, "scale", 0) for kind in (one, other))
        whole = max(getattr(k, "precision", _INTEGER_DIGITS) - getattr(k, "scale", 0) for k in (one, other))
        return decimal_type(whole + places, places) if whole + places <= DECIMAL256_DIGITS else None
    if types.is_temporal(one) and types.is_temporal(other) and has_zone(one) == has_zone(other):
        return one if types.is_timestamp(one) else other
    return None


def _is_number(kind: pa.DataType) -> bool:
    return bool(types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind))


def has_zone(kind: pa.DataType) -> bool:
    return bool(getattr(kind, "tz", None))


@dataclass(frozen=True)
class KeyPart:
    """One column of a table's key.

    Attributes:
        name: The column's name, with dots if it is a field of a struct.
        kind: The type to which its values are cast.
        is_text: Whether they then become text. A value that is not of the type `kind` keeps its own text.
    """

    name: str
    kind: pa.DataType
    is_text: bool

    @property
    def field(self) -> pa.Field:
        """The column as an output has it."""
        return pa.field(self.name, pa.string() if self.is_text else self.kind)

    def names_of(self, values: Values, is_typed: bool, trusted: bool = True) -> Column:
        """The names of some values of this column, with a fault for each that cannot be cast exactly.

        Args:
            values: From one file.
            is_typed: Whether that file has a schema. If not, its values are text.
            trusted: Whether it is one of the files from which `kind` was settled. Their times are then known
                to be in UTC, even if a file does not say so.
        """
        if isinstance(values, Taken):
            return self.names_of(values.values, is_typed, trusted).take(values.rows)
        is_arrow = is_typed and not isinstance(values, list | Column)
        own = key_type_of(pa.field("", values.type)) if is_arrow else pa.string()  # type: ignore[union-attr]
        is_mixed = is_arrow and types.is_union(values.type)  # type: ignore[union-attr]
        is_same = own == self.kind and not is_mixed
        if self.is_text and (
            self.kind in (pa.string(), pa.binary()) or is_same and not types.is_decimal(own)
        ):
            return columns.encoded(values, _as_text)
        if is_same and not self.is_text:
            return columns.encoded(values, Encoder("key", dt.datetime if types.is_timestamp(own) else None))
        column = columns.encoded(values, _as_text if own == pa.string() else encode_key)
        names, left = column.names, ~columns.tagged(column.names, NULL + FAULT)
        if types.is_integer(self.kind):
            is_plain, tag = _plain_integers(names, self.kind), TEXT if self.is_text else INTEGER
            names = columns.replaced(names, is_plain, lambda some: pc.binary_replace_slice(some, 0, 1, tag))
            left &= ~is_plain
        cast = columns.each(lambda name: self._cast(decode(name), is_typed, trusted))
        return Column.of(columns.replaced(names, left, cast), column.index)

    def _cast(self, value: Any, is_typed: bool, trusted: bool) -> bytes:
        if trusted and isinstance(value, dt.datetime) and types.is_timestamp(self.kind):
            value = value.replace(tzinfo=dt.timezone.utc if has_zone(self.kind) else None)
        if not (self.is_text and self._keeps_its_text(value)):
            with contextlib.suppress(ArithmeticError, ValueError):
                cast = exact.converted(value, self.kind, is_typed)
                if self.is_text and isinstance(cast, Decimal):
                    return encode_key(f"{cast:.{max(self.kind.scale, 0)}f}")  # 1.50, as in a CSV file.
                return (_as_text if self.is_text else encode_key)(cast)
        # A known key that differs from the data's times in having a zone would match none of them.
        is_time = isinstance(value, dt.datetime) or isinstance(value, str) and _TIME_OF_DAY.fullmatch(value)
        if self.is_text and (trusted or not (is_time and types.is_timestamp(self.kind))):
            return _as_text.or_fault(value)
        return fault(
            f"the data has {self.kind} in the column {self.name!r}, "
            f"and this key is not exactly {exact.in_words(self.kind, is_typed)}"
        )

    def _keeps_its_text(self, value: Any) -> bool:
        """Whether a value stays as it is beside numbers. Codes such as 02134, +44, 12E3 and 3.10 must."""
        if not (_is_number(self.kind) and isinstance(value, str)):
            return bool(types.is_floating(self.kind))  # Floats need no cast to have one text.
        spelling = _AS_DECIMAL if types.is_decimal(self.kind) else _AS_FLOAT
        return not spelling.fullmatch(value)


def _plain_integers(names: pa.LargeBinaryArray, kind: pa.DataType) -> Bools:
    """Which names become integers by a change of tag alone. None does if any is out of range."""
    is_plain = pc.match_substring_regex(names, r"^[si](0|-?[1-9][0-9]*)$")
    with contextlib.suppress(pa.ArrowInvalid):
        pc.binary_replace_slice(names.filter(is_plain), 0, 1, b"").view(pa.large_string()).cast(kind)
        chosen: Bools = is_plain.to_numpy(zero_copy_only=False)
        return chosen
    return np.zeros(len(names), bool)
