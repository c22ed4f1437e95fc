"""--share, --period and --ledger, and the command that prints a ledger."""

import json
import socket
from pathlib import Path

import pytest

import beam_partition as bp
from tests.cli.conftest import POPULAR
from tests.conftest import LOCAL_RUNNER_FLAG

JOB = "in.csv --user user --key key --epsilon 8 --delta 1e-7 --ledger books/ledger --overwrite --output"
ROUTES = pytest.mark.parametrize("runner", [[], [LOCAL_RUNNER_FLAG]], ids=["in memory", "on Beam"])


def remaining(periods=None):
    kind, more = (bp.PeriodicBudget, {"periods": periods}) if periods else (bp.SharedBudget, {})
    return kind(8, 1e-7, ledger="books/ledger", **more).remaining


@ROUTES
def test_shares_add_up_over_runs(cli, runner):
    first = cli(f"select {JOB} a.jsonl --share 0.5 --rounds 1", *runner)
    assert "(0.5 of epsilon 8, delta 1e-07). The ledger books/ledger has 50% of the budget left." in first.err
    assert cli(f"count {JOB} b.jsonl --share 0.25 --strategy one-pass", *runner).code == 0
    assert "needs 0.5 of it, and 0.25 is left" in cli(f"select {JOB} c.jsonl --share 0.5", *runner).error(2)
    assert remaining() == 0.25 and not Path("c.jsonl").exists()
    lines = cli("ledger books/ledger").out.splitlines()
    assert lines[0] == "Total budget: epsilon 8.0, delta 1e-07 to be spent in shares"
    assert [line.split()[-1] for line in lines[3:5]] == ["50%", "25%"]
    assert lines[-1] == "Spent: 75% of the total. Left: 25%."


@pytest.mark.slow
@ROUTES
@pytest.mark.parametrize("command", ["select", "count --strategy auto"])
def test_a_series_refreshes_its_output(cli, runner, command):
    assert cli(f"{command} {JOB} keys.jsonl --period 1/5", *runner).code == 0
    second = cli(f"{command} {JOB} keys.jsonl --period 3/5 --known-keys keys.jsonl --report r.txt", *runner)
    assert "(period 3/5 of a series with epsilon 8, delta 1e-07)" in second.err
    assert sorted(json.loads(line)["key"] for line in Path("keys.jsonl").read_text().splitlines()) == POPULAR
    assert "The whole series of 5 periods has user-level (8, 1e-07)" in Path("r.txt").read_text()
    assert "period 3 of 5 is already spent" in cli(f"{command} {JOB} keys.jsonl --period 3/5", *runner).error(
        2
    )
    assert "over 6 periods" in cli(f"{command} {JOB} keys.jsonl --period 4/6", *runner).error(2)
    assert cli("ledger books/ledger").out.endswith("Left: 73.33%.\nPeriods left: 2, 4 to 5.\n")


def test_a_ledger_with_no_share_spends_the_whole(cli):
    assert cli(f"select {JOB} a.txt --strategy optimal --key country").code == 0
    assert remaining() == 0


def test_a_share_with_no_ledger_says_that_nothing_keeps_count(cli):
    job = JOB.replace("--ledger books/ledger", "--share 0.5 --rounds 1")
    assert "No --ledger was given" in cli(f"select {job} a.jsonl").err


@ROUTES
@pytest.mark.parametrize(
    "mistake", ["a.jsonl --key typo", "a.xyz", "a.jsonl --input absent.csv", "a.jsonl --report books/ledger"]
)
def test_a_run_that_is_refused_before_it_reads_a_row_is_not_charged(cli, runner, mistake):
    refused = cli(f"select {JOB} {mistake} --period 1/2", *runner)
    assert refused.code != 0 and "stays spent" not in refused.err
    assert remaining(2) == 1


def test_a_job_server_that_does_not_answer_costs_nothing(cli):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        endpoint = f"--job_endpoint=127.0.0.1:{unused.getsockname()[1]}"
        failed = cli(
            f"select {JOB} a.jsonl --period 1/2 --runner PortableRunner --job_server_timeout 1", endpoint
        )
    assert "could not be started" in failed.error(1) and "stays spent" not in failed.err
    assert remaining(2) == 1


@ROUTES
def test_a_bad_row_refunds_nothing(cli, runner):
    with open("in.csv", "a") as file:
        file.write(",no user,fr\n")
    assert "Period 1 stays spent" in cli(f"select {JOB} a.jsonl --period 1/2", *runner).error(1)
    assert remaining(2) == pytest.approx(2 / 3)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--period 3", "as in 3/12"),
        ("--period 0/12", "from 1 to 12"),
        ("--period 13/12", "from 1 to 12"),
        ("--period 1/2 --share 0.5", "but not both"),
        ("--share 25", "--share must be a number from 0.0001 to 1"),
        ("--ledger=", "must be the path of a file"),
        ("--ledger in.csv", "is damaged"),
    ],
)
def test_mistakes_name_their_cause(cli, flags, cause):
    assert cause in cli(f"select {JOB} a.jsonl {flags}").error(2)


def test_printing_a_missing_or_damaged_ledger(cli):
    assert "there is no ledger at absent" in cli("ledger absent").error(1)
    assert "is damaged: it is cut short, or is not JSON" in cli("ledger in.csv").error(2)
