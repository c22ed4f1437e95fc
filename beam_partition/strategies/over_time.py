"""Plans for releases over time: one period of a series of jobs, and all the periods of a stream.

A period has too small a share for `auto`'s survey to see anything, and for noise and a threshold to release
much. A coin of the ladder keeps about its share of its chance. docs/proofs/over-time.md has the proof.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from beam_partition.kernels.pairs import Retention
from beam_partition.privacy.accounting import MARGIN
from beam_partition.privacy.budgets.kinds import RenyiBudget
from beam_partition.privacy.budgets.periodic import PeriodicBudget
from beam_partition.privacy.curves.ladder import renyi_ladder
from beam_partition.strategies import calibration, ladders
from beam_partition.strategies.counts.follow_up import CountedAfter, FollowUp
from beam_partition.strategies.ladders import LadderFlip
from beam_partition.strategies.plan import Plan, Round
from beam_partition.strategies.plan_request import PlanRequest
from beam_partition.strategies.weightings import Uniform


def one_period(
    request: PlanRequest, rounds: int, follow_up: FollowUp | None = None, count_share: float = 0.0
) -> Plan:
    """`auto` for one period of a series. It also pays for any questions of `follow_up`, and for counts."""
    questions = follow_up.questions if follow_up else ()
    rest = calibration.part_of(calibration.after_pure(request.budget, *questions))
    assert isinstance(rest, RenyiBudget)
    schedule = ladders.SCHEDULES[min(rounds, max(ladders.SCHEDULES))]
    for_keys = replace(rest, epsilon=rest.epsilon * (1 - count_share))
    ladder = renyi_ladder(for_keys, request.cap * len(schedule), is_fine=True)
    if count_share:
        counts = CountedAfter(count_share, math.sqrt(rest.alpha / (2 * count_share * rest.epsilon)))
        follow_up = replace(follow_up or FollowUp(), counts=(counts,))
    branch = ladders.scheduled_rounds(ladder, schedule, request.cap, request.floor)
    return replace(request.plan(*branch), follow_up=follow_up)


@dataclass(frozen=True)
class StreamRounds:
    """The round that ends each period of a stream. It holds no table, so it is small enough for any graph.

    Attributes:
        whole: The Rényi budget of all periods.
        fractions: Each period's share of it.
        cap: The most keys that a user keeps.
        floor: `min_users` - 1.
    """

    whole: RenyiBudget
    fractions: tuple[float, ...]
    cap: int
    floor: int

    @classmethod
    def of(cls, total: PeriodicBudget, cap: int, floor: int) -> StreamRounds:
        assert isinstance(total.renyi, RenyiBudget)
        fractions = tuple(total.period(number).fraction for number in range(1, total.periods + 1))
        return cls(total.renyi, fractions, cap, floor)

    def ending(self, period: int) -> Round:
        """Periods count from 1. Those with equal shares get one ladder, which a process builds once."""
        ladder = renyi_ladder(self.whole.share(self.fractions[period - 1] * MARGIN), self.cap)
        return Round(Uniform(self.cap), LadderFlip(ladder), self.floor)

    def plan(self, total: PeriodicBudget) -> Plan:
        """All periods as the rounds of one plan, which is checked against the total."""
        rounds = tuple(self.ending(period) for period in range(1, total.periods + 1))
        return Plan(
            "weighted-ladder",
            Retention(self.cap),
            (rounds,),
            budget=total.total,
            max_partitions_per_user=self.cap,
        ).checked()
