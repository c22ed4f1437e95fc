"""From the rows of a known-keys file to the names that the same keys have in the data."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_partition.errors import InputError
from beam_partition.inputs import reshaping
from beam_partition.inputs.files.formats.base import FileError, Reader
from beam_partition.inputs.files.formats.typed import decimals_as_text
from beam_partition.inputs.names import columns
from beam_partition.inputs.names import exact as conversion
from beam_partition.inputs.names.columns import Values
from beam_partition.inputs.names.encoding import (
    FAULT,
    INTEGER,
    NULL,
    Encoder,
    cause_of,
    decode,
    encode_key,
    fault,
)
from beam_partition.inputs.reshaping import Rows
from beam_partition.kernels.arrays import Bools
from beam_partition.kernels.columns import Column


def names_of(reader: Reader, schema: pa.Schema, key_names: Sequence[str]) -> Iterator[Column]:
    """The keys of a reader's piece. `key_names` are the columns that the data's keys come from."""
    own = reader.key_schema() if reader.is_typed else schema
    if own is None or len(own) != len(schema):
        raise FileError("has a struct where the key has a single value")
    for found in reader.read(own):
        parts = [
            # As in the data, this applies to a whole column, and not to the field of a struct.
            decimals_as_text(part, schema) if name in key_names and isinstance(part, pa.Array) else part
            for name, part in zip(schema.names, found.keys, strict=True)
        ]
        for rows in reshaping.exploded(Rows([], parts, found.place), null_is_empty=False):
            if len(rows.keys[0]):
                yield _whole_keys(reshaping.flattened(rows), schema, reader.is_typed)


def _whole_keys(rows: Rows, schema: pa.Schema, is_typed: bool) -> Column:
    """The names of the rows' keys. Raises InputError at the first that cannot be read."""
    parts = [_part(values, field, is_typed) for values, field in zip(rows.keys, schema, strict=True)]
    column = parts[0] if len(parts) == 1 else columns.from_parts(parts, encode_key)
    column = columns.within_limit(column, "key")
    if (is_bad := columns.tagged(column.names, FAULT)).any():
        row = int(is_bad.take(column.index).argmax())
        assert rows.place
        raise InputError(f"{rows.place(row)}: {cause_of(column.names[column.index[row]].as_py())}")
    return column


def _part(values: Values, field: pa.Field, is_typed: bool) -> Column:
    """The names of one part of the keys, converted to the type of `field`, with faults where that fails."""
    is_text = field.type == pa.string()
    column = columns.encoded(values, Encoder("key", str if is_text or not is_typed else None))
    if is_text:
        return column
    names, left = column.names, ~columns.tagged(column.names, NULL + FAULT)
    if pa.types.is_integer(field.type):
        is_plain = _plain_integers(names, field.type)
        names = columns.replaced(names, is_plain, lambda some: pc.binary_replace_slice(some, 0, 1, INTEGER))
        left &= ~is_plain
    refusal = fault(
        f"the data has {field.type} in the column {field.name!r}, "
        f"and this key is not exactly {conversion.in_words(field.type, is_typed)}"
    )

    def converted(name: bytes) -> bytes:
        try:
            return encode_key(conversion.converted(decode(name), field.type, is_typed))
        except (ArithmeticError, ValueError):
            return refusal

    return Column.of(columns.replaced(names, left, columns.each(converted)), column.index)


def _plain_integers(names: pa.LargeBinaryArray, kind: pa.DataType) -> Bools:
    """Which names become integers by a change of tag alone. None does if any is out of range."""
    is_plain = pc.match_substring_regex(names, r"^[si](0|-?[1-9][0-9]*)$")
    with contextlib.suppress(pa.ArrowInvalid):
        pc.binary_replace_slice(names.filter(is_plain), 0, 1, b"").view(pa.large_string()).cast(kind)
        chosen: Bools = is_plain.to_numpy(zero_copy_only=False)
        return chosen
    return np.zeros(len(names), bool)
