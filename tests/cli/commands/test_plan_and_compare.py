"""The tables and charts of `plan` and `compare`."""

import importlib.util
import re
from pathlib import Path

import pytest

import beam_partition as bp
from tests.cli.conftest import USERS

PLAN = "plan --epsilon 1 --delta 1e-5"
COMPARE = "compare in.csv --user user --delta 1e-9"


def row(output, name):
    """The numbers in the table's row of this name."""
    (line,) = (line for line in output.splitlines() if line.startswith(name + " "))
    return [float(number.replace(",", "")) for number in re.findall(r" \(?([\d,.]+)", line)]


def test_plan_agrees_with_the_gaussian_threshold(cli):
    # At this budget the threshold is 20.79 and the noise 3.884, and 100 keys weigh 0.1 each.
    done = cli(f"{PLAN} --strategy weighted-gaussian --keys-per-user 100 1 --plot plan.png")
    assert row(done.out, "keys per user") == [1, 100]
    assert row(done.out, "weighted-gaussian") == [21, 30, 208, 299]
    assert Path("plan.png").read_bytes().startswith(b"\x89PNG")
    assert "already exists" in cli(f"{PLAN} --plot plan.png").error(1)


@pytest.mark.slow
def test_plan_shows_every_strategy_by_default(cli):
    done = cli(PLAN)
    for strategy in bp.STRATEGIES:
        needed = row(done.out, strategy)
        assert len(needed) == (4 if strategy.startswith("greedy") else 8)  # Greedy never reaches 99%.
        assert needed[0] <= needed[1] < needed[-1]


def test_compare_counts_keys_and_rows_and_says_it_is_not_private(cli):
    done = cli(f"{COMPARE} --key key country --epsilon 2 0.01 --strategy weighted-gaussian --plot c.svg")
    assert done.out.startswith("NOT PRIVATE")
    assert f"{USERS + 3} keys in {4 * USERS:,} rows" in done.out
    assert row(done.out, "epsilon") == [0.01, 2]
    assert re.search(r"weighted-gaussian +0 \( 0.0%\) +3 \(75.0%\)", done.out)
    assert "NOT PRIVATE" in Path("c.svg").read_text()


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        (f"{PLAN} --strategy best", "the choices are"),
        (f"{PLAN} --keys-per-user many", "takes numbers"),
        (f"{PLAN} --plot plan.gif", ".png, .svg, .pdf"),
        (f"{PLAN} --runner DirectRunner", "unknown option --runner"),
        (f"{PLAN} --epsilon 99", "epsilon must be"),
        (f"{COMPARE} absent.csv --key key --epsilon 1 99 --strategy weighted-gaussian", "epsilon must be"),
    ],
)
def test_mistakes(cli, line, expected):
    assert expected in cli(line).error(2)


def test_a_chart_without_matplotlib_names_the_extra(cli, monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    assert "beam-partition[plot]" in cli(f"{PLAN} --plot plan.png").error(2)
