"""From rows to (user, key) pairs. Files, tables and Python rows all pass through `pairs_of`.

Privacy rests on its treating each row by itself: see docs/proofs/execution.md, "From rows to pairs".
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from beam_partition.errors import InputError
from beam_partition.inputs import reshaping
from beam_partition.inputs.fields_seen import FieldsSeen
from beam_partition.inputs.names import columns, tuples, users
from beam_partition.inputs.names.columns import Taken, Values
from beam_partition.inputs.names.encoding import FAULT, NULL, Encoder, cause_of
from beam_partition.inputs.names.values import ABSENT
from beam_partition.inputs.reshaping import Rows
from beam_partition.inputs.row_format import Field, RowFormat
from beam_partition.kernels.name_columns import Column
from beam_partition.kernels.pairs import Pairs

# Messages advise arguments of the Python API. For files, the command's flags take their place.
_FLAGS = {
    "drop_missing_users=True": "--drop-missing-users",
    "drop_bad_rows=True": "--drop-bad-rows",
    "key_type=str": "--keys-as-text",
}


def pairs_of(
    rows: Rows,
    row_format: RowFormat,
    fields_seen: FieldsSeen,
    cast: Callable[[Rows], Rows] = lambda rows: rows,
) -> Iterator[Pairs]:
    """The pairs of some rows. Whether a row is kept, dropped or refused depends on that row alone.

    `cast` gives the keys of a file the types of its table, once any lists are split.
    """
    for field, parts in ((row_format.user, rows.users), (row_format.key, rows.keys)):
        for name, part in zip(field.names, parts, strict=False):
            fields_seen.note_column(name, part)
    user_encoder = Encoder("user", None, fields_seen)
    # Records that disagree would stop the job, which no row may do when bad rows are to be dropped.
    key_encoder = Encoder("key", row_format.key_type, None if row_format.drop_bad_rows else fields_seen)
    for some in _reshaped(rows, row_format, cast):
        user_column = encoded_field(some.users, row_format.user, user_encoder)
        key_column = encoded_field(some.keys, row_format.key, key_encoder)
        pairs = _without_bad_rows(Pairs(user_column, key_column), some, row_format, fields_seen)
        fields_seen.any_good_row |= len(pairs) > 0
        if len(pairs):
            persons = users.spelled_as_text(pairs.users) if row_format.from_files else pairs.users
            yield from (Pairs(persons, keys) for keys in keys_in_sets(pairs.keys, row_format.key))


def keys_in_sets(keys: Column, field: Field) -> Iterator[Column]:
    """The rows' keys in each of the field's sets, finest first. A plain key is one set."""
    return tuples.in_sets(keys, field.sets.groupings) if field.sets else iter([keys])


def encoded_field(parts: list[Values], field: Field, encode: Encoder) -> Column:
    """The names of some rows' users or keys, from a column for each part. Too long a name is a fault."""
    if field.is_tuple or len(parts) > 1:
        column = columns.from_parts(list(map(columns.encoded, parts, encode.for_parts(len(parts)))), encode)
    else:
        column = columns.encoded(parts[0], encode)
    return columns.within_limit(column, field.role)


def _reshaped(rows: Rows, row_format: RowFormat, cast: Callable[[Rows], Rows]) -> Iterator[Rows]:
    """The rows with one key each, after any lists and texts are split."""
    listed: Iterable[Rows] = [rows]
    if row_format.explode:
        # With explode=True the caller says that the field holds lists, so a null is an empty one.
        # The command sets `explode` for every column, list or not, so there a null is a key.
        listed = reshaping.exploded(rows, null_is_empty=not row_format.from_files and len(rows.keys) == 1)
    for some in listed:
        if row_format.tokenizer:
            yield from reshaping.tokenized(some, row_format.tokenizer, row_format.ngrams)
        else:
            yield cast(some)


def _without_bad_rows(pairs: Pairs, rows: Rows, row_format: RowFormat, fields_seen: FieldsSeen) -> Pairs:
    """Drops the pairs that have a fault or no user, or raises if the options do not allow that."""
    persons = users.persons_of(pairs.users.names)
    nobody, bad_user = columns.tagged(persons, NULL), columns.tagged(persons, FAULT)
    bad_key = columns.tagged(pairs.keys.names, FAULT)
    if not (nobody.any() or bad_user.any() or bad_key.any()):
        return pairs
    missing = nobody.take(pairs.users.index)
    bad = (bad_user.take(pairs.users.index) | bad_key.take(pairs.keys.index)) & ~missing

    def cause_at(row: int) -> str | None:
        names = persons[pairs.users.index[row]].as_py(), pairs.keys.names[pairs.keys.index[row]].as_py()
        return next(cause_of(name) for name in names if name.startswith(FAULT)) if bad[row] else None

    refused = bad if row_format.drop_missing_users else bad | missing
    if refused.any() and not row_format.drop_bad_rows:
        row = int(refused.argmax())
        raise InputError(_refusal(rows, row, row_format, cause_at(row)))
    fields_seen.bad_rows += int(bad.sum())
    fields_seen.example_cause = cause_at(int(bad.argmax())) or fields_seen.example_cause
    return pairs.take(np.flatnonzero(~(bad | missing)))


def _refusal(rows: Rows, row: int, row_format: RowFormat, cause: str | None) -> str:
    """The error message for a row that is bad for this `cause`, or if that is None, that has no user."""
    user, summary = ", ".join(map(repr, row_format.user.names)), "a row has no user"
    if cause:
        summary, message = "a row cannot be read", f"{cause}; drop_bad_rows=True skips such rows"
    elif any(_is_absent(part, row) for part in rows.users):
        message = f"it has no field {user}; check the name, or give drop_missing_users=True to skip such rows"
    else:
        what = f"column {user}" if user else "function's result"
        message = f"the user {what} is empty; give drop_missing_users=True to skip such rows"
    if row_format.from_files and rows.place:
        for argument, flag in _FLAGS.items():
            message = message.replace(argument, flag)
        return f"{rows.place(row)}: {message}"
    return f"{summary}: {message}" + (f" ({rows.place(row)})" if rows.place else "")


def _is_absent(part: Values, row: int) -> bool:
    if isinstance(part, Taken):
        return _is_absent(part.values, int(part.rows[row]))
    return isinstance(part, list) and part[row] is ABSENT
