"""The staircase equals the paper's recurrence, and keeps Theorem 5 of docs/proofs/snaps.md."""

import math
from dataclasses import replace

import numpy as np
import pytest

from beam_partition.privacy.budgets.kinds import DpBudget, RenyiBudget
from beam_partition.privacy.conversion import dp_epsilon
from beam_partition.privacy.curves import staircase
from beam_partition.privacy.curves.staircase import snaps_staircase, staircase_for
from tests.privacy.curves.exact_coins import exact_divergence, mp

COARSE = [
    (18.5, 1e-3, 1e-7, 0.5, 5e-6, 0.25, 2, 1),
    (3, 0.01, 1e-4, 1.0, 1e-2, 0.3, 1, 2),
    (6, 0.02, 1e-5, 2.0, 1e-3, 0.125, 3, 1),
    (math.inf, 0.05, 1e-5, 1.0, 1e-4, 0.2, 0.5, 1),
]


def plain_step(q, alpha, epsilon, delta):
    """The paper's L, by bisection."""

    def renyi(a, b):
        if alpha == math.inf:
            return math.log(max(a / b, (1 - a) / (1 - b)))
        return math.log(a * (a / b) ** (alpha - 1) + (1 - a) * ((1 - a) / (1 - b)) ** (alpha - 1)) / (
            alpha - 1
        )

    if q == 0 or q + delta >= 1:
        return min(1, q + delta)
    start = q / (1 - delta)
    low, high = start, 1.0
    while low < (middle := (low + high) / 2) < high:
        within = max(renyi(middle, start), renyi(start, middle)) <= epsilon
        low, high = (middle, high) if within else (low, middle)
    return delta + (1 - delta) * low


def plain_staircase(alpha, epsilon0, delta0, epsilon1, delta1, step, r, sensitivity):
    values = [0.0]
    while values[-1] < 1:
        costs = [(step * i) ** r for i in range(min(len(values), math.ceil(sensitivity / step)))]
        values.append(
            min(
                plain_step(values[-1 - i], alpha, epsilon0 + epsilon1 * cost, delta0 + delta1 * cost)
                for i, cost in enumerate(costs)
            )
        )
    return values


def worst_share(curve, count):
    """The largest share of what the paper's lemma allows that a change of one weight spends."""
    rng, shares = np.random.default_rng(2), []
    for _ in range(count):
        # Just under an edge, where a short move crosses the most cells.
        cell = rng.choice(
            [
                rng.integers(1, len(curve.released)),
                rng.integers(1, 30),
                len(curve.released) - rng.integers(1, 30),
            ]
        )
        low = max(0.0, (cell - rng.choice([1e-9, rng.random()])) * curve.step)
        cells = rng.integers(math.ceil(curve.sensitivity / curve.step))
        high = low + min(
            curve.sensitivity * (1 - 1e-12), (cells + rng.choice([2e-9, rng.random()])) * curve.step
        )
        cost = (mp.mpf(high) - low) ** curve.r
        spent = exact_divergence(
            float(curve(high)), float(curve(low)), curve.alpha, curve.delta0 + curve.delta1 * cost
        )
        shares.append(spent / (curve.epsilon0 + curve.epsilon1 * cost))
    return max(shares)


@pytest.mark.parametrize("parameters", COARSE)
def test_equals_the_plain_version(parameters):
    np.testing.assert_allclose(snaps_staircase(*parameters).released, plain_staircase(*parameters), rtol=1e-8)


@pytest.mark.parametrize("parameters", COARSE)
def test_the_papers_lemma_holds_and_is_tight(parameters):
    curve = snaps_staircase(*parameters)
    assert 0.999 < worst_share(curve, 500) <= 1
    assert (
        worst_share(replace(curve, epsilon0=curve.epsilon0 * 0.99, epsilon1=curve.epsilon1 * 0.99), 500) > 1
    )


@pytest.mark.slow
def test_the_papers_setting():
    curve = staircase_for(DpBudget(1, 1e-5), 100)
    assert (curve.alpha, curve.epsilon0, curve.delta0, curve.step) == (18.5, 1e-5, 1e-9, 5e-4)
    assert 1 - 1e-9 < dp_epsilon(curve.guarantee(100), 1e-5) <= 1
    weights = [curve.weight_at(p) for p in (0.01, 0.1, 0.5, 0.9, 0.977)]
    assert weights == pytest.approx([8.92, 12.68, 17.05, 21.43, 23.97], abs=0.01)
    assert curve(weights[2]) >= 0.5 > curve(weights[2] - 1e-9)
    assert (curve(0), curve(100), curve.complement(100)) == (0, 1, 0)
    assert 0.999 < worst_share(curve, 3000) <= 1


def test_a_renyi_budget_is_kept(monkeypatch):
    monkeypatch.setattr(staircase, "PAPER_STEP", 0.5)
    spent = staircase_for(RenyiBudget(5, 2, 1e-4), 50, r=1).guarantee(50)
    assert spent.alpha == 5
    assert 2 - 1e-9 < spent.epsilon <= 2
    assert 1e-4 - 1e-15 < spent.delta <= 1e-4


def test_the_guarantee_scales_with_sensitivity():
    spent = snaps_staircase(*COARSE[1]).guarantee(10)
    assert (spent.epsilon, spent.delta) == pytest.approx((2.1, 0.021))


def test_it_stops_where_floats_cannot_reach_one():
    curve = snaps_staircase(50, 1e-3, 1e-22, 1, 1e-18, 0.25)
    assert 0 < curve.complement(1e9) < 1e-12
    assert curve(curve.weight_at(1)) == curve(1e9)
    assert worst_share(curve, 500) <= 1


def test_refusals(monkeypatch):
    with pytest.raises(ValueError, match="needs a Rényi epsilon"):
        staircase_for(DpBudget(0.1, 1e-5), 100)
    with pytest.raises(ValueError, match="needs a Rényi delta"):
        staircase_for(DpBudget(1, 1e-5), 10_000)
    with pytest.raises(ValueError, match="^step must"):
        snaps_staircase(18.5, 1e-5, 1e-9, 0.5, 5e-6, 1e-6)
    with pytest.raises(ValueError, match="^alpha must"):
        snaps_staircase(1, 1e-5, 1e-9, 0.5, 5e-6, 0.1)
    monkeypatch.setattr(staircase, "MAX_CELLS", 50)
    with pytest.raises(ValueError, match="over 50 cells"):
        snaps_staircase(18.5, 1e-5, 1e-9, 0.5, 5e-6, 0.1)
