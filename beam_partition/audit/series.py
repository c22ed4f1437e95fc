"""Attacking releases over time: trying to spend every period twice, and measuring what is granted.

One period costs too little for sampling to see it twice. So this reads the chances that a run would flip with
and without a user, and takes their exact Rényi divergence. Each period may be given other rows, so the worst
cases of all granted periods add up.
"""

from __future__ import annotations

import tempfile
from collections.abc import Callable

from beam_partition.audit import exact_coins
from beam_partition.audit.neighbours import Neighbours
from beam_partition.audit.rare_events import Check
from beam_partition.plurals import several
from beam_partition.privacy.budgets.kinds import Budget, DpBudget, RenyiBudget
from beam_partition.privacy.budgets.periodic import PeriodicBudget
from beam_partition.privacy.budgets.shares import requested_budget
from beam_partition.privacy.waterfilling import approximate_renyi_divergence
from beam_partition.strategies.catalog import make_plan
from beam_partition.strategies.over_time import StreamRounds
from beam_partition.strategies.plan import Branch
from beam_partition.strategies.planning import users_needed_in

PERIODS = 4  # Few enough that the smallest, a tenth of the budget, shows if it is spent twice.


def audit_series(budget: Budget, cap: int) -> list[Check]:
    """A check of a series of jobs with `auto`, and one of a stream."""
    if not isinstance(budget, DpBudget):
        raise ValueError("a series needs epsilon and delta, not a zCDP budget")
    total = PeriodicBudget(budget.epsilon, budget.delta, PERIODS)
    granted, stream = _granted_periods(budget), StreamRounds.of(total, cap, floor=0)

    def job(period: int) -> Branch:
        share = requested_budget(None, None, total.period(period))
        return make_plan(share, "auto", cap, is_one_period=True).branches[0]

    def check(name: str, branch_of: Callable[[int], Branch]) -> Check:
        whole = stream.whole
        spent = sum(_divergence(branch_of(n), whole.share(total.period(n).fraction)) for n in granted)
        return Check(name, spent / whole.epsilon, f"{several(len(granted), 'run')} on {PERIODS} periods")

    return [check("exact cost of jobs", job), check("exact cost of a stream", lambda n: (stream.ending(n),))]


def _granted_periods(budget: DpBudget) -> list[int]:
    """Each period is asked for twice, by runs that share only a ledger."""
    granted = []
    with tempfile.TemporaryDirectory() as folder:
        for period in [*range(1, PERIODS + 1)] * 2:
            share = PeriodicBudget(budget.epsilon, budget.delta, PERIODS, ledger=folder).period(period)
            try:
                share.spend()
            except ValueError:
                continue
            granted.append(period)
    return granted


def _divergence(branch: Branch, share: RenyiBudget) -> float:
    """The largest, in either direction, for a user who joins a key on the steep part of the curve."""
    found = []
    for chance in (0.02, 0.5):
        case = Neighbours(1, users_needed_in(branch, 1, chance))
        without, with_user = exact_coins.outcomes_of(branch, case, share.delta)
        for p, q in ((without, with_user), (with_user, without)):
            found.append(approximate_renyi_divergence(p, q, share.alpha, share.delta))
    return max(found)
