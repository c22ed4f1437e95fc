"""Releasing by the ladder, in one round or in several."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from beam_partition.kernels.bands import Edges
from beam_partition.kernels.randomness import Secret
from beam_partition.kernels.totals import Totals
from beam_partition.kernels.weights import UNIT, WHOLE_BUDGET
from beam_partition.privacy.accounting import Cost
from beam_partition.privacy.budgets.kinds import DpBudget
from beam_partition.privacy.curves.ladder import SnapsLadder, ladder_budget_for, renyi_ladder
from beam_partition.strategies.calibration import at_one_order, part_of
from beam_partition.strategies.plan import Branch, Plan, Round
from beam_partition.strategies.plan_request import PlanRequest
from beam_partition.strategies.releases import KeyState, Release
from beam_partition.strategies.weightings import Scheduled, Uniform, Weighting

# The share of the budget that users may have spent by the end of each round, by the number of rounds.
# An early round only has to release the commonest keys. From `python -m benchmarks.search --schedules`.
SCHEDULES = {1: (1.0,), 2: (0.12, 1.0), 3: (0.03, 0.2, 1.0), 4: (0.02, 0.1, 0.35, 1.0)}


@dataclass(frozen=True)
class LadderFlip(Release):
    """The ladder's release rule (docs/proofs/ladder.md)."""

    summary = "a coin for each key, with the best chance that any of a ladder of SNAPS curves gives it"
    has_table = True

    ladder: SnapsLadder

    @property
    def edges(self) -> Edges:
        return self.ladder.steps

    def costs_under(self, weighting: Weighting) -> list[Cost]:
        return [self.ladder.cost(weighting.cap, weighting.share if isinstance(weighting, Scheduled) else 1.0)]

    def decide(self, state: KeyState, totals: Totals, secret: Secret) -> KeyState:
        return state.releasing(secret.coins(state.ids, *self.ladder.chances(totals.clipped())))

    def chance_from_equal_users(self, users: float, weight: float, floor: int) -> float:
        sums = (np.array([max(users * min(weight * UNIT, edge) - floor * edge, 0)]) for edge in self.edges)
        return float(self.ladder.chances(sums)[0][0])


def weighted_ladder(request: PlanRequest) -> Plan:
    """Even weights and the ladder, in one round."""
    budget = at_one_order(part_of(request.budget))
    ladder = renyi_ladder(ladder_budget_for(budget) if isinstance(budget, DpBudget) else budget, request.cap)
    return request.plan(Round(Uniform(request.cap), LadderFlip(ladder), request.floor))


def scheduled_rounds(ladder: SnapsLadder, schedule: Sequence[float], cap: int, floor: int) -> Branch:
    """Rounds of the ladder. By the end of round i a user has spent at most `schedule[i]` of their weight."""
    marks = [0, *(int(share * WHOLE_BUDGET) for share in schedule)]
    return tuple(
        Round(Scheduled(cap, before, until, until == marks[-1]), LadderFlip(ladder), floor)
        for before, until in zip(marks, marks[1:], strict=False)
    )
