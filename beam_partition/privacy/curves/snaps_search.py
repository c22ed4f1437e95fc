"""Chooses the Rényi order, and the share of delta to convert with, that give the lowest SNAPS curve.

Privacy holds for any choice. Only `_converting_budget` has to round toward privacy, as it applies
Theorem 1 of docs/proofs/snaps.md.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.special import expit

from beam_partition.privacy.array_types import Floats
from beam_partition.privacy.budgets.kinds import MIN_RENYI_EPSILON, DpBudget, RenyiBudget
from beam_partition.privacy.conversion import renyi_epsilon
from beam_partition.privacy.curves.bernoulli import largest_rise

_INTERVALS = 16  # The pieces of an estimate's integral. A round figure that trades accuracy against time.
_ROUND_DOWN = 1 - 2.0**-40  # Far more than the rounding of a conversion.


def best_renyi_budget(budget: DpBudget, steps: Floats, costs: Floats) -> RenyiBudget:
    """The Rényi budget that converts to `budget` and lets a curve reach 1/2 the soonest, by an estimate.

    The curve may spend the fraction costs[i] of the Rényi budget on a step of length steps[i].
    """
    budget = DpBudget(float(budget.epsilon), float(budget.delta))
    log_order, log_odds = math.log((1 - math.log(budget.delta)) / budget.epsilon), 0.0
    # Three grids, each finer and centred on the best point of the one before. A point is log(alpha - 1) and
    # the log-odds of the share of delta that the curve keeps.
    for order_offsets, odds_offsets in (
        (np.linspace(-9, 1.5, 22), [0.0]),
        (np.linspace(-0.6, 0.6, 5), [-3.0, -2.0, -1.0, 0.0, 1.0, 2.0]),
        (np.linspace(-0.16, 0.16, 9), [-0.5, -0.25, 0.0, 0.25, 0.5]),
    ):
        points = [(log_order + x, log_odds + y) for x in order_offsets for y in odds_offsets]
        options = {point: option for point in points if (option := _converting_budget(budget, *point))}
        best = int(np.argmin(midpoint_estimates(list(options.values()), steps, costs)))
        log_order, log_odds = list(options)[best]
    return options[log_order, log_odds]


def midpoint_estimates(budgets: list[RenyiBudget], steps: Floats, costs: Floats) -> Floats:
    """Roughly the weight at which each budget's curve reaches 1/2, without building the curves.

    It integrates 1 / speed over the log-odds of release, where the speed is the most that they may rise for
    each unit of weight. `steps` and `costs` are as in `best_renyi_budget`.
    """
    columns = np.array([(b.alpha, b.epsilon, b.delta) for b in budgets], dtype=float).T
    alpha, epsilon, delta = columns[:, :, None, None]  # The axes are budget, interval and step.
    first = np.minimum(delta * costs[-1], 0.25)
    edges = np.log(first / (1 - first)) * np.linspace(1, 0, _INTERVALS + 1)[:, None] ** 1.5
    middles = (edges[:, 1:] + edges[:, :-1]) / 2
    released, withheld = expit(middles), expit(-middles)
    rises = largest_rise(released, withheld, alpha, epsilon * costs, delta * costs, tolerance=1e-4)
    shifts = np.log1p(rises / released) - np.log1p(-np.minimum(rises / withheld, 1 - 1e-9))
    speeds = np.min(shifts / steps, axis=2)
    integral: Floats = np.sum(np.diff(edges[:, :, 0]) / speeds, axis=1)
    # The usual correction from a continuous flow to the whole steps that it stands for.
    correction: Floats = np.log(speeds[:, -1] / speeds[:, 0]) / 2
    return 1 + integral + correction


def _converting_budget(budget: DpBudget, log_order: float, log_odds: float) -> RenyiBudget | None:
    """The budget at order 1 + exp(log_order) that keeps a share of delta with these log-odds, if any."""
    alpha = round(1 + math.exp(log_order), 2 - math.floor(log_order / math.log(10)))
    kept = budget.delta * round(float(expit(log_odds)), 2)
    # Held back a little, so that converting back, which also rounds up, stays within the budget.
    epsilon = renyi_epsilon(budget.epsilon * _ROUND_DOWN, (budget.delta - kept) * _ROUND_DOWN, alpha)
    return RenyiBudget(alpha, epsilon, kept) if epsilon >= MIN_RENYI_EPSILON and kept > 0 else None
