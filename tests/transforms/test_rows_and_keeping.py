"""Keys as rows with a schema, and KeepSelected after every form of output."""

import collections
import json
import os
import threading
import typing

import apache_beam as beam
import fastavro
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from apache_beam.transforms import window
from apache_beam.utils.timestamp import Timestamp

import beam_partition as bp
from tests.conftest import collect, new_pipeline
from tests.transforms.test_select import given
from tests.transforms.test_windows import windowed

BUDGET = {"epsilon": 5, "delta": 1e-9, "insecure_seed": 1}
QUICK = {**BUDGET, "strategy": "weighted-gaussian"}
USERS = range(60)


class Place(typing.NamedTuple):
    country: str
    zip: typing.Optional[int]  # noqa: UP045 (Beam's schemas)


class Visit(typing.NamedTuple):
    user: int
    place: Place
    tags: typing.Sequence[str]
    when: Timestamp


Click = collections.namedtuple("Click", "key user")
VISITS = [Visit(user, Place("fr", None), ["a", "b"], Timestamp(5)) for user in USERS]
VISITS.append(Visit(0, Place("rare", 1), ["c"], Timestamp(6)))
PAIRS = [(user, "a") for user in USERS] + [(0, "rare")]


def visits(pipeline):
    return given(pipeline, VISITS) | beam.Map(lambda visit: visit).with_output_types(Visit)


def dicts(pipeline):
    return given(pipeline, [{"user": user, "zip code": 75.0} for user in USERS])


@pytest.mark.parametrize(
    ("source", "options", "expected"),
    [
        (visits, {"key": "place"}, [{"place": {"country": "fr", "zip": None}}]),
        (visits, {"key": ["place.country", "tags"]}, [{"place_country": "fr", "tags": ["a", "b"]}]),
        (visits, {"key": "tags", "explode": True}, [{"tags": "a"}, {"tags": "b"}]),
        (dicts, {"key": "zip code", "key_type": str}, [{"zip_code": "75"}]),
        (lambda p: p | beam.Create(PAIRS), {"user": None}, [{"key": "a"}]),
        (
            lambda p: p | beam.Create([(u, ("a", 1)) for u in USERS]),
            {"user": None},
            [{"key": {"part_0": "a", "part_1": 1}}],
        ),
    ],
)
def test_beams_writers_take_the_rows(tmp_path, source, options, expected):
    with new_pipeline() as pipeline:
        rows = (
            source(pipeline)
            | bp.SelectPartitions(as_rows=True, **{"user": "user", **QUICK, **options})
            | beam.Reshuffle()
        )
        rows | beam.io.WriteToParquet(str(tmp_path / "parquet"), num_shards=1, shard_name_template="")
        rows | beam.io.WriteToAvro(str(tmp_path / "avro"), num_shards=1, shard_name_template="")
    assert sorted(pq.read_table(tmp_path / "parquet").to_pylist(), key=str) == expected
    with open(tmp_path / "avro", "rb") as file:
        assert sorted(fastavro.reader(file), key=str) == expected


def test_rows_have_the_types_of_the_input():
    selection = bp.SelectPartitions(user="user", key=["when", "place"], as_rows=True, **QUICK)
    found = collect(
        lambda p: visits(p) | selection | beam.Reshuffle() | beam.Map(lambda r: (r.when, r.place.country))
    )
    assert found == [(Timestamp(5), "fr")]


@pytest.mark.slow
@pytest.mark.parametrize(
    "key", ["place.country", ["place.country"], ["when", "place"], lambda visit: visit.tags]
)
@pytest.mark.parametrize("counted", [False, True])
@pytest.mark.parametrize("as_rows", [False, True])
def test_keep_selected_takes_every_form_of_output(key, counted, as_rows):
    if as_rows and callable(key) and "CLUSTER_NAME" in os.environ:
        pytest.skip("Beam's Java runners cannot shuffle a Row with a field of type Any")

    def build(pipeline):
        kind, budget = (bp.CountPartitions, BUDGET) if counted else (bp.SelectPartitions, QUICK)
        rows = visits(pipeline)
        keys = (
            rows
            | kind(user="user", key=key, as_rows=as_rows, **budget)
            | beam.Reshuffle()
            | beam.Filter(lambda key: key is not None)
        )
        return rows | bp.KeepSelected(keys, key=key) | beam.Map(lambda visit: visit.user)

    assert sorted(collect(build)) == list(USERS)


def test_keep_selected_refuses_the_lists_that_were_exploded():
    def build(pipeline):
        rows = given(pipeline, [(user, ["a"]) for user in USERS] + [(0, "a")])
        return rows | bp.KeepSelected(rows | bp.SelectPartitions(explode=True, **QUICK))

    with pytest.raises(Exception, match="needs a row for each item"):
        collect(build)


def test_keep_selected_reads_keys_as_the_selection_did():
    def build(pipeline):
        rows = dicts(pipeline)
        keys = rows | bp.SelectPartitions(user="user", key="zip code", key_type=str, **QUICK)
        return rows | bp.KeepSelected(keys, key="zip code")

    assert len(collect(build)) == len(USERS)


@pytest.mark.parametrize(
    ("keys", "key", "message"),
    [
        ([("a", 60)], None, "KeepSelected cannot match"),
        ([7], None, "KeepSelected cannot match"),
        (["a"], "typo", "'typo' is missing"),
    ],
)
def test_keys_that_no_row_could_have_are_an_error(keys, key, message):
    with pytest.raises(Exception, match=message):
        collect(lambda p: given(p, [{"key": "a"}]) | bp.KeepSelected(given(p, keys, "Keys"), key))


def test_keep_selected_leaves_each_row_in_its_own_window():
    def build(pipeline):
        rows = windowed(
            pipeline, [(*pair, 1) for pair in PAIRS] + [(-1, "a", 7)], window.SlidingWindows(10, 5)
        )
        kept = rows | bp.KeepSelected(rows | bp.SelectPartitions(per_window=True, **QUICK))
        return kept | beam.Map(lambda row, where=beam.DoFn.WindowParam: (int(where.start), row[0]))

    assert sorted(collect(build)) == sorted(
        [(start, user) for start in (-5, 0) for user in USERS] + [(0, -1)]
    )


def test_a_field_may_be_absent_from_one_window_but_not_from_all():
    def build(pipeline, user):
        rows = windowed(pipeline, [(*pair, 1) for pair in PAIRS] + [(None, "a", 70)], window.FixedWindows(60))
        records = rows | beam.MapTuple(lambda u, k: {"k": k} if u is None else {"u": u, "k": k})
        return records | bp.SelectPartitions(
            user=user, key="k", per_window=True, drop_missing_users=True, **QUICK
        )

    assert collect(lambda p: build(p, "u")) == ["a"]
    with pytest.raises(Exception, match="'typo' is missing from every row"):
        collect(lambda p: build(p, "typo"))


class Locked:
    def __init__(self, user, key):
        self.user, self.key, self.lock = user, key, threading.Lock()


class LockedCoder(beam.coders.Coder):
    def encode(self, row):
        return json.dumps([row.user, row.key]).encode()

    def decode(self, data):
        return Locked(*json.loads(data))


def test_keep_selected_uses_the_rows_own_coder():
    beam.coders.registry.register_coder(Locked, LockedCoder)

    def build(pipeline):
        rows = given(pipeline, PAIRS) | beam.MapTuple(Locked).with_output_types(Locked)
        return rows | bp.KeepSelected(given(pipeline, ["a"], "Keys")) | beam.Map(lambda row: row.user)

    assert sorted(collect(build)) == list(USERS)


@pytest.mark.parametrize(
    "make",
    [
        pd.DataFrame,
        pl.DataFrame,
        pa.record_batch,
        lambda data: pa.table(data, pa.schema({"key": pa.string_view()})),
    ],
)
def test_any_table_comes_out_as_it_went_in(make):
    table = make({"key": ["a", "b", "a"]})
    (kept,) = collect(lambda p: given(p, [table, table[:0]]) | bp.KeepSelected(given(p, ["a"], "Keys")))
    assert (type(kept), list(map(str, kept["key"]))) == (type(table), ["a", "a"])


def test_named_tuples_with_no_types():
    rows = [Click(key, user) for user, key in PAIRS]
    assert collect(
        lambda p: (
            given(p, [0])
            | beam.FlatMap(lambda _: rows).with_output_types(Click)
            | bp.SelectPartitions(**QUICK)
        )
    ) == ["a"]


@pytest.mark.parametrize(
    "pair", [beam.Row(weight=99.0, key="a"), beam.Row(word="a", score=99), {"key": "a", "weight": 99}]
)
def test_weights_may_be_named(pair):
    selection = bp.SelectWeighted(sensitivity=1, max_partitions_per_user=1, **BUDGET)
    assert collect(lambda p: given(p, [pair]) | selection) == ["a"]


def test_every_transform_passes_beams_runtime_type_check():
    def build(pipeline):
        rows = pipeline | beam.Create(PAIRS)
        weights = rows | bp.BoundContributions(5) | bp.WeighContributions(5)
        keys = weights | bp.SelectWeighted(sensitivity=1, max_partitions_per_user=5, **BUDGET)
        kept = rows | bp.KeepSelected(keys)
        return [
            kept | bp.SelectPartitions(rounds=3, **BUDGET),
            kept | bp.CountPartitions(as_rows=True, **BUDGET) | beam.Map(lambda row: row.key),
        ] | beam.Flatten()

    assert collect(build, "--runtime_type_check") == ["a", "a"]
