"""A mistake in the options gets one helpful line and an exit code, before any job starts."""

import os
import re
import subprocess
import sys
from pathlib import Path

import apache_beam as beam
import pytest

from beam_partition.cli.main import COMMANDS
from beam_partition.version import __version__

GOOD = "select in.csv --user user --key key --epsilon 1 --delta 1e-5 --output out.txt --strategy optimal"


@pytest.mark.parametrize(
    ("line", "code", "expected"),
    [
        ("selct", 2, "did you mean select?"),
        (GOOD.replace("--epsilon", "--epsilom"), 2, "unknown option --epsilom (did you mean --epsilon?)"),
        (GOOD + " --direct_num_worker 2", 2, "did you mean --direct_num_workers?"),
        (GOOD + " --over", 2, "unknown option --over"),
        (GOOD + " --zzz=1", 2, "after a lone --"),
        (GOOD + " -x", 2, "unrecognized arguments: -x"),
        (GOOD + " --direct_num_workers two", 2, "invalid int value"),
        (GOOD + " --overwrite=maybe", 2, "true, false"),
        (GOOD + " --overwrite false", 2, "write --overwrite=false"),
        (GOOD + " --use_public_ips false", 2, "write --use_public_ips=false"),
        (GOOD + " --use_public=false", 2, "did you mean --use_public_ips?"),
        (GOOD + " --dry_run=maybe", 2, "true, false"),
        (GOOD + " --job_name", 2, "expected one argument"),
        (GOOD + " -- --min-users 5", 2, "put it before the lone --"),
        (GOOD + " -- more.csv", 2, "may follow the lone --"),
        (GOOD + " -- -streaming", 2, "may follow the lone --"),
        (GOOD + " -- --direct_num_workers=two", 2, "invalid int value"),
        (GOOD + " --runner DirectRunner -- --direct_num=2", 2, "nor this runner knows --direct_num"),
        (GOOD + " --dry_run", 2, "--dry_run needs --runner DataflowRunner"),
        (GOOD + " --runner FlinkRunner --dry_run=true", 2, "--dry_run needs --runner DataflowRunner"),
        (GOOD + " --runner PrismRunner --template_location=t", 2, "needs --runner DataflowRunner"),
        (GOOD + " --runner SparkRunner --template_location=t", 2, "needs --runner DataflowRunner"),
        (GOOD + " --runner DirectRunner --output_executable_path=a.jar", 2, "needs --runner FlinkRunner"),
        (GOOD + " --runner FlnkRunner", 2, "did you mean FlinkRunner?"),
        (GOOD.replace("--delta 1e-5", ""), 2, "required: --delta"),
        (GOOD + " --epsilon 0", 2, "epsilon must be"),
        (GOOD + " --delta nan", 2, "delta must be"),
        (GOOD + " --alpha 1", 2, "alpha must be"),
        (GOOD + " --strategy best", 2, "mad2r-snaps"),
        (GOOD + " --max-partitions-per-user 0", 2, "--max-partitions-per-user must be"),
        (GOOD + " --text key", 2, "either --key or --text"),
        (GOOD + " --ngrams 2", 2, "go with --text"),
        (GOOD.replace("--key", "--ngrams 0 --text"), 2, "--ngrams must be"),
        (
            GOOD.replace("in.csv", "").replace("--key key", "--key key in.csv"),
            2,
            "name the input before --key",
        ),
        (GOOD + " --encoding rot13", 2, "unknown --encoding"),
        (GOOD + " --delimiter ::", 2, "--delimiter must be"),
        (GOOD + " --output out.xlsx", 2, ".txt, .csv, .jsonl, .parquet"),
        (GOOD + " --report out.txt", 2, "different files"),
        (GOOD + " --output in.csv --overwrite", 2, "would replace an input"),
        (GOOD + " nowhere://bucket/in.csv", 2, "no file system is installed"),
        (
            GOOD + " --user usr",
            1,
            "no column 'usr' (did you mean 'user'?); its columns are 'user', 'key', 'country'",
        ),
        (GOOD + " absent.csv", 1, "no input file matches"),
        (GOOD + " --output old.txt", 1, "old.txt already exists; give --overwrite"),
        (GOOD + " --report old.txt", 1, "old.txt already exists"),
        (GOOD + " --output old.txt/out.txt", 1, "not a writable folder"),
    ],
    ids=lambda value: str(value)[-30:],
)
def test_a_mistake_is_one_line_before_any_job(cli, monkeypatch, line, code, expected):
    monkeypatch.delattr(beam.Pipeline, "run")
    Path("old.txt").write_text("old")
    assert expected in cli(line).error(code)
    assert sorted(os.listdir()) == ["in.csv", "old.txt"]
    assert Path("old.txt").read_text() == "old"


@pytest.mark.parametrize(
    ("scheme", "client", "extra"), [("gs", "google.cloud.storage", "gcp"), ("s3", "boto3", "aws")]
)
@pytest.mark.parametrize("option", ["", "--output"])
def test_a_bucket_without_its_client_names_the_extra(cli, monkeypatch, scheme, client, extra, option):
    monkeypatch.setitem(sys.modules, client, None)
    assert f"pip install 'apache-beam[{extra}]'" in cli(f"{GOOD} {option} {scheme}://bucket/file.csv").error(
        2
    )


@pytest.mark.parametrize("command", COMMANDS)
def test_each_command_has_help_and_is_in_the_manual(cli, command):
    assert command in cli("--help").out
    done = cli(f"{command} --help")
    assert (done.code, done.out.split()[:3]) == (0, ["usage:", "beam-partition", command])
    assert f"`{command}`" in (Path(__file__).parents[2] / "docs/cli.md").read_text()


@pytest.mark.parametrize("command", COMMANDS)
def test_the_manual_has_every_flag(cli, command):
    flags = set(re.findall(r"^  (--[\w-]+)", cli(f"{command} --help").out, re.M))
    manual = (Path(__file__).parents[2] / "docs/cli.md").read_text()
    assert flags and flags <= set(re.findall(r"--[\w-]+", manual))


def test_help_and_plan_run_without_beam_and_only_our_messages_get_through():
    script = """
import atexit, runpy, sys
sys.modules["apache_beam"] = None
from beam_partition.cli.main import main
assert main(["select", "--help"]) == 0
assert main("plan --epsilon 1 --delta 1e-5 --strategy weighted-gaussian".split()) == 0
assert main(["--version"]) == 0
atexit.register(print, "noise at exit", file=sys.stderr)
sys.argv[1:] = ["plan"]
runpy.run_module("beam_partition", run_name="__main__")
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.endswith(f"beam-partition {__version__}\n")
    assert (done.returncode, len(done.stderr.splitlines())) == (2, 1)
    assert done.stderr.startswith("beam-partition: error: the following arguments are required")
