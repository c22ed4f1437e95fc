"""Times as text, and time zones as Arrow's types name them."""

from __future__ import annotations

import datetime as dt
import re

import pyarrow as pa

_ZONE = r"Z|UTC|GMT|[+-]\d\d(?::?\d\d(?::\d\d)?)?"
# A date, or a date and a time, in ISO 8601 as databases and data frames write it. Python's own parser takes
# other forms in each version, and drops nanoseconds without a word. Arrow can use this pattern too.
ISO_TIME = (
    r"(?P<day>\d{4}-\d\d-\d\d)"
    r"(?:[T ](?P<minute>\d\d:\d\d)(?::(?P<second>\d\d)(?:\.(?P<fraction>\d+))?)?"
    rf" ?(?P<zone>{_ZONE})?)?"
)
_ISO_TIME = re.compile(ISO_TIME, re.ASCII)
_OFFSET = re.compile(r"(?:UTC|GMT)?([+-])(\d\d?):?(\d\d)?")


def parsed(text: str, rounding: bool = False) -> dt.datetime:
    """The time that an ISO_TIME stands for. A date is its midnight.

    Raises ValueError for any other text and, unless `rounding`, for a time finer than a microsecond.
    """
    if not (found := _ISO_TIME.fullmatch(text)):
        raise ValueError
    fraction = found["fraction"] or ""
    if fraction[6:].strip("0") and not rounding:
        raise ValueError
    zone = re.sub("Z|UTC|GMT", "+00", found["zone"] or "").replace(":", "")
    offset = zone and f"{zone[:3]}:{zone[3:5] or '00'}:{zone[5:] or '00'}"
    clock = f"{found['minute'] or '00:00'}:{found['second'] or '00'}.{fraction[:6]:0<6}"
    return dt.datetime.fromisoformat(f"{found['day']}T{clock}{offset}")


def with_usable_zone(kind: pa.DataType) -> pa.DataType:
    """A type whose zone, if it has one, Python knows: "+0400" becomes "+04:00", and an unknown name UTC.

    Arrow stores instants, so the zone only says how to show them.
    """
    if not (pa.types.is_timestamp(kind) and kind.tz):
        return kind
    offset = _OFFSET.fullmatch(kind.tz)
    kind = pa.timestamp(kind.unit, f"{offset[1]}{offset[2]:0>2}:{offset[3] or '00'}" if offset else kind.tz)
    try:
        pa.scalar(0, kind).as_py()
    except (KeyError, ValueError, OSError):
        return pa.timestamp(kind.unit, "UTC")
    return kind
