"""A folder gives only its current rows, or is refused."""

import json

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.inputs.helpers import read, refusal, saved


def files(folder, *names):
    """Files whose one key is their own name."""
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        pq.write_table(pa.table({"user": [1], "key": [name]}), folder / name)


def live(path):
    return sorted(key for _, key in read(path))


def test_databricks_markers_leave_out_replaced_and_unfinished_files(tmp_path):
    older, replaced, current, failed = names = [f"day=1/part-0-tid-{n}-x.parquet" for n in range(4)]
    files(tmp_path, *names)
    for write, added, removed in ((1, [replaced], []), (2, [current], [replaced])):
        commit = {"added": [name[6:] for name in added], "removed": [name[6:] for name in removed]}
        saved(tmp_path, f"day=1/_committed_{write}", json.dumps(commit))
    saved(tmp_path, "day=1/_started_3", "")
    assert live(tmp_path) == live(tmp_path / "*/*.parquet") == [older, current]
    assert "dead rows" in refusal(tmp_path / failed)
    saved(tmp_path, "day=1/_committed_3", '{"added": [')
    assert "commit log that cannot be read" in refusal(tmp_path)


def test_a_spark_stream_gives_only_its_committed_files(tmp_path):
    files(tmp_path, "day=1/a.parquet", "day=1/retried.parquet", "day=2/b.parquet")
    for batch, name in (("9.compact", "day=1/a.parquet"), ("10", "day=2/b.parquet")):
        saved(tmp_path, f"_spark_metadata/{batch}", "v1\n" + json.dumps({"path": f"hdfs://before/{name}"}))
    assert live(tmp_path) == ["day=1/a.parquet", "day=2/b.parquet"]
    assert live(tmp_path / "day=1") == ["day=1/a.parquet"]
    saved(tmp_path, "_spark_metadata/12", "v1\n")
    assert "commit log that cannot be read" in refusal(tmp_path)


@pytest.mark.parametrize(
    "name",
    [
        "base_0000004/000000_0",
        "region=eu/base_0000004_v0000012/bucket_00001",
        "delta_0000002_0000002_0000/000000_0_copy_1",
        "delete_delta_0000002_0000005/bucket_00000",
    ],
)
def test_any_part_of_a_transactional_hive_table_is_refused(tmp_path, name):
    files(tmp_path, name)
    for path in (tmp_path, tmp_path / name):
        assert "transactional Hive" in refusal(path)


@pytest.mark.parametrize(
    ("name", "content"), [("_txn_log/0", "?"), ("_commits.json", "{}"), ("_index", "current: b.parquet")]
)
def test_a_log_that_is_not_known_closes_its_folder(tmp_path, name, content):
    files(tmp_path, "a.parquet", "b.parquet")
    saved(tmp_path, name, content)
    assert "may be a commit log" in refusal(tmp_path)
    assert live(tmp_path / "b.parquet") == ["b.parquet"]


def test_ordinary_markers_and_folder_names_close_nothing(tmp_path):
    files(tmp_path, "base_2024/a.parquet", "b.parquet")
    for name in (
        "_SUCCESS",
        "_metadata",
        "_common_metadata",
        ".b.parquet.crc",
        "_temporary/0/x",
        "_notes.txt",
    ):
        saved(tmp_path, name, "")
    assert live(tmp_path) == ["b.parquet", "base_2024/a.parquet"]
