"""Counts on auto's keys, known keys, coverage and zCDP budgets, from the command."""

import json
import re
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import beam_partition as bp
from beam_partition.cli.jobs import beam_job
from beam_partition.cli.jobs.job import Outcome
from tests.cli.conftest import POPULAR, USERS
from tests.ways_in import without_run

DATA = "in.csv --user user --key key --insecure-seed 1"
BUDGET = "--epsilon 1 --delta 1e-6"
SELECT = f"select {DATA} {BUDGET}"
COUNT = f"count {DATA} {BUDGET}"
AUTO = f"{COUNT} --strategy auto"
CAPPED = f"{AUTO} --max-partitions-per-user 4"  # So that the size of the noise is known.
BEAM = "--runner DirectRunner"
SHARDED = f"{BEAM} --num-shards 2 --direct_num_workers 2"
ROUTES = pytest.mark.parametrize("route", ["", BEAM], ids=["memory", "beam"])


def said(outcome):
    """The summary of a run that succeeded, without its time."""
    assert outcome.code == 0, outcome.err
    return re.sub(r" in [\d.]+ s", "", outcome.err).strip()


def rows_of(pattern):
    return [json.loads(line) for path in Path().glob(pattern) for line in path.read_text().splitlines()]


def counts_in(pattern):
    return {row["key"]: row["count"] for row in rows_of(pattern)}


@pytest.fixture
def february(cli):
    """Like `cli`, but on the next month's data, in which nobody holds the keys of in.csv."""
    Path("feb.csv").write_text("user,key\n" + "".join(f"{user},météo\n" for user in range(USERS)))
    return lambda line: cli(line.replace("in.csv", "feb.csv"))


@pytest.mark.slow
def test_every_route_gives_the_same_counts_sentences_and_report(cli):
    Path("known.txt").write_text("apple\nnobody's\n")
    line = f"{AUTO} --known-keys known.txt --estimate-coverage --output out.jsonl --report r.json --overwrite"
    results = [
        (said(cli(f"{line} {route}")), counts_in("out.jsonl"), Path("r.json").read_text())
        for route in ("", BEAM, SHARDED)
    ]
    alike = [(sentences, counts, without_run(report)) for sentences, counts, report in results]
    assert alike[0] == alike[1] == alike[2]

    sentences, counts, report = results[0]
    summary = bp.Report.from_json(report).summary
    truth = dict.fromkeys(POPULAR, USERS) | {"nobody's": 0}
    assert counts == pytest.approx(truth, abs=3 * summary["error_95"])
    assert summary["coverage_low"] < 0.75 < summary["coverage_high"]
    assert f"at most {summary['error_95']}, with 95% confidence" in sentences
    assert "lowers the sum of all counts" in sentences
    assert f"cover about {summary['coverage']:.1%}" in sentences


def test_a_text_report_has_the_runs_sentences(cli):
    sentences = said(cli(f"{AUTO} --output out.csv --report r.txt")).partition("). ")[2]
    assert sentences in " ".join(Path("r.txt").read_text().split())


@ROUTES
def test_no_keys_have_no_estimates(cli, route):
    line = f"{AUTO} --min-users 1000 --estimate-coverage --output out.csv {route}"
    assert said(cli(line)) == "Released 0 keys to out.csv (NOT PRIVATE, because of --insecure-seed)."


@pytest.mark.parametrize(
    ("outcome", "option", "expected"),
    [(Outcome(), "", "--report would have saved them"), (Outcome(3), "--report r.txt", "report has them")],
)
def test_a_runner_without_metrics_says_where_the_estimates_are(cli, monkeypatch, outcome, option, expected):
    monkeypatch.setattr(beam_job, "_outcome", lambda result: outcome)
    assert expected in said(cli(f"{AUTO} --output out.csv {option} {BEAM}"))


def test_count_is_one_pass_by_default(cli):
    sentences = said(cli(f"{COUNT} --output default.jsonl"))
    said(cli(f"{COUNT} --strategy one-pass --output named.jsonl"))
    assert counts_in("default.jsonl") == counts_in("named.jsonl")
    assert "Each user counts toward at most 1 key" in sentences
    assert "You probably want --strategy auto" in sentences


def test_the_cap_and_the_split_can_be_set(cli):
    options = "--max-partitions-per-user 2 --count-share 0.5 --rounds 2"
    assert "The count cap is 2 keys" in said(cli(f"{AUTO} {options} --output out.csv --report r.json"))
    assert json.loads(Path("r.json").read_text())["summary"]["count_share"] == 0.5


@pytest.mark.parametrize("suffix", ["txt", "csv", "jsonl", "parquet"])
@pytest.mark.parametrize("shards", ["", "--output-shards 3"], ids=["whole", "sharded"])
@pytest.mark.parametrize("january", [SELECT, AUTO], ids=["keys", "counts"])
def test_last_months_output_is_known_keys(cli, february, january, shards, suffix):
    said(cli(f"{january} --output jan.{suffix} {shards}"))
    said(february(f"{CAPPED} --known-keys jan.{suffix} --output out.jsonl"))
    assert counts_in("out.jsonl") == pytest.approx(dict.fromkeys(POPULAR, 0) | {"météo": USERS}, abs=60)


@ROUTES
def test_an_output_can_be_refreshed_in_place(cli, february, route):
    said(cli(f"{AUTO} --output out.jsonl --output-shards 3"))
    refresh = f"{SELECT} --known-keys out.jsonl --output out.jsonl --output-shards 2 {route}"
    assert "give --overwrite" in february(refresh).error(1)
    said(february(f"{refresh} --overwrite"))
    assert sorted(row["key"] for row in rows_of("out*")) == [*POPULAR, "météo"]


def test_known_keys_of_text_are_finished_tokens(cli):
    Path("known.txt").write_text("green apple\n")
    said(cli(f"{SELECT.replace('--key', '--text')} --known-keys known.txt --output out.txt"))
    assert Path("out.txt").read_text().splitlines() == ["apple", "break", "cmd", "green apple", "line"]


@ROUTES
def test_known_keys_take_the_datas_type_or_are_refused(cli, route):
    pq.write_table(pa.table({"user": range(USERS), "key": [7] * USERS}), "in.parquet")
    line = f"{CAPPED.replace('in.csv', 'in.parquet')} --known-keys known.txt --output out.jsonl {route}"
    Path("known.txt").write_text("7\nseven\n")
    assert "known.txt, line 2: the data has int64" in cli(line).error(1)
    Path("known.txt").write_text("7\n8\n")
    said(cli(line))
    assert counts_in("out.jsonl") == pytest.approx({7: USERS, 8: 0}, abs=60)


@ROUTES
@pytest.mark.parametrize(
    ("name", "expected"),
    [("none.csv", "no file matches"), ("in.csv", "is also an input"), ("feb.csv", "looks like data")],
)
def test_missing_or_private_files_are_not_known_keys(cli, february, name, expected, route):
    message = cli(f"{SELECT} --known-keys {name} --output out.txt {route}").error(1)
    assert "--known-keys: " in message and expected in message
    assert not Path("out.txt").exists()


@pytest.mark.parametrize(("name", "text"), [("k.csv", "count\n12\n"), ("k.jsonl", '{"count": 12}')])
def test_counts_alone_are_not_known_keys(cli, name, text):
    Path(name).write_text(text)
    assert "column 'key'" in cli(f"{SELECT} --known-keys {name} --output out.txt").error(1)


def test_several_files_of_known_keys(cli):
    for name in "abc":
        Path(f"{name}.txt").write_text(name)
    said(cli(f"{SELECT} --known-keys [ab].txt --known-keys a.txt,c.txt --output out.jsonl"))
    assert {row["key"] for row in rows_of("out.jsonl")} == {*POPULAR, *"abc"}


def test_several_user_columns_make_one_user(cli):
    Path("in.csv").write_text("user,site,key\n" + "".join(f"1,{site},a\n" for site in range(USERS)))
    said(cli(f"{CAPPED} --user site --output out.jsonl"))
    assert counts_in("out.jsonl") == pytest.approx({"a": USERS}, abs=60)


@pytest.mark.parametrize("command", ["select", "count", "count --strategy auto", f"select {BEAM}"])
def test_a_zcdp_budget(cli, command):
    line = f"{command} in.csv --user user --key key --rho 0.5 --delta 1e-12 --output out.txt --report r.json"
    assert "Released 3 keys to out.txt (zCDP rho 0.5, delta 1e-12)." in said(cli(line))
    assert json.loads(Path("r.json").read_text())["budget"]["rho"] == 0.5


@pytest.mark.parametrize("command", [f"select {DATA} --output out.txt", "plan"])
def test_snaps_is_refused_under_zcdp_with_the_reason(cli, command):
    assert "at one order" in cli(f"{command} --rho 0.1 --delta 1e-6 --strategy sips-snaps").error(2)


def test_plan_gives_the_reason_once_for_all_that_it_leaves_out(cli):
    out = cli("plan --rho 0.1 --delta 1e-6 --keys-per-user 1").out
    (note,) = re.findall("Left out.*", out)
    assert "weighted-snaps, sips-snaps" in note and "at one order" in note
    assert re.search(r"^auto +\d+ / \d+$", out, re.M)


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        (f"{COUNT} --rounds 2", "--rounds and --count-share are options of --strategy auto"),
        (f"{AUTO} --rounds 0", "--rounds must be a whole number"),
        (f"{SELECT} --strategy optimal --rounds 2", "--rounds is an option of auto"),
        (f"{AUTO} --count-share 30", "--count-share must be a number from 0.01 to 0.99"),
        (f"{COUNT} --strategy optimal", "the choices are: auto, one-pass"),
        (f"{COUNT} --rho 0.1", "leave out --epsilon"),
        (f"count {DATA} --delta 1e-6", "--epsilon, or --rho"),
        (f"count {DATA} --delta 1e-6 --rho 0", "--rho must be a number"),
        (f"{SELECT} --known-keys=", "--known-keys has an empty file name"),
        (f"{SELECT} --known-keys a.txt,", "--known-keys has an empty file name"),
        (f"{SELECT} --known-keys a.txt b.txt", "b.txt follows the file of --known-keys"),
        (f"{SELECT} --known-keys a.txt --report a.txt --overwrite", "would replace an input"),
    ],
)
def test_mistakes_name_the_flags(cli, line, expected):
    Path("a.txt").write_text("a\n")
    assert expected in cli(f"{line} --output out.txt").error(2)
