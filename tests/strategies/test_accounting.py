import math
from dataclasses import replace

import mpmath
import numpy as np
import pytest
from dp_accounting.pld import privacy_loss_distribution as pld
from dp_accounting.rdp import rdp_privacy_accountant

from beam_partition import STRATEGIES, RenyiBudget, SharedBudget
from beam_partition.cli.main import main
from beam_partition.engine.one_block import histograms_of
from beam_partition.kernels.randomness import Secret
from beam_partition.kernels.weights import FULL_NORM, UNIT
from beam_partition.privacy import accounting
from beam_partition.privacy.accounting import GaussianCost, RenyiCost
from beam_partition.privacy.budgets.kinds import DpBudget
from beam_partition.privacy.budgets.shares import requested_budget
from beam_partition.privacy.conversion import dp_epsilon
from beam_partition.strategies.auto import survey
from beam_partition.strategies.auto.survey import ExactHistograms
from beam_partition.strategies.catalog import make_count_plan, make_plan
from beam_partition.strategies.weightings import Counting
from tests.builders import block_of

BUDGET = DpBudget(1, 1e-5)
BUDGETS = [
    BUDGET,
    DpBudget(0.01, 1e-15),
    DpBudget(0.01, 1e-2),
    DpBudget(20, 1e-15),
    DpBudget(20, 1e-2),
    RenyiBudget(18.5, 0.5, 5e-6),
    RenyiBudget(2, 0.05, 1e-9),
    RenyiBudget(10, 0.5, 1e-2),
]


@pytest.mark.slow
@pytest.mark.parametrize("budget", BUDGETS, ids=str)
@pytest.mark.parametrize(
    ("strategy", "rounds"), [*((name, None) for name in STRATEGIES), ("auto", 1), ("auto", 2)]
)
def test_plans_keep_their_budget_and_use_it(budget, strategy, rounds):
    spent = make_plan(budget, strategy, rounds=rounds).spent()
    assert spent.epsilon <= budget.epsilon
    assert spent.delta <= budget.delta
    assert spent.epsilon > 0.9 * budget.epsilon
    assert spent.delta > 0.5 * budget.delta


@pytest.mark.parametrize("cap", [1, 2, 100_000])
@pytest.mark.parametrize("strategy", ["auto", "mad2r-snaps", "mad2r-gaussian", "optimal"])
def test_the_ends_of_the_range_of_caps(strategy, cap):
    assert make_plan(BUDGET, strategy, cap).spent().delta <= BUDGET.delta


@pytest.mark.slow
@pytest.mark.parametrize(
    ("budget", "cap", "rounds"),
    [
        (DpBudget(0.005, 1e-6), 100_000, 64),
        (DpBudget(0.0002, 1e-6), 40_000, 12),
        (DpBudget(20, 1e-15), 100_000, 64),
    ],
)
def test_floating_point_is_paid_for_at_the_ends_of_the_range(budget, cap, rounds):
    plan = make_plan(budget, "auto", cap, rounds=rounds)
    assert 0.5 * budget.delta < plan.spent().delta <= budget.delta
    assert 0 < sum(each.cost.distortion for each in plan.branches[-1]) < budget.epsilon / 199


def test_a_cost_that_is_not_a_number_is_refused(monkeypatch):
    plan = make_plan(BUDGET)
    monkeypatch.setattr(accounting, "gaussian_delta", lambda *_: math.nan)
    with pytest.raises(ArithmeticError, match="over"):
        plan.checked()


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_a_plan_that_overspends_is_refused(strategy):
    plan = make_plan(BUDGET, strategy)
    for tighter in (DpBudget(0.97, 1e-5), DpBudget(1, 0.9e-5)):
        with pytest.raises(ArithmeticError, match="over"):
            replace(plan, budget=tighter).checked()


def test_counts_keep_their_budget():
    for budget in (BUDGET, RenyiBudget(18.5, 0.5, 5e-6)):
        assert 0 < make_count_plan(budget, 10).spent().delta <= budget.delta


@pytest.mark.slow
@pytest.mark.parametrize("tier", [0, 3])
@pytest.mark.parametrize("for_few", [False, True])
def test_auto_agrees_with_dp_accounting(tier, for_few):
    plan = make_plan(BUDGET)
    number = -1 if for_few else -1 - len(plan.survey.for_few)
    branch = plan.branches[number]
    norm = branch[0].weighting.tiers[tier].norm / FULL_NORM
    sigma = sum(each.release.sigma**-2 for each in branch) ** -0.5
    whole = pld.from_gaussian_mechanism(sigma, norm, value_discretization_interval=1e-5)
    for epsilon in (plan.survey.first_epsilon, *plan.survey.later_epsilons[number]):
        whole = whole.compose(
            pld.from_privacy_parameters(pld.common.DifferentialPrivacyParameters(epsilon, 0), 1e-5)
        )
    failure = math.e * sum(each.costs[tier].delta_unweighted for each in branch)
    assert 0.88 * BUDGET.delta < whole.get_delta_for_epsilon(1.0) + failure <= BUDGET.delta


def test_joint_rounds_agree_with_dp_accounting():
    costs = [GaussianCost(13.0, 0.0), RenyiCost(18.5, 0.4, 1e-6)]
    expected, _ = rdp_privacy_accountant.compute_delta([18.5], [0.4 + 18.5 / 2 / 13**2], 1.0)
    assert accounting.delta_at(costs, 1.0) == pytest.approx(expected + 1e-6)


def test_the_threshold_covers_every_check_of_every_novel_key():
    """Worked out again from the noise and the coefficients alone."""
    for branch in make_plan(BUDGET).branches:
        for tier, (keys, norm) in enumerate(getattr(branch[0].weighting, "tiers", ())):
            variance = push = weighted = unweighted = mpmath.mpf(0)
            for rule in (each.release for each in branch):
                variance, push = (
                    variance + rule.share,
                    push + mpmath.sqrt(rule.share) * norm / FULL_NORM / rule.sigma,
                )
                weighted += rule.releases * mpmath.ncdf((push - rule.threshold) / mpmath.sqrt(variance))
                unweighted += rule.releases * mpmath.ncdf(-rule.threshold / mpmath.sqrt(variance))
            costs = [each.costs[tier] for each in branch]
            paid = sum(cost.delta for cost in costs), sum(cost.delta_unweighted for cost in costs)
            assert paid == pytest.approx((float(weighted) * keys, float(unweighted) * keys), rel=1e-6, abs=0)


def test_the_surveys_noise_has_its_scale_and_is_independent():
    draws = np.array([survey.noisy([5 * UNIT] * 6, 0.02, Secret.draw(n)) for n in range(1000)])
    assert np.abs(draws - 5).mean() == pytest.approx(50, rel=0.04)
    assert np.abs(np.corrcoef(draws.T) - np.eye(6)).max() < 0.12


@pytest.mark.parametrize("has_known_keys", [False, True])
@pytest.mark.parametrize(("users", "size", "path"), [(20_000, 1, 0), (20_000, 20, 1), (900, 20, 2)])
def test_the_survey_asks_what_its_branch_pays_for_and_reads_nothing_else(
    monkeypatch, users, size, path, has_known_keys
):
    plan = (
        make_count_plan(BUDGET, strategy="auto", has_known_keys=True) if has_known_keys else make_plan(BUDGET)
    )
    planned, noisy, asked = plan.survey, survey.noisy, []
    # The first user's keys are rare, so that they move every answer.
    keys = {user: list(range(user % 7, user % 7 + size)) for user in range(1, users)}
    block = block_of({0: list(range(30, 30 + size))} | keys, 50)
    histograms = histograms_of(block)

    def noting(exact, epsilon, secret):
        asked.append((exact, epsilon, secret, noisy(exact, epsilon, secret)))
        return asked[-1][-1].copy()

    monkeypatch.setattr(survey, "noisy", noting)
    choice = planned.choose(histograms, Secret.draw(0))
    assert planned.later_epsilons[choice.branch] == planned.paths[path].epsilons
    exacts, epsilons, secrets, answers = zip(*asked, strict=True)
    assert epsilons == (planned.first_epsilon, *planned.later_epsilons[choice.branch])
    assert len(set(secrets)) == len(secrets)

    # With the same answers, a neighbour is asked the same questions, and other data gets the same branch.
    smaller = histograms_of(block.keep(block.spread(np.arange(users) > 0)))
    for other in (smaller, ExactHistograms(*(0 * each for each in histograms))):
        replies, heard = iter(answers), []
        monkeypatch.setattr(
            survey, "noisy", lambda exact, *_, h=heard, r=replies: h.append(exact) or next(r).copy()
        )
        assert planned.choose(other, Secret.draw(0)) == choice
        moves = [np.abs(np.subtract(*both)).sum() for both in zip(exacts, heard, strict=True)]
        assert other is not smaller or 0 < min(moves) <= max(moves) <= UNIT


def test_shares_compose_into_the_total():
    total = SharedBudget(1, 1e-5)
    shares = [total.share(fraction) for fraction in (0.5, 0.3, 0.2)]
    plans = [
        make_plan(requested_budget(None, None, share), strategy)
        for share, strategy in zip(shares, ["auto", "mad2r-gaussian", "greedy-laplace"], strict=True)
    ]
    spent = [plan.spent() for plan in plans]
    joint = RenyiBudget(spent[0].alpha, sum(s.epsilon for s in spent), sum(s.delta for s in spent))
    assert 0.999 < dp_epsilon(joint, 1e-5) <= 1


def test_ten_tenths_fit_and_no_more():
    total = SharedBudget(budget=RenyiBudget(10, 1, 1e-6))
    for _ in range(10):
        total.share(0.1).spend()
    assert total.remaining == 0
    with pytest.raises(ValueError, match="overspent"):
        total.share(0.001).spend()


def test_an_infinite_order_is_ordinary_dp():
    assert make_plan(RenyiBudget(math.inf, 1, 1e-5)) == make_plan(BUDGET)


@pytest.mark.parametrize("strategy", ["weighted-gaussian", "weighted-snaps"])
def test_whole_counts_are_refused_by_a_rule_for_unit_weights(strategy):
    ((each,),) = make_plan(BUDGET, strategy).branches
    replace(each, weighting=Counting(1))
    with pytest.raises(ValueError, match="more than 1 in L2 norm"):
        replace(each, weighting=Counting(2))


def test_the_command_says_that_a_recipe_overspends(monkeypatch, capsys):
    monkeypatch.setattr("beam_partition.strategies.published.part_of", lambda budget: DpBudget(2, 1e-5))
    assert main(["plan", "--epsilon=1", "--delta=1e-5", "--strategy=optimal"]) == 1
    assert "the optimal plan would spend" in capsys.readouterr().err
