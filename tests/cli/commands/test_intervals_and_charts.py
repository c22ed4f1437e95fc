"""`count` warns of its old default, and gives intervals and a chart."""

import csv

import pytest

from beam_partition.cli import charts
from beam_partition.cli.main import main
from tests.inputs.helpers import saved
from tests.ways_in import run_command

KEYS = ["=1+1", "$a^{$", "tab\there", "plain"]
AUTO = ["--strategy=auto", "--rounds=1"]


@pytest.fixture
def source(tmp_path):
    rows = "".join(f"{user},{key}\n" for n, key in enumerate(KEYS) for user in range(200 * (n + 1)))
    return saved(tmp_path, "in.csv", "u,k\n" + rows)


def count(source, output, *options):
    code, message = run_command(source, output, "--overwrite", *options, name="count")
    assert code == 0, message
    return message


def test_the_default_warns_before_anything_else_is_said(source, tmp_path):
    first, *_ = count(source, tmp_path / "out.csv").splitlines()
    assert (
        first.startswith("beam-partition: warning: each user counts toward only one key")
        and "--strategy auto" in first
    )
    assert (tmp_path / "out.csv").read_text().startswith("k,count\n")
    for option in ("--strategy=one-pass", "--max-partitions-per-user=4"):
        assert "warning" not in count(source, tmp_path / "out.csv", option)


@pytest.mark.parametrize("options", [AUTO, ["--strategy=one-pass"]])
def test_intervals_are_the_same_on_beam(source, tmp_path, options):
    count(source, tmp_path / "here.csv", "--intervals", *options)
    count(source, tmp_path / "beam.csv", "--intervals", "--runner=DirectRunner", *options)
    assert (text := (tmp_path / "here.csv").read_text()) == (tmp_path / "beam.csv").read_text()
    (row,) = (row for row in csv.DictReader(text.splitlines()) if row["k"] == "plain")
    assert int(row["low"]) <= 800 and (int(row["high"]) >= 800 if options is AUTO else row["high"] == "")


@pytest.mark.parametrize("strategy", [AUTO, ["--strategy=one-pass"]])
@pytest.mark.parametrize("suffix", [".txt", ".csv", ".jsonl", ".parquet"])
def test_an_output_with_intervals_is_charted_replaced_and_read_as_known_keys(
    source, tmp_path, monkeypatch, suffix, strategy
):
    drawn, output = [], tmp_path / f"out{suffix}"
    monkeypatch.setattr(charts, "save_bars", lambda *arguments: drawn.extend(arguments[-1]))
    count(source, output, "--intervals", "--output-shards=2", f"--plot={tmp_path / 'c.png'}", *strategy)
    assert [bar.label for bar in drawn] == ["plain", "tab\\there", "$a^{$", "=1+1"]
    assert all(bar.low <= bar.users < bar.high for bar in drawn)
    assert (
        run_command(saved(tmp_path, "none.csv", "u,k\n"), tmp_path / "next.txt", f"--known-keys={output}")[0]
        == 0
    )
    assert len((tmp_path / "next.txt").read_text().splitlines()) == len(KEYS)
    count(source, output, *strategy)
    assert [path.name for path in tmp_path.glob("out*")] == [output.name]


def test_the_empty_key_has_a_label(tmp_path, monkeypatch):
    drawn = []
    monkeypatch.setattr(charts, "save_bars", lambda *arguments: drawn.extend(arguments[-1]))
    blank = saved(tmp_path, "blank.csv", "u,k\n" + "".join(f"{user},\n" for user in range(900)))
    count(blank, tmp_path / "out.csv", f"--plot={tmp_path / 'c.png'}", *AUTO)
    assert [bar.label for bar in drawn] == ["(empty)"]


def test_a_chart_is_drawn_with_any_keys_or_none_and_checked_first(source, tmp_path):
    for name, data in (("some.png", source), ("none.png", saved(tmp_path, "none.csv", "u,k\n"))):
        count(data, tmp_path / "out.csv", f"--plot={tmp_path / name}", *AUTO)
        assert (tmp_path / name).read_bytes().startswith(b"\x89PNG")
    code, message = run_command(source, tmp_path / "new.csv", f"--plot={tmp_path / 'some.png'}", name="count")
    assert code == 1 and "--overwrite" in message and not (tmp_path / "new.csv").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("budgets", "axis", "rows"),
    [
        ("--epsilon 2 4 --delta 1e-5 1e-7", "epsilon", 2),
        ("--epsilon 2 --delta 1e-5,1e-7", "delta", 1),
        ("--rho 0.1 0.4 --delta 1e-6", "rho", 1),
    ],
)
@pytest.mark.parametrize("name", ["plan", "compare"])
def test_several_budgets_with_a_few_strategies_and_the_error_of_counts(
    source, tmp_path, monkeypatch, capsys, name, budgets, axis, rows
):
    drawn = []
    monkeypatch.setattr(charts, "save", lambda *arguments: drawn.extend(arguments))
    monkeypatch.setattr("beam_partition.STRATEGIES", ("auto", "optimal", "sips-gaussian"))
    own = ["--keys-per-user=4"] if name == "plan" else [str(source), "--user=u", "--key=k"]
    assert main([name, *own, *budgets.split(), f"--plot={tmp_path / 'c.png'}"]) == 0
    _, _, label, xs, panels = drawn
    assert (label, len(xs), len(panels)) == (axis, 2, rows * (2 if name == "plan" else 1))
    assert list(panels[0][0].lines) == ["auto", "optimal", "auto, with counts"]
    ((loose, tight),) = panels[-1][-1].lines.values()
    assert "a count" in capsys.readouterr().out and min(loose, tight) >= 0
    assert name == "compare" or loose > tight
