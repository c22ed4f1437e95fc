"""SelectOverTime on bounded input. tests/graph/stream has it on unbounded input."""

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pytest
from apache_beam.transforms.window import TimestampedValue

import beam_partition as bp
from beam_partition.engine import blocks
from beam_partition.engine.steps import Step
from beam_partition.inputs.names.encoding import decode
from beam_partition.inputs.row_format import RowFormat
from beam_partition.inputs.tables.rows import batches_of
from beam_partition.kernels.pairs import Retention
from beam_partition.kernels.randomness import Secret
from beam_partition.strategies.over_time import StreamRounds
from beam_partition.strategies.releases import KeyState
from tests.conftest import collect, new_pipeline
from tests.ledger_races import entries_of

PERIODS, SEED = 4, 5
CALENDAR = {"periods": PERIODS, "start": 0, "every": 10}


def released(timed_rows, epsilon=2, **options):
    """The period of each key."""
    select = bp.SelectOverTime(epsilon, 1e-7, **CALENDAR, insecure_seed=SEED, **options)

    def build(pipeline):
        keys = pipeline | beam.Create(timed_rows) | beam.MapTuple(TimestampedValue) | select
        return keys | beam.Map(lambda key, at=beam.DoFn.TimestampParam: (key, (at.micros + 1000) / 10**7))

    found = collect(build)
    assert len(dict(found)) == len(found)
    return dict(found)


def tables():
    """Period 3 has no rows, and users come back with new keys."""
    rng = np.random.default_rng(0)
    table = lambda: pa.table({"user": rng.integers(3000, size=9000), "key": rng.zipf(1.3, 9000)})  # noqa: E731
    return [(table(), time) for time in (0, 9.9999, 12, 39)]


def from_scratch(timed_tables, floor=0):
    """The mechanism of the proof: in each period, one round on all the rows so far."""
    secret, periods = Secret.draw(SEED), {}
    rounds = StreamRounds.of(bp.PeriodicBudget(2, 1e-7, PERIODS), 4096, floor)
    for period in range(1, PERIODS + 1):
        so_far = [table for table, time in timed_tables if time < 10 * period]
        rows = batches_of(so_far, RowFormat.of(None, None, drop_missing_users=False))
        named, step = blocks.gather(rows, Retention(4096), secret), Step.of(rounds.ending(period), period)
        state, _ = step.decide(
            KeyState.start(named.block.key_ids), step.weigh(named.block, None, secret)[1], secret
        )
        for name in named.key_names.filter(pa.array(state.released)).to_pylist():
            periods.setdefault(decode(name), period)
    return periods


@pytest.mark.slow
@pytest.mark.parametrize(("num_shards", "min_users"), [(1, 1), (3, 1), (2, 30)])
def test_each_period_is_one_round_on_all_the_rows_so_far(num_shards, min_users):
    expected = from_scratch(tables(), min_users - 1)
    assert set(expected.values()) == {1, 2, 3, 4}
    assert released(tables(), num_shards=num_shards, min_users=min_users) == expected


def test_no_key_with_too_few_users_comes_out():
    rows = [((user, key), 5) for key, users in (("few", 99), ("many", 200)) for user in range(users)]
    assert set(released(rows, epsilon=20, min_users=100, num_shards=2)) == {"many"}


def test_it_takes_the_usual_reading_arguments():
    posts = [({"id": str(user), "body": "Green tea"}, 15) for user in range(400)] + [
        ({"id": None, "body": "x"}, 1)
    ]
    options = {"user": "id", "text": "body", "ngrams": 2, "drop_missing_users": True, "as_rows": True}
    select = bp.SelectOverTime(8, 1e-7, **CALENDAR, **options, expected_rows=1000)
    (row,) = collect(
        lambda pipeline: (
            pipeline
            | beam.Create(posts)
            | beam.MapTuple(TimestampedValue)
            | select
            | beam.Map(lambda row: row.body)
        )
    )
    assert row == "green tea"


def test_known_keys_can_be_a_pcollection_and_come_out_with_no_rows():
    def build(pipeline):
        rows = pipeline | "Rows" >> beam.Create([])
        known = pipeline | "Known" >> beam.Create(["a", "b", "a"])
        return {"rows": rows, "known_keys": known} | bp.SelectOverTime(1, 1e-5, **CALENDAR, num_shards=2)

    assert sorted(collect(build)) == ["a", "b"]


def test_rows_and_known_keys_that_come_from_a_shuffle_are_awaited():
    """There the watermark is at the end of time, and giving rows earlier times does not move it back."""

    def build(pipeline):
        timed = pipeline | "Rows" >> beam.Create(tables()) | beam.WithKeys(0) | beam.GroupByKey()
        rows = timed | beam.FlatMapTuple(lambda _, group: [TimestampedValue(*each) for each in group])
        known = pipeline | "Known" >> beam.Create([-1, -1]) | beam.Distinct()
        select = bp.SelectOverTime(2, 1e-7, **CALENDAR, known_keys=known, num_shards=2, insecure_seed=SEED)
        return (
            rows
            | select
            | beam.Map(lambda key, at=beam.DoFn.TimestampParam: (key, (at.micros + 1000) / 10**7))
        )

    assert dict(collect(build)) == from_scratch(tables()) | {-1: 1}


def test_a_stream_and_a_series_can_share_a_ledger(tmp_path):
    bp.PeriodicBudget(2, 1e-7, PERIODS, ledger=tmp_path).period(1).spend()
    assert set(released(tables(), ledger=tmp_path, first_period=2, num_shards=2).values()) == {2, 3, 4}
    assert [entry.period for entry in entries_of(tmp_path)] == [1, 2, 3, 4]


def test_the_report_states_one_guarantee_for_all_periods():
    report = bp.SelectOverTime(2, 1e-7, **CALENDAR, user="id", key="query").explain()
    assert report.guarantee.startswith(
        "The output of all 4 periods, with the period of each key, has user-level (2, 1e-07)"
    )
    assert "Period 1 begins at 1970-01-01T00:00:00+00:00, and each lasts 10 seconds" in " ".join(
        str(report).split()
    )
    assert bp.Report.from_json(report.to_json()) == report


def test_known_keys_in_windows_are_refused():
    pipeline = new_pipeline()
    known = pipeline | "Known" >> beam.Create(["a"]) | beam.WindowInto(beam.window.FixedWindows(10))
    with pytest.raises(ValueError, match="give them with no windows"):
        pipeline | beam.Create([(1, "a")]) | bp.SelectOverTime(2, 1e-7, **CALENDAR, known_keys=known)
