"""Fitting release rules into a budget."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

from beam_partition.privacy import accounting
from beam_partition.privacy.accounting import MARGIN, threshold_surcharge, zcdp_surcharge
from beam_partition.privacy.budgets.kinds import Budget, DpBudget, OneOrderBudget, RenyiBudget, ZcdpBudget
from beam_partition.privacy.curves.snaps import renyi_budget_for, renyi_snaps_curve
from beam_partition.privacy.curves.staircase import staircase_for
from beam_partition.privacy.noise.gaussian import analytic_sigma, gaussian_threshold
from beam_partition.strategies.releases import CoinFlip, GaussianThreshold, LaplaceThreshold

# Under zCDP, a novel key passes a threshold with a chance of at most this times rho. A higher one would add
# more to the noise than it takes off the threshold (docs/proofs/rounds.md, "zCDP").
_FAILURE_PER_RHO = 1 / 200
NOT_ZCDP = (
    "a SNAPS curve bounds the Rényi divergence at one order, and zCDP needs a bound at every order; "
    "use auto, optimal, greedy-laplace or a -gaussian strategy, or give epsilon and delta"
)


class GaussianBudget(NamedTuple):
    """A noise scale, and the chance that thresholds may let a novel key through."""

    sigma: float
    delta: float

    @classmethod
    def of(cls, budget: Budget) -> GaussianBudget:
        """By Lemmas 8 and 11 of docs/proofs/rounds.md."""
        if isinstance(budget, ZcdpBudget):
            # Lemma 11's first bound. Its second allows less noise, but would change seeded results.
            failure = zcdp_failure(budget)
            root = math.sqrt(budget.rho) - zcdp_surcharge(failure)
            return cls(1 / (math.sqrt(2) * root), failure)
        if isinstance(budget, DpBudget):
            return cls(analytic_sigma(budget.epsilon, budget.delta / 2), budget.delta / 2)
        epsilon = budget.epsilon - threshold_surcharge(budget.alpha, budget.delta)
        if epsilon <= 0:
            raise ValueError(f"the Rényi epsilon {budget.epsilon:g} is too small for delta {budget.delta:g}")
        return cls(math.sqrt(budget.alpha / (2 * epsilon)), budget.delta)

    def share(self, fraction: float) -> GaussianBudget:
        """For one of several rounds, whose 1/sigma^2 and deltas add up."""
        return GaussianBudget(self.sigma / math.sqrt(fraction), self.delta * fraction)

    def threshold(self, cap: int, novel_weight: float = 1.0) -> GaussianThreshold:
        return GaussianThreshold(
            self.sigma, gaussian_threshold(self.sigma, self.delta, cap, novel_weight), novel_weight
        )


def zcdp_failure(budget: ZcdpBudget) -> float:
    """The chance with which thresholds may let a novel key through."""
    return min(budget.delta, budget.rho * _FAILURE_PER_RHO, 0.5)


def part_of(budget: Budget, fraction: float = 1.0) -> Budget:
    """A little under this fraction of the budget, so that rounding cannot take a plan over it."""
    if isinstance(budget, DpBudget):
        return DpBudget(budget.epsilon * fraction * MARGIN, budget.delta * fraction * MARGIN)
    return budget.share(fraction * MARGIN)


def at_one_order(budget: Budget) -> OneOrderBudget:
    """The budget, unless it is zCDP, which a SNAPS curve cannot keep."""
    if isinstance(budget, ZcdpBudget):
        raise ValueError(f"this strategy cannot keep a zCDP budget: {NOT_ZCDP}")
    return budget


def for_counting(budget: Budget, cap: int) -> tuple[OneOrderBudget, int]:
    """The budget and cap for which to build pi* or count noise.

    Those hold at one order. So under zCDP each of a user's keys gets an (epsilon, delta) of its own.
    """
    if isinstance(budget, ZcdpBudget):
        return RenyiBudget(math.inf, math.sqrt(2 * budget.rho / cap), budget.delta / cap), 1
    return budget, cap


def as_renyi(budget: Budget, r: float = 2) -> RenyiBudget:
    """A Rényi budget within this one, at the order that suits a SNAPS curve for weights of Lr norm 1."""
    budget = at_one_order(budget)
    return renyi_budget_for(budget, r) if isinstance(budget, DpBudget) else budget


def snaps(budget: Budget, cap: int, r: float = 2, staircase: bool = False) -> CoinFlip:
    """The SNAPS rule for weights of Lr sensitivity 1."""
    if staircase:
        return CoinFlip(staircase_for(at_one_order(budget), cap, r))
    return CoinFlip(renyi_snaps_curve(as_renyi(budget, r), cap, r))


def pure_epsilon(budget: Budget) -> float:
    """The largest epsilon of (epsilon, delta)-DP that fits the budget."""
    if isinstance(budget, DpBudget):
        return budget.epsilon
    if isinstance(budget, ZcdpBudget):
        return math.sqrt(2 * budget.rho)
    return max(budget.epsilon, math.sqrt(2 * budget.epsilon / budget.alpha))


def after_pure(budget: Budget, *epsilons: float) -> Budget:
    """What is left after pure-DP steps with these epsilons."""
    if isinstance(budget, DpBudget):
        return DpBudget(budget.epsilon - sum(epsilons), budget.delta)
    costs = list(map(accounting.pure, epsilons))
    if isinstance(budget, ZcdpBudget):
        return replace(budget, rho=budget.rho - accounting.zcdp_total(costs).rho)
    return replace(budget, epsilon=budget.epsilon - accounting.renyi_total(costs, budget.alpha).epsilon)


def laplace(budget: Budget) -> LaplaceThreshold:
    """The Laplace rule for weights of which one user changes one, by 1."""
    scale = 1 / pure_epsilon(budget)
    return LaplaceThreshold(scale, 1 - scale * math.log(2 * budget.delta))
