"""What each kind of `auto`'s branches may spend, once the survey is paid for."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from beam_partition.privacy import accounting
from beam_partition.privacy.accounting import MARGIN, GaussianCost, RenyiCost
from beam_partition.privacy.bisection import least
from beam_partition.privacy.budgets.kinds import Budget, DpBudget, RenyiBudget, ZcdpBudget
from beam_partition.privacy.curves.ladder import ladder_budget_for
from beam_partition.privacy.noise import rounded_gaussian
from beam_partition.strategies import calibration
from beam_partition.strategies.auto.accumulation import AccumulationBudget
from beam_partition.strategies.auto.survey import Survey
from beam_partition.strategies.counts.follow_up import FollowUp

# Round figures, which `python -m benchmarks.search --constants` tests.
_SURVEY_SHARE = 0.025  # Of epsilon. It adds 0.3% to the rounds' noise, or 2% for few users.
_ENOUGH_FOR_SURVEY = 0.05  # The most epsilon that it takes. Its noise is then a few dozen users.
_THRESHOLD_SHARE = 0.6  # Of delta, for releasing a novel key of a user at the cap. The noise gets the rest.

_SURVEY_RENYI_SHARE = 0.01  # Of a Rényi or zCDP budget. It stands in for _SURVEY_SHARE.
# Shares of the cap. Users up to each are accounted apart: fewer keys risk less, which leaves more for weight.
_TIERS = (0.25, 0.5, 0.75, 1.0)
_MOST_FOR_ROUNDING = 0.01  # The largest share of epsilon or rho that floating point may cost.
_REFIT_MARGIN = 0.995  # Each refit aims a little under the budget, so that the loop ends soon.

DeltaCurve = Callable[[float], float]  # The delta of a mechanism at each epsilon.


class BranchBudgets(NamedTuple):
    """The budget of each kind of branch. Only one branch runs. None means that the kind is not possible."""

    ladder: RenyiBudget | None
    gaussian: Callable[[int], AccumulationBudget | None]  # By the number of draws that one user may change.
    single_round: Budget  # For pi* and for one-pass counts.


def survey_within(budget: Budget) -> Survey:
    """The survey for a plan with this budget. It has no branches yet."""
    if isinstance(budget, DpBudget):
        return Survey(min(budget.epsilon * _SURVEY_SHARE, _ENOUGH_FOR_SURVEY))
    return Survey(calibration.pure_epsilon(budget.share(_SURVEY_RENYI_SHARE)))


def affordable_draws(budget: Budget) -> float:
    """How many Gaussian draws one user may change, before their floating point costs too much."""
    if isinstance(budget, ZcdpBudget):
        in_root = accounting.zcdp_rounding(rounded_gaussian.DISTORTION)
        return _MOST_FOR_ROUNDING / 2 * math.sqrt(budget.rho) / in_root
    factor = 2 if isinstance(budget, DpBudget) else (2 * budget.alpha - 1) / (budget.alpha - 1)
    return _MOST_FOR_ROUNDING * budget.epsilon / (factor * rounded_gaussian.DISTORTION)


def budgets_after_survey(
    budget: Budget, survey: Survey, draws: int, follow_up: FollowUp
) -> tuple[Budget, BranchBudgets, BranchBudgets]:
    """The budgets that the survey's three paths leave, if they also pay for the questions of `follow_up`.

    `draws` is the most Gaussian draws whose mean one user can change.
    """
    at_once = (survey.first_epsilon, *follow_up.questions_with(counting_round=False))
    laters = [(*path.epsilons, *follow_up.questions) for path in survey.paths[1:]]
    paths = [(survey.first_epsilon, *later) for later in laters]
    distortion = draws * rounded_gaussian.DISTORTION
    if isinstance(budget, ZcdpBudget):
        many, few = (_zcdp_budgets(budget, questions) for questions in paths)
        return _zcdp_budgets(budget, at_once).single_round, many, few
    if isinstance(budget, RenyiBudget):
        many, few = (_renyi_budgets(budget, questions, distortion) for questions in paths)
        return _renyi_budgets(budget, at_once, distortion).single_round, many, few
    # Each case is fitted alone to a target delta. The accounting takes the worse case at every epsilon, which
    # can be a little over the budget, so the targets are lowered until the whole fits.
    targets = [budget.delta] * len(paths)
    while True:
        fitted = (_dp_budgets(budget, *each, distortion) for each in zip(targets, paths, strict=True))
        found, curves = zip(*fitted, strict=True)
        worst = accounting.worst_delta_after_survey(list(zip(laters, curves, strict=True)))
        spent = accounting.delta_after_survey(worst, [survey.first_epsilon], budget.epsilon)
        if spent <= budget.delta:
            # The first path's delta is under the others' wherever it is asked for, so it changes nothing.
            lowest = min(worst(budget.epsilon + sign * survey.first_epsilon) for sign in (-1, 1))
            return DpBudget((budget.epsilon - sum(at_once)) * MARGIN, lowest * MARGIN), found[0], found[1]
        own = [
            accounting.delta_after_survey(*each, budget.epsilon) for each in zip(curves, paths, strict=True)
        ]
        room = _REFIT_MARGIN * budget.delta * max(own) / spent
        targets = [target * min(1, room / used) for target, used in zip(targets, own, strict=True)]


def _zcdp_budgets(budget: ZcdpBudget, questions: Sequence[float]) -> BranchBudgets:
    """The ladder is left out, since it holds at one Rényi order only."""
    rest = calibration.part_of(calibration.after_pure(budget, *questions))

    def gaussian(draws: int) -> AccumulationBudget:
        assert isinstance(rest, ZcdpBudget)
        failure = calibration.zcdp_failure(rest)
        sigma = accounting.zcdp_sigma(rest.rho, failure, draws * rounded_gaussian.DISTORTION)
        return AccumulationBudget({1.0: max(sigma, rounded_gaussian.LEAST_SIGMA)}, failure)

    return BranchBudgets(None, gaussian, rest)


def _renyi_budgets(budget: RenyiBudget, questions: Sequence[float], distortion: float) -> BranchBudgets:
    def less(*costs: accounting.Cost) -> float:
        return (budget.epsilon - accounting.renyi_total(costs, budget.alpha).epsilon) * MARGIN

    survey = list(map(accounting.pure, questions))
    rest, for_noise = less(*survey), less(*survey, GaussianCost(math.inf, budget.delta, None, distortion))
    gaussian = None
    if for_noise > rest / 2:
        sigma = max(math.sqrt(budget.alpha / (2 * for_noise)), rounded_gaussian.LEAST_SIGMA)
        gaussian = AccumulationBudget({1.0: sigma}, budget.delta)
    return BranchBudgets(replace(budget, epsilon=rest), lambda _: gaussian, replace(budget, epsilon=rest))


def _dp_budgets(
    budget: DpBudget, target: float, questions: Sequence[float], distortion: float
) -> tuple[BranchBudgets, DeltaCurve]:
    """Budgets that keep delta within `target` after these questions, and a bound on every branch."""
    epsilon, failure, renyi = budget.epsilon, target * _THRESHOLD_SHARE, ladder_budget_for(budget)

    def gaussian(sigma: float, tier: float) -> DeltaCurve:
        # The threshold holds Lemma 9's failure term to `failure` at epsilon. Above it, that may grow as e^x.
        return lambda x: accounting.delta_at(
            [GaussianCost(sigma, tier * failure * max(1, math.exp(x - epsilon)), None, distortion)], x
        )

    def ladder(spent: float) -> DeltaCurve:
        return lambda x: accounting.delta_at([RenyiCost(renyi.alpha, spent, renyi.delta)], x)

    def after(curve: DeltaCurve) -> float:
        return accounting.delta_after_survey(curve, questions, epsilon)

    def worst_branch(x: float) -> float:
        return max(ladder(rest.epsilon)(x), *(gaussian(sigma, tier)(x) for tier, sigma in sigmas.items()))

    def least_sigma(tier: float) -> float:
        def fits(sigma: float) -> bool:
            return after(gaussian(sigma, tier)) <= target

        return least(fits, rounded_gaussian.LEAST_SIGMA, 1e6, steps=16)

    sigmas = {tier: least_sigma(tier) for tier in _TIERS}
    # The delta of the conversion is exponential in the Rényi epsilon, so this epsilon fits.
    excess = (after(ladder(renyi.epsilon)) - renyi.delta) / (target - renyi.delta)
    rest = replace(renyi, epsilon=renyi.epsilon - math.log(excess) / (renyi.alpha - 1))
    # A single round gets a delta under the other branches' at every loss that the questions can have. So it
    # never is the worst branch.
    losses = map(sum, itertools.product(*((-each, each) for each in questions)))
    lowest = min(worst_branch(epsilon + loss) for loss in losses)
    single_round = DpBudget((epsilon - sum(questions)) * MARGIN, lowest * MARGIN)
    return BranchBudgets(
        rest, lambda _: AccumulationBudget(sigmas, failure, epsilon), single_round
    ), worst_branch
