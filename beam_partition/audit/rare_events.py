"""The checks that have power at a real budget, where a leak is too rare or too small for plain sampling.

This module picks the checks for a plan. They are in exact_coins.py, gaussian_rounds.py and count_checks.py.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from beam_partition.audit import exact_coins, gaussian_rounds
from beam_partition.audit.attack import claim_of
from beam_partition.audit.count_checks import counts_share, questions_share
from beam_partition.strategies.counts.follow_up import FollowUp
from beam_partition.strategies.plan import Plan

# The strategies whose rounds these checks cover.
STRATEGIES = ("auto", "weighted-ladder", "weighted-snaps", "optimal")
_LARGEST_PASSING_SHARE = 1 + 1e-9  # A share of exactly 1 passes, even if rounding has raised it.


@dataclass(frozen=True)
class Check:
    """The result of one check: the largest share of its allowance that it saw in use, and in which case."""

    name: str
    share: float
    case: str

    @property
    def passes(self) -> bool:
        return self.share <= _LARGEST_PASSING_SHARE


def audit_rare_events(plan: Plan, trials: int, confidence: float, seed: int | None = None) -> list[Check]:
    """The worst result of each check that applies. Each branch is attacked as if the survey had picked it."""
    epsilon, delta = claim_of(plan.budget)
    if plan.strategy not in STRATEGIES:
        raise ValueError(f"rare events are audited for {', '.join(STRATEGIES)}")
    rng, risk, checks = np.random.default_rng(seed), (1 - confidence) / len(plan.branches), []
    for branch in plan.branches:
        cap = f"cap {branch[0].weighting.cap}"
        if gaussian_rounds.is_gaussian(branch):
            share, case = gaussian_rounds.replayed_share(branch, rng)
            checks.append(Check("replayed noise", share, f"{cap}: {case}"))
            share = gaussian_rounds.novel_release_share(branch, trials, risk, rng)
            checks.append(Check("novel keys, by importance sampling", share, cap))
        else:
            found, case = exact_coins.worst_delta(branch, epsilon, delta)
            checks.append(Check("exact delta of coins", found / delta, f"{cap}: {case}"))
    checks.sort(key=lambda check: check.share)
    worst_by_name = {check.name: check for check in checks}  # A later, larger share replaces an earlier one.
    return list(worst_by_name.values())


def audit_follow_up(plan: Plan, confidence: float, seed: int | None = None) -> list[Check]:
    """Checks of what comes after the rounds. Each part costs too little for sampling to see a fault in it."""
    follow_up = plan.follow_up
    if not follow_up:
        return []
    rng, checks = np.random.default_rng(seed), []
    risk = (1 - confidence) / 4  # For each of the four checks.
    if follow_up.counts_after:
        checks.append(Check("counts against their noise", *counts_share(follow_up, risk, rng)))
    if follow_up.cap_epsilon:
        only_cap = replace(follow_up, coverage_epsilon=0.0)
        checks.append(Check("replayed cap question", *questions_share(only_cap, risk, rng)))
    if follow_up.coverage_epsilon:
        only_coverage = FollowUp(coverage_epsilon=follow_up.coverage_epsilon)
        checks.append(Check("replayed coverage", *questions_share(only_coverage, risk, rng)))
    if follow_up.cap_epsilon and follow_up.coverage_epsilon:
        # Only a run with both shows whether they share noise.
        checks.append(Check("replayed cap and coverage", *questions_share(follow_up, risk, rng)))
    return checks
