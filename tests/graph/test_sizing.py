"""`expected_rows` sizes the graph, and neither it nor the size of the input changes the result."""

import os

import apache_beam as beam
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.testing.test_stream import TestStream as Stream

import beam_partition as bp
from beam_partition.engine import layout, memory
from beam_partition.engine.layout import Sharding, Size
from beam_partition.graph import one_worker, runners, sizing
from beam_partition.kernels.randomness import Secret
from tests.conftest import collect
from tests.transforms.test_select import OPTIONS, ROWS, TABLE, given, select

pytestmark = pytest.mark.skipif("BEAM_PARTITION_TEST_OPTIONS" in os.environ, reason="patches this process")


@pytest.fixture(autouse=True)
def as_on_a_cluster(monkeypatch):
    monkeypatch.setattr(runners, "is_in_process", lambda _: False)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "shuffles"),
    [
        ({}, 30),
        ({"expected_rows": 0}, 3),
        ({"expected_rows": 5e6}, 3),
        ({"expected_rows": 10**8}, 29),
        ({"expected_rows": 3 * 10**8}, 53),
        ({"expected_rows": 10**11}, 78),
        ({"expected_rows": 10**15}, 102),
        ({"expected_rows": 10, "num_shards": 8}, 29),
        ({"num_shards": 9}, 53),
    ],
)
def test_the_number_of_shuffles(options, shuffles):
    pipeline = beam.Pipeline(options=PipelineOptions(["--runner=FlinkRunner"]))
    given(pipeline, []) | bp.SelectPartitions(1, 1e-5, **options)
    steps = pipeline.to_runner_api().components.transforms.values()
    assert sum(step.spec.urn == "beam:transform:group_by_key:v1" for step in steps) == shuffles


@pytest.mark.slow
@pytest.mark.parametrize("expected_rows", [None, 1, 10**8, 10**9])
@pytest.mark.parametrize("is_small", [True, False])
def test_any_hint_gives_the_counts_of_a_run_in_memory(expected_rows, is_small, monkeypatch):
    options = OPTIONS | {"strategy": "auto", "rounds": 2, "known_keys": ["nobody's"]}
    expected = bp.count_partitions(TABLE, **options)
    if not is_small:
        monkeypatch.setattr(sizing, "_ONE_WORKER_BYTES", 0)
        monkeypatch.setattr(layout, "_FULL_SHARD_ROWS", 500)
    runs, all_rounds = [], one_worker.all_rounds
    monkeypatch.setattr(one_worker, "all_rounds", lambda *given: runs.append(1) or all_rounds(*given))

    def counts_and_summary(pipeline):
        counts = given(pipeline, [TABLE]) | bp.CountPartitions(**options, expected_rows=expected_rows)
        return (counts, counts.summary | beam.Map(lambda each: ("summary", each.to_dict()))) | beam.Flatten()

    found = collect(counts_and_summary)
    assert len(found) == len(expected) + 1
    assert dict(found) == {**expected, "summary": expected.summary.to_dict()}
    assert len(runs) == (is_small or expected_rows == 1)


def test_far_too_many_rows_for_one_worker_stop_the_job_before_they_reach_it(monkeypatch):
    monkeypatch.setattr(sizing, "_SHORT_GRAPH_LIMIT", len(ROWS) // 2)
    monkeypatch.setattr(one_worker, "all_rounds", lambda *_: pytest.fail("the rows reached the worker"))
    with pytest.raises(Exception, match="too large for that: leave out expected_rows"):
        select(ROWS, expected_rows=10)


def test_a_worker_with_too_little_memory_says_what_to_do(monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 100)
    with pytest.raises(Exception, match="too large for that: leave out expected_rows"):
        select(ROWS, expected_rows=len(ROWS))


def test_a_stream_never_gets_the_short_graph_and_is_warned_of_bad_rows_on_dataflow():
    class DataflowRunner(beam.runners.PipelineRunner):
        """Stands for Beam's own. Only a graph is built."""

    pipeline = beam.Pipeline(bp.LOCAL_RUNNER)
    pipeline.runner = DataflowRunner()
    rows = pipeline | Stream().add_elements(ROWS[:1]) | beam.WindowInto(beam.window.FixedWindows(60))
    options = OPTIONS | {"rounds": 1, "per_window": True, "expected_rows": 10}
    with pytest.warns(bp.InputWarning, match="stalls a stream") as warnings:
        rows | "Strict" >> bp.SelectPartitions(**options)
        rows | "Lenient" >> bp.SelectPartitions(**options, drop_bad_rows=True)
    assert sum(each.category is bp.InputWarning for each in warnings) == 1
    assert "Strict/Weigh 1 shuffle" in pipeline.applied_labels


@pytest.mark.parametrize("wrong", [-1, 2.5, True, float("inf"), float("nan"), "many"])
def test_a_hint_must_be_a_count(wrong):
    with pytest.raises(ValueError, match="expected_rows must be a whole number"):
        bp.SelectPartitions(1, 1e-5, expected_rows=wrong)


@pytest.mark.parametrize("rows", [10**9, 10**10, 10**11, 10**12])
def test_with_no_relays_the_messages_of_a_round_grow_no_faster_than_the_rows(rows):
    found = Sharding(levels=1).layout(Size(rows, keys=rows, memory=rows), Secret.draw(0))
    assert 400 < found.user_shards == found.key_shards and found.user_shards**2 <= rows / 512
