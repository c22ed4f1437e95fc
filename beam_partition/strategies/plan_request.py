"""What every strategy's recipe starts from."""

from __future__ import annotations

from dataclasses import dataclass

from beam_partition.arguments import MAX_CAP
from beam_partition.kernels.pairs import Retention
from beam_partition.privacy.budgets.kinds import Budget, ZcdpBudget
from beam_partition.strategies import calibration
from beam_partition.strategies.plan import Plan, Round
from beam_partition.strategies.releases import CoinFlip, GaussianThreshold


@dataclass(frozen=True)
class PlanRequest:
    """A caller's checked arguments. A recipe spends `calibration.part_of(budget)`, to allow for rounding."""

    strategy: str
    budget: Budget
    cap: int
    floor: int = 0  # `min_users` - 1.
    staircase: bool = False  # Whether a SNAPS strategy uses the paper's staircase.

    @property
    def is_zcdp(self) -> bool:
        return isinstance(self.budget, ZcdpBudget)

    @property
    def uses_snaps(self) -> bool:
        return self.strategy.endswith("-snaps")

    def plan(self, *rounds: Round) -> Plan:
        """A plan with these rounds as its one branch. It is not yet checked against the budget."""
        # A later round samples afresh from all of a user's keys, so more than the cap must be kept.
        max_keys = MAX_CAP if len(rounds) > 1 else self.cap
        retention = Retention(max_keys, rounds[0].weighting.needs_repeats)
        return Plan(self.strategy, retention, (rounds,), budget=self.budget, max_partitions_per_user=self.cap)

    def l2_release(self, budget: Budget, novel_weight: float = 1.0) -> CoinFlip | GaussianThreshold:
        """The rule that the strategy's suffix names, for weights of L2 sensitivity 1.

        A Gaussian threshold also needs the weighting's `novel_weight`.
        """
        if self.uses_snaps:
            return calibration.snaps(budget, self.cap, staircase=self.staircase)
        return calibration.GaussianBudget.of(budget).threshold(self.cap, novel_weight)
