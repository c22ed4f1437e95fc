"""Converting a key to another type, where that changes nothing of its value.

This is stricter than `key_type`: a key that was rounded would be published as another key.
"""

from __future__ import annotations

import datetime as dt
import decimal
import math
import re
import uuid
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa

from beam_partition.inputs.names import key_types, times
from beam_partition.inputs.names.values import EXACT_FLOAT_LIMIT, narrow_float, plain

types = pa.types

_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]{1,3})?|[+-]?(nan|inf|infinity)", re.I)
_HEX = re.compile(r"([0-9a-fA-F]{2})*")
_BOOLEANS = {"true": True, "false": False, "1": True, "0": False}


def converted(value: Any, kind: pa.DataType, is_typed: bool) -> Any:
    """The value as `kind`, which is any type of a key but text. Raises ValueError or ArithmeticError.

    `is_typed` says whether its file has a schema. If not, the value is text, and bytes are in hexadecimal.
    """
    if types.is_binary(kind):
        return _bytes(value, is_typed)
    # Keys that were text have the empty one where typed keys have null.
    if isinstance(value, str) and not (value := value.strip()):
        return None
    if types.is_boolean(kind):
        return _boolean(value)
    if types.is_floating(kind):
        return _float(value, kind)
    if types.is_temporal(kind):
        return _time(value, kind)
    number = _exact_number(value)
    _require(not types.is_integer(kind) or number == number.to_integral_value())
    fitted = int(number) if types.is_integer(kind) else Decimal(key_types.decimal_text(number))
    pa.array([fitted], kind)  # Refuses one that has too many digits.
    return fitted


def in_words(kind: pa.DataType, is_typed: bool) -> str:
    """What `converted` accepts for this type, for a message."""
    if types.is_binary(kind):
        return "bytes" if is_typed else "bytes in hexadecimal"
    if types.is_boolean(kind):
        return "true or false"
    if types.is_date(kind):
        return "a date such as 2024-01-31"
    if types.is_timestamp(kind):
        zone = "a zone, such as 2024-01-31T09:30:00Z" if kind.tz else "no zone, such as 2024-01-31T09:30:00"
        return f"a time in whole microseconds with {zone}"
    number = "a whole number" if types.is_integer(kind) else "a number"
    return f"{number} that this type can hold"


def _require(condition: object) -> None:
    if not condition:
        raise ValueError


def _bytes(value: Any, is_typed: bool) -> bytes:
    if not is_typed:
        _require(_HEX.fullmatch(value))
        return bytes.fromhex(value)
    _require(isinstance(value, bytes | str | uuid.UUID))
    return value.encode() if isinstance(value, str) else getattr(value, "bytes", value)


def _boolean(value: Any) -> bool:
    text = key_types.as_text(value).lower()
    _require(text in _BOOLEANS)
    return _BOOLEANS[text]


def _number(value: Any) -> Decimal:
    _require(type(value) in (int, float, Decimal) or isinstance(value, str) and _NUMBER.fullmatch(value))
    return Decimal(repr(value) if isinstance(value, float) else value)


def _exact_number(value: Any) -> Decimal:
    """Not a large float, nor a text such as 1.23457E+11: their last digits may have been rounded away."""
    number = _number(value)
    _require(number.is_finite() and not (isinstance(value, float) and abs(value) >= EXACT_FLOAT_LIMIT))
    _require(not isinstance(value, str) or int(number.as_tuple().exponent) <= 0)
    return number


def _float(value: Any, kind: pa.DataType) -> float:
    number = _number(value)
    if not number.is_finite():
        return float(number)
    with np.errstate(over="ignore"):
        nearest = np.float32(float(number)) if types.is_float32(kind) else np.float64(float(number))
    shortest = narrow_float(nearest, "key")
    assert isinstance(shortest, float)
    # A writer may show more digits than the shortest form has, but they must be this float's.
    digits = decimal.Context(prec=len(number.as_tuple().digits))
    spellings = (
        Decimal(repr(shortest)),
        Decimal(repr(float(nearest))),
        digits.create_decimal(float(nearest)),
    )
    _require(math.isfinite(shortest) and number in spellings)
    return shortest


def _time(value: Any, kind: pa.DataType) -> dt.date:
    moment = plain(times.parsed(value) if isinstance(value, str) else value, "key")
    if type(moment) is dt.date:
        moment = dt.datetime.combine(moment, dt.time())
    if not isinstance(moment, dt.datetime):
        raise ValueError
    _require(bool(moment.tzinfo) == bool(getattr(kind, "tz", None)))
    if types.is_timestamp(kind):
        return moment
    _require(moment.time() == dt.time())
    return moment.date()
