"""Which files an input names, and how they are divided into tasks."""

import gzip
import os

import pytest

from beam_partition.errors import InputWarning
from beam_partition.inputs.files import listing
from beam_partition.inputs.files.reading import read_all
from tests.inputs.helpers import pairs, read, refusal, request, saved


def users(*paths, **options):
    return [user for user, _ in read(*paths, **options)]


@pytest.fixture
def folder(tmp_path):
    folder = tmp_path / "données [copy 2]"
    saved(folder, "a.csv", "user,key\na,x\n")
    saved(folder, "b.CSV.GZ", gzip.compress(b"user,key\nb,x\n"))
    saved(folder, "day=1/c.ndjson", '{"user": "c", "key": "x"}\n')
    for litter in ("_SUCCESS", ".a.csv.crc", "_temporary/d.csv", ".hidden/e.csv"):
        saved(folder, litter, "user,key\nlitter,x\n")
    return folder


def test_a_folder_is_read_in_depth_without_its_markers(folder):
    assert users(folder) == users(f"{folder}/") == ["a", "b", "c"]


def test_patterns(folder, monkeypatch):
    monkeypatch.chdir(folder)
    assert users("*.csv") == ["a"]
    assert users("*") == ["a", "b", "c"]
    assert users("**/*.ndjson") == users("day=*") == ["c"]
    assert users("**/*.csv") == ["a"]


def test_a_file_named_twice_is_read_once(folder):
    assert users(folder / "a.csv", folder) == ["a", "b", "c"]


def test_each_input_must_match_something(folder):
    with pytest.raises(FileNotFoundError, match="nothing"):
        read(folder, folder / "nothing*.csv")


def test_a_file_of_unknown_format_is_not_skipped_in_silence(folder):
    path = saved(folder, "part-00000", "user,key\nz,x\n")
    assert "--format" in refusal(folder)
    assert users(path, format="csv") == ["z"]


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="no named pipes here")
def test_a_pipe_is_not_taken_for_an_empty_file(tmp_path):
    os.mkfifo(tmp_path / "in.csv")
    assert "pipe" in refusal(tmp_path / "in.csv")


def test_a_later_file_without_the_column_is_named(folder):
    saved(folder, "z.csv", "user,other\nz,x\n")
    with pytest.warns(InputWarning, match="z.csv has no column 'key'"):
        assert read(folder)[-1] == ("z", None)
    saved(folder, "z.csv", "name,other\nz,x\n")
    assert "z.csv has no header with the columns" in refusal(folder)


def test_small_files_make_few_tasks_and_one_table(tmp_path):
    for i in range(600):
        saved(tmp_path, f"{i:03d}.csv", f"user,key,other\n{i},k{i % 7},z\n")
    wanted = request(tmp_path, keys=("key", "other"))
    assert [len(task) for task in listing.divide(listing.list_files(wanted), wanted)] == [256, 256, 88]
    (batch,) = read_all(wanted)
    assert pairs([batch]) == [(str(i), (f"k{i % 7}", "z")) for i in range(600)]
