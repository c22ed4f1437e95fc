"""The types, or shapes, of encoded keys.

Two sets of keys with no shape in common can never match, as with 7 and "7". Comparing shapes turns that
mistake into an error, where it would otherwise look like data with no matches.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pyarrow as pa

from beam_partition.inputs.names.encoding import FAULT, NULL, TUPLE, decode, parts_of
from beam_partition.kernels.arrays import Integers
from beam_partition.kernels.columns import bytes_and_offsets

Shapes = frozenset[Any]  # Each is the name of a type, None for a null, or a tuple of shapes.

_TYPE_NAMES = {b"t": "datetime", FAULT: "unreadable"}  # Names with these tags do not decode to one type.


def shapes_of(names: pa.LargeBinaryArray) -> Shapes:
    """The shapes of these keys, apart from null."""
    if not len(names):
        return frozenset()
    data, offsets = bytes_and_offsets(names)
    # Only one name for each label is taken apart in Python.
    _, examples = np.unique(_labels_by_shape(data, offsets[:-1], offsets[1:]), return_index=True)
    return frozenset(map(_shape, names.take(examples).to_pylist())) - {None}


def could_match(some: Shapes, others: Shapes) -> bool:
    """Whether a key of one set could equal a key of the other. A null part fits any type."""
    return any(_alike(one, other) for one in some for other in others)


def in_words(shapes: Shapes) -> str:
    """Up to three of the shapes, for a message."""
    return " or ".join(sorted(str(shape).replace("'", "") for shape in shapes)[:3])


def _labels_by_shape(data: np.ndarray, starts: Integers, stops: Integers) -> Integers:
    """A label for each name in `data`. Names with equal labels have the same shape.

    A label starts as the name's tag. The first part of all tuples is read, then the second, and so on, and
    each distinct pair of a tuple's label and its part's gets a new label.
    """
    labels, next_label = data[starts].astype(np.int64), 256
    tuples = np.flatnonzero(labels == ord(TUPLE))
    cursors: Integers = starts[tuples] + 1
    while (has_more := cursors < stops[tuples]).any():
        tuples = tuples[has_more]
        part_starts, cursors = _bounds_of_parts(data, cursors[has_more])
        parts = _labels_by_shape(data, part_starts, cursors)
        pairs, pair_of_tuple = np.unique(labels[tuples] * (parts.max() + 1) + parts, return_inverse=True)
        labels[tuples] = next_label + pair_of_tuple
        next_label += len(pairs)
    return labels


def _bounds_of_parts(data: np.ndarray, cursors: Integers) -> tuple[Integers, Integers]:
    """Where parts start and stop in `data`. Each cursor is at a part's length, as in b"3:sfr"."""
    lengths = np.zeros(len(cursors), np.int64)
    while (is_digit := data[cursors] != ord(":")).any():
        lengths = np.where(is_digit, lengths * 10 + data[cursors] - ord("0"), lengths)
        cursors = cursors + is_digit
    return cursors + 1, cursors + 1 + lengths


def _shape(name: bytes) -> Any:
    if name[:1] == TUPLE:
        return tuple(map(_shape, parts_of(name)))
    return None if name == NULL else _TYPE_NAMES.get(name[:1]) or type(decode(name)).__name__


def _alike(one: Any, other: Any) -> bool:
    if isinstance(one, tuple) and isinstance(other, tuple):
        return len(one) == len(other) and all(map(_alike, one, other))
    return one == other or one is None or other is None
