"""Plans under a zCDP budget."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import log_ndtr, logsumexp, ndtri

import beam_partition as bp
from beam_partition.privacy import accounting
from beam_partition.privacy.accounting import GaussianCost
from beam_partition.privacy.budgets.kinds import DpBudget
from beam_partition.strategies.catalog import make_count_plan, make_plan
from beam_partition.strategies.counts.follow_up import CountedAfter, FollowUp

BUDGET = bp.ZcdpBudget(0.1, 1e-6)
REFUSED = [name for name in bp.STRATEGIES if name.endswith(("-snaps", "-ladder"))]
ALLOWED = [name for name in bp.STRATEGIES if name not in REFUSED]
ROWS = [(user, key) for user in range(400) for key in ("common", f"own {user}")]


def rho_and_delta(plan):
    """The most that a branch spends on noise and questions, added up apart from the plan's own accounting."""
    follow_up, totals = plan.follow_up or FollowUp(), []
    for number, branch in enumerate(plan.branches):
        epsilons, rho = [follow_up.coverage_epsilon], 0.0
        if survey := plan.survey:
            epsilons += [survey.first_epsilon, *survey.later_epsilons[number]]
        if follow_up.counts and isinstance(counts := follow_up.counts[number], CountedAfter):
            rho += counts.sigma**-2 / 2 + follow_up.cap_epsilon**2 / 2
        for cost in (each.cost for each in branch):
            if isinstance(cost, GaussianCost):
                rho += cost.sigma**-2 / 2
            else:
                assert cost.alpha == math.inf  # A bound at one finite order is no zCDP.
                epsilons += [cost.epsilon / (cost.parts or 1)] * (cost.parts or 1)
        totals.append((rho + sum(each**2 / 2 for each in epsilons), sum(each.cost.delta for each in branch)))
    return np.max(totals, axis=0)


@pytest.mark.parametrize("strategy", REFUSED)
def test_snaps_is_refused_with_the_reason(strategy):
    with pytest.raises(ValueError, match=f"{strategy} cannot keep a zCDP budget.*at one order.*use auto"):
        bp.select_partitions(ROWS, budget=BUDGET, strategy=strategy)


@pytest.mark.parametrize("strategy", ALLOWED)
def test_the_other_strategies_select(strategy):
    assert bp.select_partitions(ROWS, budget=BUDGET, strategy=strategy, insecure_seed=0) == ["common"]


@pytest.mark.parametrize("delta", [1e-12, 1e-3])
@pytest.mark.parametrize("rho", [1e-3, 0.1, 5])
def test_plans_keep_their_budget_and_use_most_of_it(rho, delta):
    budget = bp.ZcdpBudget(rho, delta)
    plans = [
        *(make_plan(budget, name, 3, estimate_coverage=asks) for name in ALLOWED for asks in (False, True)),
        *(make_plan(budget, rounds=rounds) for rounds in (1, None)),
        make_count_plan(budget, 3),
        make_count_plan(budget, strategy="auto", estimate_coverage=True),
        make_count_plan(budget, 5, strategy="auto", count_share=0.7, has_known_keys=True),
    ]
    for plan in plans:
        spent_rho, spent_delta = rho_and_delta(plan)
        assert 0.8 * rho <= spent_rho <= plan.spent().rho * (1 + 1e-12) and plan.spent().rho <= rho
        assert spent_delta <= delta


@pytest.mark.parametrize("strategy", ["optimal", "weighted-gaussian", "greedy-laplace"])
def test_the_chances_of_one_key_keep_the_bound_at_every_order(strategy):
    rule = make_plan(BUDGET, strategy, 1).branches[0][0].release
    chances = np.array([rule.chance(users) for users in range(100)])
    assert chances[1] <= BUDGET.delta and chances[-1] > 0.999
    inner = chances[(chances > 0) & (chances < 1 - 1e-5)]
    logs = np.log([inner, 1 - inner])
    for p, q in ((logs[:, 1:], logs[:, :-1]), (logs[:, :-1], logs[:, 1:])):
        # Delta may be taken off the outcome that the first dataset makes likelier.
        p = np.log(np.maximum(np.exp(p) - BUDGET.delta * (p > q), 1e-300))
        for alpha in (1.5, 2, 8, 64):
            assert (logsumexp(alpha * p + (1 - alpha) * q, axis=0) / (alpha - 1)).max() <= alpha * BUDGET.rho


@pytest.mark.parametrize("strategy", ["weighted-snaps", "weighted-ladder"])
def test_a_snaps_round_under_zcdp_is_caught_however_little_it_costs(strategy):
    plan = replace(make_plan(DpBudget(0.1, 1e-6), strategy, 2), budget=bp.ZcdpBudget(100, 0.01))
    with pytest.raises(ArithmeticError, match="rho=inf"):
        plan.checked()


def test_shares_add_up_to_the_total_and_cannot_pass_it():
    shared = bp.SharedBudget(budget=BUDGET)
    reports = [bp.SelectPartitions(budget=shared.share(part)).explain() for part in (0.25, 0.75)]
    for name in ("rho", "delta"):
        assert 0.999 <= sum(report.budget[name] for report in reports) / getattr(BUDGET, name) <= 1
    with pytest.raises(ValueError, match="cannot keep a zCDP budget"):
        bp.select_partitions(ROWS, budget=shared.share(0.5), strategy="sips-snaps")
    assert shared.remaining == 1
    assert bp.select_partitions(ROWS, budget=shared.share(0.5), insecure_seed=0) == ["common"]
    assert "common" in bp.count_partitions(ROWS, budget=shared.share(0.5), strategy="auto", insecure_seed=0)
    with pytest.raises(ValueError, match="overspent"):
        bp.select_partitions(ROWS, budget=shared.share(0.01))


@pytest.mark.parametrize(
    ("rho", "delta"), [(0, 1e-6), (math.nan, 1e-6), (math.inf, 1e-6), (0.1, 0), (0.1, 0.1)]
)
def test_a_budget_out_of_range_is_refused(rho, delta):
    with pytest.raises(ValueError, match=r"rho|zCDP delta"):
        bp.select_partitions(ROWS, budget=bp.ZcdpBudget(rho, delta))


@pytest.mark.parametrize(("sigma", "failure"), [(0.3, 0.01), (3, 0.01), (30, 1e-5), (300, 0.01)])
def test_gaussian_noise_keeps_rho_at_every_order_once_failures_are_left_out(sigma, failure):
    """A failure lies in a tail, so both runs are cut off where the likelier one has that mass left."""
    rho = accounting.zcdp_total([GaussianCost(sigma, failure)]).rho
    shift, cut = 1 / sigma, 1 / sigma - ndtri(failure)
    assert accounting.zcdp_sigma(rho, failure, 0) >= sigma * (1 - 1e-9)
    largest = 0
    for (p, q), alpha in itertools.product(((0, shift), (shift, 0)), 1 + np.geomspace(1e-3, 300, 60)):
        kept = (
            log_ndtr(cut - alpha * p - (1 - alpha) * q)
            - alpha * log_ndtr(cut - p)
            - (1 - alpha) * log_ndtr(cut - q)
        )
        largest = max(largest, shift**2 / 2 + kept / (alpha - 1) / alpha)
    assert 0.9 * shift**2 / 2 < largest <= rho


@pytest.mark.parametrize("sigma", [1, 3, 30])
def test_rho_pays_for_failures_that_make_the_runs_easier_to_tell_apart(sigma):
    """Leaving out the values midway between the two means costs more than the noise alone does."""
    shift, half_width = 1 / sigma, 0.01

    def left_out(mean):
        return math.exp(log_ndtr(half_width - mean)) - math.exp(log_ndtr(-half_width - mean))

    failure = left_out(shift / 2)
    largest = max(
        shift**2 / 2
        + (math.log1p(-left_out((alpha - 0.5) * shift)) - math.log1p(-failure)) / (alpha - 1) / alpha
        for alpha in 1 + np.geomspace(1e-2, 300, 60)
    )
    assert 1.001 * shift**2 / 2 < largest <= accounting.zcdp_total([GaussianCost(sigma, failure)]).rho


def test_floating_point_and_failures_take_little_of_a_small_rho():
    plan = make_plan(bp.ZcdpBudget(0.005, 1e-6))
    last = plan.branches[-1 - len(plan.survey.for_few)]
    assert last[0].weighting.cap == 4096
    assert sum(each.cost.sigma**-2 for each in last) / 2 > 0.98 * 0.005
