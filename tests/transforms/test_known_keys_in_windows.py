"""Known keys with no windows of their own come out in the windows that a private gate lets through."""

import os

import apache_beam as beam
import pytest
from apache_beam.transforms import window

import beam_partition as bp
from beam_partition.engine.selection import Selection
from tests.conftest import collect, new_pipeline
from tests.transforms.test_select import given
from tests.transforms.test_windows import (
    MINUTES,
    STREAMING,
    not_on_spark,
    placed,
    stream_with_late_rows,
    windowed,
)

OPTIONS = {"epsilon": 10, "delta": 1e-9, "per_window": True, "strategy": "weighted-gaussian"}
# Two windows have a crowd, and one has a single user with many rows.
ROWS = [(user, key, time) for user in range(100) for key, time in (("a", 5), (f"own {user}", 65))]
ROWS += [(7, f"key {n}", 125) for n in range(200)]


@pytest.mark.slow
@pytest.mark.parametrize("num_shards", [None, 2])
@pytest.mark.parametrize("hold", [lambda _, keys: keys, lambda p, keys: given(p, keys, "Known")])
def test_a_window_of_one_user_shows_nothing_and_a_busy_one_has_the_list(hold, num_shards):
    def build(p):
        select = bp.SelectPartitions(known_keys=hold(p, ["z"]), num_shards=num_shards, **OPTIONS)
        return windowed(p, ROWS, MINUTES) | select | beam.Map(placed)

    assert sorted(collect(build)) == [(0, "a", True), (0, "z", True), (60, "z", True)]


def test_counts_in_sliding_windows():
    count = bp.CountPartitions(10, 1e-9, per_window=True, known_keys=["z"])
    rows = [row for row in ROWS if row[1] == "a"]
    found = collect(lambda p: windowed(p, rows, window.SlidingWindows(60, 30)) | count | beam.Map(placed))
    assert sorted((start, key) for start, (key, _), _ in found) == [
        (-30, "a"),
        (-30, "z"),
        (0, "a"),
        (0, "z"),
    ]
    assert all(abs(number - 100 * (key == "a")) <= count.max_error for _, (key, number), _ in found)


@not_on_spark
def test_a_stream():
    select = bp.SelectPartitions(known_keys=["z"], **OPTIONS)
    found = collect(lambda p: stream_with_late_rows(p) | select | beam.Map(placed), *STREAMING)
    assert [each[:2] for each in sorted(found)] == [(60, "first"), (60, "z"), (120, "second"), (120, "z")]


@pytest.mark.parametrize("select", [Selection.of_keys, Selection.of_counts])
@pytest.mark.parametrize(
    "arguments",
    [(0.01, 1e-15, None), (None, None, bp.ZcdpBudget(0.1, 1e-6)), (None, None, bp.RenyiBudget(9, 0.5, 1e-6))],
)
def test_the_gate_and_the_plan_together_keep_the_budget(select, arguments):
    gated = select(*arguments, has_known_keys=True, is_gated=True)
    total, gate, rest = (vars(budget) for budget in (gated.total, gated.gate.budget, gated.plan.budget))
    for name in set(total) - {"alpha"}:
        assert 0.999 * total[name] < gate[name] + rest[name] <= total[name]
    assert gate.get("alpha") == rest.get("alpha") == total.get("alpha")


def test_the_report_has_the_whole_budget_and_the_gate():
    select = bp.SelectPartitions(known_keys=["z"], **OPTIONS)
    report = select.explain()
    assert (report.budget, report.parameters["window_gate_share"]) == ({"epsilon": 10, "delta": 1e-9}, 0.1)
    assert "10% of the budget" in " ".join(str(report).split())
    event, delta = report.dp_event(windows=1)
    assert (event.noise_parameter, delta) == (10, 1e-9)
    given(new_pipeline(), []) | select  # Rows with no windows need no gate.
    assert "window_gate_share" not in select.explain().parameters


def test_known_keys_with_windows_need_the_rows_windows_and_timestamps():
    def build(p, windows):
        known = given(p, ["z"], "Known") | "Known in windows" >> beam.WindowInto(windows)
        return windowed(p, ROWS, MINUTES) | bp.SelectPartitions(known_keys=known, **OPTIONS)

    with pytest.raises(ValueError, match="same windows"):
        build(new_pipeline(), window.FixedWindows(7))
    with pytest.raises(Exception, match="no timestamps"):
        collect(lambda p: build(p, MINUTES))


@pytest.mark.skipif("BEAM_PARTITION_TEST_OPTIONS" in os.environ, reason="Prism 2.78 panics on this job")
def test_so_do_the_keys_of_keep_selected():
    def build(p):
        keys = given(p, ["a"], "Keys") | "Keys in windows" >> beam.WindowInto(MINUTES)
        return windowed(p, ROWS, MINUTES) | bp.KeepSelected(keys)

    with pytest.raises(Exception, match="no timestamps"):
        collect(build)
