"""A person is one user in all the files of a table, whatever type and writer each has."""

import datetime as dt

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from beam_partition.inputs.files.reading import read_all
from beam_partition.inputs.names.users import persons_of
from tests.inputs.helpers import refusal, request, saved

MOMENT = dt.datetime(2022, 7, 8, 9, 10, 11, 123456)
TEXT_WRITERS = {
    "pandas.csv": lambda frame, path: frame.to_csv(path, index=False),
    "pandas.jsonl": lambda frame, path: frame.to_json(path, orient="records", lines=True, date_format="iso"),
    "polars.csv": lambda frame, path: pl.from_pandas(frame).write_csv(path),
    "polars.jsonl": lambda frame, path: pl.from_pandas(frame).write_ndjson(path),
}


def persons(path, **options):
    batches = read_all(request(path, **options))
    return {name for batch in batches for name in persons_of(batch.users.names).to_pylist()}


@pytest.mark.parametrize(
    "spell",
    [
        lambda rng: f"{rng.integers(10**8, 2 * 10**9)}.{rng.integers(15 * 10**8, 18 * 10**8)}",
        lambda rng: f"0.{rng.integers(10**17):017d}",
        lambda rng: f"-{rng.integers(10**6)}.{rng.integers(1, 100)}0",
        lambda rng: f"0.00{rng.integers(10**18)}",
    ],
    ids=["analytics", "random", "trailing zero", "tiny"],
)
def test_an_id_with_a_point_as_text_and_as_a_float(tmp_path, spell):
    rng = np.random.default_rng(5)
    text = saved(tmp_path, "a.csv", "user,key\n" + "".join(f"{spell(rng)},k\n" for _ in range(300)))
    pd.read_csv(text, dtype={"user": float}).to_parquet(tmp_path / "b.parquet")
    assert len(persons(text)) == len(persons(tmp_path, drop_bad_rows=True)) == 300


def test_a_float_that_could_be_rounded_either_way_is_refused_beside_text(tmp_path):
    saved(tmp_path, "a.csv", "user,key\n1234567890.125,k\n")
    pq.write_table(pa.table({"user": [1234567890.125], "key": ["k"]}), tmp_path / "b.parquet")
    assert "floating-point number that was rounded" in refusal(tmp_path)


def test_a_fraction_in_a_narrow_float_is_refused(tmp_path):
    pq.write_table(pa.table({"user": pa.array([12.34], pa.float32()), "key": ["k"]}), tmp_path / "b.parquet")
    assert "under 64 bits" in refusal(tmp_path)


@pytest.mark.parametrize("name", TEXT_WRITERS)
@pytest.mark.parametrize("zone", [None, "UTC", "Asia/Kolkata"])
def test_a_time_among_the_user_columns(tmp_path, name, zone):
    frame = pd.DataFrame({"id": [1, 2], "since": pd.Timestamp(MOMENT, tz=zone), "key": "k"})
    frame.to_parquet(tmp_path / "a.parquet")
    TEXT_WRITERS[name](frame, tmp_path / name)
    assert len(persons(tmp_path, user=("id", "since"))) == 2


def test_a_user_who_is_a_date_a_midnight_or_an_int96_time(tmp_path):
    midnight = dt.datetime(2022, 7, 8)
    for name, user in (("date", midnight.date()), ("time", midnight), ("int96", midnight)):
        table = pa.table({"user": [user], "key": ["k"]})
        pq.write_table(table, tmp_path / f"{name}.parquet", use_deprecated_int96_timestamps=name == "int96")
    saved(tmp_path, "text.csv", "user,key\n2022-07-08,k\n2022-07-08 00:00:00,k\n")
    assert len(persons(tmp_path)) == 1


@pytest.mark.parametrize("other", ["1657271411123", "08/07/2022 09:10", "2022-07-08T09:10:11Z"])
def test_a_time_in_a_form_that_cannot_be_linked_is_refused(tmp_path, other):
    pq.write_table(pa.table({"user": [MOMENT], "key": ["k"]}), tmp_path / "a.parquet")
    saved(tmp_path, "b.csv", f"user,key\n{other},k\n")
    assert "b.csv, line 2: the user column 'user' holds times in another file" in refusal(tmp_path)


def test_ids_with_a_point_stay_apart_where_no_file_has_floats(tmp_path):
    ids = [f"20240301.{1000001 + n}" for n in range(50)] + [f"1700000001.{n:06}" for n in range(1, 51)]
    assert len(persons(saved(tmp_path, "a.csv", "user,key\n" + "".join(f"{id},k\n" for id in ids)))) == 100


def test_a_date_beside_a_time_with_a_zone_is_refused(tmp_path):
    for name, user in (("a", MOMENT.date()), ("b", pd.Timestamp(MOMENT.date(), tz="Europe/Paris"))):
        pq.write_table(pa.table({"user": [user], "key": ["k"]}), tmp_path / f"{name}.parquet")
    assert "one person could be read as two" in refusal(tmp_path)


def test_bytes_as_duckdb_writes_them(tmp_path):
    table = pa.table(
        {"user": [b"\x9f\x1c*@Z\\" + bytes([n]) * 9 + b"w" for n in range(256)], "key": ["k"] * 256}
    )
    pq.write_table(table, tmp_path / "a.parquet")
    duckdb.from_arrow(table).write_csv(str(tmp_path / "b.csv"))
    assert len(persons(tmp_path)) == 256
