"""Splits a budget among a user's keys so that the noise on their counts is as narrow as it can be.

The search is not trusted: count_noise.py checks the table that it builds against the share chosen here.
Only the shares have to round toward privacy (docs/proofs/one-pass.md, step 5 of "The guarantee"). The
search's settings are round figures that no benchmark chose, and trade its time against the noise's width.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from beam_partition.privacy.budgets.kinds import DpBudget, OneOrderBudget, RenyiBudget
from beam_partition.privacy.conversion import renyi_epsilon
from beam_partition.privacy.noise.additive import MAX_FINITE_ALPHA, uniform_suffices
from beam_partition.privacy.noise.shape import COARSE, FINE, find_root, optimal_shape

_ROUND_DOWN = 1 - 2.0**-40  # Far more than the rounding of a division or a conversion.
_LOG_ORDERS = (math.log(1e-2), math.log(1e8))  # The range of log(alpha - 1) that is searched.
_LOG_ODDS = (-7.0, 7.0)  # The range of log(delta for the keys / delta for the conversion) that is searched.


class KeyBudget(NamedTuple):
    """The approximate Rényi budget of one key. It can be smaller than any RenyiBudget."""

    alpha: float
    epsilon: float
    delta: float


def key_share(alpha: float, epsilon: float, delta: float, cap: int) -> KeyBudget:
    """One of `cap` equal budgets that compose into at most the given one."""
    return KeyBudget(alpha, epsilon / cap * _ROUND_DOWN, delta / cap * _ROUND_DOWN)


def key_budgets(budget: OneOrderBudget, cap: int) -> list[KeyBudget]:
    """The shares for one key that are worth trying. `cap` copies of any of them fit `budget`."""
    if isinstance(budget, RenyiBudget):
        alpha = budget.alpha if budget.alpha <= MAX_FINITE_ALPHA else math.inf
        return [key_share(float(alpha), budget.epsilon, budget.delta, cap)]
    basic = key_share(math.inf, budget.epsilon, budget.delta, cap)
    # With one key there is nothing to compose, and no noise beats the Laplace.
    return [basic] if cap == 1 else [basic, _best_renyi_share(budget, cap)]


def least_max_error(share: KeyBudget, coarseness: float = FINE, guess: int = 0) -> int:
    """The least m for which the optimal noise on [-m, m] fits `share`, or nearly so if m is very large.

    `coarseness` is that of `optimal_shape`. `guess` is an m near the answer, or 0 if none is known.
    """

    @functools.cache
    def spare(max_error: int) -> float:
        """Positive if noise this wide leaves epsilon unspent, and negative if it overspends."""
        needed = _needed_epsilon(max_error, share.alpha, share.delta, coarseness)
        return math.sqrt(share.epsilon) - math.sqrt(needed)

    if spare(1) >= 0:
        return 1
    first_step = 0.02 if guess else 0.5
    guess = guess or (2 if coarseness == COARSE else least_max_error(share, COARSE))
    start = math.log(guess)
    root = find_root(
        lambda x: spare(max(round(math.exp(x)), 1)), start, first_step, tolerance=1e-3 * coarseness
    )
    max_error = max(round(math.exp(root)), 2)
    if max_error * 1e-3 * coarseness > 1:  # The root is not good to one point, so do not step to it.
        return max_error
    while spare(max_error) < 0:
        max_error += 1
    while spare(max_error - 1) >= 0:
        max_error -= 1
    return max_error


def _needed_epsilon(max_error: int, alpha: float, delta: float, coarseness: float) -> float:
    support_size = 2 * max_error + 1
    if uniform_suffices(support_size, delta):
        return 0.0
    return optimal_shape(support_size, alpha, delta, coarseness).epsilon(alpha)


def _best_renyi_share(budget: DpBudget, cap: int) -> KeyBudget:
    """Searches the order and the split of delta: each pass looks for a choice that allows narrower noise."""
    from scipy.optimize import minimize

    def share_at(point: np.ndarray) -> KeyBudget:
        alpha, kept = 1 + math.exp(point[0]), budget.delta * float(expit(point[1]))
        epsilon = renyi_epsilon(budget.epsilon, (budget.delta - kept) * _ROUND_DOWN, alpha)
        return key_share(alpha, epsilon, kept, cap)

    def overspend(point: np.ndarray, max_error: int) -> float:
        share = share_at(point)
        needed = _needed_epsilon(max_error, share.alpha, share.delta, COARSE)
        return (needed - share.epsilon) * cap / budget.epsilon

    # Start where Gaussian noise, whose epsilon is proportional to alpha, would do best.
    starts = [np.array([log_order, 0.0]) for log_order in np.linspace(*_LOG_ORDERS, 100)]
    point = max(starts, key=lambda start: share_at(start).epsilon / share_at(start).alpha)
    max_error = least_max_error(share_at(point), COARSE)
    while max_error > 1:
        simplex = point + np.array([[0, 0], [0.15, 0], [0, -0.8]])
        best = minimize(
            overspend,
            point,
            args=(max_error - 1,),
            method="Nelder-Mead",
            bounds=[_LOG_ORDERS, _LOG_ODDS],
            options={"initial_simplex": simplex, "xatol": 0.3, "fatol": 3e-4, "maxfev": 80},
        )
        if best.fun > 0 or share_at(best.x).epsilon <= 0:
            break
        point, previous = best.x, max_error
        max_error = least_max_error(share_at(point), COARSE, guess=previous)
        if max_error > 0.99 * previous:
            break
    return share_at(point)
