"""Types that everyday writers produce are read, or refused by name."""

import datetime as dt
import io
import json
import zlib

import duckdb
import fastavro
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.inputs import writers
from tests.inputs.helpers import read, refusal, saved
from tests.ways_in import CROWD, call, command


def avro_bytes(kind, value):
    fastavro.schemaless_writer(buffer := io.BytesIO(), kind, value)
    return buffer.getvalue()


def avro(folder, declared, stored, values, codec="null", compress=bytes):
    """A file whose header gives both columns the type `declared`. fastavro may refuse to write it."""
    columns = [{"name": name, "type": declared} for name in ("user", "key")]
    schema = json.dumps({"type": "record", "name": "row", "fields": columns})
    header = avro_bytes({"type": "map", "values": "string"}, {"avro.schema": schema, "avro.codec": codec})
    body = compress(b"".join(avro_bytes(stored, value) * 2 for value in values))
    block = avro_bytes("long", len(values)) + avro_bytes("bytes", body)
    return saved(folder, "in.avro", b"Obj\1" + header + bytes(16) + block + bytes(16))


@pytest.mark.parametrize(
    ("union", "values", "keys"),
    [
        (["int", "long"], [1, 2**40], [1, 2**40]),
        (["null", "long", "double"], [1, 2.5], [1.0, 2.5]),
        (["long", "string", "null"], [7, "7", "x"], ["7", "7", "x"]),
    ],
)
def test_an_avro_union_has_the_type_in_which_its_members_meet(tmp_path, union, values, keys):
    found = read(avro(tmp_path, union, union, values))
    assert list(map(repr, found)) == [
        repr((str(value), key)) for value, key in zip(values, keys, strict=True)
    ]


@pytest.mark.parametrize(
    ("base", "logical", "value"),
    [
        ("int", {"logicalType": "shelf-number"}, 4),
        ("string", {"logicalType": "varchar", "maxLength": 9}, "a"),
        ("string", {"logicalType": "date"}, "a"),
        ("bytes", {"logicalType": "decimal", "precision": 1, "scale": 5}, b"a"),
    ],
)
def test_an_unknown_or_invalid_logical_type_is_its_base_type(tmp_path, base, logical, value):
    assert [key for _, key in read(avro(tmp_path, {"type": base, **logical}, base, [value]))] == [value]


def snappy(data, checksum=zlib.crc32):
    return pa.compress(data, "snappy", asbytes=True) + checksum(data).to_bytes(4, "big")


def test_avro_codecs_need_no_other_library(tmp_path):
    for codec, compress in (("snappy", snappy), ("zstandard", lambda data: pa.compress(data, "zstd", True))):
        assert read(avro(tmp_path, "string", "string", ["a"], codec, compress)) == [("a", "a")]
    assert "damaged" in refusal(avro(tmp_path, "string", "string", ["a"], "snappy", lambda d: snappy(d, len)))


def test_an_entry_of_a_map_is_found_by_its_name(tmp_path):
    tags = pa.array(
        [[("os", "bsd"), ("lang", "nb")], [("lang", "sv")], None], pa.map_(pa.string(), pa.string())
    )
    table, expected = pa.table({"user": [1, 2, 3], "tags": tags}), [("1", "bsd"), ("2", None), ("3", None)]
    for name in ("in.parquet", "in.orc", "in.feather", "delta"):
        writers.TYPED_FILES[name](table, tmp_path / name)
        assert read(tmp_path / name, keys=("tags.os",)) == expected
    kind = {"type": "map", "values": "string"}
    path = avro(tmp_path, kind, kind, [{"id": "1", "os": "bsd"}, {"id": "2"}])
    assert read(path, user="user.id", keys=("key.os",)) == expected[:2]
    crowd = pa.table({"u": CROWD, "tags": tags.take([0] * len(CROWD))})
    assert call(crowd, key="tags.os") == call(crowd.to_pandas(), key="tags.os") == ["bsd"]


def test_a_parquet_enum_is_text_at_any_depth(tmp_path):
    path = tmp_path / "in.parquet"
    pq.write_table(pa.table({"user": [1], "a": [[{"b": {"c": "GOLD"}}]]}), path, store_schema=False)
    # In the footer's Thrift, the converted and the logical type change from STRING to ENUM.
    path.write_bytes(path.read_bytes().replace(bytes.fromhex("25004c1c0000"), bytes.fromhex("25084c4c0000")))
    assert pq.ParquetFile(path).schema[1].converted_type == "ENUM"
    assert read(path, keys=("a.b.c",)) == read(path, keys=("a",)) == [("1", "GOLD")]


def test_a_parquet_variant_is_refused_by_name_only_if_it_is_asked_for(tmp_path):
    try:
        duckdb.sql("select 1 as user, 'a' as key, {'x': 1}::variant as v").write_parquet(
            str(tmp_path / "0.parquet")
        )
    except duckdb.Error:
        pytest.skip("this DuckDB writes no VARIANT")
    # An old pyarrow cannot open such a file at all.
    assert int(pa.__version__.split(".")[0]) < 21 or read(tmp_path) == [("1", "a")]
    assert all("variant" in refusal(tmp_path, keys=(name,)) for name in ("v", "v.x"))


def test_a_band_of_pandas_is_its_text_in_a_frame_a_row_and_a_file(tmp_path):
    frame = pd.DataFrame({"u": CROWD, "k": pd.cut([30] * len(CROWD), [0, 18, 65])})
    frame.astype({"k": "interval"}).to_parquet(tmp_path / "in.parquet")
    assert call(frame) == call(frame.to_dict("records")) == ["(18, 65]"]
    assert command(tmp_path / "in.parquet", tmp_path) == ["(18, 65]"]


@pytest.mark.parametrize(
    ("zone", "offset"), [("+0530", "+05:30"), ("-03", "-03:00"), ("Nowhere/City", "+00:00")]
)
def test_a_time_is_written_whatever_its_zone_is_called(tmp_path, zone, offset):
    times = pa.array([0] * len(CROWD)).cast(pa.timestamp("ms", zone))
    pq.write_table(pa.table({"u": CROWD, "k": times}), tmp_path / "in.parquet")
    (text,) = command(tmp_path / "in.parquet", tmp_path)
    assert text.endswith(offset) and dt.datetime.fromisoformat(text).timestamp() == 0
