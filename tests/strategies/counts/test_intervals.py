"""A count's interval holds the true number of users, whatever the cap took off."""

import itertools
import math
import warnings
from collections import Counter

import numpy as np
import pytest

import beam_partition as bp
from beam_partition.engine.selection import Selection
from benchmarks.datasets import SHAPES
from tests.conftest import collect
from tests.transforms.test_select import given

AUTO = {"epsilon": 1, "delta": 1e-5, "strategy": "auto", "rounds": 4}
ONE_EACH = [(user, user % 10) for user in range(20_000)]


def truth_of(table):
    return Counter(table.group_by(["user", "key"]).aggregate([])["key"].to_pylist())


@pytest.mark.parametrize("cap", [None, 4])
@pytest.mark.parametrize("shape", ["table: 400 products", "table: long tail", "one key a user"])
def test_intervals_hold_the_truth_also_for_the_top_keys(shape, cap):
    truth = truth_of(table := SHAPES[shape](4))
    counts = bp.count_partitions(table, **AUTO, max_partitions_per_user=cap, insecure_seed=0)
    keys = sorted(counts, key=truth.get, reverse=True)
    intervals = np.array([counts.summary.interval(counts[key]) for key in keys])
    holds = [low <= truth[key] <= high for key, (low, high) in zip(keys, intervals, strict=True)]
    assert len(keys) > 100 and np.mean(holds) >= 0.93 and np.mean(holds[:20]) >= 0.85
    assert cap or np.median(np.diff(intervals)) <= 1.5 * 2 * counts.summary.error_bound(0.95)


def test_one_pass_gives_only_a_low_end_which_allows_for_lucky_keys():
    # Every key is under the threshold, so only those with much noise come out.
    counts = bp.count_partitions(
        [(n, n // 8) for n in range(80_000)], 1, 1e-5, strategy="one-pass", insecure_seed=0
    )
    lows, highs = np.array(counts.summary.intervals(counts.values())).T
    assert len(counts) > 50 and np.mean(lows <= 8) >= 0.9 and set(highs) == {math.inf}
    assert counts.summary.interval(500) == (500 - counts.summary.error_bound(0.95), math.inf)


def test_a_selected_key_has_min_users_and_a_known_one_keeps_its_noise():
    rows = [(user, (user + step) % 300) for user in range(3_000) for step in range(30)]
    options = AUTO | {"count_share": 0.01, "min_users": 5, "insecure_seed": 0}
    counts = bp.count_partitions(rows, **options, max_partitions_per_user=2, known_keys=range(-50, 0))
    assert min(counts[key] for key in counts if key >= 0) == 5
    assert min(counts[key] for key in range(-50, 0)) < 0 == counts.summary.interval(-9)[0]
    assert bp.count_partitions(rows, **options).summary.interval(5)[0] == 5


@pytest.mark.slow
@pytest.mark.parametrize("num_shards", [None, 12])
def test_known_keys_make_counts_no_noisier(num_shards):
    options = AUTO | {"known_keys": [0, 1, 99], "insecure_seed": 0}
    counts = bp.count_partitions(ONE_EACH, **options)
    assert (
        counts.summary.error_bound(0.95)
        == bp.count_partitions(ONE_EACH, **AUTO, insecure_seed=0).summary.error_bound(0.95)
        < 5
    )
    assert all(abs(counts[key] - 2_000 * (key < 10)) < 15 for key in (*range(10), 99))
    assert (
        dict(collect(lambda p: given(p, ONE_EACH) | bp.CountPartitions(num_shards=num_shards, **options)))
        == counts
    )


def test_a_long_list_of_known_keys_and_few_users_give_a_low_cap():
    caps = [
        bp.count_partitions(ONE_EACH[:50], **AUTO, known_keys=range(2_000), insecure_seed=n).summary.count_cap
        for n in range(9)
    ]
    assert np.median(caps) <= 4 and max(caps) <= 64


def test_a_run_with_no_keys_has_a_bound_that_does_not_show_its_rows():
    empty, lone = (bp.count_partitions(rows, **AUTO, insecure_seed=0).summary for rows in ([], [(1, "a")]))
    assert empty == lone and empty.error_bound(0.95) > 0


@pytest.mark.slow
@pytest.mark.parametrize("as_rows", [False, True])
@pytest.mark.parametrize(
    "options", [{"strategy": "one-pass"}, AUTO | {"count_share": 0.5}, AUTO | {"num_shards": 3}]
)
def test_the_transform_gives_the_intervals_of_the_call(options, as_rows):
    options = {"epsilon": 1, "delta": 1e-5, "insecure_seed": 0} | options
    counts = bp.count_partitions(
        ONE_EACH, **{name: options[name] for name in options if name != "num_shards"}
    )
    found = collect(
        lambda p: given(p, ONE_EACH) | bp.CountPartitions(**options, intervals=True, as_rows=as_rows)
    )
    if as_rows:
        assert sorted((row._asdict() for row in found), key=str) == counts.to_arrow().to_pylist()
    else:
        assert sorted(found) == [
            (key, count, *counts.summary.interval(count)) for key, count in counts.items()
        ]


@pytest.mark.parametrize("count", [bp.CountPartitions, lambda *a, **k: bp.count_partitions([], *a, **k)])
def test_only_the_bare_default_warns_and_at_the_callers_line(count):
    with pytest.warns(UserWarning, match='each user counts toward only one key.*strategy="auto"') as caught:
        count(1, 1e-5)
    assert [each.filename for each in caught] == [__file__]
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        count(1, 1e-5, strategy="one-pass")
        count(1, 1e-5, max_partitions_per_user=1)


@pytest.mark.parametrize(("epsilon", "cap"), [(0.3, 1), (1, 1), (1.3, 1), (2, 1), (4, 1), (1, 2), (3, 4)])
def test_a_one_pass_low_end_holds_for_a_released_key_of_any_size(epsilon, cap):
    summary = Selection.of_counts(epsilon, 1e-5, None, max_partitions_per_user=cap).summary_of(0)
    reaching = summary.noise.release_probability  # At n, the chance that n plus noise reaches the threshold.
    for users in range(1, 3 * summary.threshold):
        too_high = next(
            count for count in itertools.count(summary.threshold) if summary.interval(count)[0] > users
        )
        assert reaching(max(users - too_high + summary.threshold, 0)) <= 0.05 * reaching(users)
