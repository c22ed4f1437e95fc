"""Which windowing is safe, and buffering elements by window."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Protocol

import apache_beam as beam
from apache_beam.transforms import trigger, window
from apache_beam.transforms.core import Windowing
from apache_beam.utils.windowed_value import WindowedValue

from beam_partition.errors import warn

_FIRES_ONCE = (trigger.DefaultTrigger(), trigger.AfterWatermark())


def check_windowing(data: beam.PCollection[Any], per_window: bool) -> None:
    """Refuses windowing that the caller did not ask for: each window and firing spends the budget again."""
    windowing = data.windowing
    if is_global(data):
        if not data.is_bounded:
            raise ValueError("the input is unbounded: put it in fixed windows and pass per_window=True")
    elif not per_window:
        raise ValueError(
            "the input is windowed, so each window would spend the budget: pass per_window=True to allow it"
        )
    elif type(windowing.windowfn) not in (window.FixedWindows, window.SlidingWindows):
        raise ValueError("use fixed or sliding windows: the bounds of others can depend on one user's rows")
    if not _fires_once(windowing):
        raise ValueError(
            "the input's trigger may fire more than once, and each firing would spend the budget: "
            "use the default trigger, with no allowed lateness"
        )


def firing_once(data: beam.PCollection[Any]) -> beam.PCollection[Any]:
    """Makes the shuffles after a step's output give each window once, when it closes."""
    if _fires_once(data.windowing):
        return data
    if not data.is_bounded and is_global(data):
        raise ValueError("the input is unbounded, so its global window never closes: put it in fixed windows")
    if not data.is_bounded and data.windowing.allowed_lateness > 0:
        warn("each window is read once, when it closes, so late data is dropped despite allowed_lateness")
    return with_windowing(data, Windowing(data.windowing.windowfn))


def with_windowing(data: beam.PCollection[Any], windowing: Windowing) -> beam.PCollection[Any]:
    """Gives a step's output another trigger, as Beam's Reshuffle does.

    WindowInto would also assign the windows anew, and so copy an element of sliding windows.
    """
    data._windowing = windowing
    return data


def _fires_once(windowing: Windowing) -> bool:
    return windowing.triggerfn in _FIRES_ONCE and not windowing.allowed_lateness > 0


def is_global(data: beam.PCollection[Any]) -> bool:
    return isinstance(data.windowing.windowfn, window.GlobalWindows)


def check_overall(parts: Sequence[beam.PCollection[Any]]) -> None:
    """Adds up the elements of all windows with `+`, and calls `check()` on the sum, which may fail the job.

    Unbounded input has no such sum, and is not checked.
    """
    if all(each.is_bounded for each in parts):
        (
            parts
            | "Join checks" >> beam.Flatten()
            | "One window" >> beam.WindowInto(window.GlobalWindows())
            | "Add checks" >> beam.CombineGlobally(sum_or_none).without_defaults()
            | "Check overall" >> beam.Map(_check)
        )


def sum_or_none(parts: Any) -> Any:
    """The sum of things that have no zero, for a combiner. Beam may ask for the sum of none."""
    some = [part for part in parts if part is not None]
    return functools.reduce(operator.add, some) if some else None


def _check(total: Any) -> None:
    total.check()


class Buffer(Protocol):
    """Collects elements, and gives them back in larger units."""

    def add(self, element: Any, /) -> Iterable[Any] | None:
        """Takes an element, and gives whatever is now full."""

    def flush(self) -> Iterable[Any]:
        """Gives the rest."""


def buffered(data: beam.PCollection[Any], new_buffer: Callable[[], Buffer]) -> beam.ParDo:
    """A step that passes the elements of `data` through a buffer for each bundle and window."""
    return beam.ParDo((_BufferGlobally if is_global(data) else _BufferByWindow)(new_buffer))


class _BufferGlobally(beam.DoFn):
    """Buffers in the global window. It never asks for an element's window, which costs more than the rest."""

    def __init__(self, new_buffer: Callable[[], Buffer]) -> None:
        self._new_buffer = new_buffer

    def start_bundle(self) -> None:
        self._buffer = self._new_buffer()

    def process(self, element: Any) -> Iterable[Any] | None:
        full = self._buffer.add(element)
        # A batch gets a fixed timestamp, since a row's own could reach the output.
        # The result is a generator because Beam's --runtime_type_check uses up any other iterator.
        return full and (window.GlobalWindows.windowed_value(batch) for batch in full)

    def finish_bundle(self) -> Iterator[Any]:
        yield from map(window.GlobalWindows.windowed_value, self._buffer.flush())


class _BufferByWindow(beam.DoFn):
    """Buffers by window. Output gets the last instant of its window, so no timestamp depends on a row."""

    def __init__(self, new_buffer: Callable[[], Buffer]) -> None:
        self._new_buffer = new_buffer

    def start_bundle(self) -> None:
        self._buffers: dict[window.BoundedWindow, Buffer] = {}

    def process(self, element: Any, in_window: Any = beam.DoFn.WindowParam) -> Iterator[Any]:
        if in_window not in self._buffers:
            self._buffers[in_window] = self._new_buffer()
        for full in self._buffers[in_window].add(element) or ():
            yield WindowedValue(full, in_window.max_timestamp(), (in_window,))

    def finish_bundle(self) -> Iterator[Any]:
        for in_window, buffer in self._buffers.items():
            for rest in buffer.flush():
                yield WindowedValue(rest, in_window.max_timestamp(), (in_window,))


class Chunks:
    """A buffer that gives lists of up to `size` elements."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._elements: list[Any] = []

    def add(self, element: Any) -> Iterable[list[Any]] | None:
        self._elements.append(element)
        return self.flush() if len(self._elements) >= self._size else None

    def flush(self) -> Iterable[list[Any]]:
        chunk, self._elements = self._elements, []
        return [chunk] if chunk else []
