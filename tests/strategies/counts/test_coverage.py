"""The coverage estimate: its sensitivity, and how often its interval holds the truth."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import beam_partition as bp
from beam_partition.arguments import MAX_CAP
from beam_partition.kernels.randomness import Secret
from beam_partition.kernels.weights import UNIT
from beam_partition.strategies.auto.user_sizes import SIZE_CLASSES
from beam_partition.strategies.counts import coverage

SIZES = st.integers(1, 9) | st.integers(1, MAX_CAP)
USER = SIZES.flatmap(lambda size: st.tuples(st.just(size), st.integers(0, size)))  # Keys, and released ones.


def tally_of(users):
    return coverage.tally(*np.array(users, np.int64).reshape(-1, 2).T)


def questions(users, last_class):
    """The exact numbers and epsilon of each question, if the first shows users in this class alone."""
    asked = []

    def noisy(exact, epsilon, secret):
        asked.append((np.array(exact), epsilon))
        return 1e9 * (np.arange(len(exact)) == last_class)

    with mock.patch.object(coverage, "noisy", noisy):
        assert coverage.estimate(tally_of(users), 1.0, Secret.draw(0)).limit == SIZE_CLASSES[last_class]
    return asked


@given(st.lists(USER, max_size=5), USER, st.integers(0, len(SIZE_CLASSES) - 1))
def test_a_user_moves_each_question_by_at_most_one_at_any_limit(others, added, last_class):
    without, with_user = questions(others, last_class), questions([*others, added], last_class)
    of_sizes, of_pairs = (np.abs(a - b).sum() for (a, _), (b, _) in zip(without, with_user, strict=True))
    weight = min(1, added[0] / SIZE_CLASSES[last_class])
    assert of_sizes == UNIT and weight * UNIT - 2 <= of_pairs <= UNIT
    assert sum(epsilon for _, epsilon in with_user) == pytest.approx(1)


@pytest.mark.parametrize(("users", "share"), [(30, 0.5), (5_000, 0.02), (5_000, 0.5), (5_000, 1.0)])
def test_the_interval_holds_the_share_as_often_as_it_claims_and_is_not_far_wider(users, share):
    rng = np.random.default_rng(0)
    sizes = rng.geometric(0.2, users)
    covered = rng.binomial(sizes, share)
    sums, hits, errors, widths = coverage.tally(sizes, covered), [], [], []
    for seed in range(200):
        found = coverage.estimate(sums, 0.05, Secret.draw(seed))
        weights = np.minimum(1, found.limit / sizes)
        truth = weights @ covered / (weights @ sizes)
        assert 0 <= found.low <= found.share <= found.high <= 1
        hits.append(found.low <= truth <= found.high)
        errors.append(abs(found.share - truth))
        widths.append(found.high - found.low)
    assert np.mean(hits) >= 0.93
    assert np.median(widths) <= 5 * np.quantile(errors, 0.95)


def test_one_huge_user_does_not_swamp_the_estimate():
    found = coverage.estimate(tally_of([(4, 3)] * 20_000 + [(MAX_CAP, 0)]), 0.05, Secret.draw(0))
    assert found.limit == 4 and found.share == pytest.approx(0.75, abs=0.01)


@pytest.mark.parametrize("run", [bp.select_partitions, bp.count_partitions])
def test_a_run_counts_distinct_pairs_also_beyond_the_cap_and_on_known_keys(run):
    rows = [(user, key) for user in range(3000) for key in ("a", "a", "b", f"own {user}", f"also {user}")]
    options = {"max_partitions_per_user": 1, "estimate_coverage": True, "insecure_seed": 0}
    for known, truth in ((None, 0.5), ([f"own {user}" for user in range(3000)], 0.75)):
        low, high = run(rows, 5, 1e-9, known_keys=known, **options).summary.coverage_interval
        assert truth - 0.03 < low <= truth <= high < truth + 0.03


def test_with_no_key_released_the_summary_does_not_show_whether_there_were_rows():
    options = {"strategy": "optimal", "estimate_coverage": True, "insecure_seed": 0}
    empty, alone = (bp.select_partitions(rows, 1, 1e-9, **options).summary for rows in ([], [(1, "a")]))
    assert empty == alone and alone.coverage == 0


def test_the_sentence_says_that_a_few_large_users_are_not_counted_in_full():
    rows = [(user, "news") for user in range(20_000)] + [(-1 - n % 20, n) for n in range(20_000)]
    summary = bp.select_partitions(rows, 1, 1e-9, estimate_coverage=True, insecure_seed=0).summary
    assert summary.coverage > 0.9 and str(summary).endswith("no user counts for more than 1 pair.")
