"""`select` from end to end, with and without Beam, and the commands built on it."""

import datetime
import json
import os
import re
import signal
import subprocess
import sys
import threading
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from beam_partition.cli import console, progress
from beam_partition.engine import memory
from beam_partition.graph import runners
from beam_partition.inputs.files import reading
from beam_partition.outputs import formats
from tests.builders import zipf_rows
from tests.cli.conftest import POPULAR, USERS
from tests.ways_in import without_run

BUDGET = "--epsilon 1 --delta 1e-9"
QUICK = f"{BUDGET} --strategy weighted-gaussian"
SELECT = f"select in.csv --user user --key key {QUICK}"
BOTH_DRIVERS = pytest.mark.parametrize("runner", ["", "--runner DirectRunner"])


def test_select_writes_the_popular_keys_and_one_line(cli):
    done = cli(f"select in.csv --user user --key key {BUDGET} --output out.txt --report report.txt")
    assert (done.code, done.out) == (0, "")
    assert re.fullmatch(r"Released 3 keys to out.txt in [\d.]+ s \(epsilon 1, delta 1e-09\)\.\n", done.err)
    assert Path("out.txt").read_text() == "=cmd\napple\nline\\nbreak\n"
    assert "auto" in Path("report.txt").read_text()
    assert sorted(os.listdir()) == ["in.csv", "out.txt", "report.txt"]


def test_the_report_is_the_same_for_any_data_and_no_keys_make_an_empty_file(cli):
    Path("empty.csv").write_text("user,key\n")
    assert cli(f"{SELECT} --output full/out.csv --report full/report.json").code == 0
    done = cli(f"select empty.csv --user user --key key {QUICK} --output out.csv --report report.json")
    assert "Released 0 keys" in done.err
    assert Path("out.csv").read_text() == "key\n"
    assert Path("full/out.csv").read_text() == 'key\n\'=cmd\napple\n"line\nbreak"\n'
    assert without_run(Path("report.json").read_text()) == without_run(Path("full/report.json").read_text())


def test_typed_keys_of_several_parts_keep_their_types(cli):
    noon = datetime.datetime(2024, 1, 2, 12, tzinfo=datetime.timezone.utc)
    when = pa.array([noon] * USERS, pa.timestamp("us", "Europe/Paris"))
    table = pa.table(
        {"id": range(USERS), "n": [7] * USERS, "when": when, "note": pa.nulls(USERS, pa.string())}
    )
    pq.write_table(table, "in.parquet")
    assert cli(f"select in.parquet --user id --key n when --key note {QUICK} --output out.parquet").code == 0
    assert pq.read_table("out.parquet") == table.drop_columns("id").slice(0, 1)


def test_text_with_a_renyi_budget_into_shards(cli):
    budget = "--alpha 20 --epsilon 1 --delta 1e-9 --strategy weighted-snaps --max-partitions-per-user 10"
    done = cli(
        f"select in.csv --user user --text key --ngrams 1-2 {budget} --output out.jsonl", "--output-shards=2"
    )
    assert "Released 5 keys to out.jsonl in 2 shards" in done.err
    assert "Renyi alpha 20" in done.err
    lines = [line for path in Path().glob("out-*-of-00002.jsonl") for line in path.read_text().splitlines()]
    assert sorted(json.loads(line)["key"] for line in lines) == [
        "apple",
        "break",
        "cmd",
        "line",
        "line break",
    ]


def test_options_as_a_template_launcher_writes_them(cli):
    Path("more.csv").write_text("user,key,country\n,lost,fr\n")
    Path("out.csv").write_text("old")
    done = cli(
        "select --input=in.csv,more.csv --user=user --key=key,country --epsilon=1 --delta=1e-9",
        "--output=out.csv",
        *["--strategy=weighted-gaussian", "--drop_missing_users=true", "--overwrite=true", "--raw_csv=true"],
        *["--no_quotes=false", "--num_shards=3", "--runner=DirectRunner", "--insecure_seed=1"],
    )
    assert "NOT PRIVATE" in done.err
    assert Path("out.csv").read_text() == 'key,country\n=cmd,fr\napple,fr\n"line\nbreak",fr\n'


@pytest.mark.parametrize(
    "line", ["select --rounds 3", "select --strategy policy-snaps", "count --output-shards 2"]
)
def test_with_and_without_beam_a_seed_gives_the_same_files(cli, line):
    rows = "".join(f"{user},{key}\n" for user, key in zipf_rows())
    Path("zipf.csv").write_text("user,key\n" + rows)
    line += " zipf.csv --user user --key key --epsilon 3 --delta 1e-5"
    line += " --max-partitions-per-user 3 --insecure-seed 1"
    runners = {
        "threads": "",
        "beam": "--runner DirectRunner",
        "shards": "--runner DirectRunner --num-shards 3",
    }
    for folder, runner in runners.items():
        assert cli(f"{line} --output {folder}/keys.csv --report {folder}/report.json {runner}").code == 0
    threads, beam, shards = (
        {path.name: without_run(path.read_text()) for path in Path(name).iterdir()} for name in runners
    )
    assert threads == beam == shards
    assert sum(text.count("\n") for name, text in threads.items() if name.startswith("keys")) > 10


@pytest.mark.parametrize(
    ("options", "uses_beam"), [("", False), ("--runner DirectRunner", True), ("--job_name a", True)]
)
def test_only_a_beam_option_loads_beam(cli, options, uses_beam):
    code = "import sys; from beam_partition.cli.main import main; assert main(sys.argv[1:]) == 0"
    code += f"; assert ('apache_beam' in sys.modules) == {uses_beam}"
    subprocess.run([sys.executable, "-c", code, *f"{SELECT} --output out.txt {options}".split()], check=True)


def test_small_files_that_one_worker_cannot_hold_are_sent_to_shards(cli, monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 100)
    line = f"{SELECT} --output out.txt --runner DirectRunner"
    assert "FlinkRunner or DataflowRunner" in cli(line).error(1)
    monkeypatch.setattr(runners, "is_in_process", lambda _: False)
    assert "give the command --num-shards 32" in cli(line).error(1)
    assert f"Released {len(POPULAR)} keys" in cli(f"{line} --num-shards 32").err


def test_min_users_is_a_floor(cli):
    line = f"select in.csv --user user --key key {BUDGET} --strategy weighted-snaps --output out.txt"
    assert "Released 0 keys" in cli(f"{line} --min-users {USERS + 1}").err


def test_count_states_a_bound_that_holds(cli):
    done = cli(f"count in.csv --user user --key country {BUDGET} --insecure-seed 1 --output out.jsonl")
    bound = int(re.search(r"by at most (\d+),", done.err)[1])
    row = json.loads(Path("out.jsonl").read_text())
    assert row["country"] == "fr"
    assert abs(row["count"] - USERS) <= bound < 50


@pytest.mark.parametrize("workers", ["", "--direct_num_workers 2 --direct_running_mode multi_processing"])
def test_bad_data_met_by_a_worker_is_one_line_and_leaves_nothing(cli, workers):
    Path("more.csv").write_text("user,key\n1,a\n,s3cret\n")
    message = cli(f"{SELECT} --output new/out.txt --report report.txt more.csv {workers}").error(1)
    assert message.endswith(
        "more.csv, line 3: the user column 'user' is empty; give --drop-missing-users to skip such rows"
    )
    assert sorted(os.listdir()) == ["in.csv", "more.csv"]


def raising(error):
    def fail(*_):
        raise error

    return fail


@BOTH_DRIVERS
def test_an_unforeseen_error_shows_no_data_unless_verbose(cli, monkeypatch, runner):
    monkeypatch.setattr(reading, "read_pieces", raising(KeyError("s3cret")))
    message = cli(f"{SELECT} --output out.txt {runner}").error(1)
    assert message.endswith("the run failed with KeyError; --verbose shows the details")
    assert "Traceback" in cli(f"{SELECT} --output out.txt --verbose {runner}").err


@BOTH_DRIVERS
def test_an_interrupt_between_shards_leaves_nothing(cli, monkeypatch, runner):
    writes = iter([formats.write_table, lambda *_: signal.raise_signal(signal.SIGTERM)])
    monkeypatch.setattr(formats, "write_table", lambda *arguments: next(writes)(*arguments))
    assert (
        cli(f"{SELECT} --output out.txt --output-shards 2 {runner}").error(130)
        == "beam-partition: interrupted"
    )
    assert os.listdir() == ["in.csv"]


@BOTH_DRIVERS
def test_progress_shows_steps_and_no_counts(cli, monkeypatch, runner):
    monkeypatch.setattr(progress, "LOG_SECONDS", 0.002)
    shown, say, write = threading.Event(), console.say, formats.write_table
    monkeypatch.setattr(
        console, "say", lambda text, **end: (say(text, **end), "step" in text and shown.set())
    )
    monkeypatch.setattr(formats, "write_table", lambda *arguments: shown.wait(60) and write(*arguments))
    *lines, summary = cli(f"{SELECT} --output out.txt {runner}").err.splitlines()
    assert all(re.fullmatch(r"\[\d+:\d\d\] (preparing|running|step \d+ of \d+)", line) for line in lines)
    assert any("step" in line for line in lines)
    assert summary.startswith(f"Released {len(POPULAR)} keys")


def test_the_demo_sets_noisy_counts_beside_true_ones(cli):
    rows = re.findall(r"^  [a-z ]+? +(-?[\d,]+) +([\d,]+)$", cli("demo --counts").out, re.M)
    noisy, true = (int(number.replace(",", "")) for number in rows[0])
    assert len(rows) >= 3 and true > 3000 and true / 3 < noisy < 1.2 * true


def test_the_demo_releases_popular_queries_and_no_personal_one(cli):
    done = cli("demo --keep kept")
    released = Path("kept/released.txt").read_text().splitlines()
    assert done.code == 0
    assert len(released) > 20
    assert released[0] in done.out
    # The demo's delta is 1e-5 for each of a thousand personal queries, so a stray one is possible.
    assert sum("my order" in key for key in released) <= 2
