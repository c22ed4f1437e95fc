"""The types, or shapes, of encoded keys.

Two sets of keys with no shape in common can never match, as with 7 and "7". Comparing shapes turns that
mistake into an error, where it would otherwise look like data with no matches.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from beam_partition.inputs.encoding import FAULT, NULL, TUPLE, decode, parts_of
from beam_partition.kernels.arrays import Integers

Shapes = frozenset[Any]  # Each is the name of a type, None for a null, or a tuple of shapes.

_TYPE_NAMES = {b"t": "datetime", FAULT: "unreadable"}  # Names with these tags do not decode to one type.


def shapes_of(names: pa.LargeBinaryArray) -> Shapes:
    """The shapes of these keys, apart from null."""
    if not len(names):
        return frozenset()
    examples = np.concatenate(list(_examples_of_each_shape(names)))
    return frozenset(map(_shape, names.take(examples).to_pylist())) - {None}


def could_match(some: Shapes, others: Shapes) -> bool:
    """Whether a key of one set could equal a key of the other. A null part fits any type."""
    return any(_alike(one, other) for one in some for other in others)


def in_words(shapes: Shapes) -> str:
    """Up to three of the shapes, for a message."""
    return " or ".join(sorted(str(shape).replace("'", "") for shape in shapes)[:3])


def _examples_of_each_shape(names: pa.LargeBinaryArray) -> Iterator[Integers]:
    """Yields positions of names, among which every shape occurs, so that few need taking apart in Python.

    It reads the first part of all tuples, then the second, and so on. Tuples stay in one group for as long
    as their parts have the same tags.
    """
    _, offset_buffer, data_buffer = names.buffers()
    offsets = np.frombuffer(offset_buffer, np.int64, len(names) + 1, names.offset * 8)
    data = np.frombuffer(data_buffer, np.uint8)
    tags = data[offsets[:-1]]
    yield np.unique(tags, return_index=True)[1]

    tuples = np.flatnonzero(tags == ord(TUPLE))
    cursors: Integers = offsets[tuples] + 1
    groups = np.zeros(len(tuples), np.int64)
    while len(tuples):
        has_ended = cursors == offsets[tuples + 1]
        yield tuples[has_ended][np.unique(groups[has_ended], return_index=True)[1]]
        tuples, cursors, groups = tuples[~has_ended], cursors[~has_ended], groups[~has_ended]
        starts, cursors = _bounds_of_parts(data, cursors)
        tags = data[starts]
        # A tag does not give the shape of a nested tuple, so its name gets a group of its own.
        labels = np.where(tags == ord(TUPLE), -1 - tuples, groups * 256 + tags)
        groups = np.unique(labels, return_inverse=True)[1]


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
