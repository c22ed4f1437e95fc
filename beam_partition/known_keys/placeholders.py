"""Known keys: public keys that are always released.

Each travels as the one row of a placeholder user, so known keys are sharded and routed like any rows, however
many there are. A block takes those users out again before anything is weighed. docs/proofs/follow-up.md,
"Known keys", shows that they cost no budget.
"""

from __future__ import annotations

import datetime as dt
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_partition.errors import InputError
from beam_partition.inputs.key_sets import KeySets
from beam_partition.inputs.names import columns, tuples
from beam_partition.inputs.names.encoding import KNOWN
from beam_partition.inputs.row_format import RowFormat
from beam_partition.kernels.arrays import Bools
from beam_partition.kernels.name_columns import Column
from beam_partition.kernels.pairs import Pairs
from beam_partition.kernels.randomness import PUBLIC_ROUTER
from beam_partition.known_keys.given import GivenKeys
from beam_partition.known_keys.shapes import Shapes, check_zones, could_match, in_words, shapes_of


def as_pairs(keys: Column, sets: KeySets | None) -> Pairs:
    """A row for each distinct key, with a placeholder user named after it so that a retry routes it alike.

    The parents of a known key are known too.
    """
    if sets:
        keys = Column.of(pa.concat_arrays([keys.names, tuples.parents_of(keys.names, sets.groupings)[1]]))
    ids = PUBLIC_ROUTER.identify(keys.names)[:, 0].copy()
    names = pa.FixedSizeBinaryArray.from_buffers(pa.binary(8), len(ids), [None, pa.py_buffer(ids)])
    users = pc.binary_join_element_wise(
        columns.literal(KNOWN), names.cast(columns.BINARY), columns.literal(b"")
    )
    return Pairs(Column.of(users), Column(keys.names, np.arange(len(ids), dtype=np.int32)))


def batches_of(known_keys: Any, row_format: RowFormat, data: Any = None) -> list[Pairs]:
    """The placeholders' rows for a caller's collection of known keys. `data` is the rows, if in memory."""
    batches = GivenKeys.known(row_format, data).in_collection(known_keys)
    return [as_pairs(keys, row_format.key.sets) for keys in batches]


def is_placeholder(user_names: pa.LargeBinaryArray) -> Bools:
    return columns.tagged(user_names, KNOWN)


def types_to_match(batch: Pairs, row_format: RowFormat) -> Shapes:
    """The shapes in a batch of known keys, for `check_released_types`.

    The result is empty for a batch of real rows, and also if `key_type` gives both the same type. It does not
    do that for times, which may have a zone or none.
    """
    kinds = row_format.key_type
    is_converted = kinds is not None and dt.datetime not in (kinds if isinstance(kinds, tuple) else (kinds,))
    if is_converted or not is_placeholder(batch.users.names[:1]).any():
        return frozenset()
    return shapes_of(batch.keys.names)


def check_released_types(names: Sequence[bytes], known_types: Shapes) -> None:
    """Refuses released keys of a type that no known key has, since the known keys then missed their rows.

    It reads released keys only. A check of the rows would let one user decide whether the job fails.
    """
    if not known_types or not names:
        return
    others = shapes_of(pa.array(names, pa.large_binary())) - known_types
    if strange := frozenset(each for each in others if not could_match(frozenset({each}), known_types)):
        check_zones(strange, known_types)
        raise InputError(
            f"the known keys are of the type {in_words(known_types)}, but the rows have keys of the type "
            f"{in_words(strange)}: give key_type to bring both to one type, and pass the keys alone, "
            "without their counts"
        )
