"""SelectOverTime on unbounded input: late rows, draining, relaunching, and what it keeps in state."""

import time

import apache_beam as beam
import pytest
from apache_beam.portability.api import beam_runner_api_pb2
from apache_beam.runners.direct.direct_userstate import DirectUserStateContext
from apache_beam.testing import test_stream
from apache_beam.transforms.window import TimestampedValue

import beam_partition as bp
from beam_partition.graph.stream import clock, key_shards, user_shards
from tests.conftest import collect, new_pipeline
from tests.ledger_races import entries_of

# Of Beam's runners in Python, only this one takes a TestStream.
RUNNER = "--runner=BundleBasedDirectRunner", "--streaming"
HOUR = 3600


def crowd(key, users=300):
    return [(user, key) for user in range(users)]


def released(events, start=0, **options):
    """The period of each key. `events` are watermarks and (time, rows), both in periods since `start`."""
    source = test_stream.TestStream()
    for event in events:
        if isinstance(event, tuple):
            source.add_elements([TimestampedValue(row, start + event[0] * HOUR) for row in event[1]])
        else:
            source.advance_watermark_to(start + event * HOUR)
    source.advance_watermark_to_infinity()
    select = bp.SelectOverTime(8, 1e-9, periods=4, start=start, every=HOUR, num_shards=2, **options)

    def with_period(key, at=beam.DoFn.TimestampParam):
        return key, (at.micros + 1000 - start * 10**6) / HOUR / 10**6

    found = collect(lambda pipeline: pipeline | source | select | beam.Map(with_period), *RUNNER)
    assert len(dict(found)) == len(found)
    return dict(found)


def test_rows_count_from_their_period_or_from_the_one_that_is_open():
    events = [
        (-7, crowd("before the start")),
        (0.5, [*crowd("on time"), (1, "secret")]),
        (2.5, crowd("early")),
        1.2,
        (0.7, crowd("late") + crowd("on time")),
        3.1,
        (0.1, crowd("very late")),
        (4, crowd("after the end")),
        4.5,
        (3.5, crowd("too late")),
    ]
    expected = {"known": 1, "before the start": 1, "on time": 1, "late": 2, "early": 3, "very late": 4}
    assert released(events, known_keys=["known"]) == expected


def test_draining_spends_no_period_that_is_still_to_come(tmp_path, caplog):
    start = int(time.time() - 2.5 * HOUR)
    events = [(0.5, crowd("a")), 1, (1.5, crowd("b")), 2, (2.2, crowd("c"))]
    assert released(events, start, ledger=tmp_path) == {"a": 1, "b": 2}
    assert [entry.period for entry in entries_of(tmp_path)] == [1, 2]
    assert "launch another with first_period=3" in caplog.text


def test_a_watermark_that_is_a_little_ahead_of_the_clock_waits_for_it(monkeypatch):
    naps = []
    monkeypatch.setattr(clock, "time", type("Time", (), {"time": lambda: HOUR - 5, "sleep": naps.append}))
    assert released([(0.5, crowd("a")), 1, (1.5, crowd("b"))]) == {"a": 1}
    assert naps == [5]


def test_a_relaunch_goes_on_from_the_named_period_and_cannot_repeat_one(tmp_path, monkeypatch):
    start = 0
    monkeypatch.setattr(clock, "time", type("Time", (), {"time": lambda: 2.5 * HOUR, "sleep": float}))
    first = released([(0.5, crowd("a"))], start, ledger=tmp_path)
    for period in (None, 2):
        with pytest.raises(ValueError, match=f"period {period or 1} of 4 is already spent"):
            released([], start, ledger=tmp_path, first_period=period)
    monkeypatch.undo()
    events = [(0.5, crowd("a") + crowd("old")), 3, (3.5, crowd("new"))]
    second = released(events, start, ledger=tmp_path, first_period=3, known_keys=list(first))
    assert second == {"a": 3, "old": 3, "new": 4}
    assert [entry.period for entry in entries_of(tmp_path)] == [1, 2, 3, 4]


def test_a_launch_after_period_1_with_nothing_to_guard_it_is_warned():
    with pytest.warns(bp.InputWarning, match="give first_period, or a ledger"):
        assert released([]) == {}


def test_a_field_that_no_row_has_is_logged_and_does_not_stall_the_stream(caplog):
    assert released([(0.5, [{"id": 1, "k": "a"}])], user="typo", key="k", drop_bad_rows=True) == {}
    assert "the field 'typo' is missing from every row" in caplog.text


def test_known_keys_of_another_type_are_logged_and_do_not_stall_the_stream(caplog):
    assert released([(0.5, crowd(7))], known_keys=["7"]) == {7: 1, "7": 1}
    assert "the known keys are of the type" in caplog.text


def test_shards_keep_nothing_after_the_last_period(monkeypatch):
    commit, sizes = DirectUserStateContext.commit, {}

    def watched(context):
        for (shard, _, spec), state in context.cached_states.items():
            size = (
                len(list(state.read()))
                if spec.name != "progress" and spec.name != "memory"
                else bool(state.read())
            )
            sizes.setdefault((type(context.dofn), shard, spec.name), []).append(size)
        commit(context)

    monkeypatch.setattr(DirectUserStateContext, "commit", watched)
    assert released([(0.5, crowd("a")), 2, 5, (1, crowd("too late"))]) == {"a": 1}
    of_shards = [
        sizes for (step, *_), sizes in sizes.items() if step in (user_shards.UserShard, key_shards.KeyShard)
    ]
    assert len(of_shards) == 2 * 2 * 3 and sum(map(any, of_shards)) >= 10
    assert not any(each[-1] for each in of_shards)


def test_on_flink_keys_wait_for_a_checkpoint_or_there_is_a_warning():
    def steps_that_wait(*flags):
        pipeline = new_pipeline("--runner=PortableRunner", "--streaming", *flags)
        (
            pipeline
            | test_stream.TestStream()
            | bp.SelectOverTime(1, 1e-5, periods=1, start=0, every=1, first_period=1)
        )
        steps = pipeline.to_runner_api().components.transforms.values()
        payloads = (step.spec.payload for step in steps if step.spec.urn == "beam:transform:pardo:v1")
        return sum(
            beam_runner_api_pb2.ParDoPayload.FromString(each).requires_stable_input for each in payloads
        )

    assert steps_that_wait("--checkpointing_interval=1000") == 1
    with pytest.warns(bp.InputWarning, match="without --checkpointing_interval"):
        assert steps_that_wait() == 0
