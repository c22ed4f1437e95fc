"""The name of a user or a key: the one byte string that stands for it, wherever it came from.

A name is a tag byte and then the value: b"sfr" for "fr", b"i7" for 7, and b"(3:sfr2:i7" for ("fr", 7). It
depends on that value alone, so no row changes how another is read.

A value that cannot be read gets a name too, called a fault: the tag FAULT and then the cause.
rows_to_pairs.py drops or refuses the rows that have one.
"""

from __future__ import annotations

import datetime as dt
import math
import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

import numpy as np

from beam_partition.inputs.fields_seen import FieldsSeen
from beam_partition.inputs.names import key_types
from beam_partition.inputs.names.key_types import KeyType
from beam_partition.inputs.names.values import (
    ALL,
    EXACT_FLOAT_LIMIT,
    INEXACT_USER,
    MAX_DEPTH,
    MAX_VALUE_BYTES,
    All,
    BadValue,
    FineTime,
    Parts,
    plain,
    too_long,
)
from beam_partition.kernels.name_columns import Column

# The tags that other modules look for. `_DECODERS` has those of the other types.
NULL = b"n"
TEXT = b"s"
BYTES = b"b"
INTEGER = b"i"
TUPLE = b"("
LEFT_OUT = b"*"  # The whole name of ALL.
FAULT = b"!"
# Marks the placeholder users of known_keys.py. No value has this tag, so no row can pose as one.
KNOWN = b"k"


@dataclass(frozen=True)
class Encoder:
    """Makes the names of users, of keys, or of the part of either that lies at `path`.

    Keys come out with the type that they went in with, so 1, 1.0 and True are three keys. Equal numbers
    are one user whatever their type, and a user with a null or NaN part is NULL.
    """

    role: str
    key_type: KeyType = None
    fields_seen: FieldsSeen | None = None  # Where to note the field names of records, if anywhere.
    path: tuple[int, ...] = ()  # The position at each level of nesting, with -1 for an item of a list.

    def __call__(self, value: Any) -> bytes:
        """The name of one value. Raises BadValue if it has none."""
        value = plain(value, self.role)
        if isinstance(value, Parts):
            order = self.order_of(value.names, value.is_tuple) if value.names else range(len(value.values))
            encoders = self.for_parts(len(order))
            return self.joined([encode(value.values[i]) for encode, i in zip(encoders, order, strict=True)])
        if self.role == "user" and isinstance(value, bool | float | Decimal):
            value = _as_number(value)
        elif self.key_type and value is not None and value is not ALL:
            if isinstance(self.key_type, tuple):
                raise BadValue(f"a key has one part, and key_type gives {len(self.key_type)}")
            value = key_types.converted(value, self.key_type)
        return _ENCODERS[type(value)](value)

    def or_fault(self, value: Any) -> bytes:
        """The name of one value, or a fault if it has none."""
        return or_fault(self, value)

    def for_parts(self, count: int) -> list[Encoder]:
        """An encoder for each part of a tuple of this length."""
        kinds = self.key_type if isinstance(self.key_type, tuple) else (self.key_type,) * count
        if len(kinds) != count:
            raise BadValue(f"a key does not have the {len(kinds)} parts that key_type gives")
        if len(self.path) >= MAX_DEPTH:
            raise BadValue(f"a {self.role} is nested more than {MAX_DEPTH} deep")
        return [Encoder(self.role, kind, self.fields_seen, (*self.path, i)) for i, kind in enumerate(kinds)]

    def for_items(self) -> Encoder:
        """The encoder for the items of a list, which have no fixed position."""
        return replace(self, path=(*self.path, -1))

    def order_of(self, names: Sequence[Any], is_tuple: bool = False) -> Sequence[int]:
        """The positions of a record's fields, in the order to encode them. Also notes their names.

        A user's fields are sorted by name, or one person's dict in two orders would be two users.
        """
        order: Sequence[int] = range(len(names))
        if self.role == "user" and not is_tuple:
            order = sorted(order, key=lambda i: str(names[i]))
        if self.fields_seen and (self.role == "user" or not is_tuple):
            self.fields_seen.note_record(self.role, self.path, tuple(str(names[i]) for i in order))
        return order

    def joined(self, parts: Sequence[bytes]) -> bytes:
        """The name of the tuple whose parts have these names. If one is a fault, that fault is the result."""
        for part in parts:
            if part.startswith(FAULT):
                return part
        if self.role == "user" and (NULL in parts or not parts):
            return NULL
        return TUPLE + b"".join([b"%d:%b" % (len(part), part) for part in parts])


encode_key = Encoder("key")
encode_user = Encoder("user")


def fault(cause: str) -> bytes:
    """The name that stands for a value which cannot be read. The cause must not show the value."""
    return FAULT + cause.encode()


def cause_of(fault_name: bytes) -> str:
    return fault_name.removeprefix(FAULT).decode()


def or_fault(make_name: Callable[..., bytes], *arguments: Any) -> bytes:
    """`make_name(*arguments)`, or a fault if that raises BadValue."""
    try:
        return make_name(*arguments)
    except BadValue as bad:
        return fault(str(bad))


def checked_length(name: bytes, role: str) -> bytes:
    """The name itself. Raises BadValue if it is too long."""
    if len(name) > MAX_VALUE_BYTES + 1:  # The tag takes a byte.
        raise too_long(role)
    return name


def parts_of(name: bytes) -> Iterator[bytes]:
    """The names within the name of a tuple."""
    start = 1
    while start < len(name):
        colon = name.index(b":", start)
        start = colon + 1 + int(name[start:colon])
        yield name[colon + 1 : start]


def decode(name: bytes) -> Any:
    """The value that a name stands for. Any value of several parts comes back as a tuple."""
    return tuple(map(decode, parts_of(name))) if name[:1] == TUPLE else _DECODERS[name[:1]](name[1:])


def decoded(column: Column) -> list[Any]:
    """The value of each row."""
    values = list(map(decode, column.names.to_pylist()))
    return [values[position] for position in column.index.tolist()]


def _as_number(value: bool | float | Decimal) -> int | float | Decimal | None:
    """One form for all equal numbers, so that 7, 7.0 and Decimal("7.00") are one user. NaN is None."""
    if isinstance(value, Decimal):
        if not value.is_finite():
            return None if value.is_nan() else float(value)
        key_types.decimal_text(value)  # Refuses one that would take too long to expand.
    elif math.isnan(value):
        return None
    elif abs(value) >= EXACT_FLOAT_LIMIT:
        raise BadValue(INEXACT_USER.cause)
    if value == int(value):
        return int(value)
    return float(value) if float(value) == value else value


def _encode_fine_time(value: FineTime) -> bytes:
    if isinstance(value.coarse, dt.time):
        raise BadValue("a time of day is finer than a microsecond; give key_type=str to keep all of it")
    return b"t" + value.isoformat().encode()


def _decode_datetime(body: bytes) -> Any:
    """A datetime, or if it has nanoseconds, a type that can hold them."""
    text = body.decode()
    if len(text.partition(".")[2].partition("+")[0]) <= 6:
        return dt.datetime.fromisoformat(text)
    try:
        import pandas
    except ImportError:
        return np.datetime64(text.partition("+")[0], "ns")
    return pandas.Timestamp(text)


_ENCODERS: dict[type, Callable[[Any], bytes]] = {
    type(None): lambda value: NULL,
    All: lambda value: LEFT_OUT,
    str: lambda value: TEXT + value.encode("utf-8", "surrogatepass"),
    bytes: lambda value: BYTES + value,
    # Python limits decimal conversion to 4,300 digits. No Arrow integer is this large.
    int: lambda value: INTEGER + b"%d" % value if abs(value) < 2**64 else b"x%x" % value,
    bool: lambda value: b"?1" if value else b"?0",
    float: lambda value: b"f" + repr(value + 0.0).encode(),  # Adding 0.0 turns -0.0 into 0.0.
    Decimal: lambda value: b"m" + key_types.decimal_text(value).encode(),
    dt.datetime: lambda value: b"t" + value.isoformat().encode(),
    FineTime: _encode_fine_time,
    dt.date: lambda value: b"d" + value.isoformat().encode(),
    dt.time: lambda value: b"c" + value.isoformat().encode(),
    uuid.UUID: lambda value: b"u" + value.bytes,
}
_DECODERS: dict[bytes, Callable[[bytes], Any]] = {
    NULL: lambda body: None,
    LEFT_OUT: lambda body: ALL,
    TEXT: lambda body: body.decode("utf-8", "surrogatepass"),
    BYTES: bytes,
    INTEGER: int,
    b"x": lambda body: int(body, 16),
    b"?": lambda body: body == b"1",
    b"f": float,
    b"m": lambda body: Decimal(body.decode()),
    b"t": _decode_datetime,
    b"d": lambda body: dt.date.fromisoformat(body.decode()),
    b"c": lambda body: dt.time.fromisoformat(body.decode()),
    b"u": lambda body: uuid.UUID(bytes=body),
}
