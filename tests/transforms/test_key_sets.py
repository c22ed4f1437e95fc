"""Several sets of keys on Beam, which must give what a run in memory gives, and Generalize."""

import json
import typing
from collections import Counter

import apache_beam as beam
import pyarrow as pa
import pytest
from apache_beam.transforms import window
from apache_beam.yaml.yaml_transform import YamlTransform

import beam_partition as bp
from beam_partition.graph import shuffle_chain
from beam_partition.inputs.row_format import RowFormat
from beam_partition.inputs.tables.rows import batches_of
from tests.builders import parents_of, places
from tests.conftest import collect, new_pipeline
from tests.transforms.test_select import given
from tests.transforms.test_select_over_time import released

ALL, LEVELS, TABLE = bp.ALL, bp.rollup("a", "b", "c"), places()
OPTIONS = {"epsilon": 2, "delta": 1e-5, "user": "u", "key": LEVELS, "insecure_seed": 1}
PLACES = bp.rollup("country", "city")
KEYS = [("fr", "paris"), ("fr", None), ("fr", ALL), (ALL, ALL)]
ROWS = [("fr", "paris"), ("fr", None), ("fr", "arles"), ("de", "paris"), ("fr", "paris")]
FINEST = [("fr", "paris"), ("fr", None), ("fr", ALL), (ALL, ALL), ("fr", "paris")]
RECORDS = [{"n": n, "country": country, "city": city} for n, (country, city) in enumerate(ROWS)]


class Visit(typing.NamedTuple):
    n: int
    country: str
    city: typing.Optional[str]  # noqa: UP045 (Beam 2.65 needs this spelling)


@pytest.mark.parametrize(("strategy", "num_shards"), [("optimal", 3), ("weighted-ladder", None)])
def test_keys_are_those_in_memory(strategy, num_shards):
    select = bp.SelectPartitions(strategy=strategy, num_shards=num_shards, **OPTIONS)
    keys = collect(lambda p: given(p, [TABLE]) | select)
    assert Counter(keys) == Counter(bp.select_partitions(TABLE, strategy=strategy, **OPTIONS))


@pytest.mark.parametrize(
    ("options", "num_shards"),
    [
        ({"rounds": 1}, None),
        ({"rounds": 1, "known_keys": [(-1, -1, -1)]}, 9),
        ({"strategy": "one-pass", "max_partitions_per_user": 4}, 3),
    ],
)
def test_counts_and_intervals_are_those_in_memory(options, num_shards, monkeypatch):
    if num_shards == 9:  # With relays, and with the graph that Flink gets.
        monkeypatch.setattr("beam_partition.graph.rounds.max_paths", lambda _: shuffle_chain.MAX_PATHS / 500)
    count = bp.CountPartitions(num_shards=num_shards, intervals=True, **OPTIONS | options)
    expected = bp.count_partitions(TABLE, **OPTIONS | options)
    found = collect(lambda p: given(p, [TABLE]) | count)
    assert Counter(found) == Counter(expected.summary.with_intervals(list(expected.items())))


def test_a_parent_may_belong_to_a_shard_that_has_no_key():
    pairs = pa.table({"u": range(300), "a": [1] * 300, "b": [1] * 300, "c": [1] * 300})
    # The transform takes finished pairs as they are, so no block holds a parent.
    finest = list(batches_of(pairs, RowFormat.of("u", ["a", "b", "c"])))
    count = bp.CountPartitions(rounds=1, num_shards=8, max_partitions_per_user=9, **OPTIONS)
    counts = dict(collect(lambda p: given(p, finest) | count))
    assert counts == bp.count_partitions(finest, rounds=1, max_partitions_per_user=9, **OPTIONS)
    assert len(counts) == 3


def test_over_time_each_key_comes_once_and_never_before_its_parents():
    timed = [(TABLE.slice(start, 3000), time) for start, time in ((0, 0), (3000, 12), (6000, 39))]
    periods = released(timed, epsilon=4, user="u", key=LEVELS, num_shards=3)
    assert all(periods[parent] <= period for key, period in periods.items() for parent in parents_of(key))
    assert len(set(periods.values())) > 2 and any(ALL not in key for key in periods)
    assert periods == released(timed, epsilon=4, user="u", key=LEVELS, num_shards=1)


def generalized(rows, keys=KEYS, transform=bp.Generalize, **options):
    def build(pipeline):
        return given(pipeline, rows) | transform(given(pipeline, keys, "Keys"), **{"key": PLACES} | options)

    return collect(build)


@pytest.mark.parametrize("rows", [RECORDS, [pa.Table.from_pylist(RECORDS)]], ids=["rows", "table"])
def test_every_row_gets_its_finest_released_key(rows):
    found = sorted(generalized(rows), key=lambda pair: pair[1]["n"])
    assert found == list(zip(FINEST, RECORDS, strict=True))


def test_keep_selected_keeps_the_rows_that_have_any_released_key():
    assert sorted(row["n"] for row in generalized(RECORDS, transform=bp.KeepSelected)) == [0, 1, 2, 4]


def test_with_no_keys_or_an_unreadable_one_a_row_gets_all():
    assert [key for key, _ in generalized(RECORDS[:2], [])] == [(ALL, ALL)] * 2
    rows = [{"country": "fr", "city": "not a number"}, {"country": "fr", "city": "7"}]
    found = generalized(rows, [("fr", ALL)], key_type=(str, int))
    assert {row["city"]: key for key, row in found} == {"not a number": (ALL, ALL), "7": ("fr", ALL)}


def test_among_sets_of_one_size_the_first_wins_and_a_plain_key_falls_back_to_all():
    keys = [("fr", ALL), (ALL, "paris")]
    assert generalized(RECORDS[:1], keys, key=bp.key_sets("country", "city"))[0][0] == ("fr", ALL)
    assert Counter(key for key, _ in generalized(RECORDS, ["paris"], key="city")) == {"paris": 3, ALL: 2}


def test_fine_keys_of_another_type_are_an_error_though_coarse_ones_match():
    with pytest.raises(Exception, match="Generalize cannot match"):
        generalized(RECORDS[:2], [("fr", ALL), ("fr", 75), ("fr", None)])


def test_generalized_rows_can_be_counted_in_the_selections_groups():
    visits = [Visit(n, "fr", "paris" if n % 2 else f"village {n}") for n in range(600)]
    options = {"epsilon": 5, "delta": 1e-9, "user": "n", "insecure_seed": 1}

    def build(pipeline):
        rows = pipeline | beam.Create(visits).with_output_types(Visit)
        keys = rows | bp.SelectPartitions(key=PLACES, as_rows=True, strategy="weighted-gaussian", **options)
        count = bp.CountPartitions(
            key=["country", "city", "grouping"], known_keys=keys, strategy="one-pass", **options
        )
        return rows | bp.Generalize(keys, key=PLACES, as_rows=True) | count

    assert dict(collect(build)) == pytest.approx({("fr", "paris", 0): 300, ("fr", None, 1): 300}, abs=10)


@pytest.mark.parametrize("as_rows", [False, True])
def test_it_takes_counts_as_they_are_and_its_keys_can_be_grouped(as_rows):
    def build(pipeline):
        rows = given(pipeline, [TABLE])
        counts = rows | bp.CountPartitions(as_rows=as_rows, rounds=1, **OPTIONS)
        return rows | bp.Generalize(counts, key=LEVELS) | beam.Keys() | beam.combiners.Count.PerElement()

    keys = bp.count_partitions(TABLE, rounds=1, **OPTIONS)
    finest = (
        next((key for key in [row, *parents_of(row)[::-1]] if key in keys), (ALL, ALL, ALL))
        for row in zip(*(TABLE[name].to_pylist() for name in "abc"), strict=True)
    )
    assert dict(collect(build)) == Counter(finest)


def test_keys_of_other_sets_are_refused():
    rows = given(new_pipeline(), [TABLE])
    keys = rows | bp.SelectPartitions(strategy="optimal", **OPTIONS)
    with pytest.raises(ValueError, match="other sets of keys"):
        rows | bp.Generalize(keys, key=bp.rollup("c", "b", "a"))
    with pytest.raises(ValueError, match="as_rows needs rows with a schema"):
        rows | "Again" >> bp.Generalize(keys, key=LEVELS, as_rows=True)


def test_a_row_meets_only_the_keys_of_its_own_window():
    def build(pipeline):
        def windowed(label, timed):
            stamped = given(pipeline, timed, label) | f"{label} times" >> beam.MapTuple(
                window.TimestampedValue
            )
            return stamped | f"{label} windows" >> beam.WindowInto(window.FixedWindows(10))

        rows = windowed("Rows", [(RECORDS[0], time) for time in (1, 12, 23)])
        keys = windowed("Keys", [(("fr", "paris"), 9), (("fr", ALL), 19)])
        pairs = rows | bp.Generalize(keys, key=PLACES)
        return pairs | beam.Map(lambda pair, at=beam.DoFn.TimestampParam: (int(at), pair[0]))

    assert dict(collect(build)) == {1: ("fr", "paris"), 12: ("fr", ALL), 23: (ALL, ALL)}


def test_beam_yaml_selects_a_rollup_and_generalizes_rows():
    rows = [{"u": user, "country": "fr", "city": "paris" if user % 2 else f"v{user}"} for user in range(400)]
    spec = f"""
    type: composite
    transforms:
      - {{type: Create, config: {{elements: {json.dumps(rows)}}}}}
      - type: Select
        input: Create
        config: {{epsilon: 5, delta: 1.0e-9, user: u, key: {{rollup: [country, city]}}, as_rows: true}}
      - type: Generalize
        input: {{rows: Create, keys: Select}}
        config: {{key: {{rollup: [country, city]}}, as_rows: true}}
    output: Generalize
    """
    providers = {"Select": bp.SelectPartitions, "Generalize": bp.Generalize}

    def build(pipeline):
        return pipeline | YamlTransform(spec, providers) | beam.Map(lambda r: (r.country, r.city, r.grouping))

    assert Counter(collect(build)) == {("fr", "paris", 0): 200, ("fr", None, 1): 200}


def test_as_rows_keeps_the_other_fields():
    def build(pipeline):
        rows = pipeline | beam.Create([Visit(**each) for each in RECORDS]).with_output_types(Visit)
        found = rows | bp.Generalize(given(pipeline, KEYS, "Keys"), key=PLACES, as_rows=True)
        return found | beam.Map(tuple)

    expected = [(0, "fr", "paris", 0), (1, "fr", None, 0), (2, "fr", None, 1), (3, None, None, 3)]
    assert sorted(collect(build))[:4] == expected
