"""The types, or shapes, of encoded keys.

Two sets of keys with no shape in common can never match, as with 7 and "7". Comparing shapes turns that
mistake into an error, where it would otherwise look like data with no matches.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from beam_partition.errors import InputError
from beam_partition.inputs.names.encoding import FAULT, LEFT_OUT, NULL, TUPLE, decode, parts_of
from beam_partition.inputs.names.tuples import bounds_of_parts
from beam_partition.kernels.arrays import Integers
from beam_partition.kernels.name_columns import bytes_and_offsets

Shapes = frozenset[Any]  # Each is the name of a type, None for a null, or a tuple of shapes.

_ALL = "ALL"
_TIME, _ZONED_TIME = "datetime", "datetime with a zone"
_TIME_TAG, _UTC = b"t", b"+00:00"  # How the name of a time starts, and how it ends if it has a zone.
_ZONED_LABEL = 255  # No tag has this value.


def shapes_of(names: pa.LargeBinaryArray) -> Shapes:
    """The shapes of these keys, apart from null."""
    if not len(names):
        return frozenset()
    data, offsets = bytes_and_offsets(names)
    # Only one name for each label is taken apart in Python.
    _, examples = np.unique(_labels_by_shape(data, offsets[:-1], offsets[1:]), return_index=True)
    return frozenset(map(_shape, names.take(examples).to_pylist())) - {None}


def could_match(some: Shapes, others: Shapes) -> bool:
    """Whether a key of one set could equal a key of the other. A null part fits any type.

    Keys of several sets are compared column by column, or a coarse key would match any finer one.
    """
    if any(isinstance(shape, tuple) and _ALL in shape for shape in others):
        some, others = _filled(some), _filled(others)
    return any(_alike(one, other) for one in some for other in others)


def are_mixed(shapes: Shapes) -> bool:
    """Whether two of the shapes are of different types, and not just null in different parts."""
    return any(not _alike(one, other) for one, other in itertools.combinations(shapes, 2))


def shape_of_times(parts: Sequence[pa.DataType | None], is_tuple: bool) -> Any:
    """The shape of keys whose parts have these types. A part that is not a time fits anything."""
    names = [
        (_ZONED_TIME if kind.tz else _TIME) if isinstance(kind, pa.TimestampType) else None for kind in parts
    ]
    return tuple(names) if is_tuple else names[0]


def check_zones(of_rows: Shapes, of_known_keys: Shapes) -> None:
    """Refuses known keys that would match the rows' keys if their times did not differ in having a zone."""
    without_zones = (frozenset(map(_without_zones, shapes)) for shapes in (of_rows, of_known_keys))
    if not could_match(of_rows, of_known_keys) and could_match(*without_zones):
        have, lack = ("known keys", "rows") if _ZONED_TIME in str(of_known_keys) else ("rows", "known keys")
        raise InputError(
            f"the {have} have times with a zone, and the {lack} times without one, so no known key matches; "
            "give the known keys a zone if the rows have one, and none otherwise"
        )


def in_words(shapes: Shapes) -> str:
    """Up to three of the shapes, for a message."""
    return " or ".join(sorted(str(shape).replace("'", "") for shape in shapes)[:3])


def _labels_by_shape(data: np.ndarray, starts: Integers, stops: Integers) -> Integers:
    """A label for each name in `data`. Names with equal labels have the same shape.

    A label starts as the name's tag. The first part of all tuples is read, then the second, and so on, and
    each distinct pair of a tuple's label and its part's gets a new label.
    """
    labels, next_label = data[starts].astype(np.int64), 256
    times = np.flatnonzero(labels == ord(_TIME_TAG))
    labels[times[data[stops[times] - len(_UTC)] == _UTC[0]]] = _ZONED_LABEL
    tuples = np.flatnonzero(labels == ord(TUPLE))
    cursors: Integers = starts[tuples] + 1
    while (has_more := cursors < stops[tuples]).any():
        tuples = tuples[has_more]
        part_starts, cursors = bounds_of_parts(data, cursors[has_more])
        parts = _labels_by_shape(data, part_starts, cursors)
        pairs, pair_of_tuple = np.unique(labels[tuples] * (parts.max() + 1) + parts, return_inverse=True)
        labels[tuples] = next_label + pair_of_tuple
        next_label += len(pairs)
    return labels


def _filled(shapes: Shapes) -> Shapes:
    """The shapes, with each ALL or null replaced by the one type that the others have in its column."""

    def filled(shape: tuple[Any, ...]) -> tuple[Any, ...]:
        alike = (each for each in shapes if isinstance(each, tuple) and len(each) == len(shape))
        kinds = [set(column) - {_ALL, None} for column in zip(*alike, strict=True)]
        return tuple(kind.pop() if len(kind) == 1 else part for part, kind in zip(shape, kinds, strict=True))

    return frozenset(filled(shape) if isinstance(shape, tuple) else shape for shape in shapes)


def _shape(name: bytes) -> Any:
    if name == LEFT_OUT:
        return _ALL
    if name[:1] == TUPLE:
        return tuple(map(_shape, parts_of(name)))
    if name[:1] == _TIME_TAG:
        return _ZONED_TIME if name.endswith(_UTC) else _TIME
    return None if name == NULL else "unreadable" if name[:1] == FAULT else type(decode(name)).__name__


def _without_zones(shape: Any) -> Any:
    return tuple(map(_without_zones, shape)) if isinstance(shape, tuple) else shape and shape.split()[0]


def _alike(one: Any, other: Any) -> bool:
    if isinstance(one, tuple) and isinstance(other, tuple):
        return len(one) == len(other) and all(map(_alike, one, other))
    return one == other or one in (None, _ALL) or other in (None, _ALL)
