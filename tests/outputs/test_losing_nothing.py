"""An output harms no other file, leaves no mix of two runs, and reads back as it was."""

import csv
import datetime as dt
import os

import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

from beam_partition.inputs.files import storage
from beam_partition.outputs.destination import Destination
from tests.inputs.helpers import saved
from tests.outputs.test_writing import written
from tests.ways_in import CROWD, run_command

DATA = "u,k\n" + "".join(f"{user},a\n" for user in CROWD)


def files_in(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    ("source", "output", "options"),
    [
        ("data/in.csv", "linked/in.csv", []),
        ("linked", "data/../data/in.csv", []),
        ("link.csv", "data/in.csv", []),
        ("data/in.csv", "hard.csv", []),
        ("data/in.csv", "out.txt", ["--report=linked/in.csv"]),
        ("log-*.csv", "log.csv", ["--output-shards=2"]),
        ("log-*.csv", "log.csv", ["--output-shards=3"]),
        ("data/in.csv", "log.csv", ["--output-shards=2"]),
        ("data/in.csv", "sales.csv", []),
        ("data/in.csv", "emails.csv", ["--output-shards=2"]),
        ("data/in.csv", "data/out.txt", ["--report=linked/out.txt"]),
        ("data/in.csv", "out.txt", ["--report=out-00000-of-00002.txt"]),
        ("data/in.csv", "out.txt", ["--report=table/_delta_log/0.json"]),
    ],
)
def test_a_run_that_would_harm_another_file_is_refused(tmp_path, monkeypatch, source, output, options):
    monkeypatch.chdir(tmp_path)
    for name in (
        "data/in.csv",
        "log-00000-of-00002.csv",
        "log-00001-of-00002.csv",
        "table/_delta_log/0.json",
    ):
        saved(tmp_path, name, DATA)
    saved(tmp_path, "sales-00000-of-00001.csv", "visitor,k,total\n1,a,2\n")
    saved(tmp_path, "emails.csv", "email\na@example.org\n")
    os.symlink("data", "linked")
    os.symlink("data/in.csv", "link.csv")
    os.link("data/in.csv", "hard.csv")
    before = files_in(tmp_path)
    code, message = run_command(source, output, "--overwrite", *options)
    assert code and "failed with" not in message
    assert files_in(tmp_path) == before


@pytest.mark.parametrize("options", [[], ["--overwrite"], ["--overwrite", "--runner=DirectRunner"]])
def test_data_that_is_only_named_like_the_output_is_left_alone(tmp_path, options):
    others = [
        "log-00000-of-00002.csv",
        "log-00001-of-00002.csv",
        "log-00009-of-00002.csv",
        "log-a-00000-of-00001.csv",
    ]
    for name in others:
        saved(tmp_path, name, DATA)
    assert run_command(tmp_path / others[0], tmp_path / "log.csv", *options)[0] == 0
    assert files_in(tmp_path) == dict.fromkeys(others, DATA.encode()) | {"log.csv": b"k\na\n"}


def test_an_output_that_is_a_link_replaces_only_the_link(tmp_path):
    (tmp_path / "out.txt").symlink_to(saved(tmp_path, "notes.txt", "mine"))
    assert run_command(saved(tmp_path, "in.csv", DATA), tmp_path / "out.txt", "--overwrite")[0] == 0
    assert ((tmp_path / "notes.txt").read_text(), (tmp_path / "out.txt").read_text()) == ("mine", "a\n")


@pytest.mark.parametrize("suffix", [".txt", ".csv", ".jsonl", ".parquet"])
def test_each_run_replaces_every_form_of_the_last(tmp_path, suffix):
    source, output = saved(tmp_path, "in.csv", DATA), tmp_path / "out" / f"keys[1]{suffix}"
    saved(tmp_path, f"out/keys1-00000-of-00001{suffix}", "another output")
    for name, shards in (("select", 2), ("count", 0), ("select", 1), ("select", 0)):
        options = [f"--output-shards={shards}"] * bool(shards)
        assert run_command(source, output, "--overwrite", *options, name=name)[0] == 0
        assert len(os.listdir(output.parent)) == 1 + max(shards, 1)
    assert "give --overwrite" in run_command(source, output, "--output-shards=2")[1]


@pytest.mark.parametrize("failing_move", range(6))
@pytest.mark.parametrize("is_retried", [False, True])
def test_a_commit_never_shows_two_runs_and_one_that_fails_restores_the_first(
    tmp_path, monkeypatch, failing_move, is_retried
):
    for name in ("out-00000-of-00002.txt", "out-00001-of-00002.txt", "report.txt"):
        saved(tmp_path, name, "old")
    before, moves, move = files_in(tmp_path), [], storage.replace
    destination = Destination(str(tmp_path / "out.txt"), 2, True, report_path=str(tmp_path / "report.txt"))
    staged = [destination.stage(path, lambda file: file.write(b"new")) for path in destination.written]

    def watched(source, target):
        assert len({path.read_text() for path in tmp_path.glob("*.txt")}) <= 1
        moves.append(source)
        if len(moves) == failing_move + 1:
            raise OSError("lost the disk")
        move(source, target)

    monkeypatch.setattr(storage, "replace", watched)
    with pytest.raises(OSError, match="lost the disk"):
        destination.commit(staged)
    if is_retried:
        destination.commit(staged)
    destination.abandon()
    assert files_in(tmp_path) == (dict.fromkeys(before, b"new") if is_retried else before)


@pytest.mark.parametrize("has_own_drafts", [False, True])
@pytest.mark.parametrize(("has_earlier", "stall_at"), [(e, n) for e in (0, 1) for n in range(3 + 4 * e)])
def test_a_stalled_attempt_never_hides_what_another_has_published(
    tmp_path, monkeypatch, has_earlier, stall_at, has_own_drafts
):
    names = ["out-00000-of-00002.txt", "out-00001-of-00002.txt", "notes/report.txt"]
    for name in [*names, "out.txt"] * has_earlier:
        saved(tmp_path, name, "old")
    destination = Destination(str(tmp_path / "out.txt"), 2, has_earlier, report_path=str(tmp_path / names[2]))
    finished, moves, move = dict.fromkeys(names, b"new"), [], storage.replace

    def drafts():
        return [destination.stage(path, lambda file: file.write(b"new")) for path in destination.written]

    def stalling(source, target):
        moves.append(source)
        if len(moves) == stall_at + 1:
            monkeypatch.setattr(storage, "replace", move)
            destination.commit(drafts() if has_own_drafts else first)
            monkeypatch.setattr(storage, "replace", stalling)
        try:
            move(source, target)
        finally:  # The job is done, so the runner may stop this attempt after any move.
            assert len(moves) <= stall_at or finished.items() <= files_in(tmp_path).items()

    first = drafts()
    monkeypatch.setattr(storage, "replace", stalling)
    destination.commit(first)
    assert len(moves) > stall_at
    assert files_in(tmp_path) == finished


@pytest.mark.parametrize("kind", [pa.float64(), pa.float32()])
def test_numbers_in_a_csv_read_back_as_numbers(kind):
    numbers = [float("-inf"), -1e22, -0.5, -5e-05, 0.1]
    text = written(numbers, ".csv", pa.schema({"k": kind})).decode()
    assert [float(cell) for (cell,) in list(csv.reader(text.splitlines()))[1:]] == numbers
    assert written(["-.5", "-5e-05", "-5e"], ".csv") == b"key\n-.5\n'-5e\n-5e-05\n"


@pytest.mark.parametrize("raw_csv", [False, True])
def test_null_and_empty_text_differ_in_a_csv_of_one_column(raw_csv):
    table = pyarrow.csv.read_csv(
        pa.BufferReader(written(["", "a", None], ".csv", raw_csv=raw_csv)),
        parse_options=pyarrow.csv.ParseOptions(ignore_empty_lines=False),
        convert_options=pyarrow.csv.ConvertOptions(
            strings_can_be_null=True, quoted_strings_can_be_null=False
        ),
    )
    assert table["key"].to_pylist() == ["", "a", None]


def test_a_null_key_alone_is_not_a_line_that_readers_skip():
    assert written(["a", None], ".csv") == b'key\na\n""\n'


def test_the_last_instant_is_written_in_any_zone():
    last = dt.datetime(9999, 12, 31, 23, tzinfo=dt.timezone.utc)
    schema = pa.schema({"k": pa.timestamp("us", "Asia/Tokyo")})
    assert written([last], ".txt", schema) == b"9999-12-31T23:00:00+00:00\n"


def test_a_float32_key_keeps_its_type_and_its_digits(tmp_path):
    table = pa.table({"u": CROWD, "k": pa.array([0.1] * len(CROWD), pa.float32())})
    pq.write_table(table, tmp_path / "in.parquet")
    for name in ("out.parquet", "out.jsonl"):
        assert run_command(tmp_path / "in.parquet", tmp_path / name)[0] == 0
    assert pq.read_table(tmp_path / "out.parquet") == table.select(["k"])[:1]
    assert (tmp_path / "out.jsonl").read_text() == '{"k": 0.1}\n'
