"""Given keys for a run that has several sets of keys: reading SQL's form, and checking each key's set."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_partition.inputs.key_sets import KeySets, left_out
from beam_partition.inputs.names import columns, tuples
from beam_partition.inputs.names.encoding import FAULT, TUPLE, decode, fault
from beam_partition.kernels.arrays import Bools
from beam_partition.kernels.name_columns import Column

# What a null may have become on its way through a spreadsheet or a frame: the empty text, or NaN.
_GAPS = (b"1:n", b"1:s", b"4:fnan")
_IN_NO_SET = "its grouping, or the parts that are ALL, fit none of the sets of keys"
_HAS_VALUE = "its grouping leaves out a column that has a value; name the columns in the earlier run's order"


def needs_grouping(sets: KeySets) -> str:
    """The end of a message about a table that has the key's columns, but no grouping."""
    return (
        f"has no column {sets.grouping_column!r}, which tells a null from a column that is left out; "
        "add it, with 0 for a key that has all its parts"
    )


def from_sql_form(keys: Column, groupings: Column, columns_in_key: int, allowed: Sequence[int]) -> Column:
    """The keys with ALL where their grouping says so. One that does not fit its grouping is a fault."""
    numbers = [None if name.startswith(FAULT) else decode(name) for name in groupings.names.to_pylist()]
    by_row = np.array([n if n in allowed else -1 for n in numbers], np.int64).take(groupings.index)
    names = _with_fault(keys.names.take(keys.index), by_row < 0, _IN_NO_SET)
    is_good = columns.tagged(names, TUPLE)
    flags = np.array([left_out(each, columns_in_key) for each in sorted(allowed)])
    flags = flags.take(np.searchsorted(sorted(allowed), by_row[is_good]), axis=0)

    def with_all(good: pa.LargeBinaryArray) -> pa.LargeBinaryArray:
        pieces, all_piece = tuples.pieces_of(good), columns.literal(tuples.ALL_PIECE)
        gaps = pa.array(_GAPS, columns.BINARY)
        is_gap = np.column_stack([pc.is_in(piece, gaps).to_numpy(zero_copy_only=False) for piece in pieces])
        changed = [pc.if_else(pa.array(flags[:, i]), all_piece, piece) for i, piece in enumerate(pieces)]
        return _with_fault(tuples.joined(changed), (flags & ~is_gap).any(axis=1), _HAS_VALUE)

    return Column.of(columns.replaced(names, is_good, with_all))


def checked(keys: Column, allowed: Sequence[int]) -> Column:
    """The keys, with a fault for each whose grouping is not `allowed`. Each has a part for every column."""
    is_good = columns.tagged(keys.names, TUPLE)

    def in_a_set(good: pa.LargeBinaryArray) -> pa.LargeBinaryArray:
        return _with_fault(good, ~np.isin(tuples.groupings_of(good), allowed), _IN_NO_SET)

    return Column.of(columns.replaced(keys.names, is_good, in_a_set), keys.index)


def _with_fault(names: pa.LargeBinaryArray, is_bad: Bools, cause: str) -> pa.LargeBinaryArray:
    is_bad = is_bad & ~columns.tagged(names, FAULT)
    return pc.if_else(pa.array(is_bad), columns.literal(fault(cause)), names)
