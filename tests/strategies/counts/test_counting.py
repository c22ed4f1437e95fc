"""Counts on auto's keys: their sensitivity, their stated errors and their accounting."""

import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import beam_partition as bp
from beam_partition.engine.tallies import tally_users
from beam_partition.kernels.randomness import Secret
from beam_partition.kernels.totals import Totals
from beam_partition.kernels.weights import UNIT, capped_counts
from beam_partition.privacy.accounting import GaussianCost
from beam_partition.privacy.budgets.kinds import DpBudget
from beam_partition.strategies.catalog import make_count_plan
from beam_partition.strategies.counts.counting import GaussianCount
from beam_partition.strategies.counts.follow_up import CountedAfter, FollowUp
from beam_partition.strategies.releases import KeyState
from tests.builders import block_of, ids

KEYS = 40
HELD = st.lists(st.integers(0, KEYS - 1), min_size=1, max_size=KEYS, unique=True)
USERS = st.lists(HELD, min_size=1, max_size=6)
UNLIKELY = 1e-4


def neighbours(others, added):
    return [block_of(dict(enumerate(users)), KEYS) for users in (others, [*others, added])]


def covers(errors, bound, confidence):
    hits = int((np.abs(errors) <= bound).sum())
    return stats.binomtest(hits, len(errors), confidence, alternative="less").pvalue > UNLIKELY


@given(USERS, HELD, st.integers(1, KEYS))
def test_a_user_moves_the_counts_by_the_root_of_the_cap_or_counts_in_full(others, added, cap):
    without, with_user = (capped_counts(block, cap) for block in neighbours(others, added))
    moved = (with_user - without).tolist()
    assert np.flatnonzero(moved).tolist() == sorted(added)
    allowed = min(cap, len(added)) * UNIT**2
    assert allowed * (1 - 1e-7) <= sum(each**2 for each in moved) <= allowed
    assert len(added) > cap or set(moved) <= {0, UNIT}


@given(USERS, HELD, st.lists(st.booleans(), min_size=KEYS, max_size=KEYS))
def test_a_user_adds_one_to_the_class_of_their_released_keys(others, added, released):
    without, with_user = (tally_users(block, np.array(released)).users for block in neighbours(others, added))
    held, expected = sum(released[key] for key in added), np.zeros(len(without), int)
    expected[(held - 1).bit_length()] = held > 0
    assert (with_user - without).tolist() == expected.tolist()


@pytest.mark.parametrize(("sigma", "cap"), [(0.4, 1), (2.5, 1), (6, 30)])
def test_the_error_bound_covers_at_any_fraction_of_a_user_and_is_tight(sigma, cap):
    rule, state = GaussianCount(sigma, cap), KeyState.start(ids(range(8_000), 0))
    for count in (0, 7.01, 7.5):
        totals = Totals(np.full(8_000, int(count * UNIT)))
        errors = rule.decide(state, totals, Secret.draw(0)).memory["value"] - count
        assert abs(errors.mean()) < 5 * (rule.standard_deviation + 0.5) / math.sqrt(8_000)
        assert np.abs(errors).max() <= rule.max_error == rule.error_bound(1)
        for confidence in (0.5, 0.95, 0.99):
            bound = rule.error_bound(confidence)
            assert covers(errors, bound, confidence)
            assert bound <= 1.1 * np.quantile(np.abs(errors), confidence) + 2


@pytest.mark.parametrize(
    "options",
    [
        {"strategy": "auto", "rounds": 4},
        {"strategy": "auto", "rounds": 4, "max_partitions_per_user": 3},
        {"strategy": "one-pass", "max_partitions_per_user": 3},
    ],
)
def test_a_run_is_as_accurate_as_it_says(options):
    # No user has over one key, so no cap biases a count.
    rows, options = [(user, user % 2000) for user in range(10_000)], options | {"epsilon": 1, "delta": 1e-5}
    counts = bp.count_partitions(rows, known_keys=range(2000), insecure_seed=0, **options)
    errors, stated = (
        np.array([counts[key] - 5 for key in range(2000)]),
        bp.CountPartitions(known_keys=[0], **options),
    )
    assert np.abs(errors).max() <= stated.max_error
    assert errors.std() == pytest.approx(counts.summary.noise.standard_deviation, rel=0.08)
    for confidence in (0.5, 0.95):
        bound = counts.summary.error_bound(confidence)
        assert covers(errors, bound, confidence)
        assert bound <= 1.15 * np.quantile(np.abs(errors), confidence) + 2
        assert bound <= stated.error_bound(confidence)
        assert "max_partitions_per_user" not in options or stated.error_bound(confidence) <= 2 * bound


def test_the_cap_follows_the_sizes_of_users():
    def cap_for(size):
        rows = [(user, key) for user in range(3000) for key in range(size)]
        options = {"strategy": "auto", "rounds": 4, "count_share": 0.5, "insecure_seed": 0}
        return bp.count_partitions(rows, budget=bp.ZcdpBudget(2, 1e-6), **options).summary.count_cap

    assert cap_for(2) <= 8 and 16 <= cap_for(32) <= 128


def delta_by_dp_accounting(plan):
    """Of the last branch that has Gaussian rounds, for a user at its cap, from the parts' own parameters."""
    laws = pytest.importorskip("dp_accounting.pld.privacy_loss_distribution")
    branch, counts, follow_up = plan.branches[-1], plan.follow_up.counts[-1], plan.follow_up
    costs = [each.cost for each in branch]
    assert isinstance(counts, CountedAfter) and all(isinstance(cost, GaussianCost) for cost in costs)
    sigma = (sum(cost.sigma**-2 for cost in costs) + counts.sigma**-2) ** -0.5
    law = laws.from_gaussian_mechanism(sigma, value_discretization_interval=1e-3, pessimistic_estimate=True)
    survey = (plan.survey.first_epsilon, *plan.survey.later_epsilons[-1])
    for epsilon in (*survey, follow_up.cap_epsilon, follow_up.coverage_epsilon):
        law = law.compose(laws.from_discrete_laplace_mechanism(epsilon, value_discretization_interval=1e-3))
    failures = sum(cost.delta for cost in costs), math.e * sum(cost.delta_unweighted for cost in costs)
    return law.get_delta_for_epsilon(1) + min(failures)


def full_plan():
    return make_count_plan(DpBudget(1, 1e-5), strategy="auto", rounds=4, estimate_coverage=True)


def test_keys_counts_and_questions_together_spend_the_budget_and_no_more():
    assert 0.7e-5 < delta_by_dp_accounting(full_plan()) <= 1e-5


def test_questions_left_out_of_the_accounting_are_caught(monkeypatch):
    monkeypatch.setattr(FollowUp, "questions", property(lambda self: (1e-9,)))
    assert delta_by_dp_accounting(full_plan()) > 1e-5


@pytest.mark.parametrize(
    "budget", [DpBudget(1, 1e-5), bp.RenyiBudget(10, 0.5, 1e-6), bp.ZcdpBudget(0.03, 1e-6)], ids=str
)
def test_a_follow_up_that_the_plan_has_not_paid_for_is_refused(budget):
    plan = make_count_plan(budget, strategy="auto", rounds=4)
    follow_up = plan.follow_up
    *rest, last = follow_up.counts
    for unpaid in (
        replace(follow_up, coverage_epsilon=0.05),
        replace(follow_up, cap_epsilon=follow_up.cap_epsilon + 0.05),
        replace(follow_up, counts=(*rest, replace(last, sigma=last.sigma * 0.9))),
    ):
        with pytest.raises(ArithmeticError, match="would spend"):
            replace(plan, follow_up=unpaid).checked()
