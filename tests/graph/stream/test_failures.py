"""Jobs with SelectOverTime that must stop, and state that must stay small."""

import itertools
from unittest import mock

import apache_beam as beam
import pyarrow as pa
import pytest
from apache_beam.transforms.window import TimestampedValue

import beam_partition as bp
from beam_partition.engine.layout import Layout
from beam_partition.graph import parts
from beam_partition.graph.stream import clock, key_shards, letters, user_shards
from beam_partition.inputs.fields_seen import FieldsSeen
from beam_partition.kernels.randomness import Secret
from tests.conftest import LOCAL_RUNNER_FLAG, collect, new_pipeline


def select(**options):
    return bp.SelectOverTime(8, 1e-7, periods=2, start=0, every=10, **options)


def run(rows, transform, then=lambda: None):
    def build(pipeline):
        keys = pipeline | beam.Create(rows) | beam.Map(TimestampedValue, 5) | transform
        then()
        return keys

    return collect(build, LOCAL_RUNNER_FLAG)


def test_bounded_rows_with_no_timestamps_are_refused():
    with pytest.raises(Exception, match="the rows have no timestamps"):
        collect(lambda pipeline: pipeline | beam.Create([(1, "a")]) | select(), LOCAL_RUNNER_FLAG)


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ([{"id": 1, "typo": 1}], "the field 'k' is missing"),
        ([{"id": {"a": 1}, "k": 1}, {"id": {"a": 1, "b": 2}, "k": 1}], "records that differ"),
        ([{"id": None, "k": 1}], "has no user"),
    ],
)
def test_bad_rows_stop_the_job(rows, cause):
    with pytest.raises(Exception, match=cause):
        run(rows, select(user="id", key="k"))


def test_known_keys_of_another_type_stop_the_job():
    with pytest.raises(Exception, match="the known keys are of the type"):
        run([(user, 7) for user in range(300)], select(known_keys=["7"]))


def test_a_period_that_another_job_spends_after_the_launch_is_not_released(tmp_path):
    other = bp.PeriodicBudget(8, 1e-7, periods=2, ledger=tmp_path).period(1)
    with pytest.raises(Exception, match="period 1 of 2 is already spent"):
        run([(1, "a")], select(ledger=tmp_path), then=other.spend)


def test_a_worker_that_cannot_see_the_ledger_does_not_begin_another(tmp_path):
    with pytest.raises(Exception, match="a worker cannot find the ledger"):
        run([(1, "a")], select(ledger=tmp_path), then=(tmp_path / "ledger.json").unlink)
    assert not (tmp_path / "ledger.json").exists()


@pytest.mark.slow
def test_a_user_with_endless_rows_is_thinned_while_the_period_is_open(monkeypatch):
    refill, waiting = user_shards.refill, []

    def watched(bag, entries):
        entries = list(entries)
        waiting.extend(len(parts.unpacked(content)) for period, content in entries if period == 1)
        refill(bag, entries)

    monkeypatch.setattr(user_shards, "refill", watched)
    monkeypatch.setattr(user_shards, "_THIN_AFTER_BYTES", 100_000)
    rows = [pa.table({"user": [0] * 300_000, "key": range(300_000)}), *((user, -1) for user in range(1, 300))]
    assert run(rows, select(max_partitions_per_user=5)) == [-1]
    assert len(waiting) > 3 and max(waiting) <= 5 + 299


@pytest.mark.slow
@pytest.mark.parametrize("other", [{"num_shards": 2}, {"max_partitions_per_user": 9}, {"first_period": 2}])
@pytest.mark.parametrize("step", [clock.Clock, user_shards.UserShard, key_shards.KeyShard])
def test_state_from_a_job_with_other_arguments_stops_the_job(step, other):
    def steps(**options):
        found = []
        with mock.patch.object(step, "default_label", lambda self: found.append(self) or "label"):
            new_pipeline(LOCAL_RUNNER_FLAG) | beam.Create([]) | select(**options)
        return found[0]

    def give_a_letter(to, state):
        if step is clock.Clock:
            list(to.process((0, (letters.SEEN, 1, parts.packed(FieldsSeen(), False))), state))
        else:
            (part,) = parts.cut(Layout(Secret.draw(0)), None, compress=False)
            list(to.process((0, (letters.KNOWN, 2, part)), state, mock.Mock(), mock.Mock(), mock.Mock()))

    state = mock.Mock(**{"read.return_value": None})
    give_a_letter(steps(), state)
    (state.read.return_value,) = state.write.call_args.args
    give_a_letter(steps(drop_bad_rows=True), state)
    with pytest.raises(RuntimeError, match="with other arguments"):
        give_a_letter(steps(**other), state)


def run_with_changes(monkeypatch, copies_of):
    """Each letter for a key shard is sent `copies_of(period, part)` times. Changes have many parts."""
    end_periods = user_shards.UserShard._end_periods

    def faulty(*given):
        return [each for each in end_periods(*given) for _ in range(copies_of(*each.value[1][1:]))]

    monkeypatch.setattr(user_shards.UserShard, "_end_periods", faulty)
    monkeypatch.setattr(parts, "PART_BYTES", 500)
    rows = [(user, key) for key in range(100) for user in range(100 * key, 100 * key + key // 4)]
    return sorted(run(rows, select(num_shards=3, insecure_seed=1)))


def test_a_change_that_comes_twice_counts_once(monkeypatch):
    with monkeypatch.context() as patch:
        once = run_with_changes(patch, lambda *_: 1)
    assert 20 < len(once) < 90 and run_with_changes(monkeypatch, lambda *_: 3) == once


def test_a_period_with_a_lost_part_is_never_released(monkeypatch):
    copies = itertools.chain([0], itertools.repeat(2))
    with pytest.raises(Exception, match="lost a message"):
        run_with_changes(monkeypatch, lambda *_: next(copies))
