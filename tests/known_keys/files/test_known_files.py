"""Known keys from files have the names that the same keys have in the data."""

import datetime as dt
import gzip
import io
import pickle
import tempfile
from decimal import Decimal
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import beam_partition as bp
from beam_partition.errors import InputError
from beam_partition.inputs.files.formats import lines
from beam_partition.inputs.files.listing import list_files
from beam_partition.inputs.files.reading import read_all
from beam_partition.inputs.files.schema import TableSchema, settle
from beam_partition.inputs.names import exact as conversion
from beam_partition.inputs.names.encoding import decode
from beam_partition.inputs.names.widening import KeyPart
from beam_partition.known_keys.files.known_files import KnownFiles
from beam_partition.outputs import formats
from beam_partition.outputs.formats import SUFFIXES
from beam_partition.outputs.keys import released_table, shard_of_key
from tests.inputs.helpers import SECRET, request, saved
from tests.inputs.writers import CSV_FILES, JSON_FILES, TYPED_FILES
from tests.outputs.test_writing import written

UTC = dt.timezone.utc
TEXT = pa.string()
PAIR = {"a": TEXT, "b": TEXT}


def names_in(paths, schema, raw_csv=False, task_bytes=None, data_files=()):
    files = pickle.loads(pickle.dumps(KnownFiles(tuple(map(str, paths)), raw_csv)))
    tasks = files.divide(files.list(data_files, schema), task_bytes)
    batches = (batch for task in tasks for batch in files.read(task, schema))
    return [name for batch in batches for name in batch.names.take(batch.index).to_pylist()]


def table_of(wanted, schema):
    return TableSchema(wanted, (), tuple(KeyPart(f.name, f.type, f.type == TEXT) for f in schema))


def known(path, kinds=TEXT, user="user", **options):
    """The keys that a file gives a run whose key has the type, or the named types, `kinds`."""
    schema = pa.schema(kinds if isinstance(kinds, dict) else {"key": kinds})
    wanted = request("data", user=user, keys=tuple(schema.names))
    return list(map(decode, names_in([path], table_of(wanted, schema), **options)))


def refusal(path, *arguments, **options):
    """The error's message, after checking that it shows no value and advises no option of the data."""
    with pytest.raises(InputError) as caught:
        known(path, *arguments, **options)
    message = str(caught.value)
    assert message.startswith("--known-keys: ")
    assert message.count(" --") == 0, "the data's options do not apply"
    assert SECRET not in message
    return message


def round_trip(folder, columns, suffix, raw_csv=False, counted=False, **options):
    """Release every key of some data, write them, and check that they come back under the same names."""
    table = pa.table(columns)
    pq.write_table(table.append_column("user", pa.repeat(1, len(table))), folder / "data.parquet")
    wanted = request(folder / "data.parquet", **options or {"keys": tuple(columns)})
    schema = settle(list_files(wanted), wanted)
    names = {name for batch in read_all(wanted) for name in batch.keys.names.to_pylist()}
    released = [(decode(name), 7) if counted else decode(name) for name in names]
    content = written(released, suffix, schema.key_schema, raw_csv, counted)
    if suffix == ".csv" and not raw_csv and len(names) == 1 and content.endswith(b'\n""\n'):
        return  # Null and the empty text are written alike here, which another test covers.
    found = names_in([saved(folder, f"out{suffix}", content)], schema, raw_csv)
    assert sorted(found) == sorted(names)


TEXTS = st.text("'\"=-@1aN\\u ,;|\t\r\n\0\x85\ufeff\u2028é", max_size=5) | st.text(max_size=3)
MOMENTS = st.datetimes()
VALUES = {
    TEXT: TEXTS,
    pa.null(): st.none(),
    pa.int8(): st.integers(-128, 127),
    pa.int64(): st.integers(-(2**63), 2**63 - 1),
    pa.uint64(): st.integers(0, 2**64 - 1),
    pa.float64(): st.floats(),
    pa.float32(): st.floats(width=32),
    pa.bool_(): st.booleans(),
    pa.decimal128(12, 9): st.decimals(-999, 999, places=9),
    pa.decimal256(70, 0): st.integers(-(10**69), 10**69).map(Decimal),
    pa.binary(): st.binary(max_size=3),
    pa.date32(): st.dates(),
    pa.time64("ns"): st.integers(0, 86_400 * 10**9 - 1),
    pa.timestamp("us"): MOMENTS,
    pa.timestamp("ns", "UTC"): st.integers(-(2**52), 2**52).map(lambda micros: micros * 1000),
    pa.timestamp("us", "Europe/Paris"): MOMENTS,
    pa.timestamp("ms", "-03:30"): MOMENTS,
}


@st.composite
def tables(draw, kinds):
    names = draw(
        st.lists(
            st.sampled_from(["k", "count", "=x", "'y", "a,b", "c|d", "e.f"]),
            min_size=1,
            max_size=3,
            unique=True,
        )
    )
    rows = draw(st.integers(0, 5))
    columns = {}
    for name in names:
        kind = draw(st.sampled_from(kinds))
        columns[name] = pa.array(draw(st.lists(VALUES[kind] | st.none(), min_size=rows, max_size=rows)), kind)
    return columns


@pytest.mark.slow
@pytest.mark.parametrize("suffix", SUFFIXES)
@settings(max_examples=120)
@given(tables([TEXT]) | tables(list(VALUES)), st.booleans(), st.booleans())
def test_any_output_reads_back(suffix, columns, raw_csv, counted):
    with tempfile.TemporaryDirectory() as folder:
        round_trip(Path(folder), columns, suffix, raw_csv, counted)


@settings(max_examples=500)
@given(st.text("'\"=-1a ;\t\n", max_size=7))
def test_the_guard_can_be_undone(text):
    assert formats.unguarded(formats._guarded(text)) == text


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize(
    ("columns", "options"),
    [
        ({"geo": [{"land": "fr", "zip": {"n": 1}}, None]}, {}),
        ({"geo": [{"land": "fr"}, None]}, {}),
        ({"items": [[{"sku": 1}, {"sku": 2}]]}, {"keys": ("items.sku",)}),
        ({"body": ["It's 3.14, naïve"]}, {"text": "body", "ngrams": (1, 2)}),
        ({"n": [Decimal("1.50")], "x": [1e-7]}, {"keys": ("n", "x"), "keys_as_text": True}),
        ({"k": ["ORC", "a"]}, {}),
        ({"k": ["BZh91AY&SY", "a"]}, {}),
        ({"k": ["\ufeffa"]}, {}),
        ({"k": ["a;=b", "a;'=b", "k", "user"]}, {}),
        ({"k": ["", "a", None]}, {}),
        ({"k": [b"", b"a", None]}, {}),
        ({"k": [b"", None]}, {}),
        ({"a": ["", None, "", None], "b": ["", "", None, None]}, {}),
    ],
)
def test_odd_outputs_read_back(tmp_path, suffix, columns, options):
    round_trip(tmp_path, columns, suffix, **options)


def sharded(folder, suffix, keys, shards):
    for shard in range(shards):
        some = [key for key in keys if shard_of_key(key, shards, False) == shard]
        saved(folder, f"out-{shard:05d}-of-{shards:05d}{suffix}", written(some, suffix))


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_shards_are_found_and_must_all_be_there(tmp_path, suffix):
    sharded(tmp_path, suffix, ["a", "", None], 7)
    for path in (tmp_path / f"out{suffix}", tmp_path, tmp_path / "out-*"):
        assert set(known(path)) == {"a", "", None}
    (tmp_path / f"out-00002-of-00007{suffix}").unlink()
    for path in (tmp_path / f"out{suffix}", tmp_path):
        assert f"out-00002-of-00007{suffix} is missing" in refusal(path)
    with pytest.raises(FileNotFoundError, match="--known-keys: no file matches"):
        known(tmp_path / f"other{suffix}")


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_large_file_is_read_in_pieces_and_in_arrow(tmp_path, monkeypatch, suffix):
    monkeypatch.setattr(lines, "BLOCK_BYTES", 100)
    monkeypatch.delattr(conversion, "converted")
    keys, schema = list(range(2**62, 2**62 + 300)), pa.schema({"old": pa.int64()})
    table, file = released_table([(key, 5) for key in keys], schema, counted=True), io.BytesIO()
    if suffix == ".parquet":
        pq.write_table(table, file, row_group_size=20)
    else:
        formats.write_table(table, file, suffix, raw_csv=False)
    path = saved(tmp_path, f"out{suffix}", file.getvalue())
    files, data = KnownFiles((str(path),)), table_of(request("data", keys=("old",)), schema)
    assert (len(list(files.divide(files.list([], data), 999))) > 1) == (suffix != ".csv")
    assert known(path, pa.int64(), task_bytes=999) == keys


@pytest.mark.parametrize(("name", "write"), (TYPED_FILES | JSON_FILES | CSV_FILES).items())
def test_every_input_format(tmp_path, name, write):
    write(pa.table({"note": ["x", "y"], "B": [1, 2], "a": ["p", None]}), tmp_path / name)
    assert known(tmp_path / name, {"a": TEXT, "b": pa.int64()}) == [("p", 1), (None, 2)]
    assert "must be public" in refusal(tmp_path / name, PAIR, user=("tenant", "note"))


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("k.txt", "key\n\ncafé\n\n"),
        ("k.TXT", "\ufeffkey\r\ncafé"),
        ("k.txt", "key\rcafé\r".encode("utf-16")),
        ("k.txt.gz", gzip.compress("key\t3\ncafé\t4\n".encode(), mtime=0)),
        ("k.csv", "word\nkey\n\n café \n\n"),
        ("k.csv", "word;Count\r\nkey;1\r\ncafé;2\r\n;\r\n".encode("utf-16")),
        ("k.csv", "My list\n\nKey\nkey\ncafé\n"),
        ("k.csv", "sep=;\nword\nkey\ncafé\n"),
        ("k.tsv", "note\tkey\nx\tkey\ny\tcafé\n"),
        ("k.jsonl", '{"word": "key", "count": 1}\n\n{"word": "café"}'),
        ("k.jsonl", '{"key": ["key", "café"]}'),
    ],
)
def test_files_that_people_make(tmp_path, name, content):
    assert known(saved(tmp_path, name, content)) == ["key", "café"]


def test_the_options_of_the_data_do_not_apply(tmp_path):
    options = {"format": "jsonl", "delimiter": "e", "columns": ("user", "key"), "encoding": "cp1252"}
    wanted, schema = request("data", drop_bad_rows=True, **options), pa.schema({"key": TEXT})
    assert names_in([saved(tmp_path, "k.csv", "key\né\n")], table_of(wanted, schema)) == ["sé".encode()]
    with pytest.raises(InputError, match="line 3"):
        names_in([saved(tmp_path, "k.csv", "key\na\nb,c\n")], table_of(wanted, schema))


def test_only_a_guard_is_taken_from_a_cell(tmp_path):
    path = saved(tmp_path, "k.csv", "key\n'=1\n'tis\n''x\n")
    assert known(path) == ["=1", "'tis", "'x"]
    assert known(path, raw_csv=True) == ["'=1", "'tis", "''x"]


@pytest.mark.parametrize(
    ("name", "content", "kinds", "expected"),
    [
        ("k.txt", f"a\nC:\\{SECRET}\n", TEXT, "k.txt, line 2: a backslash"),
        ("k.txt", "\\ud800\n", TEXT, "line 1: a backslash"),
        ("k.txt", f"a\n{SECRET}\t3\n", TEXT, "line 2: the key has 1 part"),
        ("k.txt", "a\t1\nb\tc\n", TEXT, "line 2: the key has 1 part and the first line also a count"),
        ("k.txt", "a,b\n", PAIR, "must have 1 tab;"),
        ("k.txt", b"a\ncaf\xe9\n", TEXT, "line 2: the text is not in the expected encoding"),
        ("k.txt", "apple\n".encode("utf-16-le"), TEXT, "save the file as UTF-8"),
        ("k.txt", "a" * 70_000, TEXT, "line 1: a key is longer"),
        ("k.txt", f"user,key\n1,{SECRET}\n", TEXT, "must be public"),
        ("k.csv", f"Export\nUser ,key\n1,{SECRET}\n", TEXT, "must be public"),
        ("k.csv", f"user\n{SECRET}\n", TEXT, "must be public"),
        ("user=7/k.csv", f"key\n{SECRET}\n", TEXT, "user=*/k.csv has the user column"),
        ("k.csv", "17\n18\n", pa.int64(), "has no header"),
        ("k.csv", "a,c\n1,2\n", PAIR, "no header with the column 'b'"),
        ("k.csv", "search term\napple\nkey\nzoo\n", TEXT, "below lines that may be keys"),
        ("k.csv", "a,b\n,\nx,y\n", PAIR, "line 2: the row is empty"),
        ("k.csv", 'key\n""\n', TEXT, "null and for the empty text alike"),
        ("k.csv", f'key\na\n"{SECRET}\nb\n', TEXT, "line 3"),
        ("k.csv", f"key\n1\n{SECRET}\n", pa.int64(), "line 3: the data has int64 in the column 'key'"),
        ("k.jsonl", '{"key": 1}\n{"word": 2}\n', TEXT, "line 2: the record has no field 'key'"),
        ("k.jsonl", '{"x": 1, "y": 2}\n', TEXT, "has no column 'key'"),
        ("k.json", '["a", "b"]', TEXT, "turn an array into lines"),
        ("k.parquet", "key\n", TEXT, "not a Parquet file"),
        ("words", "a\n", TEXT, "such as .txt"),
    ],
    ids=lambda value: repr(value)[:24],
)
def test_what_cannot_be_read_is_named(tmp_path, name, content, kinds, expected):
    assert expected in refusal(saved(tmp_path, name, content), kinds)


def test_a_report_beside_the_output_is_not_read_as_keys(tmp_path):
    saved(tmp_path, "report.txt", str(bp.SelectPartitions(1.0, 1e-5, strategy="weighted-gaussian").explain()))
    assert "is a report" in refusal(tmp_path)


def test_an_input_is_refused_by_any_path(tmp_path):
    data = saved(tmp_path, "data.csv", "1,a\n")
    (tmp_path / "link.txt").symlink_to(data)
    assert "is also an input" in refusal(tmp_path / "link.txt", data_files=list_files(request(data)))


def test_a_user_column_may_be_part_of_the_key_or_name_a_folder(tmp_path):
    path = saved(tmp_path, "tenant=7/k.csv", "a,b\n1,2\n")
    assert known(path, PAIR, user=("a", "id")) == known(path, PAIR, user=("tenant", "id")) == [("1", "2")]


def test_decimals_become_text_as_the_datas_do(tmp_path):
    path = tmp_path / "k.parquet"
    pq.write_table(pa.table({"key": [Decimal("1.50")]}), path)
    assert known(path) == ["1.50"]


REFUSED = object()


@pytest.mark.parametrize(
    ("value", "kind", "expected"),
    [
        (7, TEXT, "7"),
        (7.0, pa.int64(), 7),
        (" 007", pa.int64(), 7),
        ("", pa.int64(), None),
        (Decimal("7.00"), pa.uint64(), 7),
        (7.5, pa.int64(), REFUSED),
        (2.0**60, pa.int64(), REFUSED),
        ("1.23457E+11", pa.int64(), REFUSED),
        ("1_0", pa.int64(), REFUSED),
        (str(2**63), pa.int64(), REFUSED),
        (-1, pa.uint64(), REFUSED),
        (True, pa.int64(), REFUSED),
        (7, pa.float64(), 7.0),
        ("0.10000000000000001", pa.float64(), 0.1),
        (2**53 + 1, pa.float64(), REFUSED),
        ("1e999", pa.float64(), REFUSED),
        (0.10000000149011612, pa.float32(), 0.1),
        (0.123456789012, pa.float32(), REFUSED),
        ("TRUE", pa.bool_(), True),
        (2, pa.bool_(), REFUSED),
        (1.5, pa.decimal128(3, 2), Decimal("1.5")),
        ("1.505", pa.decimal128(3, 2), REFUSED),
        (10, pa.decimal128(3, 2), REFUSED),
        ("cafe", pa.binary(), b"cafe"),
        (dt.datetime(2024, 1, 31), pa.date32(), dt.date(2024, 1, 31)),
        (dt.datetime(2024, 1, 31, 1), pa.date32(), REFUSED),
        ("01/02/2024", pa.date32(), REFUSED),
        (dt.date(2024, 1, 31), pa.timestamp("us"), dt.datetime(2024, 1, 31)),
        ("2024-01-31 01:00+01", pa.timestamp("us", "UTC"), dt.datetime(2024, 1, 31, tzinfo=UTC)),
        ("2024-01-31T00:00:00.000001000", pa.timestamp("us"), dt.datetime(2024, 1, 31, 0, 0, 0, 1)),
        ("2024-01-31T00:00:00.000000001", pa.timestamp("us"), REFUSED),
        (pa.scalar(1, pa.timestamp("ns")), pa.timestamp("us"), REFUSED),
        (pa.scalar(1, pa.timestamp("ns")), TEXT, "1970-01-01 00:00:00.000000001"),
        (dt.datetime(2024, 1, 31), pa.timestamp("us", "UTC"), REFUSED),
        ("2024-01-31T00:00:00Z", pa.timestamp("us"), REFUSED),
    ],
)
def test_another_type_is_converted_only_if_that_is_exact(tmp_path, value, kind, expected):
    path = tmp_path / "k.parquet"
    pq.write_table(pa.table({"key": [value]}), path)
    if expected is REFUSED:
        causes = (f"the data has {kind} in the column 'key'", "the time is finer")
        assert refusal(path, kind).partition("k.parquet, row 1: ")[2].startswith(causes)
    else:
        assert list(map(repr, known(path, kind))) == [repr(expected)]
