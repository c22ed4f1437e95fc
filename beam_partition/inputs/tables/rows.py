"""Gathering the Python API's rows and tables, which arrive one at a time, into batches of pairs."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import pyarrow as pa

from beam_partition.inputs.fields_seen import FieldsSeen
from beam_partition.inputs.names.columns import Values
from beam_partition.inputs.names.values import Unreadable
from beam_partition.inputs.reshaping import Rows
from beam_partition.inputs.row_format import Field, RowFormat
from beam_partition.inputs.rows_to_pairs import pairs_of
from beam_partition.inputs.tables import adapters
from beam_partition.inputs.tables.adapters import BATCH_BYTES, BATCH_ROWS, Table
from beam_partition.kernels import pairs
from beam_partition.kernels.pairs import Pairs

# How many rows are buffered before they are encoded. Their size is unknown until then, so the buffer starts
# small, and grows while it stays within BATCH_BYTES. All three are round figures.
_MIN_BUFFERED_ROWS = 1 << 9
_MAX_BUFFERED_ROWS = 1 << 18
_BUFFER_GROWTH = 4

NOT_A_PAIR = Unreadable("a row is not a (user, key) pair: say where they are with user= and key=")


class Batcher:
    """Turns rows and tables into batches of Pairs. It also accepts the file readers' Pairs and FieldsSeen."""

    def __init__(self, row_format: RowFormat, numbered: bool = False) -> None:
        """With `numbered`, this batcher sees all the rows in order, so a message can say which is bad."""
        self.fields_seen = FieldsSeen()
        self._format = row_format
        self._takes_pairs = row_format.takes_pairs
        self._user_parts = max(1, len(row_format.user.names))
        forgiving = row_format.drop_bad_rows
        self._readers = [*row_format.user.readers(forgiving), *row_format.key.readers(forgiving)]
        # The parts of each row's user and key, row after row. The row itself is not kept, because it may be
        # large, or be reused by its source.
        self._cells: list[Any] = []
        self._flush_at = _MIN_BUFFERED_ROWS * len(self._readers)
        self._rows_before = 0 if numbered else None
        self._joiner = Joiner()

    @property
    def held_rows(self) -> int:
        """About how many rows `flush` would give."""
        return len(self._cells) // len(self._readers) + self._joiner.rows

    def add(self, row: Any) -> Iterator[Pairs] | None:
        """Takes one element. Returns None, or an iterator of full batches that the caller must exhaust.

        This runs once for every row, so it does little.
        """
        kind = type(row)
        # A named tuple is never read by position: its first field need not be the user.
        if self._takes_pairs and (kind is tuple or kind is list):
            self._cells += row if len(row) == 2 else (NOT_A_PAIR, NOT_A_PAIR)
        elif kind is not dict and (kind is Pairs or kind is FieldsSeen or adapters.adapter_of(kind)):
            return self._add_batch(row)
        else:
            for read in self._readers:
                self._cells.append(read(row))
        return self._encode_cells() if len(self._cells) >= self._flush_at else None

    def flush(self) -> Iterator[Pairs]:
        """The batches of all the rows that are still held."""
        yield from self._encode_cells()
        yield from self._joiner.flush()

    def _add_batch(self, batch: Any) -> Iterator[Pairs]:
        if isinstance(batch, FieldsSeen):
            self.fields_seen += batch
        elif isinstance(batch, Pairs):
            yield from self._joiner.add(batch)
        elif adapter := adapters.adapter_of(type(batch)):
            yield from self._encode_cells()
            row_format = self._format
            row_format.check_among(adapter(batch).names)
            for table in adapter(batch).slices(row_format.names):
                users, keys = (
                    parts_in(table, field, row_format.drop_bad_rows)
                    for field in (row_format.user, row_format.key)
                )
                for some in self._pairs(users, keys):
                    yield from self._joiner.add(some)

    def _encode_cells(self) -> Iterator[Pairs]:
        if not self._cells:
            return
        width = len(self._readers)
        parts: list[Values] = [self._cells[i::width] for i in range(width)]
        self._cells = []
        rows = min(_BUFFER_GROWTH * len(parts[0]), _MAX_BUFFERED_ROWS)
        for some in self._pairs(parts[: self._user_parts], parts[self._user_parts :]):
            row_bytes = (some.users.longest() + some.keys.longest()) * -(-len(some) // len(parts[0]))
            rows = min(rows, BATCH_BYTES // row_bytes)
            yield from self._joiner.add(some)
        self._flush_at = max(_MIN_BUFFERED_ROWS, rows) * width

    def _pairs(self, users: list[Values], keys: list[Values]) -> Iterator[Pairs]:
        place: Callable[[int], str] | None = None
        if (before := self._rows_before) is not None:
            self._rows_before = before + len(users[0])
            place = lambda row: f"row {before + row + 1}"  # noqa: E731
        return pairs_of(Rows(users, keys, place), self._format, self.fields_seen)


class Joiner:
    """Joins small batches, because each batch is later cut into one piece for every shard."""

    def __init__(self) -> None:
        self._held: list[Pairs] = []
        self.rows = 0

    def add(self, batch: Pairs) -> Iterator[Pairs]:
        """Holds the batch, and yields all that is held as one batch once that is large enough."""
        self._held.append(batch)
        self.rows += batch.size_in_rows
        if self.rows >= BATCH_ROWS // 2:
            yield from self.flush()

    def flush(self) -> Iterator[Pairs]:
        held, self._held, self.rows = self._held, [], 0
        if held:
            yield pairs.concatenate(held)


def parts_in(table: Table, field: Field, forgiving: bool) -> list[Values]:
    """A table's column for each part of a user or a key. `forgiving` is as for `Field.readers`."""
    if field.function is None:
        return [table.values(name, field.role) for name in field.names]
    return [list(map(read, table.records())) for read in field.readers(forgiving)]


def batches_of(data: Any, row_format: RowFormat) -> Iterator[Pairs]:
    """All the pairs of a table, or of an iterable of rows or tables.

    A mistake that shows without a row, in the container or in a table's schema, is raised by this call. Any
    other is raised as the batches are read.
    """
    elements = adapters.elements_of(data, row_format.names)
    if empty := adapters.empty_table_of(elements) or adapters.empty_table_of(data):
        list(_batches([empty.data], row_format))
    return _batches(elements, row_format)


def key_column_types(data: Any, row_format: RowFormat) -> list[pa.DataType | None]:
    """The type of each of the key's columns, or None where `data` has no schema that says."""
    empty, names = adapters.empty_table_of(data), row_format.key.names
    kinds = [getattr(empty.values(name, "key"), "type", None) if empty else None for name in names] or [None]
    # pandas infers the type of a categorical from all its categories, which one user may have added to.
    is_pandas = isinstance(empty, adapters.PandasTable)
    return [None if is_pandas and isinstance(kind, pa.DictionaryType) else kind for kind in kinds]


def _batches(elements: Iterable[Any], row_format: RowFormat) -> Iterator[Pairs]:
    batcher = Batcher(row_format, numbered=True)
    yield from itertools.chain.from_iterable(filter(None, map(batcher.add, elements)))
    yield from batcher.flush()
    batcher.fields_seen.check()
