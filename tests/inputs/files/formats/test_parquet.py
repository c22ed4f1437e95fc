"""Parquet: column types, nested fields, and files that are read in pieces."""

import datetime
import uuid
from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from beam_partition.inputs.files import listing
from beam_partition.inputs.files.formats import parquet as parquet_format
from beam_partition.inputs.files.formats.parquet import ParquetFile
from tests.inputs.helpers import CLEAN, SECRET, by_task, read, refusal, request, saved

USERS, KEYS = [int(user) for user, _ in CLEAN], [key for _, key in CLEAN]
NOON = datetime.datetime(2024, 1, 2, 12)


def parquet(folder, name="in.parquet", row_group_size=None, **columns):
    pq.write_table(pa.table(columns), folder / name, row_group_size=row_group_size)
    return folder / name


FORMS = {
    "clean": {"user": USERS, "key": KEYS},
    "names in another case": {"User ": USERS, "KEY": KEYS},
    "dictionaries": {
        "user": pa.array(map(str, USERS)).dictionary_encode(),
        "key": pa.array(KEYS).dictionary_encode(),
    },
    "large strings": {
        "user": pa.array(map(str, USERS), pa.large_string()),
        "key": pa.array(KEYS, pa.large_string()),
    },
    "lists": {"user": [*USERS, 8, 9], "key": [*([key] for key in KEYS), [], None]},
    "large nested lists": {
        "user": USERS,
        "key": pa.array([[[k]] for k in KEYS], pa.large_list(pa.list_(pa.string()))),
    },
    "small integer users": {"user": pa.array(USERS, pa.uint8()), "key": KEYS},
    "float users": {"user": pa.array(USERS, pa.float32()), "key": KEYS},
    "decimal users": {"user": pa.array(map(Decimal, USERS), pa.decimal128(9, 2)), "key": KEYS},
    "users as bytes": {"user": [str(user).encode() for user in USERS], "key": KEYS},
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_reads_like_the_clean_file(tmp_path, form):
    assert read(parquet(tmp_path, **FORMS[form])) == CLEAN


def test_structs_are_read_by_field_or_whole(tmp_path):
    path = parquet(
        tmp_path,
        who=[{"id": 1, "x": 0}, {"id": 2, "x": 0}],
        geo=[{"country": "fr", "zip": 75}, None],
        items=[[{"sku": "a", "units": 1}, {"sku": "b", "units": 2}], [{"sku": "c", "units": 3}]],
    )
    assert read(path, user="who.id", keys=("GEO.zip",)) == [("1", 75), ("2", None)]
    assert read(path, user="who.id", keys=("geo",)) == [("1", ("fr", 75)), ("2", (None, None))]
    assert read(path, user="who.id", keys=("geo.country", "items.sku")) == [
        ("1", ("fr", "a")),
        ("1", ("fr", "b")),
        ("2", (None, "c")),
    ]
    assert [key for _, key in read(path, user="who.id", keys=("items",))] == [("a", 1), ("b", 2), ("c", 3)]
    assert "more than one key column" in refusal(path, user="who.id", keys=("items.sku", "items.units"))
    assert "no single value in the user column" in refusal(path, user="who", keys=("geo",))
    assert "'who.id', 'who.x', 'geo.country'" in refusal(path)


@pytest.mark.parametrize(
    "key",
    [
        7,
        2**63,
        1.5,
        True,
        b"\xff",
        Decimal("1.50"),
        NOON,
        NOON.date(),
        NOON.replace(tzinfo=datetime.timezone.utc),
    ],
)
def test_keys_keep_their_type(tmp_path, key):
    column = pa.array([key, None], pa.uint64() if key == 2**63 else None)
    (_, found), (_, null) = read(parquet(tmp_path, user=[1, 2], key=column))
    assert (found, type(found), null) == (key, type(key), None)


def test_one_user_is_one_user_in_every_format(tmp_path):
    parquet(tmp_path, "int.parquet", user=[7], key=[5])
    parquet(tmp_path, "float.parquet", user=[7.0], key=["5"])
    saved(tmp_path, "text.csv", "user,key\n7,5\n7.0,5\n")
    saved(
        tmp_path, "text.jsonl", '{"user": 7, "key": 5}\n{"user": "7", "key": "5"}\n{"user": 7.0, "key": 5}\n'
    )
    assert read(tmp_path) == [("7", "5")] * 7


@pytest.mark.skipif(not hasattr(pa, "uuid"), reason="this pyarrow has no UUID type")
def test_a_uuid_is_its_usual_text(tmp_path):
    name = uuid.UUID(int=12345)
    column = pa.array([name.bytes], pa.uuid())
    assert read(parquet(tmp_path, user=column, key=column)) == [(str(name), str(name))]


def test_files_agree_on_a_key_type_or_meet_as_text(tmp_path):
    parquet(tmp_path, "a.parquet", user=[1], key=pa.array([5], pa.int8()))
    parquet(tmp_path, "b.parquet", user=[2], key=[500])
    parquet(tmp_path, "c.parquet", user=[3], key=[None])
    assert read(tmp_path) == [("1", 5), ("2", 500), ("3", None)]
    parquet(tmp_path, "d.parquet", user=[4], key=["5"])
    for keys_as_text in (False, True):
        assert [key for _, key in read(tmp_path, keys_as_text=keys_as_text)] == ["5", "500", None, "5"]


def test_a_time_is_one_key_in_any_unit(tmp_path):
    for unit in ("ms", "ns"):
        parquet(tmp_path, f"{unit}.parquet", user=[1], key=pa.array([NOON], pa.timestamp(unit)))
    assert read(tmp_path) == [("1", NOON)] * 2
    assert read(tmp_path, keys_as_text=True) == [("1", "2024-01-02 12:00:00")] * 2


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({"user": [1, 2, None], "key": [SECRET] * 3}, "row 3: the user column 'user' is empty"),
        ({"user": [1, 2, None, 4], "key": [["a"], ["a"], ["b", SECRET], ["a"]]}, "row 3: the user column"),
        ({"user": [1, 2, float("nan")], "key": [SECRET] * 3}, "row 3: the user column"),
        ({"user": [None], "key": [SECRET]}, "row 1: the user column"),
        ({"user": [1, 2, 2.0**60], "key": [SECRET] * 3}, "row 3: the user is a floating-point number"),
        ({"user": [1, 2], "key": ["a", SECRET * 20_000]}, "row 2: a key is longer"),
        ({"user": [1], "key": pa.array([1], pa.timestamp("ns"))}, "row 1: the time is finer"),
        ({"user": [1], "key": pa.array([[(SECRET, 1)]], pa.map_(pa.string(), pa.int8()))}, "cannot be a key"),
        (
            {"user": [1], "key": pa.array([SECRET.encode() + b"\xff"]).view(pa.string())},
            "row 1: a text value is not valid UTF-8",
        ),
    ],
)
def test_a_bad_row_is_named_by_its_number(tmp_path, columns, expected):
    assert expected in refusal(parquet(tmp_path, row_group_size=2, **columns))


def test_missing_users_are_dropped_on_request(tmp_path):
    path = parquet(tmp_path, user=[None, 1.0, float("nan")], key=["a", "b", "c"])
    assert read(path, drop_missing_users=True) == [("1", "b")]


def test_a_damaged_file_is_refused(tmp_path):
    whole = parquet(tmp_path, **FORMS["clean"]).read_bytes()
    for content in (whole[:-20], b"PAR1", f"user,key\n1,{SECRET}\n"):
        assert "not a Parquet file, or is damaged" in refusal(saved(tmp_path, "in.parquet", content))


def test_text_must_be_text(tmp_path):
    assert "give it as --key" in refusal(parquet(tmp_path, user=[1], body=[5]), text="body")


def test_pieces_of_a_file_hold_each_row_group_once(tmp_path, monkeypatch):
    wanted = request(parquet(tmp_path, row_group_size=10, user=range(95), key=range(95)))
    monkeypatch.setattr(listing, "TASK_BYTES", 1000)
    parts = by_task(wanted)
    assert max(map(len, parts)) <= 30
    assert [row for part in parts for row in part] == [(str(i), i) for i in range(95)]


def test_a_huge_row_group_is_read_in_bounded_batches(tmp_path, monkeypatch):
    wanted = request(parquet(tmp_path, user=range(1000), key=[f"{i:0100d}" for i in range(1000)]))
    monkeypatch.setattr(parquet_format, "BATCH_BYTES", 10_000)
    (file,) = listing.list_files(wanted)
    sizes = [len(rows.users[0]) for rows in ParquetFile(file, wanted).read()]
    assert sum(sizes) == 1000
    assert max(sizes) <= 100


def test_repeated_keys_stay_in_a_dictionary(tmp_path):
    wanted = request(parquet(tmp_path, user=range(1000), key=["a", "b"] * 500))
    (file,) = listing.list_files(wanted)
    (rows,) = ParquetFile(file, wanted).read()
    assert rows.keys[0].dictionary.to_pylist() == ["a", "b"]
