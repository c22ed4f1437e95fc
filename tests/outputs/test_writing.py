"""The bytes of each output format, and how output files appear."""

import csv
import datetime
import io
import json
import os
import random
from decimal import Decimal
from unittest import mock

import apache_beam as beam
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from apache_beam.io.aws.s3io import S3IO
from apache_beam.io.filesystems import FileSystems
from apache_beam.runners.portability.fn_api_runner import FnApiRunner

from beam_partition.graph.read_files import InputListing, ReadFiles
from beam_partition.graph.write_files import WriteFiles
from beam_partition.inputs.files import storage
from beam_partition.outputs import formats
from beam_partition.outputs.destination import Destination
from beam_partition.outputs.formats import SUFFIXES
from beam_partition.outputs.keys import released_table
from beam_partition.strategies.reports.report import Report
from tests.inputs.helpers import read, request, saved

TEXT_KEY = pa.schema({"key": pa.string()})
AWKWARD = [
    "",
    " pad ",
    "a\nb",
    "a\\nb",
    "\r",
    "tab\t",
    "\u2028",
    "\x1b[31m",
    '"',
    "=1+1",
    "'x",
    "é",
    "\\N",
    "\x85",
]


def written(keys, suffix, schema=TEXT_KEY, raw_csv=False, counted=False):
    """The bytes of an output file with these keys."""
    file = io.BytesIO()
    formats.write_table(released_table(keys, schema, counted), file, suffix, raw_csv)
    return file.getvalue()


def test_txt_has_one_distinct_line_a_key():
    lines = written([*AWKWARD, None], ".txt").decode().splitlines()
    assert len(set(lines)) == len(lines) == len(AWKWARD) + 1
    assert {"a\\nb", "a\\\\nb", "\\u001b[31m", "é", "\\N", "\\\\N"} <= set(lines)


@pytest.mark.parametrize("suffix", [".csv", ".jsonl", ".parquet"])
def test_keys_can_be_had_unaltered(tmp_path, suffix):
    schema = pa.schema({"user": pa.int64(), "key": pa.string()})
    path = saved(tmp_path, "out" + suffix, written(list(enumerate(AWKWARD)), suffix, schema, raw_csv=True))
    assert [key for _, key in read(path)] == AWKWARD


def test_jsonl_has_one_line_a_key():
    lines = written(AWKWARD, ".jsonl").decode().splitlines()
    assert [json.loads(line)["key"] for line in lines] == sorted(AWKWARD)


@pytest.mark.parametrize(
    ("key", "cell"),
    [
        *((key, "'" + key) for key in ["=1+1", "+A1", "-2+3", "@SUM(A1)", "\tx", "\rx", " =1", "＝1", "'x"]),
        ("a;=1", "a;'=1"),
        *((key, key) for key in ["-5", "+1.5", "a=b", "a-b", "007"]),
    ],
)
def test_csv_cells_are_never_formulas(key, cell):
    text = written([key], ".csv", pa.schema({"=name": pa.string()})).decode()
    assert list(csv.reader(io.StringIO(text, newline=""))) == [["'=name"], [cell]]


def test_typed_keys_and_counts_in_each_format():
    key = (-7, datetime.date(2024, 1, 2), Decimal("1.50"), b"\xff", True, float("inf"), None)
    types = [pa.int64(), pa.date32(), pa.decimal128(5, 2), pa.binary(), pa.bool_(), pa.float64(), pa.string()]
    schema = pa.schema(zip(["count", *"bcdefg"], types, strict=True))
    out = {suffix: written([(key, 12)], suffix, schema, counted=True) for suffix in SUFFIXES}
    assert out[".txt"] == b"-7\t2024-01-02\t1.50\tff\ttrue\tinf\t\\N\t12\n"
    assert out[".csv"] == b"count,b,c,d,e,f,g,noisy_count\n-7,2024-01-02,1.50,ff,true,inf,,12\n"
    assert list(json.loads(out[".jsonl"]).values()) == [-7, "2024-01-02", "1.50", "ff", True, "inf", None, 12]
    assert tuple(pq.read_table(io.BytesIO(out[".parquet"])).to_pylist()[0].values()) == (*key, 12)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_the_bytes_do_not_depend_on_the_order_of_arrival(suffix):
    schema = pa.schema({"a.b": pa.float64(), "b": pa.string()})
    keys = [(a, b) for a in (1.0, None, float("nan"), -2.0) for b in (*AWKWARD, None)]
    assert written(keys, suffix, schema) == written(random.Random(1).sample(keys, len(keys)), suffix, schema)


def test_no_keys_still_have_the_schema():
    schema = pa.schema({"a": pa.int64(), "b": pa.date32()})
    assert [written([], suffix, schema) for suffix in (".txt", ".csv", ".jsonl")] == [b"", b"a,b\n", b""]
    assert pq.read_table(io.BytesIO(written([], ".parquet", schema))).schema == schema


REPORT = Report("SelectPartitions", True, "The guarantee.", {})


def write(keys, destination):
    with beam.Pipeline(FnApiRunner()) as pipeline:
        schema = (
            pipeline
            | "Schema" >> beam.Create([None])
            | beam.Map(lambda _: InputListing(TEXT_KEY, [], "user"))
        )
        pipeline | beam.Create(keys, reshuffle=False) | WriteFiles(destination, schema, REPORT.to_json())


def contents(folder):
    return {name: (folder / name).read_text() for name in sorted(os.listdir(folder))}


def test_shards_hold_each_key_once_and_replace_an_earlier_run(tmp_path):
    keys = [f"key{i}" for i in range(30)]
    write(["old"], Destination(str(tmp_path / "out.txt"), shards=4))
    assert sorted(contents(tmp_path).values()) == ["", "", "", "old\n"]
    with pytest.raises(FileExistsError, match="--overwrite"):
        Destination(str(tmp_path / "out.txt"), shards=2).check()
    write(keys, Destination(str(tmp_path / "out.txt"), 2, True, report_path=str(tmp_path / "report.txt")))
    files = contents(tmp_path)
    assert files.pop("report.txt") == f"{REPORT}\n"
    assert list(files) == ["out-00000-of-00002.txt", "out-00001-of-00002.txt"]
    assert all(files.values())
    assert sorted("".join(files.values()).split()) == sorted(keys)


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    def fail(file):
        file.write(b"half")
        raise OSError("disk full")

    path = saved(tmp_path, "out.txt", "old\n")
    with pytest.raises(OSError, match="disk full"):
        Destination(str(path), overwrite=True).stage(str(path), fail)
    assert contents(tmp_path) == {"out.txt": "old\n"}


def test_a_retried_commit_succeeds_but_another_file_is_not_replaced(tmp_path):
    destination = Destination(str(tmp_path / "out.txt"))

    def staged(content):
        return [destination.stage(destination.path, lambda file: file.write(content))]

    first = staged(b"a\n")
    destination.commit(first)
    destination.commit(first)
    destination.commit(staged(b"a\n"))
    with pytest.raises(FileExistsError):
        destination.commit(staged(b"b\n"))
    assert contents(tmp_path) == {"out.txt": "a\n"}


def test_building_the_job_touches_no_file_and_its_size_ignores_their_number(tmp_path):
    def graph_size():
        pipeline = beam.Pipeline(FnApiRunner())
        tables, schema = pipeline | ReadFiles(request(tmp_path / "in"))
        tables | WriteFiles(Destination(str(tmp_path / "out.txt")), schema)
        return len(pipeline.to_runner_api().components.transforms)

    without_files = graph_size()
    for i in range(20):
        saved(tmp_path, f"in/{i}.csv", "user,key\n1,a\n")
    assert graph_size() == without_files


def test_an_empty_file_goes_to_s3_as_one_empty_part(monkeypatch):
    """S3 refuses an upload of no parts."""
    client = mock.Mock()
    monkeypatch.setattr(FileSystems, "create", lambda path, **_: S3IO(client).open(path, "wb"))
    with storage.create("s3://bucket/out.txt"):
        pass
    assert [call.args[0].bytes for call in client.upload_part.call_args_list] == [b""]
    assert len(client.complete_multipart_upload.call_args.args[0].parts) == 1
