"""Cutting what crosses a shuffle into parts of about a megabyte, and joining them again.

Runners limit the size of an element, and are tuned for small ones. A part is plain bytes:

    header | the run's layout | a stretch of the pickled, and usually compressed, item

Every part carries the layout, so a step needs no side input to know the secret, and notices if it meets two.
"""

from __future__ import annotations

import functools
import hashlib
import pickle
import struct
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import zstandard

from beam_partition.engine.layout import Layout

PART_BYTES = 1 << 20
# Less is not worth compressing. On a cluster, moving a byte costs several times as much as compressing it.
_MIN_COMPRESSED_BYTES = 1 << 10
_PICKLE_START = pickle.PROTO  # The first byte of a pickle, which is never the first of a Zstandard frame.

_NAME_BYTES = 16
# The lane (see shuffle_chain.py), the layout's length, the part's number, the number of parts, and a name
# that the parts of one item share.
_HEADER = struct.Struct(f"<IIII{_NAME_BYTES}s")


class Packed(NamedTuple):
    """Stands for an item that is packed already, so that passing it on does not pack it again."""

    data: bytes


def packed(item: Any, compress: bool) -> bytes:
    if type(item) is Packed:
        return item.data
    data = pickle.dumps(item, protocol=5)
    return zstandard.compress(data, level=1) if compress and len(data) >= _MIN_COMPRESSED_BYTES else data


def unpacked(data: bytes | memoryview) -> Any:
    return pickle.loads(data if data[:1] == _PICKLE_START else zstandard.decompress(data))


def cut(layout: Layout, item: Any, compress: bool, lane: int = 0) -> Iterator[bytes]:
    """The parts of an item."""
    layout_bytes, data = _pickled(layout), memoryview(packed(item, compress))
    starts = range(0, len(data), PART_BYTES)
    # The name comes from the content, so parts from two attempts at a step are joined only if they fit.
    name = hashlib.sha256(data).digest()[:_NAME_BYTES] if len(starts) > 1 else b""
    for number, start in enumerate(starts):
        header = _HEADER.pack(lane, len(layout_bytes), number, len(starts), name)
        yield b"".join((header, layout_bytes, data[start : start + PART_BYTES]))


def lane_of(part: bytes) -> int:
    return int(_HEADER.unpack_from(part)[0])


def count_of(part: bytes) -> int:
    """How many parts its item has."""
    return int(_HEADER.unpack_from(part)[3])


def joined(parts: Iterable[bytes], allow_missing: bool = False) -> Iterator[tuple[Layout, Any]]:
    """Yields (layout, item) as soon as all of an item's parts have come, in whatever order.

    An item that was sent twice comes out twice. One that lacks a part stops the job, or with
    `allow_missing` is left out.
    """
    waiting: dict[tuple[Layout, bytes], dict[int, list[memoryview]]] = defaultdict(dict)
    seen_whole = set()
    for part in parts:
        _, layout_length, number, count, name = _HEADER.unpack_from(part)
        start = _HEADER.size + layout_length
        layout, data = _unpickled(part[_HEADER.size : start]), memoryview(part)[start:]
        if count == 1:
            yield layout, unpacked(data)
            continue
        copies = waiting[layout, name]
        copies.setdefault(number, []).append(data)
        if len(copies) == count:
            seen_whole.add((layout, name))
            item = unpacked(b"".join(copies[each].pop() for each in range(count)))
            waiting[layout, name] = {each: left for each, left in copies.items() if left}
            yield layout, item
    if waiting.keys() - seen_whole and not allow_missing:
        raise RuntimeError("the runner lost a part of a message")


# A step meets the same few layouts in all of its parts.
_pickled = functools.lru_cache(maxsize=8)(pickle.dumps)
_unpickled = functools.lru_cache(maxsize=8)(pickle.loads)
