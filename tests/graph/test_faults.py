"""Retries, duplicates and several workers, on the in-process runner."""

import itertools
import os
import pickle
from collections import Counter
from dataclasses import replace

import pytest
from apache_beam.runners.portability.fn_api_runner import fn_runner
from apache_beam.runners.worker import bundle_processor
from apache_beam.testing.util import assert_that

import beam_partition as bp
from beam_partition.engine.layout import Layout, shards_for
from beam_partition.engine.steps import BlockStep, Step
from beam_partition.graph import make_layout, parts, publish, registration, sharding, shuffles
from beam_partition.graph.windows import sum_or_none
from beam_partition.kernels.randomness import Secret
from beam_partition.privacy.budgets.kinds import DpBudget
from beam_partition.strategies.catalog import make_plan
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


@pytest.mark.slow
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
    group = (0, [*parts.cut(first, None, True), *parts.cut(second, None, True)])
    for consume in (
        lambda: list(shuffles.streamed(parts.joined(group[1]))[1]),
        lambda: list(registration._ChooseBranch(None).run(group)),
        lambda: list(shuffles.NodeStep().run(group)),
        lambda: list(publish._unpack(group, publish.OutputForm(), ())),
    ):
        with pytest.raises(RuntimeError, match="drew the secret twice"):
            consume()


def test_batches_that_were_split_under_two_secrets_release_nothing(monkeypatch):
    send = sharding._SplitByUser.send

    def twice(self, batches, layout, side):
        batches = list(batches)
        for secret in (layout.secret, Secret.draw()):
            yield from send(self, batches, replace(layout, secret=secret), side)

    monkeypatch.setattr(sharding._SplitByUser, "send", twice)
    with pytest.raises(Exception, match="drew the secret twice"):
        select(ROWS, rounds=1, num_shards=20)


def test_the_secret_does_not_depend_on_how_the_runner_adds_up_the_proposals():
    proposals = [make_layout._with_secret(make_layout.InputStats(), None)[1] for _ in range(5)]
    orders = [*itertools.permutations(proposals), proposals * 2]
    (chosen,) = {sum_or_none([sum_or_none(each[:2]), sum_or_none(each[2:])]).secrets for each in orders}
    assert len(chosen) == 1 and len({each.secrets for each in proposals}) == 5


@pytest.mark.parametrize("flag", ["--dataflow_service_options", "--experiments"])
def test_dataflows_at_least_once_mode_is_refused_before_any_budget_is_spent(flag):
    rows, total = given(new_pipeline(f"{flag}=streaming_mode_at_least_once"), ROWS), bp.SharedBudget(1, 1e-5)
    weighted = bp.SelectWeighted(1, 1e-5, sensitivity=1, max_partitions_per_user=1)
    for transform in (bp.SelectPartitions(budget=total.share(1)), weighted, bp.BoundContributions()):
        with pytest.raises(ValueError, match="at-least-once mode"):
            rows | transform
    given(new_pipeline(), ROWS) | bp.SelectPartitions(budget=total.share(1))


class _AllInOneGroup(make_layout.StepWithLayout):
    def spread(self, item, groups):
        return [(0, item)]


@pytest.mark.parametrize("all_at_once", [False, True])
def test_a_side_input_that_is_not_ready_is_named(all_at_once):
    def build(pipeline):
        inputs = given(pipeline, [0]), given(pipeline, [], "Nothing")
        return make_layout.with_layout("Step", _AllInOneGroup("out"), *inputs, all_at_once=all_at_once)["out"]

    with pytest.raises(Exception, match="before its side input was ready"):
        collect(build)


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["multi_threading", "multi_processing"])
def test_several_workers(mode):
    found = select(ROWS, "--direct_num_workers=2", f"--direct_running_mode={mode}", rounds=3, num_shards=5)
    assert sorted(found) == bp.select_partitions(ROWS, rounds=3, **OPTIONS)


def test_no_secret_is_drawn_while_the_pipeline_is_built(monkeypatch):
    monkeypatch.setattr(Secret, "draw", lambda *_: pytest.fail("drawn in the launching process"))
    pipeline = new_pipeline()
    given(pipeline, ROWS) | bp.SelectPartitions(1, 1e-5)
    assert pipeline.to_runner_api().ByteSize() < 1_000_000


def test_the_graph_holds_the_tables_once():
    def size(strategy):
        pipeline = new_pipeline()
        given(pipeline, ROWS) | bp.SelectPartitions(1, 1e-5, strategy=strategy)
        return pipeline.to_runner_api().ByteSize()

    tables = len(pickle.dumps(make_plan(DpBudget(1, 1e-5))))
    # Beam writes them in base64, which is a third longer.
    assert tables / 2 < size("auto") - size("weighted-gaussian") < 1.5 * tables


@pytest.mark.slow
def test_the_order_of_output_does_not_show_the_order_of_input():
    weights = [(f"light {n}", 1e-6) for n in range(20_000)] + [(key, 1e3) for key in "abcdefgh"]
    selection = bp.SelectWeighted(sensitivity=1, max_partitions_per_user=1, **OPTIONS)
    moved = weights[-4:] + weights[:-4]
    assert collect(lambda p: given(p, weights) | selection) == collect(lambda p: given(p, moved) | selection)


@pytest.mark.slow
def test_the_order_of_output_does_not_show_the_number_of_shards():
    assert select(ROWS, rounds=1, num_shards=1) == select(ROWS, rounds=1, num_shards=64)


@pytest.mark.parametrize(
    ("rows", "shards"), [(0, 1), (1_000, 1), (8_000_000, 8), (5 * 10**7, 32), (10**11, 47_684)]
)
def test_shards_grow_with_the_input(rows, shards):
    assert shards_for(rows) == shards
