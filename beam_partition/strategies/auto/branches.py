"""The default strategy. A private survey picks one branch: the ladder, accumulating Gaussian rounds, or pi*.

docs/strategies.md says where each wins, and docs/proofs/auto.md has the proof.
"""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

from beam_partition.kernels.weights import UNIT
from beam_partition.privacy.accounting import MARGIN
from beam_partition.privacy.budgets.kinds import Budget, RenyiBudget
from beam_partition.privacy.curves.ladder import renyi_ladder
from beam_partition.privacy.curves.optimal import optimal_curve
from beam_partition.privacy.noise.count_noise import count_noise
from beam_partition.strategies import ladders
from beam_partition.strategies.auto.accumulation import Steering
from beam_partition.strategies.auto.after_survey import (
    BranchBudgets,
    affordable_draws,
    budgets_after_survey,
    survey_within,
)
from beam_partition.strategies.auto.forecast import BranchKind, BranchProfile
from beam_partition.strategies.auto.user_sizes import SIZE_CLASSES
from beam_partition.strategies.calibration import for_counting, part_of
from beam_partition.strategies.counts.follow_up import CountedAfter, CountedAlready, FollowUp
from beam_partition.strategies.plan import Branch, Plan, Round
from beam_partition.strategies.plan_request import PlanRequest
from beam_partition.strategies.releases import CoinFlip, NoisyCount
from beam_partition.strategies.weightings import Counting

DEFAULT_ROUNDS = 12  # A round figure. Each round costs two shuffles, and gains less than the one before.
MAX_ROUNDS = 64  # It bounds the size of a job's graph.
DEFAULT_CAP = 4096  # Keys of one user. Weights fall with a user's size anyway, so a high cap costs little.

# Where each kind of branch is worth offering. The survey chooses among them, so a spare branch costs no keys.
_OPTIMAL_CAPS = (1, 2)  # With more keys a user, the ladder is as good as pi*.
_ONE_PASS_CAPS = (1, 2, 4)  # With more keys a user, it is better to select first and count after.
_LEAST_ACCUMULATING_ROUNDS = 4  # With fewer rounds, the ladder is better on most data.


@dataclass(frozen=True)
class CountShares:
    """The share of the budget that each kind of branch leaves for counts.

    The values are from `python -m benchmarks.search_counts`.
    """

    ladder: float = 0.4
    accumulating: float = 0.3
    for_few_users: float = 0.3  # For either kind, if the survey finds few users.
    allows_one_pass: bool = True  # Whether a branch may publish its own noisy counts, with no split.


COUNT_SHARES = CountShares()


class _Candidate(NamedTuple):
    """A branch, what the survey knows of it, and how it gives counts if the plan has any."""

    profile: BranchProfile
    branch: Branch
    counts: CountedAfter | CountedAlready | None = None


def auto(
    request: PlanRequest,
    rounds: int,
    steering: Steering = Steering(),  # noqa: B008 (frozen)
    follow_up: FollowUp | None = None,
    shares: CountShares | None = None,
    has_known_keys: bool = False,
) -> Plan:
    """The plan, which also pays for any questions of `follow_up`. With `shares` it has counts."""
    budget, caps = part_of(request.budget), _accumulating_caps(request, rounds)
    has_one_pass = bool(shares and shares.allows_one_pass)
    survey = replace(survey_within(budget), counts_known_keys=has_one_pass and has_known_keys)
    draws = max(caps, default=0) * rounds
    one_round, many, few = budgets_after_survey(budget, survey, draws, follow_up or FollowUp())
    for_ladder, for_gaussian, for_few_users = (
        (shares.ladder, shares.accumulating, shares.for_few_users) if shares else (0.0, 0.0, 0.0)
    )
    ladder_branches = _ladders(request, rounds, [(many.ladder, for_ladder), (few.ladder, for_few_users)])

    def optimal(left: Budget) -> Iterable[_Candidate]:
        return () if shares else _optimal(request, left)

    paths = (
        list(_one_pass(request, one_round) if has_one_pass else optimal(one_round)),
        [
            *optimal(many.single_round),
            *ladder_branches[:1],
            *_accumulating(request, caps, many, rounds, steering, for_gaussian),
        ],
        [
            *optimal(few.single_round),
            *ladder_branches[1:],
            *_accumulating(request, caps, few, rounds, steering, for_few_users),
        ],
    )
    if not (ladder_branches or caps):
        raise ValueError("this rho is too small for auto: raise it, or lower rounds")
    at_once, for_many, for_few = (tuple(each.profile for each in path) for path in paths)
    survey = replace(survey, at_once=at_once, for_many=for_many, for_few=for_few)
    _, branches, counts = zip(*itertools.chain(*paths), strict=True)
    if shares:
        follow_up = replace(follow_up or FollowUp(), counts=counts)
    plan = request.plan(*branches[0])
    return replace(plan, branches=branches, survey=survey, follow_up=follow_up)


def _accumulating_caps(request: PlanRequest, rounds: int) -> list[int]:
    """The caps that get an accumulating branch: powers of two, and the caller's own."""
    if rounds < _LEAST_ACCUMULATING_ROUNDS and not request.is_zcdp:
        return []
    caps = [*(int(size) for size in SIZE_CLASSES[1:] if size < request.cap), request.cap]
    return [cap for cap in caps if cap * rounds <= affordable_draws(part_of(request.budget))]


def _optimal(request: PlanRequest, budget: Budget) -> Iterator[_Candidate]:
    """One round of pi*. It wins where users hold one or two keys."""
    for cap in _OPTIMAL_CAPS:
        curve = optimal_curve(*for_counting(budget, cap))
        # Counts are whole numbers, so on average the chance passes 1/2 half a user sooner.
        profile = BranchProfile(
            BranchKind.OPTIMAL, 1, cap, request.floor, ((1.0, curve.weight_at(0.5) - 0.5),)
        )
        yield _Candidate(profile, (Round(Counting(cap), CoinFlip(curve), request.floor),))


def _one_pass(request: PlanRequest, budget: Budget) -> Iterator[_Candidate]:
    """One noise both selects and counts. It wins where users hold so few keys that none is capped."""
    for cap in _ONE_PASS_CAPS:
        with contextlib.suppress(ValueError):  # A tiny budget has no table.
            noise = count_noise(*for_counting(budget, cap))
            profile = BranchProfile(
                BranchKind.ONE_PASS, 1, cap, request.floor, ((1.0, noise.threshold - 0.5),)
            )
            branch = (Round(Counting(cap), NoisyCount(noise), request.floor),)
            yield _Candidate(profile, branch, CountedAlready(cap, noise))


def _ladders(
    request: PlanRequest, rounds: int, budgets: list[tuple[RenyiBudget | None, float]]
) -> list[_Candidate]:
    """Rounds of the ladder, which win where users have many keys that are not rare.

    There is a branch for each (budget, share for counts). Tables are large, so all use the ladder of the
    largest budget, and under a smaller budget users spend only a part of their weight.
    """
    wholes = [(budget, share) for budget, share in budgets if budget]
    if not wholes:
        return []
    schedule = ladders.SCHEDULES[min(rounds, max(ladders.SCHEDULES))]
    epsilons = [budget.epsilon * ((1 - share) * MARGIN if share else 1) for budget, share in wholes]
    ladder = renyi_ladder(
        replace(wholes[0][0], epsilon=max(epsilons)), request.cap * len(schedule), is_fine=True
    )
    candidates = []
    for (budget, share), epsilon in zip(wholes, epsilons, strict=True):
        part = epsilon / max(epsilons)
        steps = [step / UNIT / math.sqrt(part) for step in ladder.steps]
        rungs = tuple(
            (step, step * curve.weight_at(0.5)) for step, curve in zip(steps, ladder.curves, strict=True)
        )
        profile = BranchProfile(BranchKind.LADDER, len(schedule), request.cap, request.floor, rungs)
        branch = ladders.scheduled_rounds(
            ladder, [part * mark for mark in schedule], request.cap, request.floor
        )
        counts = (
            CountedAfter(share, math.sqrt(budget.alpha / (2 * share * budget.epsilon))) if share else None
        )
        candidates.append(_Candidate(profile, branch, counts))
    return candidates


def _accumulating(
    request: PlanRequest,
    caps: list[int],
    budgets: BranchBudgets,
    rounds: int,
    steering: Steering,
    share: float,
) -> Iterator[_Candidate]:
    """Gaussian rounds. They win where users have a few keys each, or mostly rare ones."""
    for cap in caps:
        if (budget := budgets.gaussian(cap * rounds)) is None:
            continue
        counts = None
        if share:
            budget, sigma = budget.split(share)
            counts = CountedAfter(share, sigma)
        weighting, rules = budget.weighting(cap), budget.rules(cap, rounds, steering)
        rungs = ((1.0, rules[0].threshold * budget.sigma),)
        profile = BranchProfile(BranchKind.ACCUMULATING, rounds, cap, request.floor, rungs, weighting)
        yield _Candidate(profile, tuple(Round(weighting, rule, request.floor) for rule in rules), counts)
