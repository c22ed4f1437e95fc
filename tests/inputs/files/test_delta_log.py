"""A Delta table is what its log says: its files, wherever they are, and its schema."""

import datetime as dt
import json
import struct
import zlib

import deltalake
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from beam_partition.inputs.files import listing, reading
from tests.inputs.helpers import by_task, read, refusal, request, saved

INSTANT = dt.datetime(2021, 2, 3, 4, tzinfo=dt.timezone.utc)


def field(name, kind, number=None):
    mapping = {"delta.columnMapping.id": number, "delta.columnMapping.physicalName": f"col-{number}"}
    return {"name": name, "type": kind, "nullable": True, "metadata": mapping if number else {}}


def write_log(root, fields, files, features=()):
    """`files` has each file's entry in the log, at least with its path and size."""
    protocol = {"minReaderVersion": 3, "minWriterVersion": 7}
    mapping = {"delta.columnMapping.mode": "name", "delta.columnMapping.maxColumnId": "9"}
    about = {
        "id": "t",
        "format": {"provider": "parquet", "options": {}},
        "schemaString": json.dumps({"type": "struct", "fields": fields}),
        "partitionColumns": [],
        "configuration": mapping if "columnMapping" in features else {},
    }
    actions = [
        {"protocol": protocol | {"readerFeatures": list(features), "writerFeatures": list(features)}},
        {"metaData": about},
        *({"add": {"partitionValues": {}, "modificationTime": 1, "dataChange": True} | f} for f in files),
    ]
    saved(root, f"_delta_log/{0:020d}.json", "\n".join(map(json.dumps, actions)))
    return root


def entry(path, columns, named=None, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(table := pa.table(columns), path, store_schema=False, **options)
    stats = json.dumps({"numRecords": len(table)})
    return {"path": named or path.name, "size": path.stat().st_size, "stats": stats}


def deleting(path, rows):
    """The log's entry for a deletion vector of these row numbers, as a portable roaring bitmap."""
    bitmap = struct.pack(f"<IQIIIHHI{len(rows)}H", 1681511377, 1, 0, 12346, 1, 0, len(rows) - 1, 16, *rows)
    path.write_bytes(b"\1" + struct.pack(">I", len(bitmap)) + bitmap + struct.pack(">I", zlib.crc32(bitmap)))
    where = {"storageType": "p", "pathOrInlineDv": path.as_uri(), "offset": 1}
    return {"deletionVector": where | {"sizeInBytes": len(bitmap), "cardinality": len(rows)}}


def test_renamed_columns_and_deleted_rows_are_read_in_parallel(tmp_path, monkeypatch):
    deleted, numbers = [0, 99, 100, 777], range(1000)
    columns = {"col-1": numbers, "col-2": [{"col-3": f"k{n}"} for n in numbers]}
    file = entry(tmp_path / "a.parquet", columns, row_group_size=100) | deleting(tmp_path / "v.bin", deleted)
    place = {"type": "struct", "fields": [field("town", "string", 3)]}
    fields = [field("user", "long", 1), field("place", place, 2)]
    write_log(tmp_path, fields, [file], ["columnMapping", "deletionVectors"])
    monkeypatch.setattr(listing, "TASK_BYTES", file["size"] // 4)
    wanted = request(tmp_path, keys=("place.town",))
    tasks = by_task(wanted)
    assert sum(map(bool, tasks)) >= 4
    assert sum(tasks, []) == [(str(n), f"k{n}") for n in numbers if n not in deleted]
    (listed,) = listing.list_files(wanted)
    assert (listed.size, reading.row_count([listed], wanted)) == (file["size"], 1000)


@pytest.mark.parametrize("scheme", ["file:", "file://", ""])
def test_a_clone_keeps_its_outside_files_by_any_path(tmp_path, scheme):
    outside, root = tmp_path / "source/a.parquet", tmp_path / "lake/clone"
    files = [
        entry(outside, {"user": [1], "key": ["outside"]}, f"{scheme}{outside}"),
        entry(root / "b.parquet", {"user": [2], "key": ["inside"]}),
    ]
    write_log(root, [field("user", "long"), field("key", "string")], files)
    for path in (root, root.parent, root.parent / "c*"):
        assert sorted(read(path)) == [("1", "outside"), ("2", "inside")]
    assert "Delta" in refusal(root / "*.parquet")


@pytest.mark.parametrize(
    ("kind", "stored", "options", "key"),
    [
        ("timestamp", pa.array([INSTANT]), {"use_deprecated_int96_timestamps": True}, INSTANT),
        ("double", pa.array([3], pa.int16()), {}, 3.0),
        ("string", pa.array([b"raw"]), {}, "raw"),
    ],
)
def test_a_file_is_cast_to_the_type_in_the_log(tmp_path, kind, stored, options, key):
    file = entry(tmp_path / "a.parquet", {"user": [1], "key": stored}, **options)
    ((_, found),) = read(write_log(tmp_path, [field("user", "long"), field("key", kind)], [file]))
    assert (found, type(found)) == (key, type(key))


def test_a_field_that_was_added_within_a_list_is_null_in_older_files(tmp_path):
    deltalake.write_deltalake(tmp_path, pa.table({"user": [1], "cart": [[{"sku": "a"}]]}))
    later = pa.table({"user": [2], "cart": [[{"sku": "b", "size": 4}]]})
    deltalake.write_deltalake(tmp_path, later, mode="append", schema_mode="merge")
    assert sorted(read(tmp_path, keys=("cart",))) == [("1", ("a", None)), ("2", ("b", 4))]
    assert sorted(read(tmp_path, keys=("cart.size",))) == [("1", None), ("2", 4)]


def test_a_feature_that_is_not_known_is_named(tmp_path):
    file = entry(tmp_path / "a.parquet", {"user": [1], "key": ["a"]})
    write_log(tmp_path, [field("user", "long"), field("key", "string")], [file], ["rowShredding"])
    assert "rowShredding" in refusal(tmp_path)
