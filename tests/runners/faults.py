"""A job that loses a process half-way, on a cluster that .ci/runners has started."""

import contextlib
import os
import shlex
import signal
from functools import partial
from pathlib import Path
from unittest import mock

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

import beam_partition as bp
from beam_partition.kernels.randomness import Secret
from tests.runners import data, notes

FLAGS = shlex.split(os.environ.get("BEAM_PARTITION_TEST_OPTIONS", ""))
CLUSTER = os.environ.get("CLUSTER_NAME")
IS_FLINK_1 = os.environ.get("FLINK_VERSION", "").startswith("1.")
# On Flink 2, a failure then starts the whole job again. The delay lets the dead workers be forgotten.
RETRIES = ["--number_of_execution_retries=5", "--execution_retry_delay=4000"]
SHARDS, ROUNDS = 4, 3


def pid_of(name):
    return int(Path(os.environ["CLUSTER_SCRATCH"], f"{name}.pid").read_text())


def kill(*pids):
    for pid in pids:
        os.kill(pid, signal.SIGKILL)


def run_job(written, faults, *flags):
    """Runs `auto` with no seed. Its workers write to the Notes `written`.

    `faults` maps the name of a shuffle, or "release", to what a worker calls there.
    """
    group_by_key = beam.GroupByKey

    class WatchedGroupByKey(beam.PTransform):
        def expand(_, elements):
            name = elements.pipeline._current_transform().full_label.rpartition("/")[2]
            groups = elements | group_by_key()
            if name == "Build blocks shuffle":
                groups |= "Note" >> beam.Filter(written.write_secret)
            return groups | "Fail" >> beam.Filter(notes.passing, faults.get(name))

    select = bp.SelectPartitions(
        data.EPSILON, data.DELTA, user="user", key="key", num_shards=SHARDS, rounds=ROUNDS
    )
    with beam.Pipeline(options=PipelineOptions([*FLAGS, *flags])) as pipeline:
        batches = pipeline | beam.Create(data.pairs().to_batches(20_000))
        with mock.patch.object(beam, "GroupByKey", WatchedGroupByKey):
            keys = batches | select
        keys |= beam.ParDo(notes.Leak(written, faults.get("release")))
        keys | beam.io.WriteToText(f"{written.folder}/keys")


def once_each(written, faults):
    """The same faults, but only the first worker to come runs each, so that a retry gets through."""
    return {place: partial(_once, written, place, fault) for place, fault in faults.items()}


def _once(written, place, fault):
    with contextlib.suppress(FileExistsError):
        Path(written.folder, f"reached {place}").mkdir()
        written.write("fault", [place])
        fault()


def keys_in_memory(secret):
    """What `run_job` must release if it drew this secret."""
    with mock.patch.object(Secret, "draw", lambda _: Secret(bytes.fromhex(secret))):
        return data.expected_keys(data.pairs(), rounds=ROUNDS)
