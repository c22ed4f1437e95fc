"""The `key_type` argument: converting each key to a declared type, by its own value alone."""

from __future__ import annotations

import datetime as dt
import math
import re
import uuid
from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import Any, TypeAlias

import pyarrow as pa

from beam_partition.inputs.names import times
from beam_partition.inputs.names.values import (
    EXACT_FLOAT_LIMIT,
    MAX_VALUE_BYTES,
    BadValue,
    FineTime,
    too_long,
)

KeyType: TypeAlias = "type | tuple[KeyType, ...] | None"
KeyTypeArgument: TypeAlias = "type | str | Sequence[KeyTypeArgument] | None"  # As a caller may give it.

_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]{1,3})?")
_BOOLEANS = {"true": True, "false": False}
_MAX_INT_DIGITS = 4_000  # A round figure below the 4,300 digits that Python converts to text.


def as_key_type(key_type: object) -> KeyType:
    """Checks a caller's `key_type`. Lists become tuples, and names such as "str", as YAML gives them, types.

    None leaves a key or a part as it is.
    """
    if isinstance(key_type, tuple | list) and key_type:
        return tuple(map(as_key_type, key_type))
    if key_type is None or isinstance(key_type, type) and key_type in _CONVERSIONS:
        return key_type
    for kind in _CONVERSIONS:
        if isinstance(key_type, str) and key_type.lower() == kind.__name__.lower():
            return kind
    choices = ", ".join(kind.__name__ for kind in _CONVERSIONS)
    raise ValueError(
        f"key_type must be one of the types {choices}, its name, or a tuple of them, got {key_type!r}"
    )


def name_of(key_type: KeyType) -> Any:
    """A key type as a report shows it: a name, a list of them, or None."""
    if isinstance(key_type, tuple):
        return list(map(name_of, key_type))
    return key_type and key_type.__name__


def converted(value: Any, kind: type) -> Any:
    """A result of `values.plain` as this type, or BadValue. NaN is null, as frames write a gap that way."""
    if value is None or isinstance(value, float | Decimal) and Decimal(value).is_nan():
        return None
    if isinstance(value, str) and kind not in (str, bytes) and not (value := value.strip()):
        return None
    if isinstance(value, FineTime) and kind is dt.datetime:
        raise BadValue("the time is finer than a microsecond; give key_type=str to keep all of it")
    try:
        return _CONVERSIONS[kind](value)
    except (ArithmeticError, TypeError, ValueError):
        raise BadValue(f"a key cannot be read as the key_type {kind.__name__}") from None


def as_text(value: Any) -> str:
    """A scalar as text, such that 7 and 7.0 have one text, and so do equal times in different units."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")  # Some Parquet writers store text as plain bytes.
    if isinstance(value, float):
        if value.is_integer() and abs(value) < EXACT_FLOAT_LIMIT:
            return str(int(value))
        return pa.scalar(value).cast(pa.string()).as_py() if "e" in repr(value) else repr(value)
    if isinstance(value, Decimal):
        return decimal_text(value)
    if isinstance(value, dt.datetime | dt.time | FineTime):
        text = value.isoformat().replace("T", " ").replace("+00:00", "Z")
        return re.sub(r"(\.\d*[1-9])0+(Z?)$", r"\1\2", text)
    return str(value)


def decimal_text(value: Decimal) -> str:
    """A decimal with no exponent and no zeros at the end of its fraction."""
    if value.is_zero():
        return "0"
    if abs(value.adjusted()) > MAX_VALUE_BYTES:  # Checked first, as 1e999999999 would take long to write out.
        raise too_long("number")
    text = format(value, "f")
    return text.rstrip("0").rstrip(".") if "." in text else text


def _as_decimal(value: Any) -> Decimal:
    if isinstance(value, str) and not _NUMBER.fullmatch(value):
        raise ValueError
    return Decimal(repr(value) if isinstance(value, float) else value)


def _as_int(value: Any) -> int:
    number = _as_decimal(value)
    inexact = isinstance(value, float) and abs(value) >= EXACT_FLOAT_LIMIT
    if inexact or number.adjusted() > _MAX_INT_DIGITS or number != number.to_integral_value():
        raise ValueError
    return int(number)


def _as_float(value: Any) -> float | None:
    if isinstance(value, bytes):
        raise TypeError
    return None if math.isnan(number := float(value)) else number


def _as_bool(value: Any) -> bool:
    if isinstance(value, str) and value.lower() in _BOOLEANS:
        return _BOOLEANS[value.lower()]
    if _as_int(value) not in (0, 1):
        raise ValueError
    return bool(_as_int(value))


def _as_datetime(value: Any) -> dt.datetime:
    if isinstance(value, str):
        try:
            moment = times.parsed(value, rounding=True)
        except ValueError:
            moment = dt.datetime.fromisoformat(value)  # Rarer forms, such as 20240131.
        return moment.astimezone(dt.timezone.utc) if moment.tzinfo else moment
    return value if isinstance(value, dt.datetime) else dt.datetime.combine(value, dt.time())


def _as_date(value: Any) -> dt.date:
    moment = _as_datetime(value)
    if moment.time() != dt.time():
        raise ValueError
    return moment.date()


def _as_uuid(value: Any) -> uuid.UUID:
    return uuid.UUID(bytes=value) if isinstance(value, bytes) else uuid.UUID(as_text(value))


_CONVERSIONS: dict[type, Callable[[Any], Any]] = {
    str: as_text,
    bytes: lambda value: value if isinstance(value, bytes) else as_text(value).encode(),
    int: _as_int,
    float: _as_float,
    bool: _as_bool,
    Decimal: _as_decimal,
    dt.date: _as_date,
    dt.datetime: _as_datetime,
    uuid.UUID: _as_uuid,
}
