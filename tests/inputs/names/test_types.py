"""Every type is read by its meaning, or refused by name."""

import collections
import dataclasses
import datetime as dt
import enum
import io
import re
import sqlite3
import subprocess
import sys
import uuid
from decimal import Decimal

import apache_beam as beam
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from apache_beam.utils.timestamp import Duration, Timestamp

import beam_partition as bp
from tests.inputs.helpers import read, refusal
from tests.ways_in import CROWD, call

COUNT = len(CROWD)
NOON = dt.datetime(2024, 1, 2, 12)
UTC_NOON = NOON.replace(tzinfo=dt.timezone.utc)


class Plan(enum.Enum):
    FREE = "free"


class Loud(str):
    def __str__(self):
        return "other"


@dataclasses.dataclass
class Place:
    country: str
    seen: int = dataclasses.field(default=0, compare=False)


def held(key):
    """Rows in which a crowd holds this key."""
    return [{"u": user, "k": key} for user in CROWD]


def column(array):
    """A table in which a crowd holds the one value of this array."""
    return pa.table({"u": CROWD, "k": pa.concat_arrays([array] * COUNT)})


def same(found, expected):
    """Whether just the expected key was found, and with its type."""
    return [(type(key), key) for key in found] == [(type(expected), expected)]


@pytest.mark.parametrize(
    ("key", "expected"),
    [
        (Plan.FREE, "free"),
        (enum.IntFlag("Bits", "A B")(3), 3),
        (Loud("a"), "a"),
        (Place("fr", 5), ("fr",)),
        (beam.Row(a="x", b=Plan.FREE), ("x", "free")),
        ({"b": 1, "a": [2]}, (1, (2,))),
        (Timestamp.from_utc_datetime(UTC_NOON), UTC_NOON),
        (pd.Timestamp(NOON), NOON),
        (np.float32(0.1), 0.1),
        (np.array(["a", "b"]), ("a", "b")),
        (bytearray(b"a"), b"a"),
    ],
)
def test_python_values(key, expected):
    assert same(call(held(key)), expected)


@pytest.mark.parametrize(
    "key",
    [
        pd.Period("2024-03"),
        dt.timedelta(1),
        np.timedelta64(1, "D"),
        Duration(1),
        1j,
        {1},
        Plan,
    ],
    ids=lambda key: type(key).__name__,
)
def test_other_python_values_are_refused_by_name(key):
    with pytest.raises(bp.InputError, match=f"a key has the type {type(key).__name__};"):
        call(held(key))


@pytest.mark.parametrize(
    ("array", "expected"),
    [
        (pa.array([0.1], pa.float32()), 0.1),
        (pa.array(np.float16([0.1])), 0.1),
        (pa.array(["a long string, not inline"], pa.string_view()), "a long string, not inline"),
        (pa.array([b"a"], pa.binary_view()), b"a"),
        (pa.array([["a"]], pa.list_view(pa.string())), ("a",)),
        (pa.array([[0.1, 2]], pa.list_(pa.float32(), 2)), (0.1, 2.0)),
        (pa.RunEndEncodedArray.from_arrays([1], ["a"]), "a"),
        (
            pa.UnionArray.from_dense(
                pa.array([1], "int8"), pa.array([0], "int32"), [pa.array([1]), pa.array(["a"])]
            ),
            "a",
        ),
        (pa.array([dt.datetime(9999, 12, 31)], pa.timestamp("s")), dt.datetime(9999, 12, 31)),
        (pa.array([dt.time(1, 2)], pa.time32("s")), dt.time(1, 2)),
        (pa.array([{"a": None}], pa.struct([("a", pa.int8())])), (None,)),
    ],
    ids=lambda value: str(getattr(value, "type", "")),
)
def test_arrow_values(array, expected):
    table = column(array)
    assert same(call(table), expected)
    assert same(call([table[:7], table[7:]]), expected)


@pytest.mark.skipif(not hasattr(pa, "json_"), reason="this pyarrow lacks these types")
def test_arrows_own_extension_types():
    for kind, storage, expected in (
        (pa.uuid(), pa.array([bytes(16)], pa.binary(16)), uuid.UUID(int=0)),
        (pa.json_(), pa.array(["{}"]), "{}"),
        (pa.bool8(), pa.array([2], pa.int8()), True),
    ):
        assert same(call(column(pa.ExtensionArray.from_storage(kind, storage))), expected)


@pytest.mark.parametrize(
    ("values", "name"),
    [
        (pd.Series(pd.Period("2024-03", "M"), CROWD), "period"),
        (pd.Series(pd.Period("2024-03", "M"), CROWD).astype("category"), "period"),
        (pd.Series(pd.Timedelta(1, "s"), CROWD), "duration"),
        (pd.Series(1j, CROWD), "complex"),
    ],
)
def test_other_column_types_are_refused_by_name_whatever_is_dropped(values, name):
    with pytest.raises(bp.InputError, match=f"'k' has the type .*{name}"):
        call(pd.DataFrame({"u": CROWD, "k": values}), drop_bad_rows=True)


def test_a_type_that_the_process_does_not_know_is_not_read_as_its_storage(tmp_path):
    pd.DataFrame({"u": CROWD, "k": pd.Period("2024-03", "M")}).to_parquet(tmp_path / "in.parquet")
    options = (
        f"select {tmp_path}/in.parquet --user u --key k --epsilon 1 --delta 1e-5 --output {tmp_path}/o.txt"
    )
    done = subprocess.run(
        [sys.executable, "-m", "beam_partition", *options.split()], capture_output=True, text=True
    )
    assert "the type pandas.period, which cannot be a key" in done.stderr
    with pytest.raises(bp.InputError, match="pandas.period"):
        call(pq.read_table(tmp_path / "in.parquet"), key=lambda row: row["k"])


def test_a_parquet_interval_is_not_read_as_bytes(tmp_path):
    duckdb.sql(
        f"copy (select 1 as user, {{'a': [interval 1 day], 'b': 'x'}} as key) to '{tmp_path}/in.parquet'"
    )
    assert "the type interval" in refusal(tmp_path / "in.parquet", keys=("key.a",))
    assert read(tmp_path / "in.parquet", keys=("key.b",)) == [("1", "x")]


@pytest.mark.parametrize(
    "convert",
    [
        lambda frame: frame.astype({"k": pd.SparseDtype(object), "u": pd.SparseDtype(int)}),
        lambda frame: frame.astype("category"),
        lambda frame: frame.set_index("u"),
        lambda frame: frame.set_index(["k", "u"]),
        lambda frame: frame.assign(other=1j),
        lambda frame: frame.to_records(index=False),
        lambda frame: frame.itertuples(),
        lambda frame: [frame[:7], frame[7:]],
        lambda frame: pl.from_pandas(frame).cast({"u": pl.Int128, "k": pl.Enum(["b", "é"])}),
    ],
)
def test_forms_of_a_frame(convert):
    assert call(convert(pd.DataFrame({"u": CROWD, "k": pd.Series("é", CROWD, object)}))) == ["é"]


def test_a_row_number_is_never_a_user():
    with pytest.raises(bp.InputError, match="'index' is missing"):
        call(pd.DataFrame({"k": ["secret"] * 99}), user="index")


def test_numbered_columns():
    frame = pd.DataFrame([(user, "a") for user in CROWD])
    for number in (int, str):
        assert call(frame, lambda row, n=number: row[n(0)], lambda row, n=number: row[n(1)]) == ["a"]
    assert call(frame, "0", "1") == ["a"]


def test_rows_of_other_kinds():
    class Event:
        k = property(lambda self: "a")

        def __init__(self, u):
            self.u = u

        def count(self):
            return 1

    database = sqlite3.connect(":memory:")
    database.row_factory = sqlite3.Row
    assert call(database.execute("select ? u, 'a' k", [user]).fetchone() for user in CROWD) == ["a"]
    assert call(map(Event, CROWD)) == ["a"]
    with pytest.raises(bp.InputError, match="has no field 'count'"):
        call(map(Event, CROWD), key="count")
    with pytest.raises(bp.InputError, match="'k.year' is missing"):
        call([{"u": 1, "k": NOON}], key="k.year")
    with pytest.raises(bp.InputError, match="'typo' is missing"):
        call([collections.defaultdict(str, u=1)], key="typo")


def test_records_as_keys_must_agree_on_their_fields():
    with pytest.raises(bp.InputError, match="keys are records that differ"):
        call(held({"from": "a", "to": "b"}) + held({"to": "a", "from": "b"}))


def test_spark_times_keep_their_far_dates_and_their_nanoseconds(tmp_path):
    far = pa.array([dt.datetime(9999, 12, 31), dt.datetime(1, 1, 2), None], pa.timestamp("us"))
    for name, times in (("far", far), ("fine", pa.array([0, 1_500], pa.timestamp("ns")))):
        table = pa.table({"user": range(len(times)), "key": times})
        pq.write_table(
            table, tmp_path / f"{name}.parquet", use_deprecated_int96_timestamps=True, store_schema=False
        )
    assert [key for _, key in read(tmp_path / "far.parquet")] == far.to_pylist()
    assert re.search("row 2: .* whole microseconds", refusal(tmp_path / "fine.parquet"))
    assert read(tmp_path / "fine.parquet", keys_as_text=True)[1] == ("1", "1970-01-01 00:00:00.0000015")


@pytest.mark.parametrize("last_row", ["", "99,\n", "99,other\n", "99,1.5\n"])
@pytest.mark.parametrize(
    ("cell", "key_type", "expected"),
    [
        ("94110", str, "94110"),
        ("02134", int, 2134),
        ("1.50", float, 1.5),
        ("1.50", Decimal, Decimal("1.5")),
        ("True", bool, True),
        ("2024-01-02", dt.date, NOON.date()),
    ],
)
def test_a_declared_type_hides_the_row_that_changed_the_inferred_one(last_row, cell, key_type, expected):
    frame = pd.read_csv(io.StringIO("u,k\n" + "".join(f"{user},{cell}\n" for user in CROWD) + last_row))
    assert same(call(frame, key_type=key_type, drop_bad_rows=True), expected)


def test_a_declared_type_for_each_part():
    rows = [{"u": user, "a": 7.0, "b": "8", "c": b"x"} for user in CROWD]
    for data in (rows, pa.Table.from_pylist(rows)):
        assert call(data, key=["a", "b", "c"], key_type=(str, int, None)) == [("7", 8, b"x")]
        assert call(data, key=["a", "c"], key_type=str) == [("7", "x")]
        assert call(data, key=lambda row: (row["a"], row["b"]), key_type=[int, float]) == [(7, 8.0)]
        with pytest.raises(bp.InputError, match="cannot be read as the key_type int"):
            call(data, key="c", key_type=int)


@pytest.mark.parametrize("convert", [list, pa.Table.from_pylist, pd.DataFrame, pl.DataFrame])
def test_explode(convert):
    rows = [
        {"u": user, "day": None, "tags": tags}
        for user in CROWD
        for tags in (["a", "b"], ["a", None], [], None)
    ]
    assert call(convert(rows), key="tags", explode=True) == [None, "a", "b"]
    assert set(call(convert(rows), key="tags")) == {("a", "b"), ("a", None), (), None}
    assert set(call(convert(rows), key=["day", "tags"], explode=True)) == {
        (None, "a"),
        (None, "b"),
        (None, None),
    }
    with pytest.raises(bp.InputError, match="more than one key field holds a list"):
        call(convert(rows), key=["tags", "TAGS"], explode=True)


@pytest.mark.parametrize("items", [{("a", 1)}, [[("a", 1)]], (("a", 1),), [{"x": "a", "y": 1}]])
def test_the_items_of_any_collection_are_keys_and_text_is_not_a_collection(items):
    assert call(held(items) + held("text"), explode=True) == [("a", 1), "text"]
