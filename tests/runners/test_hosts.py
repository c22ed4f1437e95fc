"""Jobs on a Flink cluster of several hosts that share no files, which .ci/runners/hosts starts."""

import io
import subprocess
import time
import uuid
from concurrent.futures import ThreadPoolExecutor

import pyarrow.csv
import pyarrow.parquet as pq
import pytest
from apache_beam.internal.cloudpickle import cloudpickle
from apache_beam.io.filesystems import FileSystems
from apache_beam.options.pipeline_options import PipelineOptions

import beam_partition as bp
from beam_partition.cli.main import main
from tests.runners import data, faults, notes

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

    assert (
        run_with_fault(written, lambda host: cut_off(host, HEARTBEAT_TIMEOUT + 20), *faults.RETRIES) is None
    )

    assert len(set(written.lines("secret"))) > 1
    assert_one_whole_draw(written)
