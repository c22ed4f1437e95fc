"""Jobs on a Flink cluster of several hosts that share no files, which .ci/runners/hosts starts."""

import io
import subprocess
import time
import uuid
from concurrent.futures import ThreadPoolExecutor

import apache_beam as beam
import pyarrow.csv
import pyarrow.parquet as pq
import pytest
from apache_beam.internal.cloudpickle import cloudpickle
from apache_beam.io.filesystems import FileSystems
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.transforms.periodicsequence import PeriodicImpulse
from apache_beam.transforms.window import TimestampedValue

import beam_partition as bp
from beam_partition.cli.main import main
from tests.conftest import LOCAL_RUNNER_FLAG, collect
from tests.ledger_races import entries_of
from tests.runners import data, faults, live_rows, notes

pytestmark = pytest.mark.skipif(faults.CLUSTER != "hosts", reason="needs the hosts: run .ci/runners/hosts")

HEARTBEAT_TIMEOUT = 50  # Flink's default, in seconds.


@pytest.fixture(autouse=True)
def refused_hosts():
    """In place of the guard in conftest.py: the private network is all that this process can reach."""


@pytest.fixture
def folder():
    FileSystems.set_options(PipelineOptions([]))
    cloudpickle.register_pickle_by_value(notes)  # The workers have only the wheel.
    return f"s3://data/{uuid.uuid4()}"


def kill(host):
    """Ends all of a host's programs at once. It then starts again, empty."""
    same_network = ["--ns", str(faults.pid_of(host)), "--nslist", "net"]
    subprocess.run(["pkill", "-KILL", *same_network, "java|python"], check=True)


def cut_off(host, seconds):
    subprocess.run(["ip", "link", "set", host, "down"], check=True)
    time.sleep(seconds)
    subprocess.run(["ip", "link", "set", host, "up"], check=True)


def run_with_fault(written, harm, *flags):
    """Runs the job, and harms a host that is in its second round. Returns the job's exception, or None."""
    with ThreadPoolExecutor(1) as pool:
        job = pool.submit(faults.run_job, written, {"Decide 2 shuffle": written.wait_for_a_fault}, *flags)
        while not (waiting := written.lines("waiting")):
            assert not job.done(), job.exception()
            time.sleep(0.5)
        written.write("fault", waiting[:1])
        harm(waiting[0])
        return job.exception()


def assert_one_whole_draw(written):
    last = written.lines("secret")[-1]
    assert sorted(written.lines("keys")) == sorted(written.lines("leak")) == faults.keys_in_memory(last)


def test_the_command_counts_through_relays_as_in_memory(folder):
    table = data.pairs()
    for part in range(4):
        with FileSystems.create(f"{folder}/pairs/{part}.parquet") as file:
            pq.write_table(table.take(list(range(part, len(table), 4))), buffer := io.BytesIO())
            file.write(buffer.getvalue())
    flags = [*data.FLAGS, "--strategy=auto", "--rounds=2", "--num-shards=9", f"--insecure-seed={data.SEED}"]

    assert main(["count", f"{folder}/pairs/", *flags, f"--output={folder}/n.csv", "--", *faults.FLAGS]) == 0

    with FileSystems.open(f"{folder}/n.csv") as file:
        counts = dict(zip(*pyarrow.csv.read_csv(io.BytesIO(file.read())).to_pydict().values(), strict=True))
    options = {"strategy": "auto", "rounds": 2, "insecure_seed": data.SEED}
    assert len(counts) > 50 and counts == bp.count_partitions(table, data.EPSILON, data.DELTA, **options)


def test_with_retries_a_killed_host_gives_one_whole_new_draw(folder):
    written = notes.Notes(folder)

    assert run_with_fault(written, kill, *faults.RETRIES) is None

    lost, last = dict.fromkeys(written.lines("secret"))
    assert faults.keys_in_memory(lost) != faults.keys_in_memory(last)
    assert_one_whole_draw(written)


def test_by_default_a_killed_host_gives_no_output(folder):
    written = notes.Notes(folder)

    assert "FAILED" in str(run_with_fault(written, kill))

    assert len(set(written.lines("secret"))) == 1
    assert written.lines("leak") == written.lines("keys") == []


def test_a_host_that_is_cut_off_briefly_goes_on_with_the_same_draw(folder):
    written = notes.Notes(folder)

    assert run_with_fault(written, lambda host: cut_off(host, 15)) is None

    assert len(set(written.lines("secret"))) == 1
    assert_one_whole_draw(written)


def test_a_host_that_is_given_up_and_comes_back_adds_nothing_to_the_new_draw(folder):
    written = notes.Notes(folder)
    # A retry may fail at once while the host's slot is missing, so the retries must outlast its absence.
    retries = ["--number_of_execution_retries=30", "--execution_retry_delay=4000"]

    assert run_with_fault(written, lambda host: cut_off(host, HEARTBEAT_TIMEOUT + 20), *retries) is None

    assert len(set(written.lines("secret"))) > 1
    assert_one_whole_draw(written)


def test_a_stream_goes_on_from_its_checkpoint_and_shows_no_period_twice(folder):
    """Periods are shorter than the time between checkpoints, so the kill undoes some that were decided."""
    cloudpickle.register_pickle_by_value(live_rows)
    written, start, every = notes.Notes(folder), int(time.time()) + 20, 4
    options = {"periods": 150, "start": start, "every": every, "num_shards": 3, "insecure_seed": 1}

    def timed_keys(tables, **more):
        keys = tables | bp.SelectOverTime(20, 1e-6, **options, known_keys=["1", "nobody's"], **more)
        return keys | beam.Map(live_rows.with_time, start)

    def marks():
        """(its second, when it was made) for each mark that the sink has seen."""
        found = (line.split() for line in written.lines("leak") if line.startswith(live_rows.MARK))
        return sorted({(int(words[1]), float(words[2])) for words in found})

    def spent():
        return [entry.period for entry in entries_of(f"{folder}/ledger")]

    flags = ["--streaming", "--checkpointing_interval=20000", *faults.RETRIES]
    pipeline = beam.Pipeline(options=PipelineOptions([*faults.FLAGS, *flags]))
    tables = pipeline | PeriodicImpulse(start, fire_interval=1) | beam.FlatMap(live_rows.rows_at, start)
    timed_keys(tables, ledger=f"{folder}/ledger") | beam.ParDo(notes.Leak(written, None))
    job = pipeline.run()
    try:
        wait_until(job, marks)
        committed = len(spent())
        wait_until(job, lambda: len(spent()) > committed + 1)
        decided, killed = len(spent()) * every, time.time() - start
        kill("taskmanager2")
        wait_until(job, lambda: {second for second, _ in marks()} >= set(range(decided + 2 * every)))
        time.sleep(3)  # For the other shards' keys from the same checkpoint.
    finally:
        job.cancel()

    seconds = [second for second, _ in marks()]
    assert len(seconds) == len(set(seconds))
    assert any(second < decided and made > killed for second, made in marks())
    assert spent() == list(range(1, len(spent()) + 1))
    rows = [(live_rows.table_of(second), start + second) for second in range(decided + every)]
    on_time = collect(
        lambda local: timed_keys(local | beam.Create(rows) | beam.MapTuple(TimestampedValue)),
        LOCAL_RUNNER_FLAG,
    )
    found, expected = (
        {line for line in lines if line[:4] != live_rows.MARK and int(line.split()[-1]) < decided + every}
        for lines in (written.lines("leak"), on_time)
    )
    assert len(expected) > 10 and found == expected


def wait_until(job, condition):
    deadline = time.monotonic() + 240
    while not condition():
        assert time.monotonic() < deadline
        if job.state == "FAILED":
            job.wait_until_finish()
        time.sleep(2)
