"""The examples in pipelines/. .ci/runners/flink also runs them on Flink."""

import json
import math
import os
import subprocess
import sys
from collections import Counter
from pathlib import Path

import apache_beam as beam
import pipeline_dp
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from apache_beam.testing import test_stream
from apache_beam.transforms.window import TimestampedValue

import beam_partition as bp
from pipelines import (
    column_values,
    daily_queries,
    group_by_keys,
    group_by_with_fallback,
    monthly_vocabulary,
    private_group_by,
    private_sums_and_means,
    private_vocabulary,
)
from tests.builders import zipf_rows
from tests.conftest import RUNNER_FLAGS, collect

BUDGET = ["--epsilon", "2", "--delta", "1e-9"]
COMMON = [{"country": "fr", "query": "météo"}, {"country": "us", "query": "weather"}]


def lines_of(folder):
    return [json.loads(line) for path in folder.glob("out.jsonl*") for line in path.read_text().splitlines()]


@pytest.fixture
def events(tmp_path):
    rows = [{"user_id": user, **COMMON[user % 2]} for user in range(600)]
    rows += [{"user_id": 0, "country": "fr", "query": "my own name"}] * 500
    pq.write_table(pa.Table.from_pylist(rows), tmp_path / "events.parquet")
    return tmp_path / "events.parquet"


def run(example, source, *flags):
    example.main(
        [
            "--input",
            str(source),
            "--output",
            str(source.parent / "out.jsonl"),
            *BUDGET,
            *flags,
            *RUNNER_FLAGS,
        ]
    )
    return lines_of(source.parent)


def test_vocabulary(tmp_path):
    posts = [json.dumps({"author": f"a{n}", "text": f"Héllo, WORLD: pin{n} " * 9}) for n in range(300)]
    (tmp_path / "posts.jsonl").write_text("\n\n".join(posts))
    assert sorted(run(private_vocabulary, tmp_path / "posts.jsonl")) == ["héllo", "world"]


def test_monthly_vocabulary(tmp_path, capsys):
    def refresh(month, text, *flags):
        posts = [json.dumps({"author": n, "text": f"{text} pin{n}"}) for n in range(600)]
        source, output = tmp_path / "posts.jsonl", tmp_path / f"{month}.jsonl"
        source.write_text("\n\n".join(posts))
        files, budget = [f"--input={source}", f"--output={output}"], ["--rho=20", "--delta=1e-12"]
        monthly_vocabulary.main([*files, *budget, f"--month={month}", *flags, *RUNNER_FLAGS])
        return {row["word"]: row["authors"] for row in map(json.loads, output.read_text().splitlines())}

    assert refresh(1, "Héllo, snow") == pytest.approx({"héllo": 600, "snow": 600}, abs=200)
    second = refresh(2, "Héllo, sun", f"--last-month={tmp_path}/1.jsonl")
    assert second == pytest.approx({"héllo": 600, "snow": 0, "sun": 600}, abs=200)
    assert "héllo" in (tmp_path / "2.jsonl").read_text()
    epsilon = bp.dp_epsilon(bp.ZcdpBudget(40, 2e-12), 4e-12)
    cost = f"rho 40 and delta 2e-12 in zCDP. That is epsilon {epsilon:.2f} at delta 4e-12."
    assert capsys.readouterr().out.strip().endswith(cost)
    with pytest.raises(SystemExit):  # It would understate the cost.
        refresh(1, "Héllo", f"--last-month={tmp_path}/2.jsonl")


@pytest.mark.slow
def test_monthly_vocabulary_under_a_yearly_budget(tmp_path):
    def refresh(month, text, *flags):
        posts = (json.dumps({"author": n, "text": f"{text} pin{n}"}) for n in range(2000))
        (tmp_path / f"posts-{month}.jsonl").write_text("\n".join(posts))
        files = [
            f"--input={tmp_path}/posts-*",
            f"--output={tmp_path}/out.jsonl",
            f"--ledger={tmp_path}/ledger",
        ]
        monthly_vocabulary.main(
            [*files, "--epsilon=20", "--delta=1e-9", f"--month={month}", *flags, *RUNNER_FLAGS]
        )
        return {row["word"] for row in map(json.loads, (tmp_path / "out.jsonl").read_text().splitlines())}

    assert refresh(1, "snow") == {"snow"}
    assert refresh(2, "sun", f"--last-month={tmp_path}/out.jsonl") == {"snow", "sun"}
    with pytest.raises(ValueError, match="period 2 of 12 is already spent"):
        refresh(2, "sun")


@pytest.mark.parametrize("is_live", [False, True])
def test_daily_queries(is_live, tmp_path, monkeypatch):
    searches = [(user, "tea", day) for day in (1, 2) for user in range(300)] + [(7, "my name", 1)]
    searches += [(user, "météo", 3) for user in range(300)]
    lines = {
        json.dumps({"user_id": user, "query": query, "time": f"2025-01-0{day}T12:00:00Z"}): day
        for user, query, day in searches
    }
    if is_live:
        messages = [
            TimestampedValue(line.encode(), 1_735_646_400 + 86_400 * day) for line, day in lines.items()
        ]
        source = test_stream.TestStream().add_elements(messages).advance_watermark_to_infinity()
        monkeypatch.setattr(beam.io, "ReadFromPubSub", lambda **_: source, raising=False)
        flags = ["--subscription=searches", "--runner=BundleBasedDirectRunner"]
    else:
        (tmp_path / "in.jsonl").write_text("\n".join(lines))
        flags = [f"--input={tmp_path}/in.jsonl", *RUNNER_FLAGS]
    series = ["--start=2025-01-01T00:00:00Z", "--days=3", "--epsilon=8", "--delta=1e-9"]

    daily_queries.main([*series, f"--ledger={tmp_path}/ledger", f"--output={tmp_path}/out", *flags])

    found = {path.name: json.loads(path.read_text()) for path in tmp_path.glob("out/*.jsonl")}
    assert found == {"2025-01-01.jsonl": {"query": "tea"}, "2025-01-03.jsonl": {"query": "météo"}}


def test_group_by_keys(events):
    assert sorted(run(group_by_keys, events), key=str) == COMMON


def test_private_group_by(events):
    counts = {row["query"]: row["count"] for row in run(private_group_by, events)}
    assert counts == pytest.approx({"météo": 300, "weather": 300}, abs=250)  # Over 15 noise scales.
    assert "météo" in (events.parent / "out.jsonl").read_text()


def test_private_sums_and_means(tmp_path, capsys):
    prices = {"thé": 4.0, "caviar": 500.0}
    sales = [(user, product, price) for user in range(2000) for product, price in prices.items()]
    sales += [(-1, "thé", math.nan), (-2, "thé", None), *[(0, "my own portrait", 9.0)] * 500]
    rows = [dict(zip(("user_id", "product", "price"), sale, strict=True)) for sale in sales]
    pq.write_table(pa.Table.from_pylist(rows), tmp_path / "sales.parquet")

    released = run(private_sums_and_means, tmp_path / "sales.parquet", "--max-price=10")

    # Each margin is over 20 noise scales.
    sums, means = ({row["product"]: row[name] for row in released} for name in ("sum", "mean"))
    assert sums == pytest.approx({"thé": 8_000, "caviar": 20_000}, abs=1_500)
    assert means == pytest.approx({"thé": 4, "caviar": 10}, abs=0.75)
    assert "thé" in (tmp_path / "out.jsonl").read_text()
    assert "epsilon 2 and delta 1e-09 in all: (1, 1e-09) on the products" in capsys.readouterr().out


def test_group_by_with_fallback(tmp_path):
    places = [
        ("fr", "idf", "paris"),
        ("fr", "idf", "village {}"),
        ("fr", "region {}", "x"),
        ("land {}", "x", "x"),
    ]
    places += [("fr", None, "île")]
    sales = [
        {"user_id": f"{number} {user}", "price": 2.0 * (number + 1)}
        | {
            name: part and part.format(user)
            for name, part in zip(("country", "region", "city"), place, strict=True)
        }
        for number, place in enumerate(places)
        for user in range(1500)
    ]
    pq.write_table(pa.Table.from_pylist(sales), tmp_path / "sales.parquet")

    released = run(group_by_with_fallback, tmp_path / "sales.parquet", "--max-price=10")

    sums = {tuple(row.values())[:-1]: row["sum"] for row in released}
    expected = {("fr", "idf", "paris"): 3_000, ("fr", "idf"): 6_000, ("fr",): 9_000, (): 12_000}
    expected |= {("fr", None, "île"): 15_000, ("fr", None): 0}
    assert sums == pytest.approx(expected, abs=1_000)  # 25 noise scales.


def test_column_values(events):
    released = run(column_values, events, "--user=user_id", "--columns", "country", "query")
    expected = [{"column": column, "value": value} for key in COMMON for column, value in key.items()]
    assert sorted(released, key=str) == sorted(expected, key=str)


@pytest.mark.slow
@pytest.mark.skipif("CLUSTER_NAME" in os.environ, reason="slow, and not about the runner")
def test_the_group_by_has_more_rows_than_pipelinedp_alone():
    events = [{"user_id": user, "query": key} for user, key in zipf_rows(users=4_000, keys=1_000)]

    def alone(pipeline):
        accountant = pipeline_dp.NaiveBudgetAccountant(total_epsilon=2, total_delta=1e-5)
        engine = pipeline_dp.DPEngine(accountant, pipeline_dp.BeamBackend())
        counts = engine.aggregate(
            pipeline | beam.Create(events), private_group_by.COUNT, private_group_by.EXTRACTORS
        )
        accountant.compute_budgets()
        return counts | beam.Keys()

    ours = collect(lambda p: private_group_by.private_counts(p | beam.Create(events), 2, 1e-5) | beam.Keys())
    assert max(Counter(ours).values()) == 1
    assert len(ours) > 1.5 * len(collect(alone)) > 0  # About 130 against 37, each give or take 3.


def test_beam_yaml(events):
    variables = json.dumps({"input": str(events), "output": str(events.parent / "out.jsonl")})
    command = [sys.executable, "-m", "apache_beam.yaml.main", "--yaml_pipeline_file=pipelines/select.yaml"]
    subprocess.run(
        [*command, f"--jinja_variables={variables}", *RUNNER_FLAGS],
        cwd=Path(__file__).parents[1],
        check=True,
    )
    released = lines_of(events.parent)
    assert all(key in released for key in COMMON)
    assert len(released) <= 3
