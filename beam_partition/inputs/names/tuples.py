"""Taking the names of tuples apart and putting ALL in some parts, with no Python call for each name.

A *grouping* says which parts are ALL: see inputs/key_sets.py. The tuples of one call have the same length.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_partition.inputs.key_sets import left_out
from beam_partition.inputs.names.columns import BINARY, literal, tagged
from beam_partition.inputs.names.encoding import LEFT_OUT, TUPLE, parts_of
from beam_partition.kernels.arrays import Integers
from beam_partition.kernels.name_columns import Column, bytes_and_offsets, no_names

ALL_PIECE = b"1:" + LEFT_OUT


def in_sets(whole: Column, groupings: Sequence[int]) -> Iterator[Column]:
    """For each grouping, the key that every row has in that set. A fault stays as it is."""
    is_tuple = tagged(whole.names, TUPLE)
    pieces = pieces_of(whole.names.filter(pa.array(is_tuple)))
    for grouping in groupings:
        if grouping and pieces:
            names = _with_all(pieces, grouping)
            if not is_tuple.all():
                names = pc.replace_with_mask(whole.names, pa.array(is_tuple), names)
            yield Column.of(names, whole.index)
        else:
            yield whole


def parents_of(names: pa.LargeBinaryArray, groupings: Sequence[int]) -> tuple[Integers, pa.LargeBinaryArray]:
    """The keys that these imply in the other sets: (the position of a child, the name of a parent)."""
    pieces, own = pieces_of(names), groupings_of(names)
    children, parents = [np.zeros(0, np.intp)], [no_names()]
    for grouping in groupings:
        finer = np.flatnonzero((own & ~grouping == 0) & (own != grouping))
        if len(finer):
            children.append(finer)
            parents.append(_with_all([piece.take(finer) for piece in pieces], grouping))
    return np.concatenate(children), pa.concat_arrays(parents)


def groupings_of(names: pa.LargeBinaryArray) -> Integers:
    groupings = np.zeros(len(names), np.int64)
    for piece in pieces_of(names):
        groupings = 2 * groupings + pc.equal(piece, literal(ALL_PIECE)).to_numpy(zero_copy_only=False)
    return groupings


def pieces_of(names: pa.LargeBinaryArray) -> list[pa.LargeBinaryArray]:
    """An array for each position in the tuples. A piece is a part after its length, as in b"3:sfr"."""
    if not len(names):
        return []
    data, offsets = bytes_and_offsets(names)
    edges = [offsets[:-1], offsets[:-1] + len(TUPLE)]
    for _ in parts_of(names[0].as_py()):
        edges.append(bounds_of_parts(data, edges[-1])[1])
    # The same bytes, cut at every edge: a name's tag, and then each of its pieces.
    cuts, width = np.append(np.column_stack(edges[:-1]), offsets[-1]), len(edges) - 1
    cut = pa.Array.from_buffers(BINARY, len(cuts) - 1, [None, pa.py_buffer(cuts), names.buffers()[2]])
    return [cut.take(np.arange(position, len(cut), width)) for position in range(1, width)]


def joined(pieces: Sequence[pa.LargeBinaryArray | pa.Scalar]) -> pa.LargeBinaryArray:
    """The inverse of `pieces_of`."""
    return pc.binary_join_element_wise(literal(TUPLE), *pieces, literal(b""))


def bounds_of_parts(data: np.ndarray, cursors: Integers) -> tuple[Integers, Integers]:
    """Where parts start and stop in `data`. Each cursor is at a part's length, as in b"3:sfr"."""
    lengths = np.zeros(len(cursors), np.int64)
    while (is_digit := data[cursors] != ord(":")).any():
        lengths = np.where(is_digit, lengths * 10 + data[cursors] - ord("0"), lengths)
        cursors = cursors + is_digit
    return cursors + 1, cursors + 1 + lengths


def _with_all(pieces: Sequence[pa.LargeBinaryArray], grouping: int) -> pa.LargeBinaryArray:
    flags = left_out(grouping, len(pieces))
    return joined([literal(ALL_PIECE) if flag else piece for piece, flag in zip(pieces, flags, strict=True)])
