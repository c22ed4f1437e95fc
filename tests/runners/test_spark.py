"""Jobs on a real Spark, which .ci/runners/spark installs and starts."""

import subprocess
from functools import partial

import pytest

from tests.runners import data, faults, notes

pytestmark = pytest.mark.skipif(faults.CLUSTER != "spark", reason="needs Spark: run .ci/runners/spark")

TWO_EXECUTORS = [
    "--spark_master=local-cluster[2,1,1024]",
    # They share one pool and number its workers alike, so one that stopped a worker would stop the other's.
    "--environment_cache_millis=600000",
    "--sdk_worker_parallelism=1",
]


def test_the_command_on_spark_releases_the_same_keys_as_in_memory(tmp_path):
    assert data.keys_from_command(tmp_path, "auto", faults.FLAGS) == data.expected_keys(data.pairs())


def test_the_command_counts_on_spark_as_in_memory(tmp_path):
    on_spark = data.counts_from_command(tmp_path, faults.FLAGS, "--num-shards=2")
    assert on_spark == data.counts_from_command(tmp_path, [])


def test_spark_recomputes_what_lost_executors_held_with_the_same_secret(tmp_path):
    """First half of the shuffles are lost. Then all of them are, when some keys are already out."""
    written, driver = notes.Notes(tmp_path), faults.pid_of("driver")
    losses = {
        "Decide 2 shuffle": partial(kill_executors, driver, 1),
        "release": partial(kill_executors, driver, 2),
    }

    faults.run_job(written, faults.once_each(written, losses), *TWO_EXECUTORS)

    assert set(written.lines("fault")) == set(losses)
    secrets = written.lines("secret")
    assert len(secrets) >= 2 * faults.SHARDS, "the blocks were not built again"
    assert len(set(secrets)) == 1
    assert (
        sorted(written.lines("keys"))
        == sorted(set(written.lines("leak")))
        == faults.keys_in_memory(secrets[0])
    )


def kill_executors(driver, count):
    executors = subprocess.check_output(["pgrep", "--parent", str(driver), "java"]).split()
    faults.kill(*map(int, executors[:count]))
