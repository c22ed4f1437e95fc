"""From a caller's known keys to batches that join the rows: see inputs/known_keys.py."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import apache_beam as beam

from beam_partition.inputs.row_format import RowFormat
from beam_partition.kernels.pairs import Pairs
from beam_partition.known_keys import placeholders
from beam_partition.transforms.released import ReleasedForm, form_of
from beam_partition.transforms.sharding import expected_rows, with_expected_rows
from beam_partition.transforms.windows import Chunks, buffered, check_windowing, is_global

KnownKeysArgument = beam.PCollection[Any] | Iterable[Any]


@dataclass(frozen=True)
class KnownKeys:
    """A PCollection of keys, or the batches that an iterable of them gave."""

    source: beam.PCollection[Any] | list[Pairs]
    row_format: RowFormat

    @classmethod
    def of(cls, argument: KnownKeysArgument, row_format: RowFormat) -> KnownKeys:
        """From the argument `known_keys`. An iterable is read at once, and goes into the job's graph."""
        if isinstance(argument, beam.PCollection):
            return cls(argument, row_format)
        return cls(list(placeholders.batches_of(argument, row_format)), row_format)

    def batches(self, rows: beam.PCollection[Any], per_window: bool) -> beam.PCollection[Any]:
        """A PCollection of batches in the windows of `rows`, with a placeholder user for each key."""
        source = self.source
        if isinstance(source, list):
            # Copying them to each window that has rows would show which windows have any.
            if not is_global(rows):
                raise ValueError("for windowed rows, known_keys must be a PCollection in the same windows")
            created = rows.pipeline | "Known keys" >> beam.Create(source).with_output_types(Any)
            return with_expected_rows(created, sum(batch.size_in_rows for batch in source))
        if source.pipeline is not rows.pipeline:
            raise ValueError("known_keys is a PCollection of another pipeline")
        if source.windowing.windowfn != rows.windowing.windowfn:
            raise ValueError("the rows and the known keys must be in the same windows")
        check_windowing(source, per_window)
        chunks = source | "Batch known keys" >> buffered(source, partial(Chunks, placeholders.KEYS_AT_ONCE))
        encode = beam.FlatMap(_encode, form_of(source), self.row_format).with_output_types(Any)
        return with_expected_rows(chunks | "Encode known keys" >> encode, expected_rows(source))


def _encode(chunk: list[Any], form: ReleasedForm | None, row_format: RowFormat) -> Iterator[Pairs]:
    """Batches from some known keys. If a selection gave them, `form` says where in an element the key is."""
    return placeholders.batches_in(list(map(form.key_of, chunk)) if form else chunk, row_format)
