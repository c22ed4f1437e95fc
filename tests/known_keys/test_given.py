"""Known keys from Python pass the same checks as those from files."""

import datetime as dt

import apache_beam as beam
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import beam_partition as bp
from tests.conftest import collect, new_pipeline
from tests.transforms.test_select import given
from tests.ways_in import BUDGET, CROWD, call, transform

pytestmark = pytest.mark.filterwarnings("error::beam_partition.InputWarning")

ROWS = [{"u": user, "k": "a"} for user in CROWD]
NAIVE = dt.datetime(2020, 1, 1, 8)
ZONED = NAIVE.replace(tzinfo=dt.timezone.utc)


@pytest.mark.parametrize("way", [call, transform])
@pytest.mark.parametrize(
    "known",
    [
        ROWS[:2],
        pa.Table.from_pylist(ROWS),
        pl.DataFrame(ROWS),
        pd.DataFrame(ROWS).set_index("u"),
        pd.DataFrame(ROWS).u,
    ],
    ids=["rows", "Arrow", "Polars", "users in the index", "the users"],
)
def test_what_looks_like_the_data_is_refused(way, known):
    with pytest.raises(ValueError, match="has the user column 'u'.* must be public"):
        way(ROWS, known_keys=known)


def test_the_data_itself_is_refused_even_as_pairs():
    pairs = [(user, "a") for user in CROWD]
    with pytest.raises(ValueError, match="is the data itself"):
        call(pairs, None, None, known_keys=pairs)
    rows = given(new_pipeline(), pairs)
    with pytest.raises(ValueError, match="is the data itself"):
        rows | bp.SelectPartitions(known_keys=rows, **BUDGET)


def test_keys_that_are_made_from_the_rows_get_a_warning_unless_a_selection_made_them():
    rows = given(new_pipeline(), [])
    with pytest.warns(bp.InputWarning, match="made from the private rows"):
        rows | "Raw" >> bp.SelectPartitions(known_keys=rows | beam.Values(), **BUDGET)
    select = bp.SelectWeighted(1, 1e-5, sensitivity=1, max_partitions_per_user=100)
    earlier = rows | bp.WeighContributions() | select | beam.Map(str)
    rows | "Released" >> bp.SelectPartitions(known_keys=earlier, **BUDGET)


def test_a_user_column_that_is_a_part_of_the_key_is_no_sign_of_data():
    rows = [{"shop": "x", "u": user, "k": "a"} for user in CROWD]
    known = pa.table({"k": ["b"], "shop": ["y"]})
    assert call(rows, ["shop", "u"], ["shop", "k"], known_keys=known) == [("x", "a"), ("y", "b")]


@pytest.mark.parametrize(
    "counts", [pd.Series(["x", "x"]).value_counts(), pd.DataFrame({"count": [2]}, ["x"])]
)
def test_counts_are_never_taken_for_keys(counts):
    with pytest.raises(ValueError, match="only counts"):
        call(ROWS, known_keys=counts.rename("count") if counts.ndim == 1 else counts)
    assert call(ROWS, known_keys=counts.index) == ["a", "x"]


@pytest.mark.parametrize(
    "hold", [pd.Series, pd.Index, pd.Categorical, list, lambda keys: pd.Series(keys).unique()]
)
def test_a_gap_beside_a_pandas_frame_is_the_null_key(hold):
    assert set(call(pd.DataFrame(ROWS), known_keys=hold(["b", np.nan]))) == {"a", "b", None}


def test_the_names_that_as_rows_gives_are_found():
    rows = [{"u": user, "geo": {"land": "no"}} for user in CROWD]
    last = [{"geo_land": "se", "count": 9}]
    for known in (last, pa.Table.from_pylist(last), [beam.Row(**last[0])]):
        assert call(rows, key="geo.land", known_keys=known) == ["no", "se"]


@pytest.mark.parametrize("way", [call, transform])
@pytest.mark.parametrize("key_type", [None, dt.datetime])
@pytest.mark.parametrize(("in_rows", "known"), [(ZONED, NAIVE), (NAIVE, ZONED)])
def test_times_must_agree_on_having_a_zone(way, key_type, in_rows, known):
    rows = [{"u": user, "k": in_rows, "n": 1} for user in CROWD]
    assert way(rows, known_keys=[in_rows], key_type=key_type) == [in_rows]
    with pytest.raises(Exception, match="times with a zone, and the .* without one"):
        way(rows, key=["n", "k"], known_keys=[(1, known)], key_type=key_type and (int, key_type))


def test_a_tables_zone_is_checked_before_anything_is_spent():
    total = bp.SharedBudget(1, 1e-5)
    with pytest.raises(bp.InputError, match="zone"):
        bp.select_partitions(
            pa.table({"user": [1], "key": [ZONED]}), budget=total.share(1), known_keys=[NAIVE]
        )
    assert total.remaining == 1


def typed_rows(pipeline):
    return given(pipeline, CROWD) | beam.Map(lambda user: beam.Row(u=int(user), k=str("a")))  # noqa: UP018


def test_as_rows_refuses_a_known_key_that_its_schema_cannot_hold():
    options = {"user": "u", "key": "k", "as_rows": True, **BUDGET}
    with pytest.raises(bp.InputError, match="'k' has the type str, but a known"):
        typed_rows(new_pipeline()) | bp.SelectPartitions(known_keys=[False], **options)
    with pytest.raises(Exception, match="'k' has the type str, but a known|known keys are of the type int"):
        collect(lambda p: typed_rows(p) | bp.SelectPartitions(known_keys=given(p, [7], "Known"), **options))
    select = bp.SelectPartitions(known_keys=[None], **options)
    found = collect(lambda p: typed_rows(p) | select | beam.Reshuffle() | beam.Map(lambda row: row.k))
    assert set(found) == {"a", None}


@pytest.mark.parametrize("keys", [[{"k": "a", "count": 3}], [pa.table({"k": ["a"]})], [pl.Series(["a"])]])
def test_keep_selected_takes_the_same_forms(keys):
    rows = [{"k": "a"}, {"k": "b"}]
    assert collect(lambda p: given(p, rows) | bp.KeepSelected(given(p, keys, "Keys"), "k")) == rows[:1]


def test_the_names_in_an_index_count_as_columns():
    with pytest.raises(ValueError, match="has the user column 'u'"):
        call(ROWS, known_keys=pd.DataFrame(ROWS).set_index("u")["k"])
    assert call(ROWS, known_keys=pd.Series({"b": 203}).rename_axis("k")) == ["a", "b"]
    for names, key in ((["y", "x"], ("q", "p")), (None, ("p", "q"))):
        assert call([], key=["x", "y"], known_keys=pd.MultiIndex.from_tuples([("p", "q")], names=names)) == [
            key
        ]


def test_a_plain_value_from_beam_yaml():
    assert transform(ROWS, known_keys=[beam.Row(element="b")]).count("b") == 1
