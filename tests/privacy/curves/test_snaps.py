"""Conditions (A) and (B) of docs/proofs/snaps.md at 80 digits, and curves that must be refused."""

import itertools
import math
import pickle
from dataclasses import replace

import numpy as np
import pytest

from beam_partition.privacy.budgets.kinds import DpBudget, RenyiBudget
from beam_partition.privacy.conversion import dp_epsilon
from beam_partition.privacy.curves.optimal import optimal_curve
from beam_partition.privacy.curves.snaps import renyi_budget_for, renyi_snaps_curve, snaps_curve
from beam_partition.privacy.curves.snaps_certificate import (
    LONGEST_STEP,
    Claim,
    Table,
    certifies,
    checked_steps,
    short_step_cost,
    step_budgets,
    weight_error,
)
from tests.privacy.curves.exact_coins import exact_divergence, honoured, mp

DP_SETTINGS = [
    *itertools.product([0.01, 0.1, 1, 20], [1e-15, 1e-2], [1, 100_000], [2]),
    (1, 1e-5, 100, 2),
    (0.9, 9e-6, 10_000, 2),
    (8, 1e-10, 1000, 2),
    (3, 0.3, 4, 2),
    (1, 1e-5, 100, 1.5),
    (0.05, 1e-8, 10, 1.1),
    (1, 1e-5, 1, 1),
    (0.01, 1e-15, 1, 1),
    (20, 0.3, 1, 1),
]
SETTINGS = [
    *((renyi_budget_for(DpBudget(epsilon, delta), r), cap, r) for epsilon, delta, cap, r in DP_SETTINGS),
    (renyi_budget_for(DpBudget(1, 1e-5)).share(1 / 13), 100, 2),
    (renyi_budget_for(DpBudget(0.01, 1e-15)).share(1 / 13), 100_000, 2),
    (RenyiBudget(1.05, 3, 1e-12), 10, 2),
    (RenyiBudget(2.5, 0.01, 1e-24), 100_000, 2),
    (RenyiBudget(1000, 5, 1e-6), 100, 2),
    (RenyiBudget(18.5, 0.5, 5e-6), 100, 1),
    (RenyiBudget(400, 4e-4, 7e-4), 100, 1),
]


def exact_value(table, weight):
    """The curve for which the proof is written, from the right at 0."""
    position = min(max(mp.mpf(weight), 0) / table.cell, len(table.released) - 1)
    knot = min(int(position), len(table.released) - 2)
    left, right = (honoured(table.released[at], table.withheld[at]) for at in (knot, knot + 1))
    return left + (position - knot) * (right - left)


def sample_steps(curve, count):
    """(y, d): anywhere, at both ends, around the middle and across knots, with d from 1e-18 to over 1."""
    rng = np.random.default_rng(7)
    cell, end = curve.table.cell, curve.weight_at(1)
    for _ in range(count):
        step = rng.choice([1, LONGEST_STEP, rng.random(), rng.random() / 8, 10 ** rng.uniform(-18, 0)])
        near = 10 ** rng.uniform(-3, 1) * max(1, cell)
        places = [
            rng.uniform(0, end),
            rng.uniform(0, curve.weight_at(0.5)),
            curve.weight_at(rng.random()),
            10 ** rng.uniform(-30, 0),
            near,
            max(0, end - near),
            max(0, cell * rng.integers(end / cell) - step * mp.mpf(rng.random())),
        ]
        yield mp.mpf(places[rng.integers(len(places))]), mp.mpf(step)


def worst_a(curve, steps):
    """The largest share of its epsilon that any step spends: condition (A) holds if it is at most 1."""
    return max(
        exact_divergence(
            exact_value(curve.table, y + d),
            exact_value(curve.table, y),
            curve.alpha,
            curve.delta1 * d**curve.r,
        )
        / (curve.epsilon1 * d**curve.r)
        for y, d in steps
    )


def worst_b(curve):
    """The largest share of its bound that the curve reaches: condition (B) holds if it is at most 1."""
    steps = [mp.mpf(d) for d in (*np.geomspace(1e-30, 1, 60), *np.linspace(0.001, LONGEST_STEP, 97))]
    return max(exact_value(curve.table, d) / (curve.delta0 + curve.delta1 * d**curve.r) for d in steps)


@pytest.mark.slow
@pytest.mark.parametrize(("budget", "cap", "r"), SETTINGS)
def test_conditions_hold_and_little_is_wasted(budget, cap, r):
    curve = renyi_snaps_curve(budget, cap, r)
    assert 0.9 < worst_a(curve, sample_steps(curve, 400)) <= 1
    assert worst_b(curve) <= 1


@pytest.mark.parametrize(("budget", "cap", "r"), SETTINGS)
def test_rounding_is_a_small_move_in_weight_and_is_paid_for(budget, cap, r):
    curve = renyi_snaps_curve(budget, cap, r)
    error = weight_error(curve.table)
    weights = np.array([float(y) for y, _ in sample_steps(curve, 100) if y > 0] + [5e-324, 1e300])
    for weight, *coin in zip(weights, curve(weights), curve.complement(weights), strict=True):
        low, high = (exact_value(curve.table, mp.mpf(weight) + move) for move in (-error, error))
        for rounded in (mp.floor, mp.ceil):
            assert low <= rounded(honoured(*coin) * 2**128) / 2**128 <= high
    keys = 2**40 if r >= 1.25 else 2**32
    assert 2 * error * keys ** (1 / r) <= curve.slack * (1 + 1e-12)
    scale = (1 + mp.mpf(curve.slack)) ** r
    assert curve.alpha == budget.alpha
    assert curve.epsilon1 * scale <= budget.epsilon
    assert cap * mp.mpf(curve.delta0) + curve.delta1 * scale <= budget.delta


@pytest.mark.parametrize(("epsilon", "delta", "cap", "r"), DP_SETTINGS)
def test_the_chosen_budget_converts_to_what_was_asked(epsilon, delta, cap, r):
    assert epsilon * (1 - 1e-9) <= dp_epsilon(renyi_budget_for(DpBudget(epsilon, delta), r), delta) <= epsilon


@pytest.mark.parametrize("setting", [(1, 1e-5, 100, 2), (0.01, 1e-15, 1, 2), (1, 1e-5, 1, 1)])
def test_a_curve_two_percent_too_steep_is_caught(setting):
    curve = snaps_curve(*setting)
    # The same as squeezing the weights by 2%.
    broken = replace(curve, epsilon1=curve.epsilon1 / 1.02**curve.r)
    assert worst_a(broken, sample_steps(broken, 400)) > 1
    assert certifies(curve.table, curve)
    assert not certifies(broken.table, broken)


@pytest.mark.parametrize("change", [{"delta0": 1e-10}, {"delta1": 2.5e-6}])
def test_a_curve_that_starts_too_high_is_caught(change):
    broken = replace(snaps_curve(1, 1e-5), **change)
    assert worst_b(broken) > 1
    assert not certifies(broken.table, broken)


@pytest.mark.parametrize("setting", [(1, 1e-5, 100), (0.01, 1e-2, 1), (0.01, 1e-15, 1)])
@pytest.mark.parametrize("probability", [0.45, 0.5, 0.55])
def test_one_steep_cell_is_caught(setting, probability):
    curve = snaps_curve(*setting)
    cell, knot = curve.table.cell, int(curve.weight_at(probability) / curve.table.cell)
    released, withheld = curve.table.released.copy(), curve.table.withheld.copy()
    withheld[knot] -= curve.table.rises()[knot] / 10
    released[knot] = 1 - withheld[knot]
    broken = replace(curve, table=Table(cell, released, withheld))
    assert worst_a(broken, [(mp.mpf(knot - 0.5) * cell, mp.mpf(1e-12))]) > 1
    assert not certifies(broken.table, broken)


def test_jumping_to_one_is_caught():
    curve = snaps_curve(1, 1e-5)
    table = Table(curve.table.cell, np.append(curve.table.released, 1), np.append(curve.table.withheld, 0))
    broken = replace(curve, table=table)
    assert worst_a(broken, [(broken.weight_at(1) - mp.mpf(1e-13), mp.mpf(1e-13))]) > 1
    assert not certifies(table, broken)


@pytest.mark.parametrize(
    "claim", [Claim(18.5, 0.5, 0, 1e-5, 2), Claim(1e4, 9, 0, 0.3, 1.3), Claim(1.1, 1e-6, 0, 0.1, 1)]
)
@pytest.mark.parametrize("cell", [1 / 128, 1 / 4, 8])
def test_chords_between_checked_steps_stay_within_the_budget(claim, cell):
    steps = checked_steps(claim, cell)
    assert set(np.arange(cell, 1.001, cell)) <= set(steps)
    epsilons, deltas = step_budgets(claim, steps)
    rate = mp.mpf(claim.alpha) - 1
    for at, share in itertools.product(range(len(steps) - 1), map(mp.mpf, (0, 0.01, 0.5, 1))):
        step, delta = ((1 - share) * values[at] + share * values[at + 1] for values in (steps, deltas))
        moment = (1 - share) * mp.exp(rate * epsilons[at]) + share * mp.exp(rate * epsilons[at + 1])
        assert mp.log(moment) / rate <= claim.epsilon1 * step**claim.r * (1 + 1e-12)
        assert delta <= claim.delta1 * step**claim.r * (1 + 1e-12)


@pytest.mark.parametrize("alpha", [1.01, 2.5, 18.5, 3000])
def test_the_bound_for_short_steps(alpha):
    rng = np.random.default_rng(3)
    for _ in range(200):
        both = 1 / (1 + math.exp(rng.normal(0, 4)))
        gap, share = both * (1 - both) * 10 ** rng.uniform(-6, -0.1), rng.choice([1, rng.random()])
        start = both + mp.mpf(gap) * (1 - share) * rng.random()
        bound = short_step_cost(both, gap, 1 - both - gap, alpha)
        assert exact_divergence(start + gap * mp.mpf(share), start, alpha, 0) <= bound * share**2 * (1 + 1e-9)


def test_a_whole_release_is_private_by_enumeration():
    epsilon, delta, cap = 1.0, 0.05, 2
    curve, rng = snaps_curve(epsilon, delta, cap), np.random.default_rng(5)

    def excess(scale):
        before = np.append(rng.uniform(0, 2 * curve.weight_at(0.5), 4), np.zeros(cap))
        move = rng.random(len(before)) ** 8
        outputs = np.array(list(itertools.product([False, True], repeat=len(before))))
        first, second = (
            np.where(outputs, curve(weights), curve.complement(weights)).prod(axis=1)
            for weights in (before, before + scale * move / np.linalg.norm(move))
        )
        return max(
            np.maximum(a - math.exp(epsilon) * b, 0).sum() for a, b in ((first, second), (second, first))
        )

    assert max(excess(1) for _ in range(300)) <= delta < max(excess(2) for _ in range(300))


def test_the_papers_setting():
    curve = snaps_curve(1, 1e-5, 100)
    assert curve.weight_at(0.5) <= 17.15
    assert curve.slack < 1e-7
    assert len(pickle.dumps(curve)) < 30_000


@pytest.mark.parametrize(("budget", "cap", "r"), SETTINGS)
def test_workers_get_the_very_table_that_was_certified(budget, cap, r):
    curve = renyi_snaps_curve(budget, cap, r)
    copy = pickle.loads(pickle.dumps(curve))
    assert (copy, copy.table.cell) == (curve, curve.table.cell)
    assert np.array_equal(copy.table.released, curve.table.released)
    assert np.array_equal(copy.table.withheld, curve.table.withheld)


@pytest.mark.parametrize("middle", [(0.5, 0.5), (0.5, 0.5 - 2.0**-54), (0.5 - 2.0**-54, 0.5)])
def test_a_knot_next_to_one_half_survives_pickling(middle):
    released, withheld = np.array([(0, 1), middle, (1, 0)]).T
    copy = pickle.loads(pickle.dumps(Table(1.0, released, withheld)))
    assert (copy.released[1], copy.withheld[1]) == middle


def test_values_complements_and_inverse():
    curve = snaps_curve(1, 1e-5)
    weights = np.linspace(0, 50, 5001)
    assert np.all(np.diff(curve(weights)) >= 0)
    np.testing.assert_allclose(curve(weights) + curve.complement(weights), 1, atol=1e-15, rtol=0)
    assert (curve(0), curve.complement(0), curve(math.inf)) == (0, 1, 1)
    assert 0 < curve.complement(math.inf) <= 2.0**-54
    assert curve([]).shape == (0,)
    for probability in (1e-6, 0.3, 0.5, 0.99):
        assert curve(curve.weight_at(probability)) == pytest.approx(probability, rel=1e-12)


@pytest.mark.parametrize("r", [1, 0.5])
def test_the_l1_curve_needs_no_cap_and_is_nearly_optimal(r):
    curve, best = snaps_curve(1, 1e-5, r=r), optimal_curve(DpBudget(1, 1e-5), 1)
    assert (curve.alpha, curve.delta0, curve.r) == (math.inf, 0, 1)
    counts = np.arange(30)
    assert np.all(curve(counts) <= best(counts))
    assert curve.complement(counts).sum() < best.complement(counts).sum() + 0.2


def test_refusals():
    with pytest.raises(ValueError, match="no continuous curve has r > 2"):
        snaps_curve(1, 1e-5, r=3)
    with pytest.raises(ValueError, match="no continuous curve has alpha = inf"):
        renyi_snaps_curve(RenyiBudget(math.inf, 1, 1e-5), 10)
    with pytest.raises(ValueError, match="double precision"):
        renyi_snaps_curve(RenyiBudget(math.inf, 1e-9, 1e-20), 10, 1)
    for name, value in [
        ("r", 0),
        ("r", math.nan),
        ("max_partitions_per_user", 0),
        ("epsilon", 0),
        ("delta", 0),
    ]:
        with pytest.raises(ValueError, match=f"^{name} must"):
            snaps_curve(**{"epsilon": 1, "delta": 1e-5, name: value})
    for weight in (-1, math.nan):
        with pytest.raises(ValueError, match="weights must"):
            snaps_curve(1, 1e-5)([1, weight])
