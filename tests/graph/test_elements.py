"""Whatever the size of a block, state or message, it crosses a shuffle in small parts, and arrives whole."""

import os
import pickle

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given as for_all
from hypothesis import strategies as st

import beam_partition as bp
from beam_partition.engine.layout import Layout
from beam_partition.graph import parts, rounds, runners
from beam_partition.kernels.randomness import Secret
from tests.conftest import collect
from tests.transforms.test_select import OPTIONS, TABLE, given

LAYOUT = Layout(Secret.draw(0))
in_this_process = pytest.mark.skipif(
    "BEAM_PARTITION_TEST_OPTIONS" in os.environ, reason="patches this process"
)


@for_all(st.lists(st.binary(max_size=300) | st.just(b"x" * 5_000), max_size=5), st.booleans(), st.randoms())
def test_parts_are_joined_in_any_order_and_equal_items_stay_two(items, compress, random):
    items += items[:2]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(parts, "PART_BYTES", 16)
        sent = [part for item in items for part in parts.cut(LAYOUT, item, compress)]
    random.shuffle(sent)
    assert sorted(item for layout, item in parts.joined(sent) if layout == LAYOUT) == sorted(items)


def test_a_lost_part_stops_the_job_and_a_repeated_one_does_not():
    first, second = (list(parts.cut(LAYOUT, bytes([n]) * 3_000_000, False)) for n in range(2))
    assert [item[0] for _, item in parts.joined([first[1], *first, *second, second[0]])] == [0, 1]
    # Parts of two items of the same size must not fill each other's gaps.
    with pytest.raises(RuntimeError, match="lost a part"):
        list(parts.joined([first[0], *second[1:]]))


def largest_shuffled(monkeypatch, elements, transform):
    """(the bytes of the largest element that any shuffle got, the transform's output)."""
    sizes, group_by_key = [], beam.GroupByKey
    monkeypatch.setattr(largest_shuffled, "sizes", sizes, raising=False)

    class Watched(beam.PTransform):
        def expand(self, sent):
            return sent | beam.Filter(note_size) | group_by_key()

    monkeypatch.setattr(beam, "GroupByKey", Watched)
    output = collect(lambda pipeline: given(pipeline, elements) | transform)
    return max(sizes), output


def note_size(element):
    largest_shuffled.sizes.append(len(pickle.dumps(element)))
    return True


@pytest.mark.slow
@in_this_process
@pytest.mark.parametrize(
    "transform",
    [
        bp.SelectPartitions(**OPTIONS, rounds=2),
        bp.SelectPartitions(**OPTIONS, rounds=2, num_shards=1),
        bp.SelectPartitions(**OPTIONS, strategy="policy-gaussian", num_shards=1),
        bp.CountPartitions(**OPTIONS, strategy="auto", rounds=2, num_shards=1, known_keys=[b""]),
        bp.WeighContributions(num_shards=1),
        bp.BoundContributions(num_shards=1),
    ],
    ids=["one worker", "shards", "sequential", "counts", "weights", "bounding"],
)
def test_no_shuffled_element_is_much_over_a_megabyte(transform, monkeypatch):
    monkeypatch.setattr(runners, "is_in_process", lambda _: False)
    random = np.random.default_rng(0)
    keys = [random.bytes(1_000) for _ in range(3_000)] + [b"common"] * 3_000
    table = pa.table({"user": [*range(3_000)] * 2, "key": keys})
    largest, output = largest_shuffled(monkeypatch, [table], transform)
    assert output and 1e6 < largest < 1.1e6


@pytest.mark.slow
@in_this_process
@pytest.mark.parametrize("path_limit", [0, 1_000_000])
def test_state_and_messages_in_many_parts_give_the_same_counts(path_limit, monkeypatch):
    monkeypatch.setattr(parts, "PART_BYTES", 100)
    monkeypatch.setattr(rounds, "max_paths", lambda _: path_limit)
    options = OPTIONS | {"strategy": "auto", "rounds": 2, "known_keys": ["nobody's"]}
    count = bp.CountPartitions(**options, num_shards=9)
    largest, counts = largest_shuffled(monkeypatch, [TABLE], count)
    assert largest < 1_000 and dict(counts) == bp.count_partitions(TABLE, **options)
