"""Catching public keys that were put into the rows' windows without being given timestamps."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import apache_beam as beam
from apache_beam.utils.timestamp import MIN_TIMESTAMP

from beam_partition.errors import InputError
from beam_partition.graph.windows import check_overall


@dataclass(frozen=True)
class _Timing:
    """A key with no timestamp falls into a window at the start of time, and meets no row that has one."""

    has_timed_rows: bool = False
    has_untimed_keys: bool = False

    def __add__(self, other: _Timing) -> _Timing:
        return _Timing(
            self.has_timed_rows or other.has_timed_rows, self.has_untimed_keys or other.has_untimed_keys
        )

    def check(self) -> None:
        if self.has_timed_rows and self.has_untimed_keys:
            raise InputError(
                "the given keys have windows but no timestamps, so they meet no rows: give each a timestamp "
                "in every window that it is for. Known keys may also be passed without windows"
            )


class CheckTimestamps(beam.PTransform[Any, Any]):
    """Batches of rows in. It fails the job if the batches `keys` have windows but no timestamps."""

    def __init__(self, keys: beam.PCollection[Any]) -> None:
        self._keys = keys

    def expand(self, batches: beam.PCollection[Any]) -> None:
        # A stream's rows all have timestamps, and cannot be added up.
        parts = [self._keys | "Of keys" >> beam.Map(_timing_of_keys, not batches.is_bounded)]
        if batches.is_bounded:
            parts.append(batches | "Of rows" >> beam.Map(_timing_of_rows))
        check_overall(parts)


def _timing_of_keys(_: Any, has_timed_rows: bool, window: Any = beam.DoFn.WindowParam) -> _Timing:
    return _Timing(has_timed_rows, has_untimed_keys=window.start <= MIN_TIMESTAMP)


def _timing_of_rows(_: Any, window: Any = beam.DoFn.WindowParam) -> _Timing:
    return _Timing(has_timed_rows=window.start > MIN_TIMESTAMP)
