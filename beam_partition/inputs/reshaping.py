"""Rows as the adapters give them, and the steps that split a list or a text into a row for each key."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_partition.errors import SchemaError
from beam_partition.inputs.names import arrow_types, columns
from beam_partition.inputs.names.columns import Taken, Values
from beam_partition.inputs.names.encoding import FAULT, TEXT, Encoder
from beam_partition.inputs.names.values import ABSENT, MAX_DEPTH, Unreadable
from beam_partition.inputs.text.tokenizer import tokenize
from beam_partition.kernels.arrays import Bools, Integers, run_starts

_LISTS = (list, set, frozenset)
_TWO_LISTS = "more than one key field holds a list"


@dataclass(frozen=True)
class Rows:
    """Some rows, as a column for each part of the user and of the key."""

    users: list[Values]
    keys: list[Values]
    place: Callable[[int], str] | None = None  # From a row's index to words such as "in.csv, line 7".

    def with_keys(self, owners: Integers, keys: list[Values]) -> Rows:
        """A row for each of these keys. Key i has the user and the place of row `owners[i]`."""
        place = self.place
        users: list[Values] = [Taken(part, owners) for part in self.users]
        return Rows(users, keys, place and (lambda row: place(int(owners[row]))))


def exploded(rows: Rows, null_is_empty: bool) -> Iterator[Rows]:
    """A row for each item of a list. Only one part of a key may be a list, and the others are repeated.

    With `null_is_empty`, a null counts as an empty list, and not as the null key.
    """
    if sum(map(_is_arrow_list, rows.keys)) > 1:
        raise SchemaError(f"{_TWO_LISTS}; name just one, which may be a list of structs")
    if not any(isinstance(part, list) or _is_arrow_list(part) or null_is_empty for part in rows.keys):
        yield rows
        return
    found = [_items(part, null_is_empty) for part in rows.keys]
    several = np.sum([listed for _, _, listed in found], axis=0) > 1
    if several.any():
        bad = np.flatnonzero(several)
        yield rows.with_keys(bad, [[Unreadable(_TWO_LISTS)] * len(bad) for _ in found])
    totals = np.where(several, 0, np.prod([counts for _, counts, _ in found], axis=0))
    owners = np.repeat(np.arange(len(totals)), totals)
    within = np.arange(len(owners)) - run_starts(totals).take(owners)
    yield rows.with_keys(
        owners,
        [
            Taken(items, run_starts(counts).take(owners) + within * listed.take(owners))
            for items, counts, listed in found
        ],
    )


def leaves_of(rows: Rows, names: Sequence[str]) -> Iterator[tuple[str, Values]]:
    """Yields (name, values) for each of the key's columns, or for each of its fields if it is a struct."""
    for name, part in zip(names, rows.keys, strict=True):
        yield from _leaves(name, part)


def tokenized(rows: Rows, tokenizer: str, ngrams: tuple[int, int]) -> Iterator[Rows]:
    """A row for each token or n-gram of a text."""
    (part,) = rows.keys
    texts = columns.encoded(part, Encoder("key", str))
    if (faults := columns.tagged(texts.names, FAULT)).any():
        bad = np.flatnonzero(faults.take(texts.index))
        yield rows.with_keys(bad, [Taken(part, bad)])
    # The texts without their tags. A null or a fault becomes the empty text, which has no tokens.
    bodies = pc.binary_replace_slice(texts.names, 0, 1, b"")
    bodies = pc.if_else(pa.array(columns.tagged(texts.names, TEXT)), bodies, columns.literal(b""))
    column = pa.DictionaryArray.from_arrays(texts.index.astype(np.int64), bodies.view(pa.large_string()))
    for owners, tokens in tokenize(column, tokenizer, ngrams):
        yield rows.with_keys(owners, [tokens])


def has_lists(part: Values) -> bool:
    """Whether any row of a column holds a list, as opposed to one key."""
    return any(map(_is_list, part)) if isinstance(part, list) else _is_arrow_list(part)


def _is_arrow_list(part: Any) -> bool:
    return not isinstance(part, list) and arrow_types.is_list(part.type)


def _items(part: Any, null_is_empty: bool) -> tuple[Values, Integers, Bools]:
    """The keys of all the rows in order, how many each row has, and which rows hold a list."""
    if isinstance(part, list):
        held = [_python_items(value, null_is_empty) for value in part]
        items = [
            item
            for value, some in zip(part, held, strict=True)
            for item in ([value] if some is None else some)
        ]
        counts = np.array([1 if some is None else len(some) for some in held], np.int64)
        return items, counts, np.array([some is not None for some in held], bool)
    counts, listed = np.ones(len(part), np.int64), np.full(len(part), _is_arrow_list(part))
    if null_is_empty and part.null_count and not _is_arrow_list(part):
        counts = part.is_valid().to_numpy(zero_copy_only=False).astype(np.int64)
        return Taken(part, np.flatnonzero(counts)), counts, listed
    while _is_arrow_list(part):
        part, lengths = arrow_types.items_of(part)
        counts = np.diff(np.append(0, np.cumsum(lengths))[np.append(0, np.cumsum(counts))])
    return part, counts, listed


def _python_items(value: Any, null_is_empty: bool) -> list[Any] | None:
    """The keys in a list, or None for a value that is not one. A tuple within a list is a single key."""
    if value is None or value is ABSENT:
        return [] if null_is_empty else None
    return list(_flat(value, 0)) if _is_list(value) or type(value) is tuple else None


def _is_list(value: Any) -> bool:
    return isinstance(value, _LISTS) or isinstance(value, np.ndarray) and value.ndim > 0


def _flat(items: Any, depth: int) -> Iterator[Any]:
    for item in items:
        if not _is_list(item):
            yield item
        elif depth < MAX_DEPTH:
            yield from _flat(item, depth + 1)
        else:
            yield Unreadable(f"a key is nested more than {MAX_DEPTH} deep")


def _leaves(name: str, part: Any) -> Iterator[tuple[str, Values]]:
    if isinstance(part, Taken):
        yield from ((inner, Taken(leaf, part.rows)) for inner, leaf in _leaves(name, part.values))
    elif not isinstance(part, list) and pa.types.is_struct(part.type):
        for field, child in zip(part.type, part.flatten(), strict=True):
            yield from _leaves(f"{name}.{field.name}", arrow_types.intervals_as_text(field, child))
    else:
        yield name, part
