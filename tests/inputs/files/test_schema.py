"""The files of a table are cast to one schema, so that a key is one key in all of them."""

import datetime as dt
from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import orc

from beam_partition.errors import InputWarning
from beam_partition.inputs.files.listing import list_files
from beam_partition.inputs.files.schema import settle
from tests.inputs.helpers import read, refusal, request, saved
from tests.ways_in import CROWD, run_command

UTC = dt.timezone.utc
DAWN = dt.datetime(2023, 5, 6, 4, 30)


def parquet(folder, name, key, kind=None, **options):
    pq.write_table(
        pa.table({"user": [1], "key": pa.array([key], kind)}), folder / f"{name}.parquet", **options
    )


def keys_in(folder, **options):
    return [key for _, key in read(folder, **options)]


@pytest.mark.parametrize("order", ["ab", "ba"])
@pytest.mark.parametrize(
    ("one", "other", "kind", "key"),
    [
        ((7, pa.int8()), (7, pa.uint32()), pa.int64(), 7),
        ((7, pa.int32()), (7.0, pa.float32()), pa.float64(), 7.0),
        ((0.1, pa.float32()), (0.1, pa.float64()), pa.float64(), 0.1),
        ((7, pa.int64()), (7, pa.uint64()), pa.decimal128(20, 0), Decimal(7)),
        (
            (Decimal("2.5"), pa.decimal128(9, 1)),
            (Decimal("2.500"), pa.decimal128(4, 3)),
            pa.decimal128(11, 3),
            Decimal("2.5"),
        ),
        ((DAWN.date(), None), (dt.datetime(2023, 5, 6), None), pa.timestamp("us"), dt.datetime(2023, 5, 6)),
        ((7, None), ("7", None), pa.string(), "7"),
    ],
)
def test_types_widen_to_meet_in_either_order(tmp_path, order, one, other, kind, key):
    parquet(tmp_path, order[0], *one)
    parquet(tmp_path, order[1], *other)
    wanted = request(tmp_path)
    assert settle(list_files(wanted), wanted).key_schema.types == [kind]
    assert keys_in(tmp_path) == [key, key]
    assert len(set(keys_in(tmp_path, keys_as_text=True))) == 1


@pytest.mark.parametrize(
    ("key", "texts"),
    [
        (DAWN, ["2023-05-06T04:30:00", "2023-05-06 04:30:00.000"]),
        (DAWN.replace(tzinfo=UTC), ["2023-05-06T04:30:00Z", "2023-05-06 08:30:00+0400"]),
        (Decimal("2.50"), ["2.5", "2.50"]),
        (7, ["7", "7.0"]),
        (1e-5, ["1e-5", "0.00001"]),
        (True, ["True", "true"]),
    ],
)
def test_text_meets_the_typed_key_that_it_spells(tmp_path, key, texts):
    parquet(tmp_path, "a", key)
    saved(tmp_path, "b.csv", "user,key\n" + "".join(f"2,{text}\n" for text in [*texts, "other"]))
    *same, other = keys_in(tmp_path)
    assert len(same) == 3 and len(set(same)) == 1 and other == "other"


@pytest.mark.parametrize("number", [2134, 0.5])
def test_a_code_that_looks_like_a_number_stays_as_it_was_typed(tmp_path, number):
    codes = ["02134", "3.10", "+4415551234", "12E3", "nan"]
    parquet(tmp_path, "a", number)
    saved(tmp_path, "b.csv", "user,key\n" + "".join(f"2,{code}\n" for code in codes))
    assert keys_in(tmp_path) == [str(number), *codes]


def test_an_int96_time_takes_the_zone_of_the_other_files(tmp_path):
    instant = DAWN.replace(tzinfo=UTC)
    parquet(tmp_path, "a", instant, use_deprecated_int96_timestamps=True, store_schema=False)
    parquet(tmp_path, "b", instant)
    assert keys_in(tmp_path) == [instant, instant]


@pytest.mark.parametrize(("one", "other"), [(DAWN, DAWN.replace(tzinfo=UTC)), (1, DAWN), ({"a": 1}, 1)])
def test_types_that_cannot_meet_are_refused_without_advice_that_would_split_a_key(tmp_path, one, other):
    parquet(tmp_path, "a", one)
    parquet(tmp_path, "b", other)
    message = refusal(tmp_path)
    assert "a.parquet" in message and "b.parquet" in message and "--keys-as-text" not in message


def test_a_field_that_was_added_or_moved_in_a_struct(tmp_path):
    parquet(tmp_path, "a", {"land": "no"})
    parquet(tmp_path, "b", {"town": "Moss", "land": "no"})
    assert keys_in(tmp_path) == [("no", None), ("no", "Moss")]
    with pytest.warns(InputWarning, match="a.parquet has no column 'key.town'"):
        assert keys_in(tmp_path, keys=("key.town",)) == [None, "Moss"]


def test_a_user_column_that_a_file_lacks_is_a_missing_user(tmp_path):
    parquet(tmp_path, "a", "x")
    pq.write_table(pa.table({"key": ["y"]}), tmp_path / "b.parquet")
    with pytest.warns(InputWarning, match="b.parquet has no column 'user'"):
        assert "--drop-missing-users" in refusal(tmp_path)
        assert read(tmp_path, drop_missing_users=True) == [("1", "x")]


@pytest.mark.filterwarnings("ignore:.*has 0 bytes")
@pytest.mark.parametrize("name", ["000000_0", "0.parquet", "0.avro", "0.csv", "0.jsonl", "0.csv.gz"])
def test_a_file_of_no_bytes_does_not_stop_its_folder(tmp_path, name):
    saved(tmp_path, name, b"")
    orc.write_table(pa.table({"user": [1], "key": ["x"]}), tmp_path / "000001_0")
    assert read(tmp_path) == [("1", "x")]


def test_a_file_with_no_rows_need_not_have_the_types(tmp_path):
    parquet(tmp_path, "a", DAWN)
    pq.write_table(
        pa.schema({"user": pa.float64(), "key": pa.float64()}).empty_table(), tmp_path / "b.parquet"
    )
    assert keys_in(tmp_path) == [DAWN]


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("b.jsonl", '{"user": 1, "key": "a"}' * 3),
        ("b.jsonl", '[{"user": 1, "key": "a"}, {"user": 2, "key": "a"}]'),
        ("b.jsonl", '{\n "user": 1,\n "key": "a"\n}\n'),
        ("b.csv", "user,key\n1;a\n2;a\n"),
    ],
    ids=["run together", "an array", "indented", "another delimiter"],
)
def test_a_file_in_the_wrong_form_is_never_dropped_as_bad_rows(tmp_path, name, content):
    saved(tmp_path, "a.csv", "user,key\n1,a\n")
    saved(tmp_path, name, content)
    assert name in refusal(tmp_path, drop_bad_rows=True)


@pytest.mark.parametrize("options", [[], ["--runner=DirectRunner"]])
def test_the_command_says_each_warning_once(tmp_path, options):
    saved(tmp_path, "in/new.csv", "u,k\n" + "".join(f"{user},a\n" for user in CROWD))
    saved(tmp_path, "in/old.csv", "u\n1\n")
    code, message = run_command(tmp_path / "in", tmp_path / "out.txt", *options)
    assert (code, (tmp_path / "out.txt").read_text()) == (0, "a\n")
    assert message.count("beam-partition: warning: ") == message.count("old.csv has no column 'k'") == 1
