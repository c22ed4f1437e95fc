"""Privacy budgets, as checked values."""

from __future__ import annotations

import math
from dataclasses import dataclass

from beam_partition.arguments import as_number, as_order

# The range of a Rényi epsilon, in round figures. Double precision cannot certify a curve for much less.
MIN_RENYI_EPSILON = 1e-9
MAX_RENYI_EPSILON = 100.0


@dataclass(frozen=True)
class DpBudget:
    """(epsilon, delta)-differential privacy.

    The range is wider than what callers may ask for, because a round gets only a part of their budget.
    """

    epsilon: float
    delta: float

    def __post_init__(self) -> None:
        # A frozen dataclass refuses assignment, so the checked values go straight into its dict.
        vars(self).update(
            epsilon=as_number("epsilon", self.epsilon, 1e-4, 20),
            delta=as_number("delta", self.delta, 1e-18, 0.5),
        )

    def share(self, fraction: float) -> DpBudget:
        """A budget with `fraction` of this epsilon and delta. Both add up over releases."""
        return DpBudget(self.epsilon * fraction, self.delta * fraction)


@dataclass(frozen=True)
class RenyiBudget:
    """A budget of delta-approximate (alpha, epsilon)-Rényi differential privacy, to give as `budget=`.

    Over several runs with the same `alpha`, the epsilons add up, and so do the deltas. `dp_epsilon` converts
    the sum to (epsilon, delta).

    Args:
        alpha: The order of the Rényi divergence, above 1. `math.inf` gives ordinary (epsilon, delta)-DP.
        epsilon: The most that the divergence may be, in nats, from 1e-9 to 100.
        delta: The probability of outcomes to which the bound on the divergence does not apply. It cannot be
            0, since there must be some chance of releasing a key that only one user holds. A selection
            accepts 1e-18 to 0.01.

    Raises:
        ValueError: If an argument is not a number in its range.

    Example:
        >>> import beam_partition as bp
        >>> budget = bp.RenyiBudget(alpha=18.5, epsilon=0.5, delta=5e-6)
        >>> bp.select_partitions([(user, "weather") for user in range(500)], budget=budget)
        ['weather']
        >>> round(bp.dp_epsilon(budget, delta=1e-5), 2)
        0.98
    """

    alpha: float
    epsilon: float
    delta: float

    def __post_init__(self) -> None:
        vars(self).update(
            alpha=as_order(self.alpha),
            epsilon=as_number("the Rényi epsilon", self.epsilon, MIN_RENYI_EPSILON, MAX_RENYI_EPSILON),
            delta=as_number("the Rényi delta", self.delta, 1e-24, 0.5),
        )

    def share(self, fraction: float) -> RenyiBudget:
        """A budget with `fraction` of this epsilon and delta, at the same order.

        Shares whose fractions sum to 1 compose into this budget. Only a `SharedBudget` keeps count of them.
        """
        fraction = as_number("fraction", fraction, 0, math.inf)
        return RenyiBudget(self.alpha, self.epsilon * fraction, self.delta * fraction)


@dataclass(frozen=True)
class ZcdpBudget:
    """A budget of delta-approximate rho-zCDP, to give as `budget=`.

    zCDP is zero-concentrated differential privacy (Bun and Steinke, 2016), which Tumult Analytics, OpenDP and
    the US Census also use. Over several runs, the rhos add up, and so do the deltas.

    Args:
        rho: Apart from the chance `delta`, the Rényi divergence of each order alpha is at most rho * alpha. A
            selection accepts 1e-6 to 100.
        delta: The probability of outcomes to which that bound does not apply. It cannot be 0, since there
            must be some chance of releasing a key that only one user holds. A selection accepts 1e-18 to
            0.01.

    Raises:
        ValueError: If an argument is not a number in its range.

    Example:
        >>> import beam_partition as bp
        >>> pairs = [(user, "weather") for user in range(200)]
        >>> bp.select_partitions(pairs, budget=bp.ZcdpBudget(rho=0.03, delta=1e-6))
        ['weather']
    """

    rho: float
    delta: float

    def __post_init__(self) -> None:
        vars(self).update(
            rho=as_number("rho", self.rho, 1e-9, 100),
            delta=as_number("the zCDP delta", self.delta, 1e-24, 0.5),
        )

    def share(self, fraction: float) -> ZcdpBudget:
        """A budget with `fraction` of this rho and delta.

        Shares whose fractions sum to 1 compose into this budget. Only a `SharedBudget` keeps count of them.
        """
        fraction = as_number("fraction", fraction, 0, math.inf)
        return ZcdpBudget(self.rho * fraction, self.delta * fraction)


# A release curve or a noise table is certified at one Rényi order, so it can be fitted only to these.
OneOrderBudget = DpBudget | RenyiBudget
Budget = DpBudget | RenyiBudget | ZcdpBudget
