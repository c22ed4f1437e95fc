"""Jobs on a real Flink, which .ci/runners/flink installs and starts."""

import os
from pathlib import Path

import apache_beam as beam
import pytest

import beam_partition as bp
from tests.builders import places
from tests.conftest import collect
from tests.runners import data, faults, notes

pytestmark = pytest.mark.skipif(faults.CLUSTER != "flink", reason="needs Flink: run .ci/runners/flink")

SERVER = Path(__file__).parents[2] / ".ci/runners/flink-server"
FLINK_1_RETRIES = ["--execution_mode_for_batch=BATCH_FORCED", f"--flink_conf_dir={SERVER / 'retries'}"]
NEEDS_A_LARGE_STACK = pytest.mark.skipif(
    faults.IS_FLINK_1 and "-Xss" not in os.environ.get("CLUSTER_JAVA_FLAGS", ""),
    reason="on Flink 1 it needs CLUSTER_JAVA_FLAGS=-Xss16m: see docs/deploy.md",
)


@pytest.mark.parametrize("strategy, flags", [("auto", []), ("mad2r-snaps", ["--num-shards=2"])])
def test_the_command_on_flink_releases_the_same_keys_as_in_memory(strategy, flags, tmp_path):
    expected = data.expected_keys(data.pairs(), strategy=strategy)
    assert data.keys_from_command(tmp_path, strategy, faults.FLAGS, *flags) == expected


@pytest.mark.parametrize(
    "num_shards",
    [
        None,
        pytest.param(9, id="one-layer-of-relays", marks=NEEDS_A_LARGE_STACK),
        pytest.param(65, id="two-layers-of-relays", marks=NEEDS_A_LARGE_STACK),
    ],
)
def test_flink_runs_the_graphs_with_the_most_steps(num_shards):
    """They have known keys, counts and all rounds: for input of unknown size, and with relays."""
    options = {"user": "user", "key": "key", "insecure_seed": data.SEED, "strategy": "auto"}
    options |= {"epsilon": data.EPSILON, "delta": data.DELTA, "known_keys": data.KNOWN}
    count = bp.CountPartitions(**options, num_shards=num_shards)
    counts = collect(lambda pipeline: pipeline | beam.Create(data.pairs().to_batches(20_000)) | count)
    assert len(counts) > 50 and dict(counts) == bp.count_partitions(data.pairs(), **options)


def test_flink_counts_a_rollup_as_in_memory():
    options = {"user": "u", "key": bp.rollup("a", "b", "c"), "rounds": 2, "insecure_seed": data.SEED}
    count = bp.CountPartitions(2, data.DELTA, num_shards=3, **options)
    counts = collect(lambda pipeline: pipeline | beam.Create([places()]) | count)
    assert len(counts) > 50 and dict(counts) == bp.count_partitions(places(), 2, data.DELTA, **options)


def test_the_command_counts_on_flink_as_in_memory(tmp_path):
    assert data.counts_from_command(tmp_path, faults.FLAGS) == data.counts_from_command(tmp_path, [])


def test_by_default_flink_stops_at_a_failure_and_does_not_draw_again(tmp_path):
    written = notes.Notes(tmp_path)

    with pytest.raises(RuntimeError, match="FAILED"):
        faults.run_job(written, faults.once_each(written, {"Weigh 1 shuffle": kill_worker}))

    assert written.lines("fault") == ["Weigh 1 shuffle"]
    assert len(set(written.lines("secret"))) == 1
    assert written.lines("leak") == written.lines("keys") == []


@pytest.mark.skipif(not faults.IS_FLINK_1, reason="Flink 2 starts the whole job again: see test_hosts.py")
def test_with_retries_flink_1_keeps_the_secret_when_python_workers_are_killed(tmp_path):
    written = notes.Notes(tmp_path)
    deaths = dict.fromkeys(["Build blocks shuffle", "Decide 2 shuffle", "release"], kill_worker)

    faults.run_job(written, faults.once_each(written, deaths), *FLINK_1_RETRIES)

    assert set(written.lines("fault")) == set(deaths)
    (secret,) = set(written.lines("secret"))
    leaked = written.lines("leak")
    assert len(leaked) > len(set(leaked))
    assert sorted(written.lines("keys")) == sorted(set(leaked)) == faults.keys_in_memory(secret)


def kill_worker():
    faults.kill(os.getpid())
