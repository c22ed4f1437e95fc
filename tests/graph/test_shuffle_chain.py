"""Carrying waiting state through every shuffle bounds the graph's paths, and changes no result."""

import apache_beam as beam
import pytest
from apache_beam.options.pipeline_options import PipelineOptions

import beam_partition as bp
from beam_partition.graph import rounds
from tests.conftest import collect
from tests.runners import data

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("limit", "num_shards", "options"),
    [
        (0, 3, {"strategy": "mad2r-snaps"}),
        (0, 12, {"rounds": 3}),
        (10, 12, {"rounds": 3}),  # The limit is reached in the middle of a round.
    ],
)
def test_a_chain_releases_the_same_keys_as_in_memory(limit, num_shards, options, monkeypatch):
    monkeypatch.setattr(rounds, "max_paths", lambda *_: limit)
    table = data.pairs()
    options = {"user": "user", "key": "key", "insecure_seed": data.SEED, **options}
    select = bp.SelectPartitions(data.EPSILON, data.DELTA, num_shards=num_shards, **options)

    keys = collect(lambda pipeline: pipeline | beam.Create(table.to_batches(20_000)) | select)

    assert len(keys) > 50
    assert sorted(keys) == sorted(bp.select_partitions(table, data.EPSILON, data.DELTA, **options))


@pytest.mark.parametrize("runner", ["PortableRunner", "FlinkRunner"])
@pytest.mark.parametrize("num_shards", [1, None])
def test_a_graph_for_flink_has_few_paths(runner, num_shards):
    pipeline = beam.Pipeline(options=PipelineOptions([f"--runner={runner}"]))
    keys = pipeline | beam.Create([(1, "a")]) | bp.SelectPartitions(1, 1e-5, rounds=20, num_shards=num_shards)
    paths = {}

    def paths_to(collection):
        if collection not in paths:
            step = collection.producer
            sources = [*step.inputs, *(side.pvalue for side in step.side_inputs)] if step else []
            paths[collection] = sum(map(paths_to, sources)) or 1
        return paths[collection]

    assert 1000 < paths_to(keys) < 300_000
