"""The periods of a stream, as spans of time."""

from __future__ import annotations

import contextlib
import datetime as dt
import math
import numbers
from dataclasses import dataclass
from typing import Any

from apache_beam.utils.timestamp import Duration, Timestamp

from beam_partition.arguments import as_integer
from beam_partition.errors import warn

StartArgument = dt.datetime | dt.date | Timestamp | str | float
EveryArgument = dt.timedelta | Duration | float

_EPOCH = dt.datetime(1970, 1, 1, tzinfo=dt.timezone.utc)
_MICROSECOND = dt.timedelta(microseconds=1)
_MILLISECOND = 1000  # In microseconds. Runners keep no finer times.
_SECOND = 1_000_000


@dataclass(frozen=True)
class Calendar:
    """Period p runs from `start` + (p - 1) * `every` up to `start` + p * `every`, in microseconds.

    This job releases the periods from `first` to `last`.
    """

    start: int
    every: int
    first: int
    last: int

    @classmethod
    def of(cls, start: StartArgument, every: EveryArgument, first_period: int, periods: int) -> Calendar:
        """From a caller's arguments, which it checks."""
        first = as_integer("first_period", first_period, 1, periods)
        calendar = cls(_start_of(start) // _MILLISECOND * _MILLISECOND, _length_of(every), first, periods)
        try:
            _in_words(calendar.start), _in_words(calendar.end_of(periods).micros)
        except OverflowError:
            raise ValueError("the periods must lie in the years 1 to 9999; a number is of seconds") from None
        return calendar

    @property
    def periods(self) -> range:
        return range(self.first, self.last + 1)

    def period_at(self, time: Timestamp) -> int:
        """The period from which a row counts: `first` for an earlier one. It may be after `last`."""
        return max(self.first, (time.micros - self.start) // self.every + 1)

    def end_of(self, period: int) -> Timestamp:
        return Timestamp(micros=self.start + period * self.every)

    def last_instant(self, period: int) -> Timestamp:
        """The time of all that a period sends and releases. It shows nothing of any row's own time."""
        return Timestamp(micros=self.end_of(period).micros - _MILLISECOND)

    def parameters(self) -> dict[str, Any]:
        """For the report."""
        return {
            "periods": self.last,
            "first_period": self.first,
            "start": _in_words(self.start),
            "every_seconds": self.every / _SECOND,
        }


def _start_of(start: object) -> int:
    time = start
    if isinstance(time, str):
        with contextlib.suppress(ValueError):
            time = dt.datetime.fromisoformat(time.replace("Z", "+00:00"))
    if isinstance(time, dt.date):
        if not isinstance(time, dt.datetime):
            time = dt.datetime.combine(time, dt.time())
        if time.utcoffset() is None:
            warn("start has no time zone, so it is taken to be in UTC")
            time = time.replace(tzinfo=dt.timezone.utc)
        return (time - _EPOCH) // _MICROSECOND
    if (micros := time.micros if isinstance(time, Timestamp) else _micros_of(time)) is None:
        raise ValueError(f"start must be a datetime, its ISO 8601 text or seconds since 1970, got {start!r}")
    return micros


def _length_of(every: object) -> int:
    if isinstance(every, dt.timedelta):
        micros: int | None = every // _MICROSECOND
    else:
        micros = every.micros if isinstance(every, Duration) else _micros_of(every)
    if micros is None or micros <= _MILLISECOND or micros % _MILLISECOND:
        raise ValueError(
            f"every must be a timedelta or seconds, of 2 or more whole milliseconds, got {every!r}"
        )
    return micros


def _micros_of(seconds: object) -> int | None:
    if isinstance(seconds, bool) or not isinstance(seconds, numbers.Real) or not math.isfinite(seconds):
        return None
    return round(float(seconds) * _SECOND)


def _in_words(micros: int) -> str:
    return (_EPOCH + micros * _MICROSECOND).isoformat()
