"""The command on gs:// and s3:// paths, against emulators on loopback."""

import json
from pathlib import Path

import numpy as np
import pyarrow.csv
import pyarrow.parquet as pq
import pytest
from apache_beam.io.filesystems import FileSystems
from apache_beam.options.value_provider import RuntimeValueProvider

from beam_partition.cli.main import main
from beam_partition.inputs.files import storage
from beam_partition.inputs.files.listing import list_files
from beam_partition.inputs.files.reading import read_all
from beam_partition.inputs.files.request import ReadRequest
from tests.inputs.helpers import read, refusal
from tests.runners import data

SELECT = ["select", *data.FLAGS, f"--insecure-seed={data.SEED}"]


@pytest.fixture(params=["gcs", "s3"])
def bucket(request):
    """A bucket whose folder `in` holds the pairs, half as Parquet and half as gzipped CSV."""
    bucket, table = request.getfixturevalue(request.param), data.pairs()
    with FileSystems.create(f"{bucket}/in/a.parquet") as file:
        pq.write_table(table[:50_000], file)
    with FileSystems.create(f"{bucket}/in/b.csv.gz") as file:
        text = pyarrow.BufferOutputStream()
        pyarrow.csv.write_csv(table[50_000:], text)
        file.write(text.getvalue().to_pybytes())
    return bucket


def test_reads_a_folder_and_writes_one_file(bucket, capsys):
    command = [
        *SELECT,
        f"{bucket}/in",
        f"--output={bucket}/out/keys.txt",
        f"--report={bucket}/out/report.json",
    ]

    assert main(command) == 0

    files = read_folder(f"{bucket}/out")
    assert sorted(files) == ["keys.txt", "report.json"]
    assert sorted(files["keys.txt"].splitlines()) == expected_keys()
    assert json.loads(files["report.json"])
    assert main(command) != 0
    assert "--overwrite" in capsys.readouterr().err


def test_a_process_that_has_built_no_pipeline_reaches_the_bucket(bucket, monkeypatch):
    monkeypatch.setattr(FileSystems, "_pipeline_options", None)
    monkeypatch.setattr(RuntimeValueProvider, "runtime_options", None)

    assert main([*SELECT, f"{bucket}/in", f"--output={bucket}/out/keys.txt"]) == 0


def test_reads_a_pattern_and_replaces_shards(bucket):
    with FileSystems.create(f"{bucket}/out/keys-00000-of-00001.txt") as file:
        file.write(b"an earlier release\n")
    output = [f"--output={bucket}/out/keys.txt", "--output-shards=2", "--overwrite", "--runner=DirectRunner"]

    assert main([*SELECT, f"{bucket}/in/*.*", *output]) == 0

    files = read_folder(f"{bucket}/out")
    assert sorted(files) == ["keys-00000-of-00002.txt", "keys-00001-of-00002.txt"]
    assert sorted("".join(files.values()).splitlines()) == expected_keys()


def put(path, content):
    with storage.create(path) as file:
        file.write(content)


@pytest.mark.parametrize("name", ["in", "in/", "i*"])
def test_objects_that_only_mark_a_folder_or_a_finished_job_are_not_data(bucket, name):
    for marker in ("in", "in/", "in/_SUCCESS", "in/day_$folder$", "in/_temporary/c.csv"):
        put(f"{bucket}/{marker}", b"user,key\n" * marker.endswith("csv"))
    found = list_files(ReadRequest((f"{bucket}/{name}",), "user", ("key",)))
    assert [file.path for file in found] == [f"{bucket}/in/a.parquet", f"{bucket}/in/b.csv.gz"]


def test_parquet_is_fetched_once_and_only_its_wanted_columns(bucket, monkeypatch):
    from apache_beam.io.aws.clients.s3.boto3_client import Client
    from google.cloud.storage import Blob

    noise = np.random.default_rng(0).integers(2**62, size=(3, 400_000))
    sink, fetched = pyarrow.BufferOutputStream(), []
    pq.write_table(pyarrow.table(list(noise), ["user", "unused", "key"]), sink, row_group_size=100_000)
    put(f"{bucket}/wide.parquet", content := sink.getvalue().to_pybytes())
    for client, method in ((Client, "get_range"), (Blob, "download_as_bytes")):

        def counting(*arguments, original=getattr(client, method), **named):  # noqa: B008
            fetched.append(original(*arguments, **named))
            return fetched[-1]

        monkeypatch.setattr(client, method, counting)
    assert sum(map(len, read_all(ReadRequest((f"{bucket}/wide.parquet",), "user", ("key",))))) == 400_000
    assert 0.65 < sum(map(len, fetched)) / len(content) < 0.7


def test_tables_in_a_bucket(bucket, tmp_path):
    deltalake = pytest.importorskip("deltalake")
    table = pyarrow.table({"user": [1, 2, 3], "key": ["a", "a", "deleted"]})
    deltalake.write_deltalake(tmp_path, table, partition_by=["key"])
    deltalake.DeltaTable(tmp_path).delete("user = 2")
    deltalake.DeltaTable(tmp_path).create_checkpoint()
    deltalake.DeltaTable(tmp_path).delete("user = 3")
    for path in filter(Path.is_file, tmp_path.rglob("*")):
        put(f"{bucket}/lake/t/{path.relative_to(tmp_path)}", path.read_bytes())
    for name in ("lake/t", "lake", "lake/t/*/*.parquet"):
        assert read(f"{bucket}/{name}") == [("1", "a")]
    put(f"{bucket}/.hoodie/hoodie.properties", b"x")
    assert "Hudi" in refusal(f"{bucket}/in/a.parquet")


@pytest.mark.parametrize("suffix", [".csv", ".parquet"])
def test_a_single_file_replaces_shards_and_never_an_input(bucket, suffix, capsys):
    command = [*SELECT, f"{bucket}/in", f"--output={bucket}/out/keys{suffix}", "--overwrite", "--rounds=1"]
    assert main([*command, "--output-shards=2"]) == main(command) == 0
    assert list(storage.sizes(f"{bucket}/out/", "**")) == [f"{bucket}/out/keys{suffix}"]
    assert main([*command, f"--output={bucket}/in/a.parquet"]) != 0
    assert "would replace an input" in capsys.readouterr().err


def expected_keys():
    return data.expected_keys(data.pairs())


def read_folder(folder):
    contents = {}
    for entry in FileSystems.match([f"{folder}/**"])[0].metadata_list:
        with FileSystems.open(entry.path) as file:
            contents[entry.path.removeprefix(f"{folder}/")] = file.read().decode()
    return contents
