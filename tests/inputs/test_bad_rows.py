"""A bad row is refused or dropped by itself, and changes nothing for the rows of other people."""

import bz2
import csv
import io
from decimal import Decimal

import fastavro
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import beam_partition as bp
from beam_partition.inputs.files.formats import lines
from tests.inputs.helpers import SECRET, read, refusal, saved
from tests.ways_in import CROWD, call, run_command, transform

# Text that one user could put in a cell, which looks like the rows of 30 others.
FORGED = "".join(f"\n{user},forged" for user in range(30)) + "\n"


@pytest.fixture
def small_limits(monkeypatch):
    monkeypatch.setattr(lines, "BLOCK_BYTES", 64)
    monkeypatch.setattr(lines, "MAX_LINE_BYTES", 200)


@pytest.mark.parametrize(
    "bad",
    [
        {"u": 0, "k": SECRET * 20_000},
        {"u": SECRET * 20_000, "k": "a"},
        {"u": 0, "k": {SECRET}},
        {"u": 2.0**60, "k": "a"},
        {"u": None, "k": "a"},
        (SECRET,),
        None,
    ],
    ids=lambda row: str(row)[:20],
)
def test_a_bad_row_stops_the_api_or_is_dropped(bad):
    rows = [{"u": user, "k": "a"} for user in CROWD] + [bad]
    with pytest.raises(bp.InputError, match=r"drop_\w+=True .*\(row 61\)") as error:
        call(rows)
    assert SECRET not in str(error.value)
    assert call(rows, drop_bad_rows=True) == transform(rows, drop_bad_rows=True) == ["a"]


def test_a_row_that_the_callers_function_fails_on_can_be_dropped():
    rows = [{"u": user, "k": "A"} for user in CROWD] + [{"u": 0, "k": None}]
    for data in (rows, pa.Table.from_pylist(rows)):
        with pytest.raises(AttributeError):
            call(data, key=lambda row: row["k"].lower())
        assert call(data, key=lambda row: row["k"].lower(), drop_bad_rows=True) == ["a"]


BAD_CSV = [
    b"9",
    b"9,a,b",
    b"9,\xff",
    b'9,"a" b',
    b'9,"open',
    b",a",
    b"1.23457E+11,a",
    b"9," + b"x" * 300,
    b"9," + b'"' * 301 + b'x"',
    f'9,"{FORGED}"'.encode(),
    f'9,"{"x" * 300}{FORGED}"'.encode(),
]
BAD_JSON = [
    b"{",
    b"null",
    b'{"user": "9", "key": "\xff"}',
    b'{"user": "9", "key": "\\ud800"}',
    b'{"user": "9", "key": {}}',
    b'{"user": "9", "key": "a", "x": Inf}',
    b'{"user": "9", "key": "' + b"x" * 300 + b'"}',
]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("suffix", "bad"),
    [*(("csv", b) for b in BAD_CSV), *(("jsonl", b) for b in BAD_JSON)],
    ids=lambda v: str(v)[:30],
)
@pytest.mark.parametrize("line_end", [b"\n", b"\r\n"])
def test_only_the_bad_line_is_dropped_wherever_it_lies(tmp_path, small_limits, suffix, bad, line_end):
    form = "{},k{}" if suffix == "csv" else '{{"user": "{}", "key": "k{}"}}'
    good, header = [form.format(n, n).encode() for n in range(8)], [b"user,key"] * (suffix == "csv")
    for place in range(9):
        path = saved(tmp_path, f"in.{suffix}", line_end.join([*header, *good[:place], bad, *good[place:]]))
        assert read(path, drop_bad_rows=True) == [(str(n), f"k{n}") for n in range(8)]
        assert f"line {len(header) + place + 1}: " in refusal(path)


@settings(max_examples=150)
@given(st.lists(st.text('a,"\n\\', max_size=30), max_size=8), st.integers(12, 24), st.booleans())
def test_a_cell_is_dropped_by_its_own_length_at_any_block_size(tmp_path_factory, keys, block_bytes, spark):
    def record(user, key):
        escaped = key.replace("\\", "\\\\").replace('"', '\\"') if spark else key.replace('"', '""')
        return f'{user},"{escaped}"'

    rows = [(str(user), key) for user, key in enumerate(keys)]
    text = "user,key\n0,a\n" + "".join(record(*row) + "\n" for row in rows)
    path = saved(tmp_path_factory.getbasetemp(), "lengths.csv", text)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lines, "BLOCK_BYTES", block_bytes)
        patch.setattr(lines, "MAX_LINE_BYTES", 25)
        found = read(path, drop_bad_rows=True, quotes="backslash" if spark else "double")
    assert found[1:] == [row for row in rows if len(record(*row)) <= 25]


def test_a_line_too_deep_for_python_is_bad_beside_any_other(tmp_path):
    deep = '{"user": "9", "key": "a", "x": ' + "[" * 300 + "]" * 300 + "}\n"
    wide = '{"user": "1", "key": "a", "x": [' + ",".join(['["[["]'] * 300) + "]}\n"
    assert read(saved(tmp_path, "in.jsonl", wide + deep), drop_bad_rows=True) == [("1", "a")]


def test_bad_values_in_typed_files_are_dropped_and_no_count_is_shown(tmp_path):
    keys = pa.array([b"a"] * len(CROWD) + [b"\xff"] * 777).view(pa.string())
    days = pa.array([0] * len(CROWD) + [2**31 - 1] * 777, pa.date32())
    pq.write_table(pa.table({"u": range(len(keys)), "k": keys, "day": days}), tmp_path / "in.parquet")
    for key in ("k", "day"):
        assert "row 61: " in run_command(tmp_path / "in.parquet", tmp_path / "o.txt", key=[key])[1]
        code, message = run_command(
            tmp_path / "in.parquet", tmp_path / f"{key}.txt", "--drop-bad-rows", key=[key]
        )
        assert (code, message.split(" to ")[0]) == (0, "Released 1 key")
        assert len(message.splitlines()) == 1
    assert len(read(tmp_path / "in.parquet", user="u", text="k", drop_bad_rows=True)) == len(CROWD)


def test_an_infinite_avro_date_is_one_bad_row(tmp_path):
    day = {"type": "int", "logicalType": "date"}
    fields = [{"name": "user", "type": "int"}, {"name": "key", "type": day}]
    with open(tmp_path / "in.avro", "wb") as file:
        rows = [{"user": 1, "key": 2**31 - 1}, {"user": 2, "key": 0}]
        fastavro.writer(file, {"type": "record", "name": "r", "fields": fields}, rows)
    assert "row 1: a date or time is infinite" in refusal(tmp_path / "in.avro")
    assert [(user, str(day)) for user, day in read(tmp_path / "in.avro", drop_bad_rows=True)] == [
        ("2", "1970-01-01")
    ]


@pytest.mark.parametrize("delimiter", "\t|")
@pytest.mark.parametrize("between", [0, 3])
@pytest.mark.parametrize("drop", [False, True])
def test_stray_quotes_never_swallow_rows(tmp_path, delimiter, between, drop):
    rows = [("0", '"best pizza'), *[("1", "a")] * between, ("2", 'tv 55"')]
    path = saved(tmp_path, "in.txt", "".join(delimiter.join(row) + "\n" for row in [("user", "key"), *rows]))
    assert "line 2: a quoted cell runs on over lines that look like rows" in refusal(path, drop_bad_rows=drop)
    assert read(path, quotes="none") == rows
    assert len(read(path, quotes="double")) == 1


@pytest.mark.parametrize(("delimiter", "key"), [("\t", "Dear all,\nyes"), (",", FORGED), (";", "a;b\nc;d")])
def test_quoted_line_breaks_still_read(tmp_path, delimiter, key):
    pd.DataFrame({"user": [1, 2], "key": [key, "C:\\a, b\\"]}).to_csv(
        tmp_path / "in.csv", sep=delimiter, index=False
    )
    assert read(tmp_path / "in.csv") == [("1", key), ("2", "C:\\a, b\\")]


def test_backslash_quotes(tmp_path):
    keys = ['say "hi" now', 'a\\", b\n', ""]
    text = 'user,key\n0,"say \\"hi\\" now"\n1,"a\\\\\\", b\n"\n2,""\n'
    path = saved(tmp_path, "in.csv", text)
    assert "--quotes backslash" in refusal(path, drop_bad_rows=True)
    assert [key for _, key in read(path, quotes="backslash")] == keys


@pytest.mark.parametrize(("limit", "users"), [(1_000, ["0", "1"]), (100, ["1"])])
def test_a_user_cannot_forge_rows_in_a_file_that_spark_wrote(tmp_path, monkeypatch, limit, users):
    monkeypatch.setattr(lines, "BLOCK_BYTES", 32)
    monkeypatch.setattr(lines, "MAX_LINE_BYTES", limit)
    path = saved(tmp_path, "in.csv", f'user,key\n0,"x\\"{FORGED}99,y"\n1,a\n')
    assert "line 2: a backslash stands before a quote" in refusal(path, drop_bad_rows=True)
    assert [user for user, _ in read(path, quotes="backslash", drop_bad_rows=True)] == users


def test_a_file_that_is_cut_within_a_cell_is_refused_if_its_quotes_are_declared(tmp_path):
    path = saved(tmp_path, "in.csv", f'user,key\n0,"x{FORGED}')
    assert "may be cut short" in refusal(path, quotes="double", drop_bad_rows=True)


@pytest.mark.parametrize("options", [{"key": lambda row: row["typo"]}, {"key_type": int}])
def test_input_of_which_nothing_can_be_read_is_not_dropped_in_silence(options):
    rows = [{"u": user, "k": "a"} for user in range(100)]
    for way in (call, transform):
        with pytest.raises(Exception, match="not one row can be read"):
            way(rows, drop_bad_rows=True, **options)
    assert call(rows[:1], drop_bad_rows=True, **options) == []


def test_a_failing_property_or_a_signalling_nan_is_one_row():
    class Event:
        k = property(lambda self: "a" * (1 // bool(self.u)))

        def __init__(self, u):
            self.u = u

    assert call(map(Event, CROWD), drop_bad_rows=True) == ["a"]
    assert call(pd.DataFrame({"u": [*CROWD, Decimal("sNaN")], "k": "a"}), drop_missing_users=True) == ["a"]


@pytest.mark.parametrize("start", ["\xff\xfe", "\xef\xbb\xbf", "\x1f\x8b", "BZh91AY&SY", "PK\x03\x04", "\0"])
def test_a_first_row_does_not_decide_how_the_file_is_read(tmp_path, start):
    path = saved(tmp_path, "in.csv", f"{start}x,1\n\xe9,2\n".encode("latin-1"))
    assert read(path, columns=("key", "user"), encoding="latin-1") == [("1", f"{start}x"), ("2", "\xe9")]


def test_a_headerless_file_may_still_be_marked_and_compressed(tmp_path):
    path = saved(tmp_path, "in.csv.bz2", bz2.compress("1,\xe9\n".encode("utf-16")))
    for encoding in (None, "utf-16"):
        assert read(path, columns=("user", "key"), encoding=encoding) == [("1", "\xe9")]


@pytest.mark.parametrize(
    "rows",
    [
        [["id", "role", "body"], ["ann", "user", SECRET]],
        [["ann", "user", SECRET], ["bob", "admin", "x"]],
        [["id", "role", "body"], ["1", "a", "b"], ["key", "user", SECRET], ["2", "a", "b"]],
    ],
)
def test_a_row_is_never_shown_or_taken_as_the_header(tmp_path, rows):
    text = io.StringIO()
    csv.writer(text).writerows(rows)
    assert "--columns" in refusal(saved(tmp_path, "in.csv", text.getvalue()))
