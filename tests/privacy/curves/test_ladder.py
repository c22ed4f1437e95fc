"""The ladder at 80 digits, through its public methods alone."""

import itertools
import math

import numpy as np
import pytest

import beam_partition as bp
from beam_partition.privacy.budgets.kinds import DpBudget, RenyiBudget
from beam_partition.privacy.curves import ladder as ladders
from beam_partition.privacy.curves.ladder import SnapsLadder, ladder_budget_for, renyi_ladder
from beam_partition.privacy.curves.snaps import renyi_budget_for
from tests.privacy.curves.exact_coins import exact_divergence, honoured, mp

SETTINGS = [(1, 1e-5, 100), (0.1, 1e-10, 4096), (8, 1e-5, 100_000), (0.01, 1e-15, 1), (20, 1e-2, 10)]


def chance(ladder, weights):
    return honoured(ladder.chance(weights), ladder.complement(weights))


def users_for(ladder, probability, weight):
    """The fewest users of this weight who give a key this chance."""
    low, high = 0, 1
    while ladder.chance([weight] * high) < probability:
        low, high = high, 2 * high
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if ladder.chance([weight] * middle) >= probability else (middle, high)
    return high


def neighbours(ladder, count):
    """A key's users, of one size or of many, anywhere on the curve, and the weight of one more."""
    rng, middle = np.random.default_rng(3), users_for(ladder, 0.5, 1.0)
    for _ in range(count):
        typical = 2 ** rng.uniform(-6, 0)
        users = int(rng.choice([0, 1, 3, *rng.uniform(0, 1.5, 5) * middle * typical**-0.75]))
        others = np.minimum(typical * np.exp(rng.choice([0, 0.3, 1.5]) * rng.standard_normal(users)), 1)
        yield (
            others,
            rng.choice([1, typical, rng.random(), 2 ** -(rng.integers(11) ** 0.5), 10 ** -rng.uniform(2, 9)]),
        )


def worst_share(ladder, count):
    """The largest share of its epsilon that one user's step spends."""
    shares = []
    for others, weight in neighbours(ladder, count):
        before, after = chance(ladder, others), chance(ladder, [*others, weight])
        squared = (mp.mpf(weight) + ladder.slack) ** 2
        delta = ladder.delta1 * squared + ladder.delta0 * (before == 0)
        shares.append(exact_divergence(after, before, ladder.alpha, delta) / (ladder.epsilon1 * squared))
    return max(shares)


@pytest.mark.slow
@pytest.mark.parametrize(("epsilon", "delta", "cap"), SETTINGS)
def test_every_step_keeps_its_budget_and_little_is_wasted(epsilon, delta, cap):
    assert 0.8 < worst_share(bp.snaps_ladder(epsilon, delta, cap), 300) <= 1


@pytest.mark.parametrize(("epsilon", "delta", "cap"), SETTINGS)
def test_all_steps_together_convert_to_the_budget(epsilon, delta, cap):
    ladder = bp.snaps_ladder(epsilon, delta, cap)
    alpha, squared_norm = mp.mpf(ladder.alpha), (1 + mp.mpf(ladder.slack)) ** 2
    converting = (
        mp.exp((alpha - 1) * (ladder.epsilon1 * squared_norm - epsilon + mp.log(1 - 1 / alpha))) / alpha
    )
    assert 0.98 * delta < cap * ladder.delta0 + ladder.delta1 * squared_norm + converting <= delta


@pytest.mark.parametrize(
    "budget", [RenyiBudget(1.05, 3, 1e-12), RenyiBudget(1000, 5, 1e-6), RenyiBudget(19, 1e-7, 1e-18)], ids=str
)
def test_odd_renyi_budgets_get_the_rungs_that_can_be_certified(budget):
    ladder = renyi_ladder(budget, 4096)
    assert ladder.cost(4096).epsilon <= budget.epsilon and ladder.cost(4096).delta <= budget.delta
    assert (len(ladder.curves) < 11) == (budget.epsilon < 1e-6)


def test_adding_the_rungs_chances_is_caught(monkeypatch):
    def added(self, sums):
        total = np.minimum(
            sum(c(y / step) for step, c, y in zip(self.steps, self.curves, sums, strict=True)), 0.999
        )
        return total, 1 - total

    monkeypatch.setattr(SnapsLadder, "chances", added)
    assert worst_share(bp.snaps_ladder(1, 1e-5), 100) > 2


def test_the_chance_is_that_of_the_best_rung():
    ladder, weights = bp.snaps_ladder(1, 1e-5), np.array([0.125] * 40 + [0.5] * 10 + [1.0] * 3)
    steps = 2 ** (-np.arange(11) / 2)
    rungs = [
        curve(np.minimum(weights, step).sum() / step)
        for step, curve in zip(steps, ladder.curves, strict=True)
    ]
    assert 0 < np.argmax(rungs) < 10
    assert ladder.chance(weights) == pytest.approx(max(rungs), rel=1e-6)
    assert (ladder.chance([]), ladder.chance([0, 0]), ladder.chance([1] * 99)) == (0, 0, 1)
    assert 0 < ladder.complement([1] * 99) < 1e-15


def test_short_steps_rise_sooner():
    ladder = bp.snaps_ladder(1, 1e-5)
    midpoints = [
        users_for(ladder, 0.5, weight) * weight for weight in (1, 1 / 2, 1 / 4, 1 / 8, 1 / 16, 1 / 32)
    ]
    assert midpoints == pytest.approx([18.5, 15.8, 12.6, 10.2, 8.7, 7.9], abs=0.55)


@pytest.mark.parametrize("budget", [DpBudget(1, 1e-5), DpBudget(6, 1e-10)], ids=str)
def test_its_own_order_beats_that_of_one_curve(budget):
    own, borrowed = (
        renyi_ladder(each, 100) for each in (ladder_budget_for(budget), renyi_budget_for(budget))
    )
    assert own.alpha < borrowed.alpha
    assert users_for(own, 0.5, 1 / 8) < 0.97 * users_for(borrowed, 0.5, 1 / 8)


def test_a_table_that_fails_its_certificate_is_never_used(monkeypatch):
    monkeypatch.setattr(ladders, "certified_curve", lambda *_: None)
    with pytest.raises(ValueError, match="cannot hold a ladder"):
        renyi_ladder(RenyiBudget(14, 0.123, 1e-6), 5)


@pytest.mark.parametrize("weights", [[1.5], [-0.1], [math.nan], [[0.5]], 0.5, ["0.5"], [True], None])
def test_bad_weights_are_refused(weights):
    with pytest.raises(ValueError, match="numbers from 0 to 1"):
        bp.snaps_ladder(1, 1e-5).chance(weights)


def test_the_order_of_users_changes_nothing():
    ladder = bp.snaps_ladder(8, 1e-5)
    assert len({ladder.chance(order) for order in itertools.permutations([0.1, 0.7, 0.3, 1e-3, 0.9])}) == 1
