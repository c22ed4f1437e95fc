"""Counts, known keys and coverage on Beam give what they give in memory, by every route."""

import apache_beam as beam
import pytest
from apache_beam.transforms import window

import beam_partition as bp
from beam_partition.graph import rounds
from tests.builders import zipf_rows
from tests.conftest import collect
from tests.transforms.test_select import given

ROWS = zipf_rows(users=1500)
ONE_EACH = [(user, f"k{user % 7}") for user in range(1500)]
KNOWN = ["k0", "k3", "k149", *(f"nobody's {n}" for n in range(20))]
OPTIONS = {"epsilon": 3, "delta": 1e-5, "insecure_seed": 1}
AUTO = {"strategy": "auto", "rounds": 4}


def with_summary(output):
    return (output, output.summary) | beam.Flatten() if hasattr(output, "summary") else output


def on_beam(rows, transform):
    """The sorted output, and the summaries."""
    found = collect(lambda p: with_summary(given(p, rows) | transform))
    summaries = [each for each in found if isinstance(each, bp.Summary)]
    return sorted(each for each in found if not isinstance(each, bp.Summary)), summaries


@pytest.mark.slow
@pytest.mark.parametrize("num_shards", [None, 3, 12])  # One step, shards, and shards with relays.
@pytest.mark.parametrize(
    ("rows", "options"),
    [
        (ROWS, AUTO),
        (ROWS, AUTO | {"known_keys": KNOWN, "estimate_coverage": True, "min_users": 3}),
        (ONE_EACH, AUTO),  # The survey picks a branch that has counted already.
        (ROWS, {"known_keys": KNOWN, "estimate_coverage": True, "max_partitions_per_user": 2}),
        ([], AUTO | {"known_keys": KNOWN}),
    ],
)
def test_counts_equal_those_in_memory(rows, options, num_shards):
    expected = bp.count_partitions(rows, **OPTIONS | options)
    counts, summaries = on_beam(rows, bp.CountPartitions(num_shards=num_shards, **OPTIONS | options))
    assert counts == sorted(expected.items()) and len(counts) >= 7
    assert [each.to_dict() for each in summaries] == [expected.summary.to_dict()]
    assert (expected.summary.count_share is None) == (rows is ONE_EACH or "strategy" not in options)


@pytest.mark.slow
@pytest.mark.parametrize("num_shards", [3, 12])
@pytest.mark.parametrize(
    "options",
    [
        {"rounds": 4, "known_keys": KNOWN},
        {"strategy": "mad2r-snaps", "known_keys": KNOWN, "estimate_coverage": True},
        {"strategy": "policy-gaussian", "known_keys": KNOWN},
        {"strategy": "optimal", "known_keys": sorted({key for _, key in ROWS})},  # None is left to select.
    ],
)
def test_keys_equal_those_in_memory(options, num_shards):
    expected = bp.select_partitions(ROWS, **OPTIONS | options)
    keys, summaries = on_beam(ROWS, bp.SelectPartitions(num_shards=num_shards, **OPTIONS | options))
    assert keys == sorted(expected) and set(keys) >= set(options["known_keys"])
    assert summaries == ([expected.summary] if "estimate_coverage" in options else [])


@pytest.mark.slow
@pytest.mark.parametrize("limit", [0, 30])
def test_a_graph_with_few_paths_gives_the_same(limit, monkeypatch):
    monkeypatch.setattr(rounds, "max_paths", lambda *_: limit)
    options = OPTIONS | AUTO | {"known_keys": KNOWN, "estimate_coverage": True}
    expected = bp.count_partitions(ROWS, **options)
    found = on_beam(ROWS, bp.CountPartitions(num_shards=12, **options))
    assert found == (sorted(expected.items()), [expected.summary])


@pytest.mark.slow
@pytest.mark.parametrize("num_shards", [None, 3])
def test_a_run_that_releases_nothing_does_not_show_whether_it_had_rows(num_shards):
    for rows in ([], [(1, "alone")]):
        counting = bp.CountPartitions(num_shards=num_shards, estimate_coverage=True, **OPTIONS | AUTO)
        assert on_beam(rows, counting) == ([], [])


@pytest.mark.slow
@pytest.mark.parametrize("as_rows", [False, True])
def test_an_earlier_output_serves_as_known_keys_and_is_no_side_input(as_rows):
    later = [(user, "new") for user in range(200)]

    def build(pipeline):
        earlier = given(pipeline, ONE_EACH, "Earlier") | bp.CountPartitions(as_rows=as_rows, **OPTIONS)
        keys = given(pipeline, later) | bp.SelectPartitions(known_keys=earlier, num_shards=2, **OPTIONS)
        steps, sides = [pipeline.transforms_stack[0]], []
        for step in steps:
            steps += step.parts
            sides += [side.pvalue.producer.full_label for side in step.side_inputs]
        assert sides and all("Make layout" in label or "Tables" in label for label in sides)
        return keys

    assert sorted(collect(build)) == [*(f"k{n}" for n in range(7)), "new"]


def test_known_keys_of_another_type_are_refused():
    with pytest.raises(Exception, match="known keys are of the type int"):
        on_beam(ROWS, bp.SelectPartitions(known_keys=[1, 2], **OPTIONS))


def in_minutes(elements):
    stamped = elements | beam.MapTuple(lambda time, value: window.TimestampedValue(value, time))
    return stamped | beam.WindowInto(window.FixedWindows(60))


def test_each_window_has_its_own_known_keys():
    def build(pipeline):
        rows = given(pipeline, [(0, row) for row in ONE_EACH]) | "A" >> beam.ptransform_fn(in_minutes)()
        known = given(pipeline, [(0, "x"), (70, "y")], "Known") | "B" >> beam.ptransform_fn(in_minutes)()
        counts = rows | bp.CountPartitions(known_keys=known, per_window=True, **OPTIONS | AUTO)
        return counts | beam.Map(lambda pair, at=beam.DoFn.WindowParam: (int(at.start), pair[0]))

    assert sorted(collect(build)) == [*((0, f"k{n}") for n in range(7)), (0, "x"), (60, "y")]
