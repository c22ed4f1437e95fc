"""Each step of pi* spends its whole budget and no more (docs/proofs/snaps.md, Theorem 4)."""

import itertools
import math
import pickle

import numpy as np
import pytest
from pydp.algorithms.partition_selection import create_truncated_geometric_partition_strategy

from beam_partition.privacy.budgets.kinds import DpBudget, RenyiBudget
from beam_partition.privacy.conversion import dp_epsilon
from beam_partition.privacy.curves.optimal import optimal_curve, optimal_probabilities
from tests.privacy.curves.exact_coins import exact_divergence, honoured, mp


def check_steps(chances, alpha, epsilon, delta):
    """Every step is within the budget, and would not be if it were a hair longer."""
    assert (chances[0], chances[-1]) == (0, 1)
    steps = list(itertools.pairwise(map(mp.mpf, chances)))
    for low, high in steps[:20] + steps[20 : -20 : len(steps) // 100 + 1] + steps[-20:]:
        assert low < high
        assert exact_divergence(high, low, alpha, delta) <= epsilon
        higher = (
            high + (high - low) * 1e-8 + (2.0**-49 * min(high, 1 - high)) + (2.0**-52 if high > 0.5 else 0)
        )
        assert higher >= 1 or exact_divergence(higher, low, alpha, delta) > epsilon


@pytest.mark.parametrize(
    ("epsilon", "delta"), list(itertools.product([0.01, 0.3, 1, 8, 20], [1e-15, 1e-5, 1e-2, 0.3]))
)
def test_infinite_order_equals_pydp(epsilon, delta):
    ours = optimal_probabilities(math.inf, epsilon, delta)
    theirs = create_truncated_geometric_partition_strategy(epsilon, delta, 1)
    np.testing.assert_allclose(ours, [theirs.probability_of_keep(n) for n in range(len(ours))], rtol=1e-9)


@pytest.mark.parametrize("alpha", [1.001, 2, 18.5, 1e4, math.inf])
@pytest.mark.parametrize(
    ("epsilon", "delta"), [(0.5, 5e-6), (0.01, 1e-15), (100, 1e-12), (1e-9, 1e-3), (2, 0.5)]
)
def test_each_step_spends_the_whole_budget_and_no_more(alpha, epsilon, delta):
    chances = optimal_probabilities(alpha, epsilon, delta)
    assert chances[1] == delta
    check_steps(chances, alpha, epsilon, delta)


@pytest.mark.parametrize("factor", [0.999, 1.001])
def test_a_table_for_another_budget_is_caught(factor):
    with pytest.raises(AssertionError):
        check_steps(optimal_probabilities(18.5, 0.5 * factor, 5e-6), 18.5, 0.5, 5e-6)


@pytest.mark.parametrize(
    ("epsilon", "delta", "cap"),
    [(1, 1e-5, 1), (1, 1e-5, 2), (1, 1e-5, 100), (20, 0.3, 3), (1, 1e-15, 100_000)],
)
def test_the_keys_of_one_user_compose_to_the_budget(epsilon, delta, cap):
    curve = optimal_curve(DpBudget(epsilon, delta), cap)
    assert dp_epsilon(RenyiBudget(curve.alpha, cap * curve.epsilon, cap * curve.delta), delta) <= epsilon
    counts = np.arange(curve.weight_at(1) + 1)
    check_steps(
        list(map(honoured, curve(counts), curve.complement(counts))), curve.alpha, curve.epsilon, curve.delta
    )


@pytest.mark.parametrize("cap", [1, 2, 3, 5, 100])
def test_it_is_never_worse_than_basic_composition(cap):
    curve = optimal_curve(DpBudget(1, 1e-5), cap)
    basic = (1 - optimal_probabilities(math.inf, 1 / cap, 1e-5 / cap)).sum()
    assert curve.withheld.sum() <= basic * (0.2 if cap == 100 else 1 + 1e-9)
    assert cap > 1 or curve.alpha == math.inf


def test_a_renyi_budget_is_split_evenly():
    curve = optimal_curve(RenyiBudget(10, 1, 1e-6), 7)
    assert curve.alpha == 10
    assert 1 - 1e-15 < 7 * mp.mpf(curve.epsilon) <= 1
    assert 1e-6 * (1 - 1e-15) < 7 * mp.mpf(curve.delta) <= 1e-6


def test_lookup():
    curve = pickle.loads(pickle.dumps(optimal_curve(DpBudget(1, 1e-5), 1)))
    assert curve([0, 1, 1.9, 10**12, math.inf]).tolist() == [0, 1e-5, 1e-5, 1, 1]
    assert [curve.weight_at(p) for p in (0, 1e-5, 0.5, 1)] == [0, 1, 12, 23]


def test_changing_the_result_does_not_change_the_next_one():
    optimal_probabilities(2, 1, 1e-5)[:] = 1
    assert optimal_probabilities(2, 1, 1e-5)[0] == 0


def test_refusals():
    with pytest.raises(ValueError, match="allows 250,000"):
        optimal_curve(DpBudget(0.01, 1e-15), 100_000)
    with pytest.raises(ValueError, match="alpha"):
        optimal_probabilities(1, 1, 1e-5)
    with pytest.raises(ValueError, match="delta"):
        optimal_probabilities(2, 1, 0)
