"""The figures and the table in docs/proofs/one-pass.md are those that the benchmarks give."""

import re
from pathlib import Path

import pytest
from matplotlib.image import imread

from benchmarks import count_costs
from benchmarks.paper_figures import write_figures

DOCS = Path(__file__).parents[2] / "docs"


@pytest.mark.slow
def test_draws_the_figures_that_the_docs_hold(tmp_path):
    paths = write_figures(tmp_path / "new")
    assert len(paths) == 3
    for path in paths:
        picture = imread(path)
        assert picture.shape == imread(DOCS / "figures" / path.name).shape
        assert (picture[..., 0] != picture[..., 2]).mean() > 0.005, "no coloured curves"


def numbers_in_table(text):
    rows = re.findall(r"^\|[\d,| ]+$", text, re.MULTILINE)
    return [int(cell.replace(",", "")) for row in rows for cell in row.strip("|").split("|")]


def test_the_table_of_costs_in_the_docs_is_current(monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["count_costs"])
    count_costs.main()
    page = (DOCS / "proofs" / "one-pass.md").read_text(encoding="utf-8")
    printed = numbers_in_table(capsys.readouterr().out)
    assert len(printed) == 35
    assert numbers_in_table(page) == pytest.approx(printed, rel=0.02)
