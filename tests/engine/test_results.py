"""A result becomes a frame with the key's own columns, and is short in a notebook."""

import datetime as dt
import json
import pickle
from decimal import Decimal

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import beam_partition as bp
from tests.inputs.helpers import saved
from tests.ways_in import CROWD, call, command, transform

COLUMNS = {
    "zip": pa.array([7], pa.int16()),
    "price": pa.array([Decimal("1.50")], pa.decimal128(5, 2)),
    "at": pa.array([dt.datetime(2024, 1, 2, tzinfo=dt.timezone.utc)], pa.timestamp("ms", "Asia/Tokyo")),
    "share": pa.array([0.1], pa.float32()),
    "geo": pa.array([{"land": "no", "town": None}], pa.struct({"land": pa.string(), "town": pa.string()})),
    "tags": pa.array([["a", "b"]]),
}
KEY = pa.table(COLUMNS)
TABLE = KEY.take([0] * len(CROWD)).append_column("u", [CROWD])


def count(data, **options):
    return bp.count_partitions(
        data, 5, 1e-9, user="u", insecure_seed=1, **{"strategy": "auto", "rounds": 1} | options
    )


@pytest.mark.parametrize("key", [list(COLUMNS), ["zip"], *COLUMNS])
def test_keys_have_their_own_names_and_types_also_when_there_are_none(key):
    expected = KEY.select(key if isinstance(key, list) else [key])
    assert call(TABLE, key=key).to_arrow() == expected
    assert call(TABLE[:1], key=key).to_arrow() == expected[:0]


@pytest.mark.parametrize("rows", [1, len(CROWD)])
@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame])
def test_counts_as_frames(make, rows):
    counts = count(
        make({"u": CROWD[:rows], "land": ["no"] * rows, "count": [4] * rows}), key=["land", "count"]
    )
    expected = [(*key, number, *counts.summary.interval(number)) for key, number in counts.items()]
    assert len(expected) == (rows > 1)
    assert (
        counts.to_polars().rows() == list(counts.to_pandas().itertuples(index=False, name=None)) == expected
    )
    assert counts.to_polars().schema == {"land": pl.String} | dict.fromkeys(
        ["count", "noisy_count", "low", "high"], pl.Int64
    )


def test_a_category_does_not_show_the_values_that_were_not_released():
    frame = pd.DataFrame({"u": range(61), "k": pd.Categorical(["a"] * 60 + ["secret"])})
    assert b"secret" not in pickle.dumps(keys := call(frame)) + pickle.dumps(keys.to_arrow())
    assert keys.to_pandas()["k"].tolist() == ["a"]


def test_types_follow_the_arguments_or_else_the_keys():
    assert call(TABLE[:1], key="zip", key_type=str).to_arrow().schema.types == [pa.string()]
    assert call(TABLE, key="tags", explode=True).to_arrow().to_pydict() == {"tags": ["a", "b"]}
    assert call(TABLE, key="zip", known_keys=[2**40]).to_arrow().to_pydict() == {"zip": [2**40, 7]}
    assert call([(user, ("a", 1)) for user in CROWD], None, None).to_arrow().to_pylist() == [
        {"key_0": "a", "key_1": 1}
    ]
    assert call([], known_keys=[2**60 + 1, None]).to_pandas()["k"].dropna().tolist() == [2**60 + 1]
    with pytest.raises(ValueError, match="give key_type"):
        call([], known_keys=[1, True]).to_arrow()


def test_a_result_is_still_a_plain_list_or_dict():
    keys, counts = call(TABLE, key="zip"), count(TABLE, key="zip")
    assert (repr(keys), json.dumps(keys), hasattr(keys, "summary")) == ("[7]", "[7]", False)
    assert (
        repr(counts) == repr(dict(counts))
        and pickle.loads(pickle.dumps(counts)).to_arrow() == counts.to_arrow()
    )


class Printer(list):
    text = list.append


def test_a_notebook_shows_a_few_keys_as_text():
    known = [f"<script>{n}$x$" + "y" * 500 for n in range(900)]
    for result in (
        call([], known_keys=known),
        count([], key="k", known_keys=known, strategy="one-pass", rounds=None),
    ):
        result._repr_pretty_(printer := Printer(), False)
        page = result._repr_html_()
        assert "900 keys released" in printer[0] and len(printer[0]) < 1_500 and len(page) < 3_000
        assert "<script>" not in page and "$x$" not in page and page.count("&lt;script&gt;") == 10


@pytest.mark.parametrize(
    ("options", "flags"),
    [
        ({}, []),
        ({"tokenizer": "whitespace"}, ["--tokenizer=whitespace"]),
        ({"ngrams": (1, 2)}, ["--ngrams=1-2"]),
    ],
)
def test_text_is_split_as_the_command_splits_it(tmp_path, options, flags):
    rows = [{"u": user, "body": "Tea, TIME"} for user in range(400)] + [{"u": 0, "body": None}]
    source = saved(tmp_path, "in.jsonl", "\n".join(map(json.dumps, rows)))
    expected = command(source, tmp_path, "--text=body", *flags, key=())
    assert expected and set(expected) <= {"tea", "time", "tea time", "Tea,", "TIME"}
    assert call(pa.Table.from_pylist(rows), key=None, text="body", **options).to_arrow().to_pydict() == {
        "body": expected
    }
    assert call(rows, key=None, text=lambda row: row["body"], **options) == expected
    assert (
        sorted(row.body for row in transform(rows, key=None, text="body", as_rows=True, **options))
        == expected
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"text": "body"}, "in place of key"),
        ({"key": None, "text": ["a", "b"]}, "one field"),
        ({"ngrams": 2}, "go with text"),
        ({"key": None, "text": "body", "ngrams": (3, 1)}, "ngrams must be a length"),
        ({"key": None, "text": "body", "tokenizer": "bpe"}, "tokenizer"),
    ],
)
def test_bad_text_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        call([], **options)


@pytest.mark.parametrize(("common", "added"), [(None, "é"), (1, 2**63 + 5), (1, "x")])
def test_one_users_category_does_not_change_the_type_of_the_result(common, added):
    def released(*more):
        keys = pd.Series([common] * 60 + ["a"] * (common is None) + list(more), dtype=object).astype(
            "category"
        )
        return call(pd.DataFrame({"u": range(len(keys)), "k": keys})).to_arrow()

    assert released() == released(added) and len(released()) == 1


def test_times_with_and_without_nanoseconds_share_a_column():
    times = pa.array([1, 10**9] * 300, pa.timestamp("ns"))
    keys = bp.select_partitions(pa.table({"user": range(600), "key": times}), 5, 1e-9)
    assert sorted(keys.to_arrow()["key"].cast(pa.int64()).to_pylist()) == [1, 10**9]
