"""A join of rows with released keys, which needs no side input and does not mind hot keys.

Rows are never shuffled by key, since one key may have most of them:

1. Rows are put in chunks, each under an id. A chunk sends its distinct keys to their shards.
2. Each shard holds its part of the released keys, and answers which of the chunk's keys are among them.
3. A chunk meets its answers, and lets out its rows: those of released keys, or each with its released key.

With several sets of keys, a row has a key in each, and the chunk asks for them all.
"""

from __future__ import annotations

import hashlib
import itertools
import pickle
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.pvalue import TaggedOutput
from apache_beam.transforms.window import GlobalWindow
from apache_beam.utils.windowed_value import WindowedValue

from beam_partition.errors import InputError
from beam_partition.graph.forms import ReleasedForm, form_of
from beam_partition.graph.timestamps import CheckTimestamps
from beam_partition.graph.type_hints import field_types
from beam_partition.graph.windows import (
    Chunks,
    buffered,
    check_overall,
    firing_once,
    is_global,
    with_windowing,
)
from beam_partition.inputs.fields_seen import FieldsSeen
from beam_partition.inputs.names.encoding import Encoder, decode
from beam_partition.inputs.names.key_types import KeyType
from beam_partition.inputs.names.values import ALL
from beam_partition.inputs.reshaping import has_lists
from beam_partition.inputs.row_format import Field
from beam_partition.inputs.rows_to_pairs import encoded_field, keys_in_sets
from beam_partition.inputs.tables import adapters
from beam_partition.inputs.tables.adapters import Table
from beam_partition.inputs.tables.rows import parts_in
from beam_partition.kernels.arrays import Integers
from beam_partition.kernels.name_columns import concatenate
from beam_partition.kernels.pairs import shard_of
from beam_partition.kernels.randomness import PUBLIC_ROUTER
from beam_partition.known_keys.given import GivenKeys
from beam_partition.known_keys.shapes import Shapes, could_match, shapes_of

# A round figure. More shards occupy more workers, and each chunk of rows may send a request to every one.
_SHARDS = 256
_ROWS_AT_ONCE = 1 << 15  # In a chunk. A round figure: a larger one repeats fewer keys, and takes more memory.
_BYTES_AT_ONCE = 1 << 20  # In a chunk, apart from its last row. Runners limit the size of an element.
_CHUNK_ID_BYTES = 16  # Hashes of this length do not collide.

# The tags of outputs.
_CHUNKS = "chunks"
_EVIDENCE = "evidence"


@dataclass(frozen=True)
class Join:
    """What KeepSelected and Generalize ask of the join.

    Attributes:
        transform: The name, for messages.
        key: Where a row has its key.
        key_type: What the keys of both sides are converted to. By default it is the selection's.
        takes_pairs: Whether a row may also be a (user, key) pair.
        keeps_all: Whether every row comes out, after its finest released key.
    """

    transform: str
    key: Field
    key_type: KeyType
    takes_pairs: bool
    keeps_all: bool = False


def joined(rows: beam.PCollection[Any], keys: beam.PCollection[Any], join: Join) -> beam.PCollection[Any]:
    """The rows whose key is among `keys`, or with `keeps_all`, (key, row) for each row."""
    if rows.windowing.windowfn != keys.windowing.windowfn:
        raise ValueError("the rows and the keys must be in the same windows")
    key, takes_pairs = join.key, join.takes_pairs
    form, row_type = form_of(keys) or ReleasedForm(key), rows.element_type or Any
    if form.key.sets and key.names and form.key.sets != key.sets:
        raise ValueError(
            f"the keys were selected from other sets of keys: give {join.transform} the same key="
        )
    if key.sets and (available := field_types(row_type)):
        key.check_among(list(available))
    key_type, coder = join.key_type or form.key_type, beam.coders.registry.get_coder(row_type)
    request = beam.ParDo(_RequestKeys(join, Encoder("key", key_type), form.explode))
    reader = GivenKeys(f"the argument keys of {join.transform}", key, key_type, is_named=False)
    shard_keys = beam.FlatMap(_shard_keys, form, reader)
    # A table's rows come out one by one, so only a row with a schema surely keeps its type.
    with_key = beam.typehints.Tuple[Any, row_type if field_types(row_type) else Any]

    keyed = rows | "Read keys" >> beam.ParDo(_ReadKey(key, takes_pairs, coder))
    chunks = firing_once(keyed | "Batch" >> buffered(keyed, _RowChunks))
    requests = chunks | "Request keys" >> request.with_outputs(_CHUNKS, _EVIDENCE, main="main")
    key_chunks = firing_once(keys | "Batch keys" >> buffered(keys, partial(Chunks, _ROWS_AT_ONCE)))
    selected = key_chunks | "Shard keys" >> shard_keys.with_outputs(_EVIDENCE, main="main")
    if not is_global(rows):
        chunks | "Check timestamps" >> CheckTimestamps(key_chunks)
    requests.main.element_type = selected.main.element_type = beam.typehints.Tuple[int, Any]
    answers = (
        (selected.main, requests.main)
        | "Meet keys" >> beam.CoGroupByKey()
        | "Answer" >> beam.FlatMap(_answer, join).with_outputs(_EVIDENCE, main="main")
    )
    requests[_CHUNKS].element_type = answers.main.element_type = beam.typehints.Tuple[bytes, Any]
    check_overall([requests[_EVIDENCE], selected[_EVIDENCE], answers[_EVIDENCE]])
    kept: beam.PCollection[Any] = (
        (requests[_CHUNKS], answers.main)
        | "Meet rows" >> beam.CoGroupByKey()
        | "Filter"
        >> beam.FlatMap(_let_out, coder, join).with_output_types(with_key if join.keeps_all else row_type)
    )
    return with_windowing(kept, rows.windowing)


@dataclass
class _Evidence:
    """Enough to tell keys that no row happens to have from keys that no row could have."""

    fields_seen: FieldsSeen = field(default_factory=FieldsSeen)
    row_shapes: Shapes = frozenset()
    key_shapes: Shapes = frozenset()
    any_kept: bool = False
    transform: str = ""

    def __add__(self, other: _Evidence) -> _Evidence:
        return _Evidence(
            self.fields_seen + other.fields_seen,
            self.row_shapes | other.row_shapes,
            self.key_shapes | other.key_shapes,
            self.any_kept or other.any_kept,
            self.transform or other.transform,
        )

    def check(self) -> None:
        self.fields_seen.check()
        may_match = self.any_kept or could_match(self.row_shapes, self.key_shapes)
        if self.row_shapes and self.key_shapes and not may_match:
            raise InputError(
                f"{self.transform} cannot match the rows' keys with the given keys: they differ in type or "
                "in their number of parts. Give the selection's key= and key_type=, and one key a row; if "
                "steps have changed the output of CountPartitions or as_rows, pass only the keys"
            )


class _ReadKey(beam.DoFn):
    """Yields (the key's parts, the encoded row, its timestamp), or for a table (None, a slice, timestamp).

    A row is encoded by its own coder, since it may not be picklable.
    """

    def __init__(self, key: Field, takes_pairs: bool, coder: beam.coders.Coder) -> None:
        self._key, self._takes_pairs, self._coder = key, takes_pairs, coder

    def start_bundle(self) -> None:
        self._readers = self._key.readers(forgiving=False)

    def process(self, row: Any, timestamp: Any = beam.DoFn.TimestampParam) -> Iterator[Any]:
        if adapter := adapters.adapter_of(type(row)):
            self._key.check_among(adapter(row).names)
            yield from ((None, part, timestamp) for part in _small_slices(adapter(row)))
        elif self._takes_pairs and type(row) in (tuple, list) and len(row) == 2:
            yield [row[1]], self._coder.encode(row), timestamp
        else:
            yield [read(row) for read in self._readers], self._coder.encode(row), timestamp


def _small_slices(table: Table) -> Iterator[Table]:
    """A table in slices that are each shuffled as about _BYTES_AT_ONCE, or as one row if that is more."""
    # A dictionary or a list of categories goes with every slice, so slicing cannot bring it under the limit.
    limit = _BYTES_AT_ONCE + 2 * min(_compacted(table.rows(i, i + 1))[1] for i in (0, len(table.data) // 2))
    pending = list(table.slices(()))[::-1]
    while pending:
        part, size = _compacted(pending.pop())
        count = len(part.data)
        if size <= limit or count <= 1:
            yield part
        else:
            step = max(1, count * limit // size * 3 // 4)
            pending += [part.rows(start, start + step) for start in reversed(range(0, count, step))]


def _compacted(table: Table) -> tuple[Table, int]:
    """(the table as it is shuffled, its size then)."""
    compact = table.compacted()
    return compact, len(pickle.dumps(compact.data))


class _RowChunks(Chunks):
    """Chunks of the elements of `_ReadKey`. A slice of a table is a chunk by itself."""

    def __init__(self) -> None:
        super().__init__(_ROWS_AT_ONCE)
        self._bytes = 0

    def add(self, element: Any) -> Iterable[list[Any]] | None:
        if element[0] is None:
            return [[element]]
        self._bytes += len(element[1])
        return super().add(element) or (self.flush() if self._bytes >= _BYTES_AT_ONCE else None)

    def flush(self) -> Iterable[list[Any]]:
        self._bytes = 0
        return super().flush()


def _by_shard(names: pa.LargeBinaryArray) -> Iterator[tuple[int, Integers]]:
    """Yields (shard, the positions of its names)."""
    shards = shard_of(PUBLIC_ROUTER.identify(names), _SHARDS)
    order = np.argsort(shards, kind="stable")
    present, starts = np.unique(shards[order], return_index=True)
    return zip(present.tolist(), np.split(order, starts[1:]), strict=False)


class _RequestKeys(beam.DoFn):
    """Gives each chunk an id that it gets again if the runner repeats the bundle, and requests its keys."""

    def __init__(self, join: Join, encode: Encoder, was_exploded: bool) -> None:
        self._reading = join, encode, was_exploded

    def start_bundle(self) -> None:
        self._last_id = b""

    def process(self, chunk: list[Any]) -> Iterator[Any]:
        # The id before it goes into the hash, so that a run of equal chunks is spread over the workers.
        digest = hashlib.sha256(self._last_id)
        for _, row, _ in chunk:
            data = row if type(row) is bytes else pickle.dumps(row)
            digest.update(b"%d:%b" % (len(data), data))
        self._last_id = digest.digest()[:_CHUNK_ID_BYTES]
        return _request_keys(chunk, self._last_id, *self._reading)


def _request_keys(
    chunk: list[Any], chunk_id: bytes, join: Join, encode: Encoder, was_exploded: bool
) -> Iterator[Any]:
    """Yields the chunk under its id, and for each shard (shard, (chunk id, positions, names)).

    A position is an index into the chunk's distinct keys. The chunk keeps the position of each row's key, in
    an array with a line for each set of keys.
    """
    key = join.key
    key_parts, rows, timestamps = zip(*chunk, strict=True)
    parts: list[Any] = (
        parts_in(rows[0], key, False)
        if key_parts[0] is None
        else list(map(list, zip(*key_parts, strict=True)))
    )
    if was_exploded and any(map(has_lists, parts)):
        raise InputError(
            f"the keys were selected with explode=True, so {join.transform} needs a row for each item"
        )
    keys, evidence = encoded_field(parts, key, encode), _Evidence(transform=join.transform)
    for name, part in zip(key.names, parts, strict=False):
        evidence.fields_seen.note_column(name, part)
    yield TaggedOutput(_EVIDENCE, replace(evidence, row_shapes=shapes_of(keys.names)))
    if len(keys):
        count, keys = len(keys), concatenate(list(keys_in_sets(keys, key)))
        yield TaggedOutput(_CHUNKS, (chunk_id, (rows, timestamps, keys.index.reshape(-1, count))))
        for shard, positions in _by_shard(keys.names):
            yield shard, (chunk_id, positions, keys.names.take(positions).to_pylist())


def _shard_keys(elements: list[Any], form: ReleasedForm, reader: GivenKeys) -> Iterator[Any]:
    """Yields (shard, encoded keys) for some of the released keys."""
    for keys in reader.in_elements(list(map(form.key_of, elements))):
        yield TaggedOutput(_EVIDENCE, _Evidence(key_shapes=shapes_of(keys.names)))
        for shard, positions in _by_shard(keys.names):
            yield shard, keys.names.take(positions).to_pylist()


def _answer(group: Any, join: Join) -> Iterator[Any]:
    """Yields (chunk id, (the positions of its released keys, any names that it needs)) for each request."""
    keys, requests = group[1]
    released, any_kept = {name for names in keys for name in names}, False
    for chunk_id, positions, names in requests:
        kept = positions[[name in released for name in names]]
        any_kept |= len(kept) > 0
        yield chunk_id, (kept, [name for name in names if name in released] if join.keeps_all else [])
    # A coarse key that matches says nothing of the types in the finer columns.
    yield TaggedOutput(_EVIDENCE, _Evidence(any_kept=any_kept and not join.key.sets))


def _let_out(group: Any, coder: Any, join: Join, in_window: Any = beam.DoFn.WindowParam) -> Iterator[Any]:
    """Yields the output for one chunk, with its rows' own timestamps."""
    chunks, answers = map(list, group[1])
    if not (chunks and answers):
        # Each shuffle drops late data by its own watermark, so a late chunk may pass only one of the two.
        if not isinstance(in_window, GlobalWindow):
            return
        raise RuntimeError("the runner kept half of a bundle's output, so rows would be lost")
    positions = np.concatenate([some for some, _ in answers])
    for rows, timestamps, index in chunks:  # Equal chunks of two bundles may share an id.
        is_released = np.isin(index, positions)
        found: Iterable[tuple[Any, Any]]
        if join.keeps_all:
            names = itertools.chain.from_iterable(some for _, some in answers)
            released = dict(zip(positions.tolist(), map(decode, names), strict=True))
            finest = index[is_released.argmax(axis=0), np.arange(index.shape[1])]
            no_key = (ALL,) * len(join.key.names) if join.key.is_tuple else ALL
            keys = (released.get(position, no_key) for position in finest.tolist())
            values = rows[0].records() if isinstance(rows[0], Table) else map(coder.decode, rows)
            found = zip(zip(keys, values, strict=True), itertools.cycle(timestamps))
        elif isinstance(rows[0], Table):
            found = zip([rows[0].filtered(np.logical_or.reduce(is_released))], timestamps, strict=True)
        else:
            kept = np.flatnonzero(is_released.any(axis=0)).tolist()
            found = ((coder.decode(rows[position]), timestamps[position]) for position in kept)
        # With only a timestamp, Beam would put a row in every sliding window that holds that time.
        yield from (WindowedValue(value, timestamp, (in_window,)) for value, timestamp in found)
