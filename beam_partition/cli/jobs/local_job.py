"""Running a job in this process, on all cores, without Beam."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import pyarrow as pa

from beam_partition.cli.jobs.job import Job, Outcome
from beam_partition.cli.progress import Progress
from beam_partition.engine.memory import InputBuffer
from beam_partition.engine.threads import Source, ThreadedDriver, cores
from beam_partition.inputs.fields_seen import FieldsSeen
from beam_partition.inputs.files import listing, reading
from beam_partition.inputs.files.request import Piece
from beam_partition.inputs.files.schema import TableSchema
from beam_partition.kernels.pairs import Pairs
from beam_partition.kernels.randomness import Secret
from beam_partition.known_keys.files.known_files import KnownFiles
from beam_partition.outputs import keys

# The input is read in tasks. Both figures are round: small tasks keep all cores busy to the end, but each
# task opens its files anew.
_TASKS_PER_CORE = 4
_MIN_TASK_BYTES = 1 << 20


def run(job: Job, progress: Progress) -> Outcome:
    """Read the files, run the plan on threads, and write the output."""

    def show(step: int, steps: int) -> None:
        progress.status = f"step {step} of {steps}"

    read_at = keys.time_now()
    with job.prepared(is_local=True) as job:
        request, selection, schema = job.request, job.selection, job.schema
        assert schema
        task_bytes = max(_MIN_TASK_BYTES, sum(file.size for file in job.files) // (_TASKS_PER_CORE * cores()))
        tasks = [(task, FieldsSeen()) for task in listing.divide(job.files, request, task_bytes)]

        def read(pieces: list[Piece], fields_seen: FieldsSeen, held: InputBuffer) -> Iterator[Pairs]:
            return reading.read_pieces(pieces, schema, fields_seen, held.count_read)

        def check_fields() -> None:
            sum((fields_seen for _, fields_seen in tasks), FieldsSeen()).check()

        engine = ThreadedDriver(
            selection.plan, Secret.draw(selection.insecure_seed), selection.num_shards, show
        )
        sources: list[Source] = [partial(read, *task) for task in tasks]
        if known := job.known:
            known_tasks = known.divide(job.known_files, task_bytes)
            sources += [partial(_read_known, known, pieces, schema) for pieces in known_tasks]
        rows = reading.row_count(job.files, request) or 0
        if selection.share:  # From here on an error may depend on a row, so the share is never given back.
            selection.share.spend()
        released, summary = engine.run(sources, rows, check_fields)
    numbers = summary.to_dict() if summary else {}
    if job.has_intervals:
        released = (summary or selection.summary_of(len(released))).with_intervals(released)
    _write(released, numbers, schema.key_schema, job, read_at)
    return Outcome(released=len(released), summary=numbers)


def _read_known(
    known: KnownFiles, pieces: list[Piece], schema: TableSchema, _: InputBuffer
) -> Iterator[Pairs]:
    return known.as_pairs(pieces, schema)


def _write(released: list[Any], summary: dict[str, Any], schema: pa.Schema, job: Job, read_at: str) -> None:
    """Write each file as a draft and then commit them all, so that a failure leaves no partial output."""
    destination, is_counted = job.destination, job.is_counted
    shards: list[list[Any]] = [[] for _ in destination.files]
    if job.request.key_sets:
        released = [keys.with_grouping(each, is_counted) for each in released]
    for key in released:
        shards[keys.shard_of_key(key, len(shards), is_counted)].append(key)
    try:
        tables = (keys.released_table(some, schema, job.numbers_per_key) for some in shards)
        drafts = [keys.write_draft(destination, shard, table) for shard, table in enumerate(tables)]
        keys.commit(destination, drafts, job.report(), summary, read_at)
    except BaseException:
        destination.abandon()
        raise
