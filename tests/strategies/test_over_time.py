"""A series of batch jobs under one budget, and the plan of a stream."""

import math
from dataclasses import replace

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pytest

import beam_partition as bp
from beam_partition.engine.selection import Selection
from beam_partition.errors import OverspendError
from beam_partition.privacy import accounting
from beam_partition.strategies.over_time import StreamRounds
from tests.conftest import collect, new_pipeline


def year(periods=12, epsilon=1.0, **more):
    return bp.PeriodicBudget(epsilon, 1e-5, periods=periods, **more)


def documents(users=6000, words=12):
    rng = np.random.default_rng(0)
    return pa.table({"user": np.repeat(np.arange(users), words), "key": rng.zipf(1.3, users * words)})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("select", "options"),
    [
        (Selection.of_keys, {}),
        (Selection.of_keys, {"estimate_coverage": True, "min_users": 3}),
        (Selection.of_keys, {"max_partitions_per_user": 1}),
        (Selection.of_counts, {"strategy": "auto", "has_known_keys": True}),
        (Selection.of_counts, {"strategy": "one-pass"}),
    ],
)
def test_the_periods_of_a_series_add_up_to_its_total(select, options):
    total = year(3)
    plans = [select(None, None, total.period(number), **options).plan for number in (1, 2, 3)]
    costs = [plan.spent() for plan in plans]
    assert [plan.survey for plan in plans] == [None] * 3
    assert 0.95e-5 < accounting.delta_at(costs, 1.0) <= 1e-5
    assert accounting.delta_at([*costs, costs[0]], 1.0) > 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("periods", [1, 3, 365])
def test_a_streams_plan_fits_its_total_and_has_no_room_for_one_more_period(periods):
    total = year(periods)
    plan = StreamRounds.of(total, cap=4096, floor=0).plan(total)
    (rounds,) = plan.branches
    assert len(rounds) == periods
    with pytest.raises(OverspendError):
        replace(plan, branches=((*rounds, rounds[-1]),)).checked()


@pytest.mark.slow
def test_a_series_releases_far_more_than_dividing_epsilon_and_nearly_as_much_as_one_run():
    rows, total, keys = documents(), year(6), []
    for period in range(1, 7):
        so_far = rows.slice(0, len(rows) * period // 6)
        earlier, keys = (
            keys,
            bp.select_partitions(so_far, budget=total.period(period), known_keys=keys, insecure_seed=period),
        )
        assert set(keys) >= set(earlier)
    assert total.remaining == pytest.approx(0)
    assert len(keys) > 2 * len(bp.select_partitions(rows, 1 / 6, 1e-5 / 6, insecure_seed=0))
    assert len(keys) > 0.55 * len(bp.select_partitions(rows, 1, 1e-5, insecure_seed=0))


def test_counts_in_a_period_have_intervals_that_hold():
    rows = documents(20_000, 4)
    counts = bp.count_partitions(
        rows, budget=year().period(6), strategy="auto", known_keys=[-1], insecure_seed=1
    )
    truth = rows.group_by("key").aggregate([("user", "count_distinct")]).to_pydict()
    truth = {-1: 0} | dict(zip(truth["key"], truth["user_count_distinct"], strict=True))
    held = [
        low <= truth[key] <= high for key in counts for low, high in [counts.summary.interval(counts[key])]
    ]
    assert len(counts) > 20 and np.mean(held) > 0.85


@pytest.mark.slow
@pytest.mark.parametrize("num_shards", [None, 3])
@pytest.mark.parametrize(
    ("transform", "in_memory"),
    [(bp.SelectPartitions, bp.select_partitions), (bp.CountPartitions, bp.count_partitions)],
)
def test_a_period_on_beam_equals_one_in_memory(transform, in_memory, num_shards, tmp_path):
    options = {"strategy": "auto", "known_keys": [1, 2], "insecure_seed": 1}
    total, rows = year(ledger=tmp_path), documents()
    select = transform(budget=total.period(9), num_shards=num_shards, **options)
    found = collect(lambda pipeline: pipeline | beam.Create([rows]) | select)
    expected = in_memory(rows, budget=year().period(9), **options)
    assert sorted(found) == sorted(expected.items() if isinstance(expected, dict) else expected)
    assert len(found) > 10 and total.remaining == pytest.approx(1 - 9 / 78)


@pytest.mark.parametrize(("periods", "epsilon"), [(10_000, 1), (365, 0.1)])
def test_the_smallest_period_of_a_long_series_has_a_plan(periods, epsilon):
    share = year(periods, epsilon).period(1)
    assert math.isfinite(Selection.of_counts(None, None, share, strategy="auto").plan.spent().epsilon)


def test_a_periods_report_states_the_guarantee_of_the_whole_series(tmp_path):
    report = bp.SelectPartitions(budget=year(ledger=tmp_path).period(3)).explain()
    assert report.guarantee.startswith(
        "The whole series of 12 periods has user-level (1, 1e-05)-differential"
    )
    assert "period 3, which spends 0.03846" in report.guarantee and "a ledger refuses" in report.guarantee
    assert "spends this budget again" not in str(report)
    assert (report.budget["period"], report.budget["shared_total"]) == (3, {"epsilon": 1, "delta": 1e-5})
    assert bp.Report.from_json(report.to_json()) == report
    assert "There is no ledger" in bp.SelectPartitions(budget=year().period(3)).explain().guarantee


@pytest.mark.parametrize("has_ledger", [False, True])
def test_windows_cannot_each_spend_a_period_or_a_ledgers_share(has_ledger, tmp_path):
    share = bp.SharedBudget(1, 1e-5, ledger=tmp_path).share(1) if has_ledger else year().period(1)
    rows = new_pipeline() | beam.Create([(1, 2)]) | beam.WindowInto(beam.window.FixedWindows(1))
    with pytest.raises(ValueError, match="each window would spend it: use SelectOverTime"):
        rows | bp.SelectPartitions(budget=share, per_window=True, rounds=1)
    assert share.source.remaining == 1


@pytest.mark.parametrize("flag", ["--template_location=template", "--output_executable_path=job.jar"])
def test_a_graph_that_can_be_run_many_times_cannot_spend_from_a_ledger(flag, tmp_path, monkeypatch):
    monkeypatch.delenv("FLEX_TEMPLATE_PYTHON_PY_FILE", raising=False)
    total = year(ledger=tmp_path)
    with pytest.raises(ValueError, match="can run the job many times"):
        new_pipeline(flag) | beam.Create([(1, 2)]) | bp.SelectPartitions(budget=total.period(1))
    assert total.remaining == 1


def test_a_graph_that_fails_to_build_is_refunded(tmp_path):
    total = year(ledger=tmp_path)
    rows = new_pipeline("--experiments=streaming_mode_at_least_once") | beam.Create([(1, 2)])
    with pytest.raises(ValueError, match="at-least-once"):
        rows | bp.SelectPartitions(budget=total.period(1))
    assert total.remaining == 1
    total.period(1).spend()
