"""A job that loses a process half-way, on a cluster that .ci/runners has started."""

import contextlib
import os
import shlex
import signal
import time
import uuid
from pathlib import Path
from unittest import mock

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

import beam_partition as bp
from beam_partition.graph import parts
from beam_partition.kernels.randomness import Secret
from tests.runners import data

FLAGS = shlex.split(os.environ.get("BEAM_PARTITION_TEST_OPTIONS", ""))
CLUSTER = os.environ.get("CLUSTER_NAME")
SHARDS, ROUNDS = 4, 3


def pid_of(name):
    return int(Path(os.environ["CLUSTER_SCRATCH"], f"{name}.pid").read_text())


def kill(*pids):
    for pid in pids:
        os.kill(pid, signal.SIGKILL)


class Job:
    """A run of `auto` with no seed, whose workers write notes to `folder`.

    The kinds of note are "secret" for the secret of each block, "leak" for keys as they come out, and "keys"
    for the committed output.
    """

    def __init__(self, folder):
        self.folder = folder

    def run(self, faults, *flags):
        """`faults` maps the name of a shuffle, or "release", to what a worker does there, once."""
        group_by_key = beam.GroupByKey

        class WatchedGroupByKey(beam.PTransform):
            def expand(_, elements):
                name = elements.pipeline._current_transform().full_label.rpartition("/")[2]
                groups = elements | group_by_key()
                if name == "Build blocks shuffle":
                    groups |= "Note" >> beam.Filter(self._note_secret)
                return groups | "Fail" >> beam.Filter(self._once, name, faults.get(name))

        select = bp.SelectPartitions(
            data.EPSILON, data.DELTA, user="user", key="key", num_shards=SHARDS, rounds=ROUNDS
        )
        with beam.Pipeline(options=PipelineOptions([*FLAGS, *flags])) as pipeline:
            batches = pipeline | beam.Create(data.pairs().to_batches(20_000))
            with mock.patch.object(beam, "GroupByKey", WatchedGroupByKey):
                keys = batches | select
            keys |= beam.ParDo(_Leak(self, faults.get("release")))
            keys | beam.io.WriteToText(str(self.folder / "keys"))

    def note(self, kind, lines):
        draft = self.folder / f"draft-{uuid.uuid4()}"  # Or a killed worker could leave half a file.
        draft.write_text("\n".join(lines))
        draft.rename(self.folder / f"{kind}-{time.monotonic_ns():020}-{uuid.uuid4()}")

    def lines(self, kind):
        """The lines of all notes of this kind, in the order of writing."""
        files = sorted(self.folder.glob(f"{kind}-*"))
        return [line for file in files for line in file.read_text().splitlines()]

    def faults(self):
        """The names of the faults that have happened."""
        return {path.name.removeprefix("fault-") for path in self.folder.glob("fault-*")}

    def keys_in_memory(self, secret):
        with mock.patch.object(Secret, "draw", lambda _: Secret(bytes.fromhex(secret))):
            return data.expected_keys(data.pairs(), rounds=ROUNDS)

    def _note_secret(self, group):
        self.note("secret", {layout.secret.material.hex() for layout, _ in parts.joined(group[1])})
        return True

    def _once(self, _, name, fault):
        """Only the first worker to make the fault's folder runs it, so a retry gets through."""
        if fault:
            with contextlib.suppress(FileExistsError):
                (self.folder / f"fault-{name}").mkdir()
                fault()
        return True


class _Leak(beam.DoFn):
    """A sink that does not wait for the job to finish."""

    def __init__(self, job, fault):
        self.job, self.fault = job, fault

    def start_bundle(self):
        self.keys = []

    def process(self, key):
        self.keys.append(key)
        yield key

    def finish_bundle(self):
        if self.keys:
            self.job.note("leak", self.keys)
            self.job._once(None, "release", self.fault)
