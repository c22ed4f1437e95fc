"""Strategies by name, and the options that each can honour."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

from beam_partition.arguments import MAX_CAP, as_cap, as_choice, as_flag, as_integer, as_min_users, as_number
from beam_partition.privacy.budgets.kinds import Budget, DpBudget, RenyiBudget
from beam_partition.strategies import calibration, ladders, over_time, published
from beam_partition.strategies.auto import branches
from beam_partition.strategies.counts.follow_up import CountedAlready, FollowUp
from beam_partition.strategies.plan import Plan, Round
from beam_partition.strategies.plan_request import PlanRequest
from beam_partition.strategies.releases import NoisyCount
from beam_partition.strategies.weightings import Given

_RECIPES: dict[str, Callable[[PlanRequest], Plan]] = {
    "optimal": published.optimal,
    "weighted-snaps": published.weighted,
    "weighted-gaussian": published.weighted,
    "sips-snaps": published.sips,
    "sips-gaussian": published.sips,
    "mad2r-snaps": published.mad2r,
    "mad2r-gaussian": published.mad2r,
    "policy-snaps": published.policy,
    "policy-gaussian": published.policy,
    "greedy-snaps": published.greedy,
    "greedy-laplace": published.greedy,
    "weighted-ladder": ladders.weighted_ladder,
}
STRATEGIES = ("auto", *_RECIPES)
COUNT_STRATEGIES = ("auto", "one-pass")
CURVES = ("continuous", "staircase")

DEFAULT_CAP = 100  # Keys of one user. It is the cap of the published experiments.
# Greedy backs one key of each user, and needs all of them to choose it.
_OWN_CAPS = {
    "auto": branches.DEFAULT_CAP,
    "weighted-ladder": branches.DEFAULT_CAP,
    "optimal": 1,
    "greedy-snaps": MAX_CAP,
    "greedy-laplace": MAX_CAP,
}
# The strategies that have a proof with `min_users`, and with the staircase.
_WITH_FLOOR = (
    "auto",
    "optimal",
    "weighted-ladder",
    "weighted-snaps",
    "weighted-gaussian",
    "sips-snaps",
    "sips-gaussian",
)
_WITH_STAIRCASE = ("weighted-snaps", "sips-snaps", "greedy-snaps")
_UNPROVEN_LADDERS = ("mad2r-ladder", "policy-ladder", "greedy-ladder")
_LADDER_NEEDS = "the ladder has a proof only for weightings in which users do not affect each other's weights"


def make_plan(
    budget: Budget,
    strategy: str = "auto",
    max_partitions_per_user: int | None = None,
    *,
    rounds: int | None = None,
    min_users: int = 1,
    curve: str = "continuous",
    has_known_keys: bool = False,
    estimate_coverage: bool = False,
    is_one_period: bool = False,
) -> Plan:
    """The plan of a selection, checked against its budget. That may be one period's, of a longer series."""
    if isinstance(strategy, str) and strategy in _UNPROVEN_LADDERS:
        raise ValueError(f"there is no strategy {strategy}: {_LADDER_NEEDS}; use weighted-ladder or auto")
    strategy = as_choice("strategy", strategy, STRATEGIES)
    cap = _OWN_CAPS.get(strategy, DEFAULT_CAP) if max_partitions_per_user is None else max_partitions_per_user
    request = _request(strategy, budget, cap, min_users, _is_staircase(curve))
    _check_options(request)
    if rounds is not None and strategy != "auto":
        raise ValueError(f"rounds is an option of auto; {strategy} has a fixed number of them")
    rounds, follow_up = _as_rounds(rounds), _follow_up(request, False, estimate_coverage)
    if strategy == "auto" and request.cap > 1:
        plan = (over_time.one_period if is_one_period else branches.auto)(
            request, rounds, follow_up=follow_up
        )
    else:
        plan = _followed_by(follow_up, _RECIPES["optimal" if strategy == "auto" else strategy], request)
    return _completed(plan, has_known_keys)


def make_count_plan(
    budget: Budget,
    max_partitions_per_user: int | None = None,
    min_users: int = 1,
    *,
    strategy: str = "one-pass",
    rounds: int | None = None,
    count_share: float | None = None,
    has_known_keys: bool = False,
    estimate_coverage: bool = False,
    is_one_period: bool = False,
) -> Plan:
    """The plan of a selection with counts, checked against its budget."""
    cap = None if max_partitions_per_user is None else as_cap(max_partitions_per_user)
    if as_choice("strategy for counts", strategy, COUNT_STRATEGIES) == "one-pass":
        if rounds is not None or count_share is not None:
            raise ValueError('rounds and count_share are options of the strategy "auto"')
        request = _request("count", budget, cap or 1, min_users)
        plan = _followed_by(_follow_up(request, False, estimate_coverage), published.counts, request)
        if plan.follow_up and isinstance(rule := plan.branches[0][0].release, NoisyCount):
            counts = (CountedAlready(request.cap, rule.noise),)
            plan = replace(plan, follow_up=replace(plan.follow_up, counts=counts))
        return _completed(plan, has_known_keys)
    # A one-pass branch could not honour a caller's cap or share.
    shares = replace(branches.COUNT_SHARES, allows_one_pass=cap is None and count_share is None)
    if count_share is not None:
        share = as_number("count_share", count_share, 0.01, 0.99)
        shares = replace(shares, ladder=share, accumulating=share, for_few_users=share)
    request = _request("auto", budget, branches.DEFAULT_CAP, min_users)
    follow_up = replace(_follow_up(request, True, estimate_coverage) or FollowUp(), cap=cap)
    if is_one_period:
        plan = over_time.one_period(request, _as_rounds(rounds), follow_up, shares.ladder)
    else:
        plan = branches.auto(
            request, _as_rounds(rounds), follow_up=follow_up, shares=shares, has_known_keys=has_known_keys
        )
    return _completed(replace(plan, max_partitions_per_user=cap or request.cap), has_known_keys)


def can_keep_zcdp(strategy: str) -> bool:
    """SNAPS curves, also in a ladder, hold at one Rényi order only."""
    return not strategy.endswith(("-snaps", "-ladder"))


def _check_options(request: PlanRequest) -> None:
    """Refuses options for which the strategy has no proof."""
    strategy = request.strategy
    if request.is_zcdp and not can_keep_zcdp(strategy):
        raise ValueError(f"{strategy} cannot keep a zCDP budget: {calibration.NOT_ZCDP}")
    if request.floor and strategy not in _WITH_FLOOR:
        raise ValueError(f"{strategy} has no proof with min_users; the choices are: {', '.join(_WITH_FLOOR)}")
    if request.staircase and strategy not in _WITH_STAIRCASE:
        uncovered = "pays for each weight that changes, while there one user can change any number of weights"
        reason = uncovered if request.uses_snaps else "only replaces the curve of a SNAPS strategy"
        raise ValueError(
            f"{strategy} cannot use the staircase, which {reason}; "
            f"the choices are: {', '.join(_WITH_STAIRCASE)}"
        )


def _as_rounds(rounds: int | None) -> int:
    return branches.DEFAULT_ROUNDS if rounds is None else as_integer("rounds", rounds, 1, branches.MAX_ROUNDS)


def _follow_up(request: PlanRequest, asks_sizes: bool, estimate_coverage: bool) -> FollowUp | None:
    """The questions that follow the rounds, or None if there are none."""
    follow_up = FollowUp.within(request.budget, asks_sizes, as_flag("estimate_coverage", estimate_coverage))
    return replace(follow_up, min_users=request.floor + 1) if follow_up.questions else None


def _followed_by(
    follow_up: FollowUp | None, recipe: Callable[[PlanRequest], Plan], request: PlanRequest
) -> Plan:
    """The recipe's plan for the budget that the follow-up's questions leave."""
    if follow_up is None:
        return recipe(request)
    plan = recipe(replace(request, budget=calibration.after_pure(request.budget, *follow_up.questions)))
    return replace(plan, budget=request.budget, follow_up=follow_up)


def _completed(plan: Plan, has_known_keys: bool) -> Plan:
    """The plan with its known keys, checked against its budget."""
    if has_known_keys or plan.follow_up:
        # Known keys and the follow-up need all of a user's keys, not only those that the rounds would sample.
        plan = replace(plan, retention=replace(plan.retention, max_keys=MAX_CAP))
    follow_up = plan.follow_up and replace(plan.follow_up, has_known_keys=has_known_keys)
    return replace(plan, has_known_keys=has_known_keys, follow_up=follow_up).checked()


def make_weighted_plan(budget: Budget, max_partitions_per_user: int, r: float, curve: str) -> Plan:
    """The plan for weights of Lr sensitivity 1 that the caller made."""
    request = _request("snaps", budget, max_partitions_per_user, 1, _is_staircase(curve))
    release = calibration.snaps(calibration.part_of(request.budget), request.cap, r, request.staircase)
    return request.plan(Round(Given(request.cap), release)).checked()


def _is_staircase(curve: str) -> bool:
    return as_choice("curve", curve, CURVES) == "staircase"


def _request(strategy: str, budget: Budget, cap: int, min_users: int, staircase: bool = False) -> PlanRequest:
    cap = as_cap(cap)
    min_users = as_min_users(min_users)
    if isinstance(budget, RenyiBudget) and budget.alpha == math.inf:
        budget = DpBudget(budget.epsilon, budget.delta)  # The two mean the same.
    return PlanRequest(strategy, budget, cap, min_users - 1, staircase)
