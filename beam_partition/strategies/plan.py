"""A plan: the one description that drives the pipeline, the accounting and the explanation."""

from __future__ import annotations

import collections
import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from beam_partition.errors import OverspendError
from beam_partition.kernels.bands import Edges
from beam_partition.kernels.pairs import Retention
from beam_partition.kernels.randomness import Secret
from beam_partition.privacy import accounting
from beam_partition.privacy.accounting import Cost, RenyiCost, ZcdpCost
from beam_partition.privacy.budgets.kinds import Budget, DpBudget, ZcdpBudget
from beam_partition.privacy.curves.ladder import STEPS
from beam_partition.strategies.auto.survey import ExactHistograms, Survey
from beam_partition.strategies.counts.follow_up import FollowUp
from beam_partition.strategies.pairing import check_pairing
from beam_partition.strategies.releases import Release
from beam_partition.strategies.weightings import Steered, Weighting


@dataclass(frozen=True)
class Round:
    """One pass over the pairs: users weigh their keys, and a rule decides from the totals."""

    weighting: Weighting
    release: Release
    floor: int = 0  # `min_users` - 1. The most that so many users could give is taken off every total.

    def __post_init__(self) -> None:
        check_pairing(self.weighting, self.release, self.edges)

    @property
    def edges(self) -> Edges:
        """The limits at which the release rule needs each user's weight clipped, if any."""
        # Steered users give a key far less than 1 each. Clipped sums let the floor take off only about that.
        return self.release.edges or (STEPS if self.floor and isinstance(self.weighting, Steered) else ())

    @property
    def costs(self) -> list[Cost]:
        """The round's cost for each tier of users, from the smallest. A user stays in one tier throughout."""
        return self.release.costs_under(self.weighting)

    @property
    def cost(self) -> Cost:
        """The round's cost for a user at the cap."""
        return self.costs[-1]


Branch = tuple[Round, ...]  # Rounds that run one after another.


class PlanFlags(NamedTuple):
    """What shards must know of a plan before its rounds. Unlike the plan, it holds no large tables."""

    is_surveyed: bool
    has_known_keys: bool
    sets_known_keys_aside: bool  # Whether any branch takes them out of users' sets.
    has_follow_up: bool


@dataclass(frozen=True)
class Procedure:
    """All that a driver needs to run a job. If there are several branches, the survey picks one."""

    strategy: str
    retention: Retention
    branches: tuple[Branch, ...]
    survey: Survey | None = None
    follow_up: FollowUp | None = None
    has_known_keys: bool = False
    # If a released key brings its parents, the groupings of all the sets of keys (inputs/key_sets.py).
    groupings: tuple[int, ...] = ()

    @property
    def is_sequential(self) -> bool:
        """Whether users take turns, so that all of them must be in one block."""
        return self.branches[0][0].weighting.is_sequential

    @property
    def flags(self) -> PlanFlags:
        aside = self.has_known_keys and not all(
            branch[0].release.counts_known_keys for branch in self.branches
        )
        return PlanFlags(self.survey is not None, self.has_known_keys, aside, self.follow_up is not None)

    def choose(self, histograms: ExactHistograms, secret: Secret) -> Branch:
        """The branch to run."""
        return self.branches[self.survey.choose(histograms, secret).branch if self.survey else 0]


@dataclass(frozen=True, kw_only=True)
class Plan(Procedure):
    """A procedure with the budget that it must keep (docs/proofs/rounds.md, "Accounting").

    Rounds are accounted jointly. With `epsilon_shares`, each round instead gets that share of epsilon, and
    the rounds' deltas add up.
    """

    budget: Budget
    max_partitions_per_user: int
    epsilon_shares: tuple[float, ...] | None = None

    def spent(self) -> RenyiCost | ZcdpCost:
        """The worst cost of any run, in the terms of the budget.

        It is worked out from the rules' own parameters, and not from what the recipe meant to spend.
        """
        first = [self.survey.first_epsilon] if self.survey else []
        budget, paths = self.budget, self._paths()
        if isinstance(budget, DpBudget):
            worst = accounting.worst_delta_after_survey(
                [(later, partial(self._worst_delta, chosen)) for later, chosen in paths]
            )
            delta = accounting.delta_after_survey(worst, first, budget.epsilon)
            return RenyiCost(math.inf, budget.epsilon, delta)
        runs = [
            [*map(accounting.pure, (*first, *later)), *costs] for later, chosen in paths for costs in chosen
        ]
        delta = accounting.worst(sum(cost.delta for cost in costs) for costs in runs)
        if isinstance(budget, ZcdpBudget):
            return ZcdpCost(accounting.worst(accounting.zcdp_total(costs).rho for costs in runs), delta)
        epsilon = accounting.worst(accounting.renyi_total(costs, budget.alpha).epsilon for costs in runs)
        return RenyiCost(budget.alpha, epsilon, delta)

    def checked(self) -> Plan:
        """The plan itself. It raises OverspendError if the plan costs more than its budget."""
        spent = self.spent()
        loss = "rho" if isinstance(spent, ZcdpCost) else "epsilon"
        if not (getattr(spent, loss) <= getattr(self.budget, loss) and spent.delta <= self.budget.delta):
            raise OverspendError(f"the {self.strategy} plan would spend {spent}, which is over {self.budget}")
        return self

    def _paths(self) -> list[tuple[tuple[float, ...], list[list[Cost]]]]:
        """For each way that the survey's first answer may go: the epsilons of the later questions, and the
        costs of the rounds for each branch and tier of users that can follow.
        """
        follow_up = self.follow_up or FollowUp()
        paths: dict[tuple[float, ...], list[list[Cost]]] = collections.defaultdict(list)
        for number, later in enumerate(self.survey.later_epsilons if self.survey else [()]):
            counting = follow_up.costs(number)
            questions = (*later, *follow_up.questions_with(counting_round=bool(counting)))
            paths[questions] += [[*costs, *counting] for costs in _costs_by_tier(self.branches[number])]
        return list(paths.items())

    def _worst_delta(self, branches: list[list[Cost]], epsilon: float) -> float:
        return accounting.worst(self._delta_at(costs, epsilon) for costs in branches)

    def _delta_at(self, costs: list[Cost], epsilon: float) -> float:
        if self.epsilon_shares is None:
            return accounting.delta_at(costs, epsilon)
        total = math.fsum(self.epsilon_shares)
        parts = zip(costs, self.epsilon_shares, strict=True)
        return sum(accounting.delta_at([cost], epsilon * share / total) for cost, share in parts)


def _costs_by_tier(branch: Branch) -> list[tuple[Cost, ...]]:
    return list(zip(*(each.costs for each in branch), strict=True))
