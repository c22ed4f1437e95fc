"""The Python types that a user or a key may have, and what each means. Any other is refused by name."""

from __future__ import annotations

import dataclasses
import datetime as dt
import enum
import uuid
from collections.abc import Callable, Mapping
from decimal import Decimal
from functools import lru_cache
from typing import Any, NamedTuple, TypeVar

import numpy as np

from beam_partition.errors import InputError

T = TypeVar("T")

ACCEPTED = (
    "str, bytes, int, bool, float, Decimal, date, datetime, time, UUID, an enum, a pandas Interval, None, "
    "or a tuple, list, dict or dataclass of these"
)
# The longest encoded user or key, without its tag: a round figure that bounds what one row adds to a shuffle.
MAX_VALUE_BYTES = 65_536
# How deep tuples and lists may nest: a round figure, far below Python's recursion limit.
MAX_DEPTH = 32
# From here on a 64-bit float cannot hold every whole number, so one may have been rounded.
EXACT_FLOAT_LIMIT = 2**53

_PLAIN = frozenset([str, bytes, int, bool, float, Decimal, dt.date, uuid.UUID, type(None)])
_EPOCH = dt.datetime(1970, 1, 1)
_NANOSECONDS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}


def by_type(function: Callable[[Any], T]) -> Callable[[Any], T]:
    """Caches a function of a class, which would otherwise run for every row."""
    return lru_cache(maxsize=1024)(function)


class BadValue(InputError):
    """One value cannot be read. The message gives the cause, and never the value."""


def too_long(what: str) -> BadValue:
    return BadValue(f"a {what} is longer than the limit of {MAX_VALUE_BYTES:,} bytes")


@dataclasses.dataclass(frozen=True)
class Unreadable:
    """Stands in a column for a value, or a whole row, that its adapter could not read."""

    cause: str
    lacks_field: bool = False  # Whether the cause is that the row has no such field.


class Absent(enum.Enum):
    """Stands in a column for a field that the row lacks. It is read as null."""

    ABSENT = None


class All(enum.Enum):
    """The type of ALL, which stands in a key for a column that is left out. It sorts after any value."""

    ALL = "ALL"

    def __repr__(self) -> str:
        return self.name

    __str__ = __repr__

    def __lt__(self, other: object) -> bool:
        return False

    def __le__(self, other: object) -> bool:
        return other is self

    def __gt__(self, other: object) -> bool:
        return other is not self

    def __ge__(self, other: object) -> bool:
        return True


ABSENT = Absent.ABSENT
ALL = All.ALL
OUT_OF_RANGE = Unreadable("a date or time is infinite, or outside the years 1 to 9999")


class FineTime(NamedTuple):
    """A datetime or a time of day, with the nanoseconds that Python's types cannot hold."""

    coarse: dt.datetime | dt.time
    nanoseconds: int  # From 1 to 999, past the microseconds of `coarse`.

    def isoformat(self) -> str:
        whole, _, rest = self.coarse.isoformat(timespec="microseconds").partition(".")
        return f"{whole}.{rest[:6]}{self.nanoseconds:03d}{rest[6:]}"


class Parts(NamedTuple):
    """A value of several parts. `names` is None if they go by position alone."""

    values: tuple[Any, ...]
    names: tuple[Any, ...] | None = None
    is_tuple: bool = False  # Whether their order is part of the value, as in a named tuple but not a dict.


def plain(value: Any, role: str) -> Any:
    """A value as a scalar of exactly an accepted type, a FineTime or Parts. Raises BadValue for any other."""
    kind = type(value)
    if kind in _PLAIN or kind is FineTime or kind is All and role == "key":
        return value
    if isinstance(value, Unreadable):
        raise BadValue(value.cause)
    if isinstance(value, enum.Enum):
        return plain(value.value, role)
    if isinstance(value, np.generic | np.ndarray):
        return _from_numpy(value, role)
    name = qualified(kind)
    if name in ("pandas.NAType", "pandas.NaTType"):
        return None
    if name == "pandas.Interval":
        opening, closing = brackets(value.closed)
        return f"{opening}{end_as_text(value.left, role)}, {end_as_text(value.right, role)}{closing}"
    if name == "apache_beam.Timestamp":
        return plain(instant(_nanoseconds_of(value), "ns", zoned=True), role)
    if isinstance(value, dt.datetime):
        return _from_datetime(value)
    if isinstance(value, dt.time) and value.tzinfo is None:
        return dt.time(value.hour, value.minute, value.second, value.microsecond)
    for base, as_base in _SUBCLASSES:
        if isinstance(value, base):
            return as_base(value)
    if parts := _parts(value, name):
        return parts
    raise BadValue(f"a {role} has the type {kind.__name__}; it must be {ACCEPTED}")


@by_type
def qualified(kind: Any) -> str:
    """A type's package and name, such as "pandas.Series", to recognise it without importing the library."""
    return f"{kind.__module__.partition('.')[0]}.{kind.__name__}"


def instant(count: int, unit: str, zoned: bool) -> dt.datetime | FineTime | Unreadable:
    """The time that is `count` units after the start of 1970, in UTC if `zoned`."""
    microseconds, nanoseconds = divmod(count * _NANOSECONDS[unit], 1000)
    try:
        coarse = (_EPOCH + dt.timedelta(microseconds=microseconds)).replace(
            tzinfo=dt.timezone.utc if zoned else None
        )
    except OverflowError:
        return OUT_OF_RANGE
    return FineTime(coarse, nanoseconds) if nanoseconds else coarse


def brackets(closed: str) -> tuple[str, str]:
    """The brackets of a pandas interval. It is read as text, such as "(0, 5]"."""
    return "[" if closed in ("left", "both") else "(", "]" if closed in ("right", "both") else ")"


def end_as_text(end: Any, role: str) -> str:
    """An end of an interval. 5.0 is "5", since one gap makes pandas store all the ends as floats."""
    end = plain(end, role)
    if isinstance(end, float) and end.is_integer():
        return str(int(end))
    return end.isoformat().replace("T", " ") if isinstance(end, FineTime) else str(end)


def narrow_float(value: np.floating[Any], role: str) -> float | Unreadable:
    """A float of under 64 bits as its shortest decimal: 0.1, and not 0.10000000149."""
    if role == "user" and abs(value) >= 2.0 ** (np.finfo(type(value)).nmant + 1):
        return INEXACT_USER
    if (
        role == "user" and value % 1 > 0
    ):  # So few digits are left that the id cannot be matched with its text.
        return Unreadable(
            "the user is a fraction in a float of under 64 bits; store users as integers or text"
        )
    return float(np.format_float_scientific(value))


INEXACT_USER = Unreadable(
    "the user is a floating-point number too large to be exact; store users as integers or text"
)

# (base type, conversion to it). Each bypasses methods that a subclass may override, such as `__str__`.
_SUBCLASSES: tuple[tuple[Any, Any], ...] = (
    (str, str.__str__),
    (int, int.__index__),
    (float, float.__float__),
    (bytes | bytearray | memoryview, lambda value: memoryview(value).tobytes()),
    (Decimal, Decimal),
    (dt.date, lambda value: dt.date(value.year, value.month, value.day)),
    (uuid.UUID, lambda value: uuid.UUID(int=value.int)),
)


def _parts(value: Any, type_name: str) -> Parts | None:
    if isinstance(value, tuple | list):
        return Parts(tuple(value), getattr(value, "_fields", None), is_tuple=True)
    if isinstance(value, Mapping):
        return Parts(tuple(value.values()), tuple(value))
    if type_name == "apache_beam.Row":
        return Parts(tuple(vars(value).values()), tuple(vars(value)))
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        # A field that takes no part in equality must not tell two equal values apart.
        names = tuple(field.name for field in dataclasses.fields(value) if field.compare)
        return Parts(tuple(getattr(value, name) for name in names), names)
    return None


def _from_numpy(value: Any, role: str) -> Any:
    if value is np.ma.masked:
        return None
    if isinstance(value, np.ndarray):
        return Parts(tuple(value), is_tuple=True) if value.ndim else plain(value[()], role)
    if isinstance(value, np.datetime64):
        return None if np.isnat(value) else plain(_from_numpy_time(value), role)
    if isinstance(value, np.float16 | np.float32):
        return plain(narrow_float(value, role), role)
    if value.dtype.kind in "biuSU" or isinstance(value, np.float64):
        return value.item()
    if value.dtype.names:
        return Parts(tuple(value), value.dtype.names)
    raise BadValue(f"a {role} has the type {type(value).__name__}; it must be {ACCEPTED}")


def _from_numpy_time(value: np.datetime64) -> Any:
    unit = np.datetime_data(value.dtype)[0]
    if unit in ("Y", "M", "W", "D"):
        return day if isinstance(day := value.item(), dt.date) else OUT_OF_RANGE
    unit = "s" if unit in ("h", "m") else unit
    if unit not in _NANOSECONDS:
        return Unreadable("a time is in units finer than a nanosecond")
    return instant(int(value.astype(f"datetime64[{unit}]").astype(np.int64)), unit, zoned=False)


def _from_datetime(value: dt.datetime) -> dt.datetime | FineTime:
    try:
        day = dt.date(value.year, value.month, value.day)
        coarse, offset = dt.datetime.combine(day, value.time()), value.utcoffset()
        if offset is not None:
            coarse = (coarse - offset).replace(tzinfo=dt.timezone.utc)
    except (OverflowError, ValueError):
        raise BadValue(OUT_OF_RANGE.cause) from None
    nanoseconds = getattr(value, "nanosecond", 0)  # pandas and Google's clients have these.
    return FineTime(coarse, nanoseconds % 1000) if nanoseconds % 1000 else coarse


def _nanoseconds_of(beam_timestamp: Any) -> int:
    # Older versions of Beam stop at microseconds.
    return int(getattr(beam_timestamp, "nanos", None) or beam_timestamp.micros * 1000)
