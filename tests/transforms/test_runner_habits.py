"""Runners fire early, drop late data, limit elements and repeat jobs. YAML has no Python objects."""

import pickle

import apache_beam as beam
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from apache_beam.testing import test_stream
from apache_beam.transforms import trigger, window

import beam_partition as bp
from beam_partition.graph import row_join
from beam_partition.inputs.tables.adapters import adapter_of
from tests.conftest import LOCAL_RUNNER_FLAG, collect, new_pipeline
from tests.transforms.test_select import given
from tests.transforms.test_windows import MINUTES, STREAMING, not_on_spark, windowed
from tests.ways_in import BUDGET, CROWD

EARLY = {
    "trigger": trigger.AfterWatermark(early=trigger.AfterCount(1)),
    "accumulation_mode": trigger.AccumulationMode.ACCUMULATING,
}


def keys_at(pipeline, time, *keys):
    stamped = given(pipeline, keys, "Keys") | "Stamp" >> beam.Map(
        lambda key: window.TimestampedValue(key, time)
    )
    return stamped | "Keys in windows" >> beam.WindowInto(MINUTES)


def test_rows_with_an_early_trigger_are_kept_once_and_keep_their_trigger():
    def build(p):
        rows = windowed(p, [("ann", "a", 5), ("bob", "a", 6), ("cy", "b", 7)], MINUTES, **EARLY)
        kept = rows | bp.KeepSelected(keys_at(p, 5, "a"))
        assert kept.windowing == rows.windowing
        return kept

    assert sorted(collect(build)) == [("ann", "a"), ("bob", "a")]


@not_on_spark
def test_a_late_row_of_a_stream_is_dropped():
    events = test_stream.TestStream().add_elements([window.TimestampedValue(("ann", "a"), 5)])
    events = events.advance_watermark_to(100).add_elements([window.TimestampedValue(("late", "a"), 6)])

    def build(p):
        rows = p | events.advance_watermark_to_infinity() | beam.WindowInto(MINUTES, **EARLY)
        return rows | bp.KeepSelected(rows | beam.Values())

    assert collect(build, *STREAMING) == [("ann", "a")]


def test_a_chunk_without_its_answers_is_late_in_a_window_and_a_fault_in_none():
    group = (b"id", (["a chunk"], []))
    assert list(row_join._let_out(group, None, None, window.IntervalWindow(0, 60))) == []
    with pytest.raises(RuntimeError, match="rows would be lost"):
        list(row_join._let_out(group, None, None, window.GlobalWindow()))


def test_chunks_of_rows_have_a_limit_in_bytes():
    chunks, rows = row_join._RowChunks(), [(["a"], bytes([n]) * 50_000, 0) for n in range(200)]
    found = [chunk for row in rows for chunk in chunks.add(row) or ()] + list(chunks.flush())
    assert sum(found, []) == rows
    assert 5 < len(found) < 20 and max(map(len, map(pickle.dumps, found))) < 1.2e6


@pytest.mark.parametrize("make", [pa.table, pd.DataFrame, pl.DataFrame])
def test_slices_of_a_table_have_one_too_however_uneven_its_rows(make):
    bodies = ["x"] * 5_000 + [f"{n:040000}" for n in range(200)]
    table = make({"key": range(len(bodies)), "body": bodies})
    slices = list(row_join._small_slices(adapter_of(type(table))(table)))
    assert [row["body"] for each in slices for row in each.records()] == bodies
    assert len(slices) < 40 and max(map(len, map(pickle.dumps, slices))) < 1.2e6


def test_a_large_dictionary_does_not_cut_a_table_into_single_rows():
    table = pa.table({"key": pa.array([f"{n:0400}" for n in range(5_000)]).dictionary_encode()})
    assert len(list(row_join._small_slices(adapter_of(pa.Table)(table)))) == 1


def test_a_notebook_cannot_draw_again_for_the_summary():
    class InteractiveRunner(beam.runners.PipelineRunner):
        """Stands for Beam's own, which needs IPython. Only a graph is built."""

    counts = given(beam.Pipeline(InteractiveRunner()), []) | bp.CountPartitions(
        1, 1e-5, strategy="auto", rounds=1
    )
    with pytest.raises(ValueError, match="spending the budget twice"):
        counts.summary  # noqa: B018


def test_inputs_by_name_are_checked():
    p = new_pipeline()
    rows, keys = given(p, []), given(p, [], "Keys")
    with pytest.raises(ValueError, match="must be named rows and known_keys, got rows, keys"):
        {"rows": rows, "keys": keys} | bp.SelectPartitions(**BUDGET)
    with pytest.raises(ValueError, match="both as an argument and as an input"):
        {"rows": rows, "keys": keys} | bp.KeepSelected(keys)
    with pytest.raises(ValueError, match="keys must be a PCollection"):
        rows | "No keys" >> bp.KeepSelected()


def test_yaml_gives_a_key_type_and_takes_keys_from_other_steps():
    from apache_beam.yaml import yaml_transform

    rows = [{"u": user, "zip": 10001} for user in CROWD] + [{"u": 0, "zip": 60601}, {"u": 1, "zip": 73301}]
    spec = f"""
        type: composite
        transforms:
          - {{type: Create, name: Rows, config: {{elements: {rows}}}}}
          - {{type: Create, name: Public, config: {{elements: [{{zip: "60601"}}]}}}}
          - type: Select
            input: {{rows: Rows, known_keys: Public}}
            config: {{epsilon: 5, delta: 1.0e-9, user: u, key: zip, key_type: str, as_rows: true, rounds: 1}}
          - type: Keep
            input: {{rows: Rows, keys: Select}}
            config: {{key: zip}}
        output: Keep
    """
    providers = {"Select": bp.SelectPartitions, "Keep": bp.KeepSelected}
    found = collect(
        lambda p: p | yaml_transform.YamlTransform(spec, providers=providers) | beam.Map(lambda row: row.zip),
        LOCAL_RUNNER_FLAG,
    )
    assert sorted(found) == [10001] * len(CROWD) + [60601]
