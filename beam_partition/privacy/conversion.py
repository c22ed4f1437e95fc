"""Conversion between approximate Rényi DP and (epsilon, delta)-DP (docs/proofs/snaps.md, Theorem 1)."""

from __future__ import annotations

import math

from beam_partition.arguments import as_number
from beam_partition.privacy.budgets.kinds import RenyiBudget, ZcdpBudget

# Allowed for the rounding of each term: 16 units in the last place, where a term needs at most 4.
_RELATIVE_ERROR = 2.0**-48
# The orders at which a zCDP budget is converted, to keep the best: alpha - 1 runs from 2^-8 to 2^20, at 32 to
# an octave. Any order is sound, and a finer grid would only be slower.
_ZCDP_ORDERS = [1 + 2 ** (step / 32) for step in range(-8 * 32, 20 * 32)]


def renyi_epsilon(epsilon: float, delta: float, alpha: float) -> float:
    """The largest pure order-`alpha` Rényi epsilon that converts to (epsilon, delta)-DP.

    The result is 0 or negative when the order is too low for this budget.
    """
    epsilon, delta, alpha = float(epsilon), float(delta), float(alpha)
    if alpha == math.inf:
        return epsilon
    return epsilon - _conversion_cost(alpha, delta) - _RELATIVE_ERROR * epsilon


def dp_epsilon(budget: RenyiBudget | ZcdpBudget, delta: float) -> float:
    """The epsilon of the (epsilon, delta)-DP that a budget gives.

    Args:
        budget: A `RenyiBudget` or a `ZcdpBudget`.
        delta: The total, which includes the budget's own delta and so must be above it. At alpha = inf the
            two may be equal.

    Returns:
        An epsilon of at least 0, rounded up.

    Raises:
        ValueError: If `budget` is of another type, or `delta` is too small for it.

    Example:
        >>> import beam_partition as bp
        >>> round(bp.dp_epsilon(bp.ZcdpBudget(rho=0.03, delta=1e-6), delta=1e-5), 2)
        1.0
    """
    if not isinstance(budget, RenyiBudget | ZcdpBudget):
        raise ValueError(f"budget must be a RenyiBudget or a ZcdpBudget, got {type(budget).__name__}")
    delta = as_number("delta", delta, 0, 1)
    left = delta - budget.delta
    if isinstance(budget, RenyiBudget) and budget.alpha == math.inf and left >= 0:
        return budget.epsilon
    if not left > 0:
        raise ValueError(f"delta must be above the budget's own {budget.delta:g}, got {delta!r}")
    if isinstance(budget, RenyiBudget):
        bounds = [(budget.alpha, budget.epsilon)]
    else:
        bounds = [(alpha, alpha * budget.rho) for alpha in _ZCDP_ORDERS]
    return max(0.0, min(eps + _conversion_cost(alpha, left) + _RELATIVE_ERROR * eps for alpha, eps in bounds))


def _conversion_cost(alpha: float, delta: float) -> float:
    """An upper bound on what Theorem 1 adds to epsilon, when `delta` is spent on the conversion."""
    if not alpha > 1:
        raise ValueError(f"alpha must be a number above 1, got {alpha!r}")
    if not 0 < delta < 1:
        raise ValueError(f"delta must lie between 0 and 1, got {delta!r}")
    order = alpha - 1
    terms = (-math.log(delta) / order, -math.log(alpha) / order, -math.log1p(1 / order))
    return math.fsum(terms) + _RELATIVE_ERROR * sum(map(abs, terms))
