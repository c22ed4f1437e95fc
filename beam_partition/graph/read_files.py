"""The Beam transform that reads the input files. Its graph is the same for one file as for a million."""

from __future__ import annotations

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import apache_beam as beam
import pyarrow as pa

from beam_partition.inputs.fields_seen import FieldsSeen
from beam_partition.inputs.files import listing, reading
from beam_partition.inputs.files.request import ReadRequest
from beam_partition.inputs.files.schema import settle
from beam_partition.kernels.pairs import Pairs
from beam_partition.known_keys.files.known_files import KnownFiles
from beam_partition.outputs.keys import time_now

# The tags of outputs.
_LISTED = "listed"
_KNOWN = "known"


class InputListing:
    """What WriteFiles must know of the inputs.

    Attributes:
        key_schema: The names and types of the key's columns, which the output gets too.
        paths: The input files, which the output must not replace.
        users: The names of the user's columns.
        read_at: When the files were listed, for the report.
    """

    def __init__(self, key_schema: pa.Schema, paths: list[str], users: tuple[str, ...]) -> None:
        self.key_schema, self.paths, self.users = key_schema, paths, users
        self.read_at = time_now()


class ReadFiles(beam.PTransform[Any, Any]):
    """Lists, checks and reads the files on the workers, so the launching process needs no access to them.

    It gives a tuple of PCollections: batches of pairs for a selection, the one InputListing and, with
    `known`, batches of known keys.
    """

    def __init__(self, request: ReadRequest, known: KnownFiles | None = None) -> None:
        super().__init__()
        self.request, self.known = request, known

    def expand(self, begin: Any) -> Any:
        tags = [_LISTED, _KNOWN] if self.known else [_LISTED]
        list_tasks = beam.FlatMap(_list_tasks, self.request, self.known).with_outputs(*tags, main="tasks")
        found = begin | beam.Impulse() | "List files" >> list_tasks
        batches = found.tasks | "Spread" >> beam.Reshuffle() | "Read" >> beam.FlatMap(_read)
        if not self.known:
            return batches, found[_LISTED]
        known = found[_KNOWN] | "Spread known" >> beam.Reshuffle() | "Read known" >> beam.FlatMap(_read_known)
        return batches, found[_LISTED], known

    def display_data(self) -> dict[str, str]:
        return {"inputs": ", ".join(self.request.inputs), "columns": ", ".join(self.request.names)}


def _list_tasks(_: bytes, request: ReadRequest, known: KnownFiles | None) -> Iterator[Any]:
    """Yields the tasks that read rows and, under their tags, the listing and the tasks for known keys."""
    found = listing.list_files(request)
    schema = settle(found, request)
    reading.check_first_records(found, schema)
    paths = [file.path for file in found]
    yield beam.pvalue.TaggedOutput(_LISTED, InputListing(schema.key_schema, paths, schema.request.user_names))
    for pieces in listing.divide(found, schema.request):
        yield pieces, schema
    if known:
        for pieces in known.divide(known.list(found, schema)):
            yield beam.pvalue.TaggedOutput(_KNOWN, (known, pieces, schema))


def _read_known(task: Any) -> Iterator[Any]:
    known, pieces, schema = task
    yield from known.as_pairs(pieces, schema)


def _read(task: Any) -> Iterator[Any]:
    """Yields a task's batches of pairs, and then the FieldsSeen of its rows."""
    pieces, schema = task
    fields_seen = FieldsSeen()
    yield from _one_ahead(reading.read_pieces(pieces, schema, fields_seen))
    yield fields_seen


def _one_ahead(batches: Iterator[Pairs]) -> Iterator[Pairs]:
    """Reads each batch on a thread, while the later steps of the bundle work on the one before."""
    with ThreadPoolExecutor(1) as reader:
        coming = reader.submit(next, batches, None)
        while (batch := coming.result()) is not None:
            coming = reader.submit(next, batches, None)
            yield batch
