"""The optimal release probabilities pi* for whole-number counts (docs/proofs/snaps.md, Theorem 4)."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from beam_partition.arguments import as_cap
from beam_partition.privacy.array_types import Floats
from beam_partition.privacy.budgets.kinds import DpBudget, OneOrderBudget, RenyiBudget
from beam_partition.privacy.curves.bernoulli import LARGEST_EXPONENT, LOG_LARGEST_SHIFT, divergence_error
from beam_partition.privacy.curves.curve import COIN_RESOLUTION, StepCurve, on_coin_grid, read_only
from beam_partition.privacy.curves.snaps_search import best_renyi_budget, midpoint_estimates

# The most users that a key may need for an even chance. The table is about twice as long, so this round
# figure bounds its size and the time to build it.
MAX_MIDPOINT = 250_000
_FLOAT_SPACING = 2.0**-53  # The distance between neighbouring floats from 1/2 to 1.
_ONE_STEP = np.ones(1)  # The step lengths that a search must allow for: a user adds exactly 1 to a count.
# The search for one step uses secants for this many attempts, and then bisects up to the most. Both are round
# figures that affect only speed and waste: every result is within the budget.
_SECANT_ATTEMPTS = 20
_MAX_ATTEMPTS = 100


@dataclass(frozen=True)
class OptimalCurve(StepCurve):
    """pi* by count. Adding 1 to one count is delta-approximate (alpha, epsilon)-Rényi DP."""

    alpha: float
    epsilon: float
    delta: float


def optimal_probabilities(alpha: float, epsilon: float, delta: float) -> Floats:
    """The highest possible chances of releasing a key, by its number of users, if each user holds one key.

    This is the table pi* of Harrison and Manurangsi. No mechanism with the same delta-approximate
    (alpha, epsilon)-Rényi DP has a higher chance at any count (docs/proofs/snaps.md, Theorem 4).

    Args:
        alpha: The Rényi order, above 1. `math.inf` gives ordinary (epsilon, delta)-DP.
        epsilon: The Rényi epsilon, from 1e-9 to 100.
        delta: The chance that is set aside, from 1e-24 to 0.5.

    Returns:
        A new array whose entry n is the chance for n users. It starts at 0 and ends at 1. With delta below
        2^-52, the values next to 1 are rounded to the nearest float.

    Raises:
        ValueError: If an argument is out of range, or a key would need over about 250,000 users for an even
            chance.

    Example:
        >>> import math
        >>> import beam_partition as bp
        >>> chances = bp.optimal_probabilities(alpha=math.inf, epsilon=1.0, delta=1e-5)
        >>> len(chances), chances[[0, 1, 12, 23]].round(5).tolist()
        (24, [0.0, 1e-05, 0.76031, 1.0])
    """
    return optimal_curve(RenyiBudget(alpha, epsilon, delta), 1).released.copy()


@lru_cache(maxsize=16, typed=True)
def optimal_curve(budget: OneOrderBudget, max_partitions_per_user: int) -> OptimalCurve:
    """The best pi* within `budget` when a user adds 1 to each of up to `max_partitions_per_user` counts."""
    cap = as_cap(max_partitions_per_user)
    if isinstance(budget, DpBudget):
        # Basic composition is best for a few keys, and Rényi composition for many.
        totals = [RenyiBudget(math.inf, budget.epsilon, budget.delta)]
        if cap > 1:
            totals.append(best_renyi_budget(budget, _ONE_STEP, _ONE_STEP / cap))
    else:
        totals = [budget]
    midpoints = np.concatenate([midpoint_estimates([total], _ONE_STEP, _ONE_STEP / cap) for total in totals])
    if midpoints.min() > MAX_MIDPOINT:
        raise ValueError(
            f"a key would need about {midpoints.min():,.0f} users for an even chance, and the table of "
            f"optimal probabilities allows {MAX_MIDPOINT:,}: raise epsilon, lower max_partitions_per_user, "
            "or use SNAPS"
        )
    # The estimates are rough, so every table whose estimate is near the best is built.
    curves = [
        _pi_star(float(total.alpha), _equal_part(total.epsilon, cap), _equal_part(total.delta, cap))
        for total, midpoint in zip(totals, midpoints, strict=True)
        if midpoint <= 1.25 * midpoints.min() + 2
    ]
    return min(curves, key=lambda curve: float(curve.withheld.sum()))  # The mean count that a key needs.


def _equal_part(total: float, parts: int) -> float:
    """total / parts, rounded down."""
    return float(total) if parts == 1 else math.nextafter(float(total) / parts, 0)


def _pi_star(alpha: float, epsilon: float, delta: float) -> OptimalCurve:
    """Iterate L from 0. Each step starts from the rounded value before it, so rounding does not add up."""
    step = _StepSolver(alpha, epsilon)
    # Where delta allows, keep 1 - withheld a float, so that `released` alone is within the budget.
    spacing = _FLOAT_SPACING if delta >= 2 * _FLOAT_SPACING else COIN_RESOLUTION
    released, withheld = 0.0, 1.0
    rows = [(released, withheld)]
    while withheld > 0:
        rest = math.fsum((1, -released, -delta)) if released <= 0.5 else withheld - delta
        gap, neither = step.split(released, rest) if released > 0 and rest > 0 else (0.0, max(rest, 0.0))
        if released + delta + gap <= 0.5:
            risen = released + delta + gap
            while math.fsum((released, delta, gap, -risen)) < 0:
                risen = math.nextafter(risen, 0)
            released = on_coin_grid(risen)
            withheld = 1 - released
        else:
            withheld = math.ceil(neither * (1 + 2.0**-50) / spacing) * spacing
            released = 1 - withheld
        rows.append((released, withheld))
    chances, complements = zip(*rows, strict=True)
    return OptimalCurve(1.0, read_only(chances), read_only(complements), alpha, epsilon, delta)


class _StepSolver:
    """`bernoulli.largest_rise` for one coin after another, in Python floats.

    A table can have half a million steps, each waiting for the last: too many for NumPy's cost per call. Each
    search starts from the result of the one before.
    """

    def __init__(self, alpha: float, epsilon: float) -> None:
        self._order = alpha - 1
        self._error = float(divergence_error(epsilon))
        self._limit = epsilon * (1 - self._error)
        self._least = math.log(max(self._limit, math.sqrt(8 * self._limit / alpha)))
        self._guess, self._slope = self._least, 2.0

    def split(self, both: float, rest: float) -> tuple[float, float]:
        """Split `rest` into the largest gap within the budget, and what neither coin releases."""
        if self._order == math.inf:
            gap = min(both * math.expm1(self._limit), -rest * math.expm1(-self._limit))
            return gap, max(rest - both * math.expm1(self._limit), rest * math.exp(-self._limit))
        low, high, last_guess, last_miss = self._least, LOG_LARGEST_SHIFT, math.nan, math.nan
        for attempt in range(_MAX_ATTEMPTS):
            by_secant = low <= self._guess < high and attempt < _SECANT_ATTEMPTS
            guess = self._guess if by_secant else (low + high) / 2
            miss = math.log(self._cost(both, *_shifted(both, rest, guess)) / self._limit) + self._error / 2
            low, high = (guess, high) if miss <= self._error / 2 else (low, guess)
            if abs(miss) <= self._error / 2:
                break
            if guess != last_guess and (slope := (miss - last_miss) / (guess - last_guess)) > 0:
                self._slope = slope
            self._guess, last_guess, last_miss = guess - miss / self._slope, guess, miss
        return _shifted(both, rest, low)

    def _cost(self, both: float, gap: float, neither: float) -> float:
        """`bernoulli.divergence`, kept above 0 so that it has a logarithm."""
        up, down = self._order * math.log1p(gap / both), self._order * math.log1p(gap / neither)
        total = both + gap + neither
        if max(up, down) > LARGEST_EXPONENT:  # The terms left out are below exp(-300) of the larger one.
            return (
                max(math.log((both + gap) / total) + up, math.log((neither + gap) / total) + down)
                / self._order
            )
        excess = max(
            (both + gap) * math.expm1(up) + neither * math.expm1(-down),
            (neither + gap) * math.expm1(down) + both * math.expm1(-up),
        )
        return max(math.log1p(excess / total) / self._order, 1e-200)


def _shifted(both: float, rest: float, log_shift: float) -> tuple[float, float]:
    """The masses `gap` and `neither` that `rest` splits into when the log-odds rise by exp(log_shift)."""
    odds = both * math.expm1(math.exp(log_shift))
    scale = rest / (both + rest + odds)
    return odds * scale, (both + rest) * scale
