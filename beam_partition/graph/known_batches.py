"""From a caller's known keys to batches in the windows of the rows, which they then join.

known_keys/placeholders.py says how they travel from there.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import apache_beam as beam
import numpy as np
import pyarrow as pa

from beam_partition.errors import warn
from beam_partition.graph.forms import ReleasedForm, form_of, is_made_from
from beam_partition.graph.publish import OutputForm
from beam_partition.graph.rounds import run_rounds
from beam_partition.graph.sharding import batched
from beam_partition.graph.sizing import InputOptions
from beam_partition.graph.timestamps import CheckTimestamps
from beam_partition.graph.type_hints import field_types
from beam_partition.graph.windows import Chunks, buffered, check_windowing, is_global
from beam_partition.inputs.names.encoding import decoded, encode_key
from beam_partition.inputs.row_format import RowFormat
from beam_partition.kernels.name_columns import Column
from beam_partition.kernels.pairs import Pairs
from beam_partition.known_keys import given, placeholders
from beam_partition.known_keys.given import GivenKeys
from beam_partition.known_keys.key_columns import MUST_BE_PUBLIC
from beam_partition.strategies.plan import Plan

KnownKeysArgument = beam.PCollection[Any] | Iterable[Any]


@dataclass(frozen=True)
class KnownKeys:
    """A PCollection of keys, or the batches that an iterable of them gave."""

    source: beam.PCollection[Any] | list[Pairs]
    reader: GivenKeys

    @classmethod
    def of(cls, argument: KnownKeysArgument, row_format: RowFormat) -> KnownKeys:
        """From the argument `known_keys`. An iterable is read at once, and goes into the job's graph."""
        reader = GivenKeys.known(row_format)
        if isinstance(argument, beam.PCollection):
            return cls(argument, reader)
        return cls(placeholders.batches_of(argument, row_format), reader)

    @property
    def has_windows(self) -> bool:
        return not (isinstance(self.source, list) or is_global(self.source))

    def listed(self) -> list[Any]:
        """The keys, if they are at hand before the job runs."""
        return (
            [k for each in self.source for k in decoded(each.keys)] if isinstance(self.source, list) else []
        )

    def joined_to(
        self, rows: beam.PCollection[Any], options: InputOptions, gate: Plan | None
    ) -> tuple[beam.PCollection[Any], InputOptions]:
        """The rows and options for a run with these keys. `gate` is needed if only the rows have windows."""
        known = self.batches(rows, options.per_window)
        if not is_global(rows):
            rows = rows | "Read rows" >> _Batched(options.row_format)
            if gate:
                known = rows | "Known keys for each window" >> _IntoBusyWindows(known, gate, options)
            else:
                rows | "Check timestamps" >> CheckTimestamps(known)
        return rows, replace(options, known_batches=known)

    def batches(self, rows: beam.PCollection[Any], per_window: bool) -> beam.PCollection[Any]:
        """A PCollection of batches with a placeholder user for each key."""
        source = self.source
        if isinstance(source, list):
            create = beam.Create(source, reshuffle=False).with_output_types(Any)
            created: beam.PCollection[Any] = rows.pipeline | "Known keys" >> create
            return created
        if source.pipeline is not rows.pipeline:
            raise ValueError("known_keys is a PCollection of another pipeline")
        if self.has_windows and source.windowing.windowfn != rows.windowing.windowfn:
            raise ValueError("the known keys must be in the same windows as the rows, or in none")
        given.check_apart(source, rows)
        self.reader.check_fields(list(field_types(source.element_type)))
        if is_made_from(source, rows):
            warn(f"known_keys is made from the private rows, with no selection between; {MUST_BE_PUBLIC}")
        check_windowing(source, per_window)
        chunks = source | "Batch known keys" >> buffered(source, partial(Chunks, given.KEYS_AT_ONCE))
        encode = beam.FlatMap(_encode, form_of(source), self.reader).with_output_types(Any)
        encoded: beam.PCollection[Any] = chunks | "Encode known keys" >> encode
        return encoded


def _encode(chunk: list[Any], form: ReleasedForm | None, reader: GivenKeys) -> Iterable[Pairs]:
    """Batches from some known keys. If a selection gave them, `form` says where in an element the key is."""
    if any(type(each) is Pairs for each in chunk):  # Keys from files arrive as finished batches.
        return chunk
    if form and form.as_rows and form.key.sets and not reader.key.sets:
        form = None  # The rows are read by the names of this run's key, which may include the grouping.
    batches = list(reader.in_elements(list(map(form.key_of, chunk)) if form else chunk))
    if not form:
        reader.warn_of_doubts(batches, is_ordered=False)
    return [placeholders.as_pairs(keys, reader.key.sets) for keys in batches]


class _Batched(beam.PTransform[Any, Any]):
    """Reads the rows once for all the steps that need them."""

    def __init__(self, row_format: RowFormat) -> None:
        self._row_format = row_format

    def expand(self, rows: beam.PCollection[Any]) -> beam.PCollection[Any]:
        return batched(rows, self._row_format)


class _IntoBusyWindows(beam.PTransform[Any, Any]):
    """Batches of rows in, and a copy of the known keys out, in each window that passes the gate.

    A copy in every window that has rows would show that one user was there. So every user is given the same
    key, and a window passes if the private plan `gate` releases it.
    """

    def __init__(self, known: beam.PCollection[Any], gate: Plan, options: InputOptions) -> None:
        self._known, self._gate, self._options = known, gate, options

    def expand(self, batches: beam.PCollection[Any]) -> beam.PCollection[Any]:
        alike = batches | "One key for all" >> beam.FlatMap(_with_one_key).with_output_types(Any)
        passed = run_rounds(alike, self._gate, self._options, OutputForm())
        copy = beam.FlatMap(_all_of, beam.pvalue.AsIter(self._known)).with_output_types(Any)
        copies: beam.PCollection[Any] = passed.keys | "Copy" >> copy
        return copies


def _with_one_key(batch: Any) -> Iterator[Pairs]:
    if isinstance(batch, Pairs):
        key = Column(pa.array([encode_key(True)], pa.large_binary()), np.zeros(len(batch), np.int32))
        yield Pairs(batch.users, key)


def _all_of(_: Any, batches: Iterable[Pairs]) -> Iterator[Pairs]:
    yield from batches
