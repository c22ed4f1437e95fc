"""Data as people keep it: partition folders, tables, other formats, and standard input."""

import datetime as dt
import gzip
import io
import json
import sqlite3
import struct
import sys
import tempfile
import zlib
from decimal import Decimal

import deltalake
import duckdb
import fastavro
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import zstandard
from pyarrow import orc

from beam_partition.inputs.files import listing
from tests.inputs import writers
from tests.inputs.helpers import SECRET, by_task, read, refusal, request, saved
from tests.ways_in import CROWD, command, run_command

TABLE = pa.table({"user": [1, 2], "key": ["kept", "deleted"]})
ROWS = [("1", "kept"), ("2", "deleted")]
CSV = b"user,key\n1,kept\n2,deleted\n"
EVERY_FILE = writers.TYPED_FILES | writers.JSON_FILES | writers.CSV_FILES
SINGLE_FILES = [name for name in writers.TYPED_FILES if "." in name]


@pytest.mark.parametrize("name", ["in.parquet", "in.avro", "in.orc", "in.feather", "in.jsonl", "in.csv"])
def test_hive_folders_are_columns_of_text(tmp_path, name):
    for folder in ("_day=007/Key=a%2Fb%20c", "_day=2/Key=__HIVE_DEFAULT_PARTITION__"):
        (tmp_path / folder).mkdir(parents=True)
        EVERY_FILE[name](pa.table({"user": [1]}), tmp_path / folder / name)
    assert read(tmp_path, keys=("key", "_day")) == [("1", ("a/b c", "007")), ("1", (None, "2"))]
    assert read(tmp_path, user="_day") == [("007", "a/b c"), ("2", None)]


def test_a_files_own_column_outranks_its_folder_and_messages_hide_a_folders_value(tmp_path):
    assert read(saved(tmp_path, "key=folder/in.csv", CSV)) == ROWS
    pq.write_table(TABLE.rename_columns(["user", "KEY"]), tmp_path / "key=folder/in.parquet")
    assert read(tmp_path / "key=folder/in.parquet") == ROWS
    message = refusal(saved(tmp_path, f"day=1/user={SECRET}/in.csv", "key\n" + "x" * 70_000))
    assert "day=1/user=*/in.csv, line 2" in message


@pytest.fixture
def delta(tmp_path):
    deltalake.write_deltalake(tmp_path / "t", TABLE.append_column("day", [[5, 5]]), partition_by=["day"])
    deltalake.DeltaTable(tmp_path / "t").delete("key = 'deleted'")
    return tmp_path / "t"


def test_a_delta_table_is_read_at_its_snapshot_by_any_path(delta, tmp_path_factory):
    link = tmp_path_factory.mktemp("links") / "link"
    link.symlink_to(delta / "day=5")
    for path in (delta, f"{delta}/", delta.parent, delta / "day=5", delta / "*/*.parquet", link):
        assert read(path) == ROWS[:1]
    assert read(delta, keys=("day",)) == [("1", 5)]


def test_a_delta_table_whose_schema_grew_or_that_is_empty(delta):
    more = pa.table({"user": [3], "key": ["b"], "day": [6], "new": ["x"]})
    deltalake.write_deltalake(delta, more, mode="append", schema_mode="merge")
    assert sorted(read(delta, keys=("new",))) == [("1", None), ("3", "x")]
    deltalake.DeltaTable(delta).delete()
    assert read(delta) == []


def with_log(folder, table, protocol, fields, configuration, **added):
    """A Delta table of one file, with a log as Spark would write it."""
    (folder / "_delta_log").mkdir(parents=True)
    pq.write_table(table, folder / "0.parquet")
    metadata = {
        "id": "6ba7b810-9dad-11d1-80b4-00c04fd430c8",
        "format": {"provider": "parquet", "options": {}},
        "schemaString": json.dumps({"type": "struct", "fields": [{"nullable": True, **f} for f in fields]}),
        "partitionColumns": [],
        "configuration": configuration,
    }
    size, stats = (folder / "0.parquet").stat().st_size, json.dumps({"numRecords": len(table)})
    file = {
        "path": "0.parquet",
        "partitionValues": {},
        "size": size,
        "modificationTime": 0,
        "dataChange": True,
    }
    actions = [{"protocol": protocol}, {"metaData": metadata}, {"add": file | {"stats": stats} | added}]
    saved(folder, f"_delta_log/{0:020d}.json", "".join(json.dumps(action) + "\n" for action in actions))
    return folder


def test_deletion_vectors_are_applied(tmp_path):
    # A portable 64-bit roaring bitmap that holds the row number 1.
    bitmap = struct.pack("<IQIIIHHIH", 1681511377, 1, 0, 12346, 1, 0, 0, 16, 1)
    vector = saved(
        tmp_path,
        "t/v.bin",
        b"\1" + struct.pack(">I", len(bitmap)) + bitmap + struct.pack(">I", zlib.crc32(bitmap)),
    )
    features = {"readerFeatures": ["deletionVectors"], "writerFeatures": ["deletionVectors"]}
    fields = [
        {"name": name, "type": kind, "metadata": {}} for name, kind in (("user", "long"), ("key", "string"))
    ]
    where = {
        "storageType": "p",
        "pathOrInlineDv": vector.as_uri(),
        "offset": 1,
        "sizeInBytes": len(bitmap),
        "cardinality": 1,
    }
    table = with_log(
        tmp_path / "t",
        TABLE,
        {"minReaderVersion": 3, "minWriterVersion": 7, **features},
        fields,
        {},
        deletionVector=where,
    )
    assert read(table) == read(table / "*.parquet") == ROWS[:1]


def test_renamed_delta_columns_are_found(tmp_path):
    fields = [
        {
            "name": name,
            "type": kind,
            "metadata": {"delta.columnMapping.id": i, "delta.columnMapping.physicalName": f"c{i}"},
        }
        for i, name, kind in ((1, "user", "long"), (2, "key", "string"))
    ]
    mapping = {"delta.columnMapping.mode": "name", "delta.columnMapping.maxColumnId": "2"}
    protocol = {"minReaderVersion": 2, "minWriterVersion": 5}
    assert read(with_log(tmp_path, TABLE.rename_columns(["c1", "c2"]), protocol, fields, mapping)) == ROWS


def test_without_the_extra_a_delta_table_is_refused(delta, monkeypatch):
    monkeypatch.setitem(sys.modules, "deltalake", None)
    assert "pip install 'beam-partition[delta]'" in refusal(delta / "day=5")


@pytest.mark.parametrize(
    ("marker", "name"),
    [
        ("metadata/v1.metadata.json", "Iceberg"),
        (".hoodie/hoodie.properties", "Hudi"),
        ("snapshot/snapshot-1", "Paimon"),
        ("data/delete_delta_0000002_0000002_0000/bucket_00000", "Hive"),
    ],
)
def test_other_tables_are_named_with_a_way_to_convert_them(tmp_path, marker, name):
    saved(tmp_path, marker, "x")
    saved(tmp_path, "data/0.csv", CSV)
    for path in (tmp_path, tmp_path / "data"):
        message = refusal(path)
        assert name in message and "convert" in message


@pytest.mark.parametrize("suffix", ["", ".csv", ".parquet"])
@pytest.mark.parametrize("kind", ["Excel", "SQLite", "DuckDB"])
def test_databases_and_workbooks_are_named_whatever_they_are_called(tmp_path, kind, suffix):
    path, frame = tmp_path / "made.xlsx", pd.DataFrame({"user": [1], "key": ["a"]})
    if kind == "Excel":
        frame.to_excel(path)
    elif kind == "SQLite":
        frame.to_sql("t", sqlite3.connect(path))
    else:
        path = tmp_path / "made.db"
        duckdb.connect(path).execute("create table t as select 1").close()
    message = refusal(path.rename(tmp_path / f"in{suffix}"))
    assert kind in message and "convert" in message


@pytest.mark.parametrize("name", SINGLE_FILES)
def test_a_typed_file_is_known_by_its_content_and_refused_if_cut(tmp_path, name):
    EVERY_FILE[name](TABLE, tmp_path / name)
    whole = (tmp_path / name).read_bytes()
    assert read(saved(tmp_path, "000000_0", whole)) == ROWS
    assert "give --format" in refusal(saved(tmp_path, "in.csv", whole))
    assert "cut short" in refusal(saved(tmp_path, name, whole[:-20]))


@pytest.mark.parametrize(
    "options",
    [
        {"use_dictionary": False, "column_encoding": {"key": "DELTA_BYTE_ARRAY"}},
        {
            "use_dictionary": False,
            "column_encoding": {"key": "DELTA_LENGTH_BYTE_ARRAY", "user": "DELTA_BINARY_PACKED"},
        },
        {"data_page_version": "2.0", "compression": "brotli"},
        {"dictionary_pagesize_limit": 1, "data_page_size": 64, "write_batch_size": 8},
        {"version": "1.0", "write_statistics": False},
    ],
)
def test_parquet_as_any_writer_encodes_it(tmp_path, options):
    pq.write_table(
        pa.table({"user": range(200), "key": ["fr", "de"] * 100}), tmp_path / "in.parquet", **options
    )
    assert read(tmp_path / "in.parquet") == [(str(n), ["fr", "de"][n % 2]) for n in range(200)]


def test_the_pieces_of_an_orc_file_hold_each_stripe_once(tmp_path, monkeypatch):
    table = pa.table({"user": range(9_000), "key": [str(n) * 9 for n in range(9_000)]})
    orc.write_table(table, tmp_path / "in.orc", stripe_size=1)
    monkeypatch.setattr(listing, "TASK_BYTES", 100_000)
    tasks = by_task(request(tmp_path / "in.orc"))
    assert sum(map(bool, tasks)) > 1
    assert [key for task in tasks for _, key in task] == table["key"].to_pylist()


def test_avro_types(tmp_path):
    noon = dt.datetime(2024, 1, 2, 12, tzinfo=dt.timezone.utc)
    columns = {
        "user": ({"type": "fixed", "name": "id", "size": 1}, b"7"),
        "again": (["null", "id"], b"8"),
        "when": ({"type": "long", "logicalType": "timestamp-millis"}, noon),
        "price": ({"type": "bytes", "logicalType": "decimal", "precision": 5, "scale": 2}, Decimal("1.5")),
        "plan": ({"type": "enum", "name": "plan", "symbols": ["free"]}, "free"),
        "union": (["int", "string"], 1),
        "map": ({"type": "map", "values": "int"}, {}),
        "duration": ({"type": "fixed", "name": "span", "size": 12, "logicalType": "duration"}, bytes(12)),
        "recursive": (["null", "row"], None),
    }
    fields = [{"name": name, "type": kind} for name, (kind, _) in columns.items()]
    with open(tmp_path / "in.avro", "wb") as file:
        schema = {"type": "record", "name": "row", "namespace": "shop", "fields": fields}
        fastavro.writer(file, schema, [{name: value for name, (_, value) in columns.items()}])
    keys = ("again", "when", "price", "plan")
    assert read(tmp_path / "in.avro", keys=keys) == [("7", (b"8", noon, Decimal("1.5"), "free"))]
    assert read(tmp_path / "in.avro", keys=("union",)) == [("7", "1")]
    assert "name one of its entries, as map.ENTRY" in refusal(tmp_path / "in.avro", keys=("map",))
    for name in ("duration", "recursive"):
        assert f"the type Avro {name}" in refusal(tmp_path / "in.avro", keys=(name,))


def long_window(data):
    parameters = zstandard.ZstdCompressionParameters(window_log=31)
    stream = zstandard.ZstdCompressor(compression_params=parameters).compressobj()
    return stream.compress(data) + stream.flush()


SKIPPABLE = b"\x5a\x2a\x4d\x18\x02\0\0\0ab"


@pytest.mark.parametrize(
    "content",
    [
        long_window(CSV),
        zstandard.compress(CSV[:12]) + zstandard.compress(b"") + zstandard.compress(CSV[12:]),
        SKIPPABLE + zstandard.compress(CSV[:12]) + SKIPPABLE + zstandard.compress(CSV[12:]) + SKIPPABLE,
        gzip.compress(CSV) + bytes(9),
    ],
    ids=["long window", "frames", "skippable frames", "padded gzip"],
)
def test_every_frame_is_read(tmp_path, content):
    assert read(saved(tmp_path, "in.csv.zst", content)) == ROWS
    assert "damaged" in refusal(saved(tmp_path, "in.csv.zst", content + b"a damaged frame"))


@pytest.mark.parametrize(
    ("name", "options"),
    [("in.csv", ["--format=csv"]), ("in.jsonl.gz", ["--format=jsonl"]), ("in.parquet", [])],
)
def test_standard_input_is_read_and_leaves_no_copy(tmp_path, monkeypatch, name, options):
    EVERY_FILE[name](pa.table({"u": CROWD, "k": ["a"] * len(CROWD)}), tmp_path / name)
    (tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temporary"))
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO((tmp_path / name).read_bytes())))
    assert command("-", tmp_path, *options) == ["a"]
    assert not [path for path in (tmp_path / "temporary").rglob("*") if path.is_file()]


def test_messages_name_standard_input(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b"u,k\n,a\n")))
    assert "error: standard input, line 2" in run_command("-", tmp_path / "o.txt", "--format=csv")[1]
    assert (
        "workers cannot read standard input"
        in run_command("-", tmp_path / "o.txt", "--runner=FlinkRunner")[1]
    )
