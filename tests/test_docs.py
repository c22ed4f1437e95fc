"""The code, commands and links in the README and docs/."""

import json
import re
import shlex
import sys
from pathlib import Path

import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

import beam_partition as bp
from beam_partition.cli.main import main
from tests.conftest import RUNNER_FLAGS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S)


def name_of(page):
    return str(page.relative_to(ROOT))


def script_of(page):
    """A page's Python blocks and its commands, in their order, as one script."""
    steps = []
    for language, code in re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text(), re.M | re.S):
        if language == "python":
            steps.append(code)
            continue
        for line in code.replace("\\\n", "").splitlines():
            # The others need a cluster or real data. The audit takes minutes, and has its own tests.
            if line.startswith("beam-partition ") and not re.search(r"--runner|://|\.\.\.| audit|imdb", line):
                steps.append(f"assert run_command({shlex.split(line)[1:]!r}) == 0")
    return "\n".join(steps)


def write_sample_files(folder):
    """The files that the commands of the reference pages read."""
    events = pa.table({"user_id": range(300), "country": ["fr"] * 300, "query": ["a", "b"] * 150})
    pq.write_table(events, folder / "events.parquet")
    pyarrow.csv.write_csv(events, folder / "sample.csv")
    (folder / "reviews").mkdir()
    with pa.output_stream(folder / "reviews/1.jsonl.gz") as file:
        reviews = (json.dumps({"author": {"id": n}, "body": "Good film"}) + "\n" for n in range(300))
        file.write("".join(reviews).encode())


@pytest.mark.parametrize("page", [page for page in PAGES if script_of(page)], ids=name_of)
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if page.name != "tutorial.md" and page.parent.name != "recipes":  # Those make their own data.
        write_sample_files(tmp_path)
    (script := tmp_path / "page.py").write_text(script_of(page))
    # The recipe for a cluster passes its options on to Beam, and .ci/runners/flink runs it on Flink.
    files = [f"--input={tmp_path}/events/*.parquet", f"--output={tmp_path}/queries.txt"]
    monkeypatch.setattr(sys, "argv", [str(script), *files, *RUNNER_FLAGS])

    names = {"__name__": "page", "run_command": main}
    exec(compile(script.read_text(), script, "exec"), names)

    for name, test in names.items():
        if name.startswith("test_"):
            test()


def test_ci_runs_the_readmes_test_command():
    (command,) = (line for line in "".join(blocks(PAGES[0], "sh")).splitlines() if "pytest" in line)
    assert command in (ROOT / ".ci" / "run").read_text().splitlines()


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings
            ]


def test_the_reference_has_every_public_name():
    reference = (ROOT / "docs" / "reference.md").read_text()
    public = [name for name in bp.__all__ if not name.startswith("_")]
    assert [name for name in public if name not in reference or getattr(bp, name) is None] == []


def test_the_index_of_proofs_names_real_code_and_tests():
    index = (ROOT / "docs" / "proofs" / "README.md").read_text().split("## Index")[1]
    rows = [line.split("|")[3:5] for line in index.splitlines() if line.startswith("|")][2:]
    assert len(rows) > 10
    for cells in rows:
        for folder, cell in zip(("beam_partition", "tests"), cells, strict=True):
            paths = re.findall(r"`(.+?)`", cell)
            assert paths and [path for path in paths if not (ROOT / folder / path).exists()] == []


def test_the_code_cites_real_pages_and_sections():
    for path in (ROOT / "beam_partition").rglob("*.py"):
        for page, section in re.findall(r'(docs/[\w/-]+\.md)(?:, "([^"\n]+)"(?!"))?', path.read_text()):
            assert (ROOT / page).exists(), path
            assert not section or f"# {section}\n" in (ROOT / page).read_text(), path


def test_the_architecture_names_real_files():
    paths = re.findall(r"`([\w/]+/\w+\.py)`", (ROOT / "docs" / "architecture.md").read_text())
    missing = [
        path for path in paths if not any((top / path).exists() for top in (ROOT, ROOT / "beam_partition"))
    ]
    assert len(paths) > 20 and missing == []
