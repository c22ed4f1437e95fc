"""A column of encoded users or keys, with each distinct value held once."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from beam_partition.kernels.arrays import Bools, Integers, narrowed

# Marking numbers in a table is quicker than hashing them, until the table is mostly empty. These round
# figures are its most slots for each number: in `renumbered`, and for the raw integers of `distinct`.
_MAX_SLOTS_PER_NUMBER = 32
_MAX_SLOTS_PER_RAW_INTEGER = 4


@dataclass(frozen=True)
class Column:
    """Row i holds `names[index[i]]`. Names are the encoded bytes of users or keys, and are distinct."""

    names: pa.LargeBinaryArray
    index: Integers

    @classmethod
    def of(cls, names: pa.LargeBinaryArray, index: Integers | None = None) -> Column:
        """A column from names that may repeat. Without `index`, there is one row for each name."""
        names, merged = distinct(names)
        return cls(names, merged if index is None else merged.take(index))

    def __len__(self) -> int:
        return len(self.index)

    def take(self, rows: Integers | Bools | slice) -> Column:
        """These rows, with only the names that they use."""
        used, index = renumbered(self.index[rows], len(self.names))
        return Column(self.names.take(used), index)

    def longest(self) -> int:
        """The length of the longest name, in bytes."""
        return pc.max(pc.binary_length(self.names)).as_py() or 0


def concatenate(columns: Sequence[Column]) -> Column:
    """The rows of all columns, end to end, with equal names merged."""
    if len(columns) == 1:
        return columns[0]
    names, merged = distinct(pa.concat_arrays([column.names for column in columns]))
    parts = np.split(merged, np.cumsum([len(column.names) for column in columns[:-1]]))
    return Column(
        names, np.concatenate([new.take(old.index) for new, old in zip(parts, columns, strict=True)])
    )


def bytes_and_offsets(names: pa.LargeBinaryArray) -> tuple[NDArray[np.uint8], Integers]:
    """Views of at least one name's buffers, in which name i is `data[offsets[i] : offsets[i + 1]]`."""
    _, offsets, data = names.buffers()
    return np.frombuffer(data, np.uint8), np.frombuffer(offsets, np.int64, len(names) + 1, names.offset * 8)


def distinct(array: pa.Array) -> tuple[pa.Array, Integers]:
    """The distinct values, with any null among them, and each row's position there."""
    if array.type == pa.int64() and len(array) and not array.null_count:
        numbers = array.to_numpy()
        least, most = int(numbers.min()), int(numbers.max())
        if most - least < _MAX_SLOTS_PER_RAW_INTEGER * len(numbers):
            used, index = renumbered(numbers - least, most - least + 1)
            return pa.array(used.to_numpy() + least), index
    encoded = pc.dictionary_encode(array, null_encoding="encode")
    return encoded.dictionary, narrowed(encoded.indices.to_numpy(), len(encoded.dictionary))


def renumbered(numbers: Integers, count: int) -> tuple[pa.Array, Integers]:
    """`distinct` for numbers from 0 up to `count`: those that occur, and each row's position among them."""
    if count > _MAX_SLOTS_PER_NUMBER * len(numbers):
        return distinct(pa.array(numbers))
    numbers, present = numbers.astype(np.intp, copy=False), np.zeros(count, bool)
    present[numbers] = True
    used = np.flatnonzero(present)
    if len(used) == count:
        return pa.array(used), narrowed(numbers, count)
    table = np.empty(count, np.min_scalar_type(len(used)))
    table[used] = np.arange(len(used))
    return pa.array(used), table.take(numbers)


def no_names() -> pa.LargeBinaryArray:
    return pa.array([], pa.large_binary())


def numbers_among(names: pa.LargeBinaryArray, others: pa.LargeBinaryArray) -> Integers:
    """The position of each of `others` in `names`. Those that are not there are numbered on from its end.

    Neither may repeat a name. Only `others` are hashed into a table, since they are usually far fewer.
    """
    matches = pc.index_in(names, value_set=others)
    numbers = np.full(len(others), -1, np.int64)
    numbers[matches.drop_null().to_numpy()] = np.flatnonzero(
        matches.is_valid().to_numpy(zero_copy_only=False)
    )
    missing = np.flatnonzero(numbers < 0)
    numbers[missing] = np.arange(len(names), len(names) + len(missing))
    return numbers


def extended(names: pa.LargeBinaryArray, others: pa.LargeBinaryArray) -> tuple[pa.LargeBinaryArray, Integers]:
    """`names` followed by those `others` that it lacks, and the position of each of `others` there."""
    numbers = numbers_among(names, others)
    return pa.concat_arrays([names, others.filter(pa.array(numbers >= len(names)))]), numbers
