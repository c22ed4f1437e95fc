"""Known keys: public keys that are always released.

Each travels as the one row of a placeholder user, so known keys are sharded and routed like any rows, however
many there are. A block takes those users out again before anything is weighed. docs/proofs/follow-up.md,
"Known keys", shows that they cost no budget.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_partition.errors import InputError, SchemaError
from beam_partition.inputs import fields
from beam_partition.inputs.names import columns
from beam_partition.inputs.names.columns import Values
from beam_partition.inputs.names.encoding import FAULT, KNOWN, Encoder, cause_of
from beam_partition.inputs.names.values import ABSENT
from beam_partition.inputs.pairs import encoded_field
from beam_partition.inputs.row_format import Field, RowFormat
from beam_partition.inputs.tables import adapters
from beam_partition.kernels.arrays import Bools
from beam_partition.kernels.columns import Column
from beam_partition.kernels.pairs import Pairs
from beam_partition.kernels.randomness import Secret
from beam_partition.known_keys.shapes import Shapes, could_match, in_words, shapes_of

KEYS_AT_ONCE = 1 << 16  # Keys in a batch: a round figure that trades memory against the cost of each call.
_NAMER = Secret(bytes(32))  # Hashes public keys into placeholders' names, so it need not be secret.
_WHOLE_KEY = Field("key")  # For values that are keys already, with no field to pick.


def as_pairs(keys: Column) -> Pairs:
    """A row for each distinct key, with a placeholder user named after it so that a retry routes it alike."""
    ids = _NAMER.identify(keys.names)[:, 0].copy()
    names = pa.FixedSizeBinaryArray.from_buffers(pa.binary(8), len(ids), [None, pa.py_buffer(ids)])
    users = pc.binary_join_element_wise(
        columns.literal(KNOWN), names.cast(columns.BINARY), columns.literal(b"")
    )
    return Pairs(Column.of(users), Column(keys.names, np.arange(len(ids), dtype=np.int32)))


def is_placeholder(user_names: pa.LargeBinaryArray) -> Bools:
    return columns.tagged(user_names, KNOWN)


def batches_of(known_keys: Any, row_format: RowFormat) -> Iterator[Pairs]:
    """The placeholders' rows for a caller's `known_keys`.

    That may be a table, an Arrow array, or an iterable of keys, of rows with the key's fields, or of tables.
    """
    if isinstance(known_keys, str | bytes) or not (
        _is_table_or_array(known_keys) or hasattr(known_keys, "__iter__")
    ):
        kind = type(known_keys).__name__
        raise ValueError(f"known_keys must be the keys themselves, such as a list or a table, not a {kind}")
    elements = iter([known_keys] if _is_table_or_array(known_keys) else known_keys)
    while chunk := list(itertools.islice(elements, KEYS_AT_ONCE)):
        yield from batches_in(chunk, row_format)


def batches_in(elements: Sequence[Any], row_format: RowFormat) -> Iterator[Pairs]:
    """The placeholders' rows for one chunk of the elements that `batches_of` accepts."""
    encode = Encoder("key", row_format.key_type)
    if any(type(each) is Pairs for each in elements):  # Keys from files arrive as finished batches.
        yield from elements
        return
    for parts, field in _key_columns(elements, row_format.key):
        keys = encoded_field(parts, field, encode)
        if (faults := columns.tagged(keys.names, FAULT)).any():
            raise SchemaError(f"a known key cannot be read: {cause_of(keys.names[faults.argmax()].as_py())}")
        if len(keys):
            yield as_pairs(keys)


def _is_table_or_array(element: Any) -> bool:
    return isinstance(element, pa.Array | pa.ChunkedArray) or adapters.adapter_of(type(element)) is not None


def _key_columns(elements: Sequence[Any], key: Field) -> Iterator[tuple[list[Values], Field]]:
    """Yields (a column for each part of the key, the Field that they make up): loose keys, then tables."""
    examples = {type(each): each for each in elements}
    table_types = {kind for kind, example in examples.items() if _is_table_or_array(example)}
    yield [[_key_in(each, key) for each in elements if type(each) not in table_types]], _WHOLE_KEY
    if not table_types:
        return
    for element in (each for each in elements if type(each) in table_types):
        if isinstance(element, pa.Array | pa.ChunkedArray):
            element = pa.table({"known_keys": element})
        adapter = adapters.adapter_of(type(element))
        assert adapter
        field = _columns_of(adapter(element).names, key)
        for table in adapter(element).slices(field.names):
            yield [table.values(name, "key") for name in field.names], field


def _columns_of(available: list[str], key: Field) -> Field:
    if key.names and all(any(fields.readings(name, available)) for name in key.names):
        return key
    if len(available) == 1:
        return Field("key", (available[0],))
    raise SchemaError(
        f"a table of known keys needs the key's columns, or only one; it has {fields.listed(available)}"
    )


def _key_in(element: Any, key: Field) -> Any:
    """The key of an element that is a row with the key's fields. Any other element is itself the key."""
    if type(element) in (str, int, tuple) or not key.names or fields.fields_of(element) is None:
        return element
    parts = tuple(fields.look_up(element, name) for name in key.names)
    if any(part is ABSENT for part in parts):
        return element
    return parts if key.is_tuple else parts[0]


def types_to_match(batch: Pairs, row_format: RowFormat) -> Shapes:
    """The shapes in a batch of known keys, for `check_released_types`.

    The result is empty for a batch of real rows, and also if `key_type` gives both the same type.
    """
    if row_format.key_type is not None or not is_placeholder(batch.users.names[:1]).any():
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
        raise InputError(
            f"the known keys are of the type {in_words(known_types)}, but the rows have keys of the type "
            f"{in_words(strange)}: pass the keys alone, without their counts, and give key_type to bring "
            "both to one type"
        )
