"""Retries, duplicates and several workers, on the in-process runner."""

import os
import pickle
from collections import Counter
from dataclasses import replace

import apache_beam as beam
import pytest
from apache_beam.runners.portability.fn_api_runner import fn_runner
from apache_beam.runners.worker import bundle_processor
from apache_beam.testing.util import assert_that

import beam_partition as bp
from beam_partition.engine.layout import Layout, shards_for
from beam_partition.engine.steps import BlockStep, Step
from beam_partition.kernels.randomness import Secret
from beam_partition.transforms import make_layout, publish, registration, sharding, shuffles
from tests.conftest import collect, new_pipeline
from tests.transforms.test_select import OPTIONS, ROWS, given, select

pytestmark = pytest.mark.skipif("BEAM_PARTITION_TEST_OPTIONS" in os.environ, reason="patches this process")


def fail_each_bundle_once(monkeypatch):
    """Each bundle does all its work and is then lost, so the runner runs it again.

    Returns a list that will hold the result of every `BlockStep.weigh` and `Step.decide`, pickled.
    """
    process, results = fn_runner.BundleManager.process_bundle, []

    def retrying(self, inputs, outputs, fired_timers, expected_timers, dry_run=False):
        process(self, inputs, outputs, fired_timers, expected_timers, dry_run=True)
        return process(self, inputs, outputs, fired_timers, expected_timers, dry_run)

    monkeypatch.setattr(fn_runner.BundleManager, "process_bundle", retrying)
    for owner, name in ((BlockStep, "weigh"), (Step, "decide")):
        method = getattr(owner, name)

        def recording(self, *args, method=method):
            result = method(self, *args)
            results.append(
                pickle.dumps((method.__name__, self.round_number, self.is_second_exchange, result))
            )
            return result

        monkeypatch.setattr(owner, name, recording)
    return results


def run_unseeded(strategy):
    selection = bp.SelectPartitions(3, 1e-5, strategy=strategy, max_partitions_per_user=4, num_shards=3)
    with new_pipeline() as pipeline:
        assert_that(given(pipeline, ROWS) | selection, _none_twice)


def _none_twice(keys):
    assert len(keys) == len(set(keys)) > 10


@pytest.mark.parametrize("strategy", ["auto", "mad2r-snaps"])
def test_a_retried_bundle_repeats_every_draw(monkeypatch, strategy):
    results = fail_each_bundle_once(monkeypatch)
    run_unseeded(strategy)
    assert results and all(times % 2 == 0 for times in Counter(results).values())


def test_a_retry_on_one_worker_repeats_every_draw(monkeypatch):
    results = fail_each_bundle_once(monkeypatch)
    with new_pipeline() as pipeline:
        keys = given(pipeline, ROWS) | bp.SelectPartitions(3, 1e-5)
        assert_that(keys, _none_twice)
        assert not any("Weigh" in label for label in pipeline.applied_labels)
    assert results and all(times % 2 == 0 for times in Counter(results).values())


def test_a_draw_made_twice_is_caught(monkeypatch):
    results = fail_each_bundle_once(monkeypatch)
    gaussian = Secret.gaussian
    monkeypatch.setattr(Secret, "gaussian", lambda self, ids: gaussian(Secret.draw(), ids))
    run_unseeded("sips-gaussian")
    assert any(times % 2 for times in Counter(results).values())


def test_duplicated_output_changes_nothing(monkeypatch):
    """Everything that any stage sends to a shuffle arrives twice."""
    process = bundle_processor.DataOutputOperation.process

    def twice(self, element):
        process(self, element)
        if isinstance(element.value, tuple):
            process(self, element)

    monkeypatch.setattr(bundle_processor.DataOutputOperation, "process", twice)
    for strategy in ("auto", "mad2r-snaps"):
        for shards in (3, 9):
            found = select(ROWS, strategy=strategy, num_shards=shards)
            assert sorted(found) == bp.select_partitions(ROWS, strategy=strategy, **OPTIONS)


def test_a_second_secret_stops_the_job():
    first, second = (Layout(Secret.draw()) for _ in range(2))
    group = (0, [(first, None), (second, None)])
    for consume in (
        lambda: list(sharding.streamed(group[1])[1]),
        lambda: list(registration._ChooseBranch(None).process(group)),
        lambda: list(shuffles.NodeStep().process(group)),
        lambda: publish._unpack(group, False, None),
    ):
        with pytest.raises(RuntimeError, match="drew the secret twice"):
            consume()


def test_batches_that_were_split_under_two_secrets_release_nothing(monkeypatch):
    split = sharding._SplitByUser.process
    monkeypatch.setattr(
        sharding._SplitByUser,
        "process",
        lambda self, batch, layout: [
            out
            for secret in (layout.secret, Secret.draw())
            for out in split(self, batch, replace(layout, secret=secret))
        ],
    )
    with pytest.raises(Exception, match="drew the secret twice"):
        select(ROWS, rounds=1, num_shards=20)


def test_a_side_input_that_is_not_ready_is_named():
    def build(pipeline):
        items, absent = make_layout.with_layout(given(pipeline, [0]), given(pipeline, [], "Nothing"))
        return items | beam.ParDo(make_layout.DoFnWithLayout(), absent)

    with pytest.raises(Exception, match="before its side input was ready"):
        collect(build)


@pytest.mark.parametrize("mode", ["multi_threading", "multi_processing"])
def test_several_workers(mode):
    found = select(ROWS, "--direct_num_workers=2", f"--direct_running_mode={mode}", rounds=3, num_shards=5)
    assert sorted(found) == bp.select_partitions(ROWS, rounds=3, **OPTIONS)


def test_no_secret_is_drawn_while_the_pipeline_is_built(monkeypatch):
    monkeypatch.setattr(Secret, "draw", lambda *_: pytest.fail("drawn in the launching process"))
    pipeline = new_pipeline()
    given(pipeline, ROWS) | bp.SelectPartitions(1, 1e-5)
    assert pipeline.to_runner_api().ByteSize() < 1_000_000


def test_the_order_of_output_does_not_show_the_order_of_input():
    weights = [(f"light {n}", 1e-6) for n in range(20_000)] + [(key, 1e3) for key in "abcdefgh"]
    selection = bp.SelectWeighted(sensitivity=1, max_partitions_per_user=1, **OPTIONS)
    moved = weights[-4:] + weights[:-4]
    assert collect(lambda p: given(p, weights) | selection) == collect(lambda p: given(p, moved) | selection)


def test_the_order_of_output_does_not_show_the_number_of_shards():
    assert select(ROWS, rounds=1, num_shards=1) == select(ROWS, rounds=1, num_shards=64)


@pytest.mark.parametrize(
    ("rows", "shards"), [(0, 1), (1_000, 1), (8_000_000, 8), (5 * 10**7, 32), (10**11, 47_684)]
)
def test_shards_grow_with_the_input(rows, shards):
    assert shards_for(rows) == shards
